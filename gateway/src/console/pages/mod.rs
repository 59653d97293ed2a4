//! The pages, and the changes that their forms ask for.

mod browse;
mod bucket_frame;
mod buckets;
mod dead_letters;
mod first_event;
mod object;
mod settings;
mod share;
mod sign_in;
mod system;
mod topic;
mod topics;
mod trace;
mod transfers;
mod uploads;
mod users;

use axum::Router;
use axum::routing::MethodFilter;
use bucketbell_core::Code;

use super::layout::ASSETS;
use super::routes::{GET, POST, RoutesExt, refuse};

pub fn routes() -> Router {
    let assets = ASSETS.iter().fold(Router::new(), |routes, asset| {
        routes.open(GET, asset.path, "ConsoleAsset", move |arrival| async move {
            Ok(asset.response(arrival.parameter("v")))
        })
    });
    assets
        .open(GET, "/sign-in", "ConsoleSignInPage", sign_in::show)
        .open(POST, "/sign-in", "ConsoleSignIn", sign_in::sign_in)
        .open(POST, "/sign-out", "ConsoleSignOut", sign_in::sign_out)
        .answer(GET, "/", "ConsoleBuckets", buckets::show)
        .answer(POST, "/bucket/create", "ConsoleCreateBucket", buckets::create)
        .answer(POST, "/first-event", "ConsoleFirstEvent", first_event::make)
        .answer(GET, "/bucket", "ConsoleBrowse", browse::show)
        .answer(POST, "/bucket/delete-objects", "ConsoleDeleteObjects", browse::delete)
        .answer(GET, "/bucket/settings", "ConsoleSettings", settings::show)
        .answer(GET, "/bucket/uploads", "ConsoleUnfinishedUploads", uploads::show)
        .answer(POST, "/bucket/abort-upload", "ConsoleAbortUpload", uploads::abort)
        .answer(GET, "/object", "ConsoleObject", object::show)
        .answer(POST, "/object/delete", "ConsoleDeleteObject", object::delete)
        .answer(POST, "/object/restore", "ConsoleRestoreVersion", object::restore)
        .answer(POST, "/object/share", "ConsoleShare", share::make)
        .answer(GET, "/download", "ConsoleDownload", transfers::download)
        .answer(MethodFilter::PUT.or(POST).or(MethodFilter::DELETE), "/upload", "ConsoleUpload", transfers::upload)
        .answer(GET, "/topics", "ConsoleTopics", topics::show)
        .answer(GET, "/topic", "ConsoleTopic", topic::show)
        .answer(POST, "/topic/replay", "ConsoleReplayDeadLetters", dead_letters::replay)
        .answer(POST, "/topic/purge", "ConsolePurgeDeadLetters", dead_letters::purge)
        .answer(GET, "/trace", "ConsoleTrace", trace::show)
        .answer(GET, "/users", "ConsoleUsers", users::list)
        .answer(GET, "/user", "ConsoleUser", users::show)
        .answer(POST, "/user/create", "ConsoleCreateUser", users::create)
        .answer(POST, "/user/remove", "ConsoleRemoveUser", users::remove)
        .answer(POST, "/user/create-key", "ConsoleCreateKey", users::create_key)
        .answer(POST, "/user/remove-key", "ConsoleRemoveKey", users::remove_key)
        .answer(GET, "/system", "ConsoleSystem", system::overview)
        .answer(GET, "/system/jobs", "ConsoleJobs", system::jobs)
        .answer(GET, "/system/backups", "ConsoleBackups", system::backups)
        .fallback(async || {
            refuse(None, Code::NoSuchKey.because("the console has no such page, and S3 is served on another port"))
        })
}

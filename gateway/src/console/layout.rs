//! The frame around every page, and its style, script and icon.

use std::sync::LazyLock;

use bucketbell_core::Error;
use http::StatusCode;
use maud::{DOCTYPE, Markup, html};
use sha2::{Digest, Sha256};

use super::guard::HTML;
use super::link::Link;
use super::visit::Visit;
use super::widgets::{Tone, button, notice, refusal, text};
use super::words;
use crate::http::{Response, ResponseExt, empty, full, status_of};

pub struct Asset {
    pub path: &'static str,
    kind: &'static str,
    text: &'static str,
}

const STYLE: Asset =
    Asset { path: "/console.css", kind: "text/css; charset=utf-8", text: include_str!("assets/console.css") };
const SCRIPT: Asset =
    Asset { path: "/console.js", kind: "text/javascript; charset=utf-8", text: include_str!("assets/console.js") };
const UPLOADER: Asset = Asset { path: "/upload.js", kind: SCRIPT.kind, text: include_str!("assets/upload.js") };
const ICON: Asset = Asset { path: "/icon.svg", kind: "image/svg+xml", text: include_str!("assets/icon.svg") };
pub static ASSETS: [Asset; 4] = [STYLE, SCRIPT, UPLOADER, ICON];

static ASSETS_VERSION: LazyLock<String> = LazyLock::new(|| {
    hex::encode(&ASSETS.iter().fold(Sha256::new(), |hash, asset| hash.chain_update(asset.text)).finalize()[..6])
});

impl Asset {
    fn link(&self) -> Link {
        Link::to(self.path).with("v", &*ASSETS_VERSION)
    }

    /// During an upgrade, the page that asks for it may be of another version.
    pub fn response(&self, version: &str) -> Response {
        let mut response = full(StatusCode::OK, self.kind, self.text);
        response.set_some("cache-control", (version == *ASSETS_VERSION).then_some("max-age=31536000, immutable"));
        response
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Section {
    Buckets,
    Topics,
    Trace,
    Users,
    System,
    None,
}

const FOR_ALL: [(Section, &str, &str); 3] =
    [(Section::Buckets, "Buckets", "/"), (Section::Topics, "Topics", "/topics"), (Section::Trace, "Trace", "/trace")];
const FOR_ROOT: [(Section, &str, &str); 2] =
    [(Section::Users, "Users", "/users"), (Section::System, "System", "/system")];

/// What a change can say on the page that it leads to. A URL chooses among these, and adds no text of its own.
#[derive(Clone, Copy)]
pub enum Done {
    Deleted,
    Restored,
    Replayed,
    Purged,
    Removed,
    FirstEvent,
}

impl Done {
    const ALL: [Self; 6] =
        [Self::Deleted, Self::Restored, Self::Replayed, Self::Purged, Self::Removed, Self::FirstEvent];

    fn word_and_message(self) -> (&'static str, &'static str) {
        match self {
            Self::Deleted => ("deleted", "Deleted."),
            Self::Restored => ("restored", "That version has been copied, and the copy is now the current one."),
            Self::Replayed => ("replayed", "Queued again."),
            Self::Purged => ("purged", "Purged."),
            Self::Removed => ("removed", "Removed."),
            Self::FirstEvent => {
                ("first-event", "An object was put into the bucket of this name, and its event waits in this queue.")
            }
        }
    }

    pub fn at(self, link: Link) -> Response {
        redirect(link.with("done", self.word_and_message().0))
    }
}

pub fn redirect(link: Link) -> Response {
    let mut response = empty(StatusCode::SEE_OTHER);
    response.set("location", link);
    response
}

pub fn document(status: StatusCode, title: &str, navigation: Markup, main: Markup) -> Response {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (words::visible(title)) " · Bucketbell" }
                link rel="icon" href=(ICON.link());
                link rel="stylesheet" href=(STYLE.link());
                script type="module" src=(SCRIPT.link()) {}
                script type="module" src=(UPLOADER.link()) {}
            }
            body {
                a.skip href="#main" { "Skip to the content" }
                header.top {
                    a.brand href="/" { img src=(ICON.link()) alt="" width="24" height="24"; "Bucketbell" } (navigation)
                }
                main #main tabindex="-1" { (main) }
            }
        }
    };
    full(status, HTML, page.into_string())
}

fn navigation(visit: &Visit, current: Section) -> Markup {
    html! {
        nav aria-label="Sections" {
            @for (section, label, path) in FOR_ALL.iter().chain(FOR_ROOT.iter().filter(|_| visit.is_admin())) {
                a href=(path) aria-current=[(*section == current).then_some("page")] { (label) }
            }
        }
        div.who {
            @if let Some(user) = visit.context.user() { (text(&user.id)) }
            (button(Link::to("/sign-out"), "Sign out"))
        }
    }
}

pub fn page(visit: &Visit, section: Section, title: &str, content: Markup) -> Response {
    let done = Done::ALL.map(Done::word_and_message).into_iter().find(|(word, _)| *word == visit.parameter("done"));
    let main = html! {
        @if let Some((_, message)) = done { div role="status" { (notice(Tone::Good, html! { (message) })) } }
        (content)
    };
    document(StatusCode::OK, title, navigation(visit, section), main)
}

pub fn error_page(visit: Option<&Visit>, error: &Error) -> Response {
    let status = status_of(error.code);
    let title = match status {
        StatusCode::FORBIDDEN => "Not allowed",
        StatusCode::NOT_FOUND => "Not found",
        _ if status.is_client_error() => "That did not work",
        _ => "The gateway cannot do that now",
    };
    let main = html! {
        h1 { (title) }
        div #error role="alert" { (refusal(error)) }
        p { a.button href="/" data-back { "Go back" } }
    };
    document(status, title, visit.map(|visit| navigation(visit, Section::None)).unwrap_or_default(), main)
}

/// Links to the pages about one thing.
pub fn tabs(label: &str, current: &str, all: &[(&str, Link)]) -> Markup {
    html! {
        nav.tabs aria-label=(label) {
            @for (name, link) in all { a href=(link) aria-current=[(*name == current).then_some("page")] { (name) } }
        }
    }
}

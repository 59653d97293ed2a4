//! The access table's rows for the console. A route without a row fails the test.

use std::collections::BTreeSet;

use bucketbell_core::model::UserId;

use super::access::gateway_with_strangers;
use super::columns::Column;
use super::{SECRET, TestGateway, request};

const ROOT: &[&str] = &["root"];
const OWNER_AND_ROOT: &[&str] = &["owner", "root"];
const READERS: &[&str] = &["owner", "Read", "ReadWrite"];
const UPLOADERS: &[&str] = &["owner", "Write", "ReadWrite"];
const USERS_OF_IT: &[&str] = &["owner", "Read", "Write", "ReadWrite"];
const DELETERS: &[&str] = &["owner", "ReadWrite"];
/// Each in its own tenant.
const CREATORS: &[&str] = &["owner", "colleague", "namesake", "root"];
const ROLES: [Column; 5] = [Column::Read, Column::Write, Column::ReadWrite, Column::Elsewhere, Column::Consume];

struct Row {
    operation: &'static str,
    /// `VERSION` stands for the first version of the key, and `UPLOAD` for an unfinished upload to it.
    line: &'static str,
    body: &'static str,
    /// A page that is shown to all has this only for those who are allowed.
    shown: &'static str,
    allowed: &'static [&'static str],
}

fn rows() -> Vec<Row> {
    let row = |operation, line, body, shown, allowed| Row { operation, line, body, shown, allowed };
    let listers = &["owner", "root", "Read", "Write", "ReadWrite", "Elsewhere"];
    vec![
        row("Buckets", "GET /", "", "team:box", listers),
        row("CreateBucket", "POST /bucket/create", "name=new", "", CREATORS),
        row("FirstEvent", "POST /first-event", "", "", CREATORS),
        row("Browse", "GET /bucket?bucket=team:box", "", "hidden-key", READERS),
        row("Browse", "GET /bucket?bucket=team:box&deleted=shown", "", "hidden-key", READERS),
        row("Settings", "GET /bucket/settings?bucket=team:box", "", "hidden-rule", OWNER_AND_ROOT),
        row("UnfinishedUploads", "GET /bucket/uploads?bucket=team:box", "", "hidden-key", USERS_OF_IT),
        row(
            "AbortUpload",
            "POST /bucket/abort-upload?bucket=team:box&key=hidden-key&uploadId=UPLOAD",
            "",
            "",
            UPLOADERS,
        ),
        row("Object", "GET /object?bucket=team:box&key=hidden-key", "", "", READERS),
        row("Download", "GET /download?bucket=team:box&key=hidden-key", "", "", READERS),
        row("Share", "POST /object/share?bucket=team:box&key=hidden-key", "seconds=3600", "", READERS),
        row("Upload", "PUT /upload?bucket=team:box&key=new", "x", "", UPLOADERS),
        row("Upload", "POST /upload?bucket=team:box&key=new", "", "", UPLOADERS),
        row(
            "RestoreVersion",
            "POST /object/restore?bucket=team:box&key=hidden-key&versionId=VERSION",
            "",
            "",
            DELETERS,
        ),
        row("DeleteObject", "POST /object/delete?bucket=team:box&key=hidden-key", "", "", DELETERS),
        row("DeleteObjects", "POST /bucket/delete-objects?bucket=team:box", "key=new", "", DELETERS),
        row("Trace", "GET /trace?bucket=team:box&key=hidden-key", "", "hidden-rule", OWNER_AND_ROOT),
        row("Topics", "GET /topics", "", "team:topic", OWNER_AND_ROOT),
        row("Topics", "GET /topics", "", "team:queue", &["owner", "root", "Consume"]),
        row("Topic", "GET /topic?topic=team:topic", "", "", OWNER_AND_ROOT),
        row("Topic", "GET /topic?topic=team:queue", "", "hidden-key", &["owner", "root", "Consume"]),
        row("ReplayDeadLetters", "POST /topic/replay?topic=team:queue&id=all", "", "", OWNER_AND_ROOT),
        row("ReplayDeadLetters", "POST /topic/replay?topic=team:topic&id=all", "", "", OWNER_AND_ROOT),
        row("PurgeDeadLetters", "POST /topic/purge?topic=team:queue&id=all", "", "", OWNER_AND_ROOT),
        row("PurgeDeadLetters", "POST /topic/purge?topic=team:topic&id=all", "", "", OWNER_AND_ROOT),
        row("Users", "GET /users", "", "", ROOT),
        row("CreateUser", "POST /user/create", "uid=new", "", ROOT),
        row("User", "GET /user?user=team$owner", "", "", ROOT),
        row("CreateKey", "POST /user/create-key?user=spare", "", "", ROOT),
        row("RemoveKey", "POST /user/remove-key?user=spare&access-key=spare", "", "", ROOT),
        row("RemoveUser", "POST /user/remove?user=spare", "", "", ROOT),
        row("System", "GET /system", "", "", ROOT),
        row("Jobs", "GET /system/jobs", "", "", ROOT),
        row("Backups", "GET /system/backups", "", "", ROOT),
    ]
}

impl TestGateway {
    async fn visit(&self, cookie: &str, line: &str, body: String) -> reqwest::Response {
        let (method, path) = line.split_once(' ').unwrap();
        let request = self.http.request(method.parse().unwrap(), format!("{}{path}", self.console_url));
        request.header("origin", &self.console_url).header("cookie", cookie).body(body).send().await.unwrap()
    }

    async fn sign_in(&self, access_key: &str, secret: &str) -> String {
        let mut form = form_urlencoded::Serializer::new(String::new());
        let form = form.append_pair("access-key", access_key).append_pair("secret-key", secret).finish();
        let reply = self.visit("", "POST /sign-in", form).await;
        reply.headers()["set-cookie"].to_str().unwrap().split(';').next().unwrap().into()
    }
}

/// Also gives the ids of the key's version and upload.
async fn furnished() -> (TestGateway, [String; 2]) {
    let gateway = gateway_with_strangers().await;
    let versioning = "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>";
    let rule = "<NotificationConfiguration><QueueConfiguration><Id>hidden-rule</Id>\
                <Queue>arn:aws:sqs:default:team:queue</Queue></QueueConfiguration></NotificationConfiguration>";
    let settings =
        [("PUT /box", ""), ("PUT /empty", ""), ("PUT /box?versioning", versioning), ("PUT /box?notification", rule)];
    for (line, body) in settings.into_iter().chain([("PUT /box/hidden-key", "x")]) {
        gateway.as_owner(&request(line, body)).await;
    }
    gateway.add_user("", "spare", "spare").await;
    let versions = gateway.as_owner(&request("GET /box?versions", "")).await;
    let upload = gateway.as_owner(&request("POST /box/hidden-key?uploads", "")).await;
    let text_of = |xml: &str, tag| xml.split_once(tag).unwrap().1.split('<').next().unwrap().to_owned();
    (gateway, [text_of(&versions, "<VersionId>"), text_of(&upload, "<UploadId>")])
}

async fn check_column(gateway: &TestGateway, [version, upload]: &[String; 2], caller: &str, cookie: &str) {
    for Row { line, body, shown, allowed, .. } in rows() {
        let reply =
            gateway.visit(cookie, &line.replace("VERSION", version).replace("UPLOAD", upload), body.into()).await;
        let is_sent_away = reply.headers().get("location").is_some_and(|to| to.as_bytes().starts_with(b"/sign-in"));
        let (status, page) = (reply.status().as_u16(), reply.text().await.unwrap());
        assert!([200, 303, 403].contains(&status), "{caller}, {line}: {status} {page}");
        let is_let_in = status != 403 && !is_sent_away && page.contains(shown);
        assert_eq!(is_let_in, allowed.contains(&caller), "{caller}, {line}: {status} {page}");
    }
}

#[test]
fn every_route_for_those_who_have_signed_in_has_a_row() {
    let routes = include_str!("../console/pages/mod.rs").split(".answer(").skip(1);
    let named = routes.map(|route| route.split_once("\"Console").unwrap().1.split('"').next().unwrap());
    assert_eq!(BTreeSet::from_iter(named), rows().iter().map(|row| row.operation).collect());
}

#[tokio::test]
async fn each_user_and_role_has_its_own_rights_and_no_more() {
    for key in ["owner", "colleague", "namesake", "root"] {
        let (gateway, ids) = furnished().await;
        check_column(&gateway, &ids, key, &gateway.sign_in(key, SECRET).await).await;
    }
    for column in ROLES {
        let (gateway, ids) = furnished().await;
        let signer = column.signer(&gateway).await;
        let cookie = gateway.sign_in(&signer.access_key, &signer.secret).await;
        check_column(&gateway, &ids, &format!("{column:?}"), &cookie).await;
    }
}

#[tokio::test]
async fn without_a_good_cookie_nothing_is_allowed() {
    let ((gateway, ids), owner) = (furnished().await, UserId::new("team", "owner"));
    gateway.node.create_key(&owner, &TestGateway::key("revoked")).await.unwrap();
    let revoked = gateway.sign_in("revoked", SECRET).await;
    gateway.node.remove_key(&owner, "revoked").await.unwrap();
    let borrowed = gateway.sign_in("colleague", SECRET).await.replace("colleague", "root");
    for cookie in ["", &revoked, &borrowed] {
        check_column(&gateway, &ids, "nobody", cookie).await;
    }
}

//! Every operation against every kind of caller. An operation without a row fails the test.

use std::collections::BTreeSet;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bucketbell_core::model::UserId;
use serde_json::{Value, json};

use super::documents::{ACL, CORS, LIFECYCLE, POLICY, RULES};
use super::{SECRET, Sent, TestGateway, request};
use crate::http::Head;
use crate::s3::Operation;

const TAGS: &str = "<Tagging><TagSet><Tag><Key>a</Key><Value>b</Value></Tag></TagSet></Tagging>";
const MD5_OF_X: &str = "9dd4e461268c8034f5c8564e155c67a6";
const TOPIC: &str = "TopicArn=arn:aws:sns:default:team:topic";
/// Anonymous, a user of the same tenant, the owner's namesake in another, a key that the owner no longer has, and root.
const STRANGERS: [Option<&str>; 5] = [None, Some("colleague"), Some("namesake"), Some("revoked"), Some("root")];

async fn gateway_with_strangers() -> TestGateway {
    let gateway = TestGateway::start().await;
    gateway.add_user("team", "colleague", "colleague").await;
    gateway.add_user("other", "owner", "namesake").await;
    let owner = UserId::new("team", "owner");
    gateway.node.create_key(&owner, &TestGateway::key("revoked")).await.unwrap();
    assert_eq!(gateway.send(Some("revoked"), &request("GET /", "")).await.0, 200);
    gateway.node.remove_key(&owner, "revoked").await.unwrap();
    gateway.as_owner(&request("POST /", "Action=CreateTopic&Name=topic")).await;
    gateway
}

/// In an order in which each succeeds for the owner. `UPLOAD` stands for the upload that began last.
fn s3_rows() -> Vec<Sent> {
    let parts = format!(
        "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>{MD5_OF_X}</ETag></Part></CompleteMultipartUpload>"
    );
    let copying = |sent: Sent| sent.with("x-amz-copy-source", "team:box/key");
    vec![
        request("PUT /team:box", ""),
        request("HEAD /team:box", ""),
        request("GET /", ""),
        request("GET /team:box?location", ""),
        request("GET /team:box?requestPayment", ""),
        request(
            "PUT /team:box?requestPayment",
            "<RequestPaymentConfiguration><Payer>BucketOwner</Payer></RequestPaymentConfiguration>",
        ),
        request("PUT /team:box?acl", ACL),
        request("GET /team:box?acl", ""),
        request("PUT /team:box?policy", POLICY),
        request("GET /team:box?policy", ""),
        request("GET /team:box?policyStatus", ""),
        request("DELETE /team:box?policy", ""),
        request("PUT /team:box?publicAccessBlock", "<PublicAccessBlockConfiguration/>"),
        request("GET /team:box?publicAccessBlock", ""),
        request("DELETE /team:box?publicAccessBlock", ""),
        request(
            "PUT /team:box?ownershipControls",
            "<OwnershipControls><Rule><ObjectOwnership>ObjectWriter</ObjectOwnership></Rule></OwnershipControls>",
        ),
        request("GET /team:box?ownershipControls", ""),
        request("DELETE /team:box?ownershipControls", ""),
        request("PUT /team:box?cors", CORS),
        request("GET /team:box?cors", ""),
        request("OPTIONS /team:box/key", "")
            .with("origin", "https://a.example")
            .with("access-control-request-method", "GET"),
        request("DELETE /team:box?cors", ""),
        request("PUT /team:box?lifecycle", LIFECYCLE),
        request("GET /team:box?lifecycle", ""),
        request("DELETE /team:box?lifecycle", ""),
        request("PUT /team:box?tagging", TAGS),
        request("GET /team:box?tagging", ""),
        request("DELETE /team:box?tagging", ""),
        request("PUT /team:box?notification", RULES),
        request("GET /team:box?notification", ""),
        request("DELETE /team:box?notification", ""),
        request("PUT /team:box/log?append&position=0", "x"),
        request(
            "PUT /team:box?versioning",
            "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>",
        ),
        request("GET /team:box?versioning", ""),
        request(
            "PUT /team:box?object-lock",
            "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled></ObjectLockConfiguration>",
        ),
        request("GET /team:box?object-lock", ""),
        request("PUT /team:box/key", "x"),
        request("GET /team:box/key", ""),
        request("HEAD /team:box/key", ""),
        request("GET /team:box/key?attributes", "").with("x-amz-object-attributes", "ETag"),
        request("POST /team:box", ""),
        copying(request("PUT /team:box/copy", "")),
        request("PUT /team:box/key?acl", ACL),
        request("GET /team:box/key?acl", ""),
        request("PUT /team:box/key?tagging", TAGS),
        request("GET /team:box/key?tagging", ""),
        request("DELETE /team:box/key?tagging", ""),
        request(
            "PUT /team:box/key?retention",
            "<Retention><Mode>GOVERNANCE</Mode><RetainUntilDate>2999-01-01T00:00:00Z</RetainUntilDate></Retention>",
        ),
        request("GET /team:box/key?retention", ""),
        request("PUT /team:box/key?legal-hold", "<LegalHold><Status>ON</Status></LegalHold>"),
        request("GET /team:box/key?legal-hold", ""),
        request("POST /team:box/big?uploads", ""),
        request("PUT /team:box/big?uploadId=UPLOAD&partNumber=1", "x"),
        copying(request("PUT /team:box/big?uploadId=UPLOAD&partNumber=2", "")),
        request("GET /team:box/big?uploadId=UPLOAD", ""),
        request("GET /team:box?uploads", ""),
        request("POST /team:box/big?uploadId=UPLOAD", parts),
        request("POST /team:box/big?uploads", ""),
        request("DELETE /team:box/big?uploadId=UPLOAD", ""),
        request("GET /team:box", ""),
        request("GET /team:box?list-type=2", ""),
        request("GET /team:box?versions", ""),
        request("DELETE /team:box/log?versionId=null", ""),
        request("DELETE /team:box/key", ""),
        request("POST /team:box?delete", "<Delete><Object><Key>copy</Key></Object></Delete>"),
        request("PUT /team:empty", ""),
        request("DELETE /team:empty", ""),
    ]
}

/// A browser's form carries its own signature.
fn form(key: Option<&str>) -> Sent {
    let policy = BASE64_STANDARD
        .encode(r#"{"expiration": "2999-01-01T00:00:00Z", "conditions": [{"bucket": "team:box"}, {"key": "form"}]}"#);
    let signature = crate::auth::v2::sign(SECRET, policy.as_bytes());
    let signed = key.map(|key| [("AWSAccessKeyId", key), ("policy", &policy), ("signature", &signature)]);
    let fields = signed.into_iter().flatten().chain([("key", "form"), ("file", "x")]);
    let body: String = fields
        .map(|(name, value)| format!("--b\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n"))
        .collect();
    request("POST /team:box", body + "--b--\r\n").with("content-type", "multipart/form-data; boundary=b")
}

#[tokio::test]
async fn s3_operations_are_for_the_owner_alone() {
    let (gateway, mut covered, mut upload) = (gateway_with_strangers().await, BTreeSet::new(), String::new());
    for mut row in s3_rows() {
        row.path = row.path.replace("UPLOAD", &upload);
        let head = Head::example(
            row.method,
            &row.path,
            &row.headers.iter().map(|(name, value)| (*name, value.as_str())).collect::<Vec<_>>(),
        );
        let operation = crate::s3::refine(crate::s3::route(&head).unwrap(), &head).unwrap();
        covered.insert(operation.name());
        let send = async |key| {
            if operation == Operation::PostObject {
                gateway.send(None, &form(key)).await
            } else {
                gateway.send(key, &row).await
            }
        };
        // For CreateBucket the owner goes first, or a colleague would simply take the name.
        let early = if operation == Operation::CreateBucket { Some(send(Some("owner")).await) } else { None };
        for key in STRANGERS {
            let (status, body) = send(key).await;
            let is_refused = match (operation, key) {
                // A browser sends it before any signature.
                (Operation::Preflight, _) => status == 200,
                (_, Some("revoked")) => status == 403,
                (Operation::ListBuckets, _) => status == 200 && !body.contains("box"),
                (Operation::CreateBucket, Some("colleague")) => status == 409,
                (Operation::DeleteObjects, _) => body.contains("AccessDenied") && !body.contains("Deleted"),
                _ => status == 403,
            };
            assert!(is_refused, "{operation:?} as {key:?}: {status} {body}");
        }
        let (status, body) = early.unwrap_or(send(Some("owner")).await);
        assert!(
            (200..300).contains(&status) && !body.contains("<Error>"),
            "{operation:?} as the owner: {status} {body}"
        );
        if let Some((_, rest)) = body.split_once("<UploadId>") {
            upload = rest[..32].to_owned();
        }
    }
    assert_eq!(covered, Operation::NAMES.iter().copied().collect());
}

#[tokio::test]
async fn a_stranger_cannot_copy_out_of_a_bucket_or_attach_a_topic_of_another_tenant() {
    let gateway = gateway_with_strangers().await;
    for sent in [request("PUT /box", ""), request("PUT /box/key", "x")] {
        gateway.as_owner(&sent).await;
    }
    for (key, attaching) in [("colleague", 200), ("namesake", 403)] {
        assert_eq!(gateway.send(Some(key), &request("PUT /own", "")).await.0, 200);
        assert_eq!(
            gateway.send(Some(key), &request("PUT /own/loot", "").with("x-amz-copy-source", "team:box/key")).await.0,
            403
        );
        assert_eq!(gateway.send(Some(key), &request("PUT /own?notification", RULES)).await.0, attaching);
    }
}

#[tokio::test]
async fn topic_actions_are_for_the_owner_alone() {
    let gateway = gateway_with_strangers().await;
    let rows = [
        ("CreateTopic", "Name=topic&OpaqueData=mine"),
        ("GetTopic", TOPIC),
        ("GetTopicAttributes", TOPIC),
        ("ListTagsForResource", &TOPIC.replace("TopicArn", "ResourceArn")),
        ("ListTopics", ""),
        ("SetTopicAttributes", &format!("{TOPIC}&AttributeName=persistent&AttributeValue=true")),
        ("DeleteTopic", TOPIC),
    ];
    assert_eq!(
        BTreeSet::from(rows.map(|(action, _)| action)),
        BTreeSet::from(crate::sns::ACTIONS.map(|(name, _)| name))
    );
    for (action, parameters) in rows {
        let sent = request("POST /", format!("Action={action}&{parameters}"));
        for key in STRANGERS {
            let (status, body) = gateway.send(key, &sent).await;
            let is_refused = match (action, key) {
                (_, None) => status == 400,
                // These act on the caller's own tenant.
                ("CreateTopic", Some("namesake" | "root"))
                | ("ListTopics", Some("colleague" | "namesake" | "root")) => !body.contains(":team:"),
                _ => status == 403,
            };
            assert!(is_refused, "{action} as {key:?}: {status} {body}");
        }
        gateway.as_owner(&sent).await;
    }
}

fn admin_rows(check: &str, task: &str, place: &str) -> Vec<(&'static str, Value)> {
    let (user, claim) = (json!({"tenant": "team", "uid": "new"}), json!({"claimant": "me", "uid": "owner"}));
    let (named, claimed) =
        (json!({"tenant": "team", "name": "topic"}), |name| json!({"tenant": "team", "name": name, "claimant": "me"}));
    let apply = |name| json!({"tenant": "team", "name": name, "claim": claim});
    let rule = json!({"id": "rule", "topic": "arn:aws:sns:default:team:topic"});
    let apply_rule = json!({"tenant": "team", "bucket": "box", "claimant": "me", "rule": rule});
    let mut rows = vec![("CreateUser", user.clone()), ("GetUser", user.clone())];
    rows.extend(
        [
            "GetInfo",
            "GetStore",
            "WatchChanges",
            "Check",
            "ListUsers",
            "ListBuckets",
            "ListTopics",
            "ListJobs",
            "StartCheck",
            "GetBackupStatus",
        ]
        .map(|call| (call, json!({}))),
    );
    rows.extend(
        ["CreateKey", "RemoveKey"].map(|call| (call, json!({"tenant": "team", "uid": "new", "access_key": "second"}))),
    );
    rows.extend(
        ["GetTopic", "GetTopicStats", "DumpTopic", "ReplayDeadLetters", "PurgeDeadLetters"]
            .map(|call| (call, named.clone())),
    );
    rows.extend([
        ("RemoveUser", user),
        ("ApplyBucket", apply("box")),
        ("AdoptBucket", json!({"adoption": "TakeOver", "apply": apply("box")})),
        ("GetBucket", json!({"tenant": "team", "name": "box"})),
        ("ApplyRule", apply_rule.clone()),
        ("RenameRule", json!({"from": "old", "to": apply_rule})),
        ("ReleaseRules", json!({"tenant": "team", "bucket": "box", "claimant": "me"})),
        ("RemoveRule", json!({"tenant": "team", "bucket": "box"})),
        ("DeleteBucket", claimed("box")),
        ("ApplyBucket", apply("box")),
        ("PurgeBucket", claimed("box")),
        ("ReleaseBucket", claimed("box")),
        ("ApplyTopic", apply("topic")),
        ("AdoptTopic", json!({"adoption": "Refuse", "apply": apply("topic")})),
        ("ReleaseTopic", claimed("topic")),
        ("RemoveTopic", named),
        ("AwaitCheck", json!({"id": check})),
        ("CancelCheck", json!({"id": check})),
        ("StartTask", json!({"task": {"verify": {"place": place}}})),
        ("AwaitTask", json!({"id": task})),
        ("CancelTask", json!({"id": task})),
        ("ListBackups", json!({"place": place})),
        ("SetWrites", json!({"paused": false})),
    ]);
    rows
}

#[tokio::test]
async fn admin_calls_are_for_root_alone() {
    let gateway = gateway_with_strangers().await;
    let folder = tempfile::tempdir().unwrap();
    let place = folder.path().to_str().unwrap();
    let task =
        gateway.node.start_task(bucketbell_settings::Task::Backup { place: place.into(), keep: None }).await.unwrap();
    let rows = admin_rows(&gateway.node.start_check(Default::default()).await.unwrap(), &task.id, place);
    assert_eq!(
        rows.iter().map(|(call, _)| call).collect::<BTreeSet<_>>(),
        bucketbell_admin::CALL_NAMES.iter().collect()
    );
    gateway.add_user("other", "root", "false-root").await;
    for (call, body) in rows {
        let sent =
            Sent { path: format!("{}{call}", bucketbell_admin::PATH_PREFIX), ..request("POST /", body.to_string()) };
        for key in [None, Some("colleague"), Some("false-root"), Some("revoked"), Some("owner"), Some("root")] {
            let (status, body) = gateway.send(key, &sent).await;
            assert_eq!(status, if key == Some("root") { 200 } else { 403 }, "{call} as {key:?}: {body}");
        }
    }
}

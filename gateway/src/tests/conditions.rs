//! A policy's conditions see what a request does, however the request spells it.

use serde_json::{Value, json};

use super::{Sent, TestGateway, request};

const LOCK: &str =
    "<Retention><Mode>COMPLIANCE</Mode><RetainUntilDate>2999-01-01T00:00:00Z</RetainUntilDate></Retention>";

fn statement(effect: &str, action: &str, condition: Value) -> Value {
    json!({"Effect": effect, "Principal": "*", "Action": action, "Resource": "*", "Condition": condition})
}

async fn bucket_with_object() -> TestGateway {
    let gateway = TestGateway::start().await;
    gateway.add_user("team", "guest", "guest").await;
    gateway.as_owner(&request("PUT /box", "").with("x-amz-bucket-object-lock-enabled", "true")).await;
    gateway.as_owner(&request("PUT /box/key", "x")).await;
    gateway
}

async fn set_policy(gateway: &TestGateway, statements: &[Value]) {
    gateway.as_owner(&request("PUT /box?policy", json!({"Statement": statements}).to_string())).await;
}

#[tokio::test]
async fn a_deny_cannot_be_spelt_around() {
    let gateway = bucket_with_object().await;
    let put = |name, value| request("PUT /box/new", "").with(name, value);
    let equals = |key: &str, value: &str| json!({"StringEquals": {key: value}});
    let costly = json!({"StringLike": {"aws:UserAgent": format!("*{}b", "a".repeat(5000))}});
    let cases: [(&str, Value, Sent, u16); 10] = [
        ("s3:PutObject", equals("s3:x-amz-acl", "public-read"), put("x-amz-acl", "PUBLIC-READ"), 400),
        ("s3:PutObjectAcl", json!({}), put("x-amz-acl", "public-read"), 403),
        ("s3:PutObjectTagging", json!({}), put("x-amz-tagging", "a=b"), 403),
        ("s3:PutObject", json!({"Null": {"s3:if-none-match": true}}), put("if-none-match", "\"other\""), 403),
        ("s3:PutObject", equals("s3:x-amz-copy-source", "box/key"), put("x-amz-copy-source", "/box/%6bey"), 403),
        (
            "s3:*",
            equals("s3:object-lock-mode", "COMPLIANCE"),
            request("PUT /box/key?retention", LOCK).with("x-amz-object-lock-mode", "GOVERNANCE"),
            403,
        ),
        (
            "s3:*",
            equals("s3:VersionId", "00000000000000ab"),
            request("DELETE /box/key?versionId=00000000000000AB", ""),
            403,
        ),
        (
            "s3:GetObjectAttributes",
            json!({}),
            request("GET /box/key?attributes", "").with("x-amz-object-attributes", "ETag"),
            403,
        ),
        ("s3:GetObject", costly, request("GET /box/key", "").with("user-agent", &"a".repeat(20_000)), 403),
        (
            "s3:GetObject",
            json!({"Bool": {"aws:SecureTransport": false}}),
            request("GET /box/key", "").with("x-forwarded-proto", "https, http"),
            403,
        ),
    ];
    for (action, condition, sent, status) in cases {
        set_policy(&gateway, &[statement("Deny", action, condition)]).await;
        assert_eq!(gateway.send(Some("owner"), &sent).await.0, status, "{action} {} {}", sent.method, sent.path);
    }
    gateway.as_owner(&request("GET /box/key", "").with("x-forwarded-proto", "https")).await;
}

#[tokio::test]
async fn a_listing_prefix_opens_no_object() {
    let gateway = bucket_with_object().await;
    set_policy(&gateway, &[statement("Allow", "s3:*", json!({"StringLike": {"s3:prefix": "home/*"}}))]).await;
    assert_eq!(gateway.send(Some("guest"), &request("GET /box?prefix=home/", "")).await.0, 200);
    assert_eq!(gateway.send(Some("guest"), &request("GET /box/key?prefix=home/", "")).await.0, 403);
}

#[tokio::test]
async fn a_part_is_judged_by_the_headers_that_began_its_upload() {
    let gateway = bucket_with_object().await;
    let acl = "bucket-owner-full-control";
    set_policy(&gateway, &[statement("Allow", "s3:PutObject", json!({"StringEquals": {"s3:x-amz-acl": acl}}))]).await;
    let (_, begun) = gateway.send(Some("guest"), &request("POST /box/big?uploads", "").with("x-amz-acl", acl)).await;
    let path = format!("/box/big?partNumber=1&uploadId={}", &begun.split_once("<UploadId>").unwrap().1[..32]);
    assert_eq!(gateway.send(Some("guest"), &Sent { path, ..request("PUT /", "x") }).await.0, 200);
}

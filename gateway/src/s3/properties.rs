//! An object's ACL, tags, retention and legal hold.

use bucketbell_core::access::Action;
use bucketbell_core::model::Grant;
use bucketbell_core::objects::{Object, ObjectChange};
use bucketbell_core::{Code, Error, Result};
use http::StatusCode;

use super::call::Call;
use super::changes::requested_acl;
use super::delete::BYPASS_GOVERNANCE;
use super::documents::{acl, lock, tagging};
use super::headers;
use crate::auth::Body;
use crate::http::{Response, ResponseExt, empty};
use crate::xml::Xml;

async fn show(call: Call<'_>, action: Action, write: fn(&Object) -> Result<Xml>) -> Result<Response> {
    let object =
        call.node.object(call.context, call.bucket, call.key, headers::version_id(call).await?, action).await?;
    let mut response = write(&object)?.reply();
    response.set_some("x-amz-version-id", object.version_id());
    Ok(response)
}

async fn change(call: Call<'_>, change: ObjectChange, status: StatusCode) -> Result<Response> {
    let version = headers::version_id(call).await?;
    let object = call.node.change_object(call.context, call.bucket, call.key, version, &change).await?;
    let mut response = empty(status);
    response.set_some("x-amz-version-id", object.version_id());
    Ok(response)
}

fn unset() -> Error {
    Code::NoSuchObjectLockConfiguration.because("the object has no such setting")
}

pub async fn get_acl(call: Call<'_>) -> Result<Response> {
    let write = |Object { bucket, version }: &Object| {
        Ok(match bucket.acls_disabled() {
            true => acl::write(&bucket.owner, &[Grant::OWNER]),
            false => acl::write(bucket.heir_of(&version.summary.owner), &version.properties.grants),
        })
    };
    show(call, Action::GetObjectAcl, write).await
}

pub async fn put_acl(call: Call<'_>, body: Body) -> Result<Response> {
    change(call, ObjectChange::Acl(requested_acl(call, body).await?), StatusCode::OK).await
}

pub async fn get_tags(call: Call<'_>) -> Result<Response> {
    let write =
        |object: &Object| Ok(tagging::write(object.version.properties.tags.iter().map(|(name, value)| (name, value))));
    show(call, Action::GetObjectTagging, write).await
}

pub async fn put_tags(call: Call<'_>, body: Body) -> Result<Response> {
    let tags = call.document(body, &["Tagging"], tagging::read).await?;
    change(call, ObjectChange::Tags(Some(tags)), StatusCode::OK).await
}

pub async fn delete_tags(call: Call<'_>) -> Result<Response> {
    change(call, ObjectChange::Tags(None), StatusCode::NO_CONTENT).await
}

pub async fn get_retention(call: Call<'_>) -> Result<Response> {
    let write = |object: &Object| object.version.properties.retention.map(lock::write_retention).ok_or_else(unset);
    show(call, Action::GetObjectRetention, write).await
}

pub async fn put_retention(call: Call<'_>, body: Body) -> Result<Response> {
    let retention = call.document(body, &["Retention", "ObjectLockRetention"], lock::read_retention).await?;
    let bypass_governance = call.head.header_flag(BYPASS_GOVERNANCE)?;
    change(call, ObjectChange::Retention { retention, bypass_governance }, StatusCode::OK).await
}

pub async fn get_legal_hold(call: Call<'_>) -> Result<Response> {
    let write = |object: &Object| object.version.properties.legal_hold.map(lock::write_legal_hold).ok_or_else(unset);
    show(call, Action::GetObjectLegalHold, write).await
}

pub async fn put_legal_hold(call: Call<'_>, body: Body) -> Result<Response> {
    let is_held = call.document(body, &["LegalHold", "ObjectLockLegalHold"], lock::read_legal_hold).await?;
    change(call, ObjectChange::LegalHold(is_held), StatusCode::OK).await
}

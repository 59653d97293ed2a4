//! The request headers that several operations share.

use std::time::UNIX_EPOCH;

use bucketbell_core::access::{AclRequest, CannedAcl, GranteeName};
use bucketbell_core::model::{
    Algorithm, HeaderText, METADATA_PREFIX, Permission, Properties, Retention, STORED_LABELS, VersionId,
};
use bucketbell_core::objects::{CopySource, NewObject, ReadConditions, WriteConditions};
use bucketbell_core::{Code, Result, ensure, time};

use super::call::Call;
use super::documents::{acl, lock};
use crate::http::{Head, Query, percent_decoded};

/// Stored with an object and sent back with it, unless the request overrides them.
pub const STORED_HEADERS: [&str; 6] =
    ["cache-control", "content-disposition", "content-encoding", "content-language", "content-type", "expires"];

/// Prefixes of headers that promise something which is not implemented.
const UNIMPLEMENTED: &[&str] = &[
    "x-amz-if-match-initiated-time",
    "x-amz-object-lock-event-hold",
    "x-amz-rename-source",
    "x-amz-write-offset-bytes",
];

/// What a copy must say again to keep it.
pub fn labels_of(properties: &Properties) -> impl Iterator<Item = (&'static str, String)> {
    let as_label = |(name, value): &(String, HeaderText)| {
        STORED_LABELS.into_iter().find(|label| label == name).map(|label| (label, value.text().into_owned()))
    };
    properties.headers.iter().filter_map(as_label)
}

fn turns_off(name: &str, value: &[u8]) -> bool {
    name == "x-amz-object-lock-event-hold" && value == b"OFF"
}

/// Whether a `Content-Range` names all of a body.
fn is_whole(range: &str) -> bool {
    let bounds = range.strip_prefix("bytes 0-").and_then(|rest| rest.split_once('/'));
    bounds.is_some_and(|(last, size)| last.parse::<u32>().is_ok_and(|last| size.parse() == Ok(u64::from(last) + 1)))
}

pub fn refuse_unimplemented(head: &Head) -> Result<()> {
    let asked = head.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
    for (name, _) in asked.filter(|(name, value)| name.starts_with("x-amz-") && !turns_off(name, value)) {
        let checksum =
            name.strip_prefix("x-amz-checksum-").filter(|rest| !["algorithm", "mode", "type"].contains(rest));
        let supported = checksum.is_none_or(|algorithm| Algorithm::parse(algorithm).is_some())
            && !UNIMPLEMENTED.iter().any(|prefix| name.starts_with(prefix));
        ensure!(supported, NotImplemented, "the header {name} is not implemented");
    }
    ensure!(
        head.header("content-range").is_none_or(|range| head.method.is_safe() || is_whole(&range)),
        NotImplemented,
        "a write replaces a whole object, and takes no Content-Range"
    );
    let locks_out = head.header_flag("x-amz-confirm-remove-self-bucket-access")?;
    ensure!(!locks_out, NotImplemented, "a bucket's owner always keeps access to its policy");
    Ok(())
}

pub fn version_text(head: &Head) -> Option<&str> {
    // A record of a bucket without versions has an empty id, which its readers pass on.
    head.query.get("versionId").filter(|id| !(id.is_empty() && head.method.is_safe()))
}

pub async fn version_id(call: Call<'_>) -> Result<Option<VersionId>> {
    let Some(id) = version_text(call.head) else { return Ok(None) };
    call.node.version_named(call.context, call.bucket, call.key, id).await.map(Some)
}

/// Whole Unix seconds. A date that cannot be read counts as absent, as HTTP requires.
pub fn date(head: &Head, name: &str) -> Option<u64> {
    let text = head.header(name)?;
    let as_http = httpdate::parse_http_date(&text).ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    as_http.map(|since| since.as_secs()).or_else(|| Some(time::parse_iso(&text)? / 1000))
}

fn conditions_named(head: &Head, [matches, none_matches, modified, unmodified]: [&str; 4]) -> ReadConditions {
    ReadConditions {
        if_match: head.owned_header(matches),
        if_none_match: head.owned_header(none_matches),
        if_modified_since: date(head, modified),
        if_unmodified_since: date(head, unmodified),
    }
}

pub fn read_conditions(head: &Head) -> ReadConditions {
    conditions_named(head, ["if-match", "if-none-match", "if-modified-since", "if-unmodified-since"])
}

pub fn write_conditions(head: &Head) -> Result<WriteConditions> {
    ensure!(
        !head.headers.contains_key("if-unmodified-since"),
        NotImplemented,
        "a write takes If-Match, not If-Unmodified-Since"
    );
    Ok(WriteConditions { if_match: head.owned_header("if-match"), if_none_match: head.owned_header("if-none-match") })
}

pub fn checksum_algorithm(head: &Head) -> Result<Option<Algorithm>> {
    let unknown = |name: &str| Code::InvalidArgument.because(format!("there is no checksum algorithm {name:?}"));
    head.header("x-amz-checksum-algorithm")
        .map(|name| Algorithm::parse(&name).ok_or_else(|| unknown(&name)))
        .transpose()
}

/// From `x-amz-acl` or the `x-amz-grant-*` headers.
pub fn acl_request(head: &Head) -> Result<AclRequest> {
    let canned = [
        ("private", CannedAcl::Private),
        // Beside the owner it names only Amazon EC2.
        ("aws-exec-read", CannedAcl::Private),
        ("log-delivery-write", CannedAcl::LogDeliveryWrite),
        ("public-read", CannedAcl::PublicRead),
        ("public-read-write", CannedAcl::PublicReadWrite),
        ("authenticated-read", CannedAcl::AuthenticatedRead),
        ("bucket-owner-read", CannedAcl::BucketOwnerRead),
        ("bucket-owner-full-control", CannedAcl::BucketOwnerFullControl),
    ];
    let permissions = [
        ("x-amz-grant-read", Permission::Read),
        ("x-amz-grant-write", Permission::Write),
        ("x-amz-grant-read-acp", Permission::ReadAcp),
        ("x-amz-grant-write-acp", Permission::WriteAcp),
        ("x-amz-grant-full-control", Permission::FullControl),
    ];
    let mut grants = Vec::new();
    for (name, permission) in permissions {
        for grantee in head.header(name).iter().flat_map(|list| list.split(',')) {
            let (kind, value) = grantee.split_once('=').unwrap_or_default();
            let value = value.trim().trim_matches('"');
            grants.push(match kind.trim().to_ascii_lowercase().as_str() {
                "id" => (GranteeName::Id(value.to_owned()), permission),
                "emailaddress" => (GranteeName::Email(value.to_owned()), permission),
                "uri" => (acl::group(value)?, permission),
                _ => {
                    return Err(Code::InvalidArgument
                        .because(format!("{name} lists id=, emailAddress= or uri=, not {grantee:?}")));
                }
            });
        }
    }
    let is_blank = head.headers.get("x-amz-acl").is_none_or(|value| value.is_empty());
    match (if is_blank { None } else { head.header_choice("x-amz-acl", &canned)? }, grants.is_empty()) {
        (None, true) => Ok(AclRequest::Unspecified),
        (None, false) => Ok(AclRequest::Grants { owner: None, grants }),
        (Some(canned), true) => Ok(AclRequest::Canned(canned)),
        (Some(_), false) => Err(Code::InvalidRequest.because("a request has a canned ACL or grant headers, not both")),
    }
}

pub fn stored_headers(headers: &http::HeaderMap) -> Vec<(String, HeaderText)> {
    let names = headers.keys().map(|name| name.as_str());
    let stored = names
        .filter(|name| {
            name.starts_with(METADATA_PREFIX) || STORED_HEADERS.contains(name) || STORED_LABELS.contains(name)
        })
        .filter_map(|name| {
            let values: Vec<_> = headers.get_all(name).iter().map(|value| value.as_bytes()).collect();
            let mut value = values.join(&b',');
            if name == "content-encoding" {
                // That one describes the request, not the object.
                let kept: Vec<_> =
                    value.split(|byte| *byte == b',').filter(|coding| coding.trim_ascii() != b"aws-chunked").collect();
                value = kept.join(&b',').trim_ascii().to_vec();
            }
            (!value.is_empty() || name.starts_with(METADATA_PREFIX)).then(|| (name.to_owned(), HeaderText(value)))
        });
    stored.collect()
}

pub fn new_object(head: &Head) -> Result<NewObject> {
    let until = head.header("x-amz-object-lock-retain-until-date").map(|text| lock::retain_until(&text)).transpose()?;
    let mode = head.header_choice("x-amz-object-lock-mode", &lock::MODES)?;
    ensure!(until.is_some() == mode.is_some(), InvalidArgument, "a retention needs both its mode and its date");
    Ok(NewObject {
        headers: stored_headers(&head.headers),
        tags: head.header("x-amz-tagging").map_or(Ok(Query::default()), |text| Query::parse(&text))?.0,
        acl: acl_request(head)?,
        retention: mode.zip(until).map(|(mode, until)| Retention { mode, until }),
        legal_hold: head.header_choice("x-amz-object-lock-legal-hold", &lock::HOLDS)?,
    })
}

pub struct SourceText {
    pub bucket: String,
    pub key: String,
    pub version: Option<String>,
}

pub fn copy_source_parts(head: &Head) -> Result<SourceText> {
    let text = head.header("x-amz-copy-source").unwrap_or_default();
    let (path, version) = text.rsplit_once("?versionId=").map_or((&*text, None), |(path, id)| (path, Some(id)));
    let path = percent_decoded(path)?;
    let named = path.strip_prefix('/').unwrap_or(&path).split_once('/');
    let (bucket, key) =
        named.ok_or_else(|| Code::InvalidArgument.because("x-amz-copy-source must be <bucket>/<key>"))?;
    Ok(SourceText {
        bucket: bucket.to_owned(),
        key: key.to_owned(),
        version: version.filter(|id| !id.is_empty()).map(str::to_owned),
    })
}

pub async fn copy_source(call: Call<'_>) -> Result<CopySource> {
    let SourceText { bucket, key, version } = copy_source_parts(call.head)?;
    let conditions = [
        "x-amz-copy-source-if-match",
        "x-amz-copy-source-if-none-match",
        "x-amz-copy-source-if-modified-since",
        "x-amz-copy-source-if-unmodified-since",
    ];
    let bucket = call.context.bucket_name(&bucket)?;
    let version = match version {
        // Another store's ids hold characters that clients encode.
        Some(id) => Some(call.node.version_named(call.context, &bucket, &key, &percent_decoded(&id)?).await?),
        None => None,
    };
    Ok(CopySource { bucket, key, version, conditions: conditions_named(call.head, conditions) })
}

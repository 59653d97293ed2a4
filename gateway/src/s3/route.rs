//! Which operation a request asks for. What is not understood is refused: it never falls through to a plainer operation.

use bucketbell_core::{Code, Result, ensure};
use http::Method;

use crate::http::Head;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Level {
    Service,
    Bucket,
    Object,
}

struct Route {
    operation: Operation,
    method: Method,
    level: Level,
    /// Empty for the plain operation.
    subresource: &'static str,
    parameters: &'static [&'static str],
}

macro_rules! routes {
    ($($operation:ident: $method:ident $level:ident $subresource:literal $([$($parameter:literal),*])?;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub enum Operation { $($operation,)* CopyObject, UploadPartCopy, Preflight }

        impl Operation {
            pub const NAMES: &[&str] = &[$(stringify!($operation),)* "CopyObject", "UploadPartCopy", "Preflight"];
        }

        static ROUTES: &[Route] = &[$(Route {
            operation: Operation::$operation,
            method: Method::$method,
            level: Level::$level,
            subresource: $subresource,
            parameters: &[$($($parameter),*)?],
        }),*];
    };
}

routes! {
    GetObject: GET Object "";
    PutObject: PUT Object "";
    HeadObject: HEAD Object "";
    DeleteObject: DELETE Object "" ["versionId"];
    AppendObject: PUT Object "append" ["position"];
    GetObjectAttributes: GET Object "attributes";
    GetObjectAcl: GET Object "acl";
    PutObjectAcl: PUT Object "acl" ["versionId"];
    GetObjectTagging: GET Object "tagging";
    PutObjectTagging: PUT Object "tagging" ["versionId"];
    DeleteObjectTagging: DELETE Object "tagging" ["versionId"];
    GetObjectRetention: GET Object "retention";
    PutObjectRetention: PUT Object "retention" ["versionId"];
    GetObjectLegalHold: GET Object "legal-hold";
    PutObjectLegalHold: PUT Object "legal-hold" ["versionId"];
    CreateMultipartUpload: POST Object "uploads";
    UploadPart: PUT Object "uploadId" ["partNumber"];
    ListParts: GET Object "uploadId";
    CompleteMultipartUpload: POST Object "uploadId";
    AbortMultipartUpload: DELETE Object "uploadId";
    ListBuckets: GET Service "";
    CreateBucket: PUT Bucket "";
    HeadBucket: HEAD Bucket "";
    DeleteBucket: DELETE Bucket "";
    ListObjects: GET Bucket "";
    ListObjectsV2: GET Bucket "list-type";
    ListObjectVersions: GET Bucket "versions";
    ListMultipartUploads: GET Bucket "uploads";
    PostObject: POST Bucket "";
    DeleteObjects: POST Bucket "delete";
    GetBucketLocation: GET Bucket "location";
    GetBucketRequestPayment: GET Bucket "requestPayment";
    GetBucketAcl: GET Bucket "acl";
    PutBucketAcl: PUT Bucket "acl";
    GetBucketVersioning: GET Bucket "versioning";
    PutBucketVersioning: PUT Bucket "versioning";
    GetObjectLockConfiguration: GET Bucket "object-lock";
    PutObjectLockConfiguration: PUT Bucket "object-lock";
    GetBucketPolicy: GET Bucket "policy";
    PutBucketPolicy: PUT Bucket "policy";
    DeleteBucketPolicy: DELETE Bucket "policy";
    GetBucketPolicyStatus: GET Bucket "policyStatus";
    GetPublicAccessBlock: GET Bucket "publicAccessBlock";
    PutPublicAccessBlock: PUT Bucket "publicAccessBlock";
    DeletePublicAccessBlock: DELETE Bucket "publicAccessBlock";
    GetBucketOwnershipControls: GET Bucket "ownershipControls";
    PutBucketOwnershipControls: PUT Bucket "ownershipControls";
    DeleteBucketOwnershipControls: DELETE Bucket "ownershipControls";
    GetBucketCors: GET Bucket "cors";
    PutBucketCors: PUT Bucket "cors";
    DeleteBucketCors: DELETE Bucket "cors";
    GetBucketLifecycleConfiguration: GET Bucket "lifecycle";
    PutBucketLifecycleConfiguration: PUT Bucket "lifecycle";
    DeleteBucketLifecycle: DELETE Bucket "lifecycle";
    GetBucketTagging: GET Bucket "tagging";
    PutBucketTagging: PUT Bucket "tagging";
    DeleteBucketTagging: DELETE Bucket "tagging";
    GetBucketNotificationConfiguration: GET Bucket "notification";
    PutBucketNotificationConfiguration: PUT Bucket "notification";
    DeleteBucketNotificationConfiguration: DELETE Bucket "notification" ["notification-id"];
}

/// Subresources of AWS and Ceph that have no route.
const UNIMPLEMENTED: &[&str] = &[
    "abac",
    "accelerate",
    "analytics",
    "encryption",
    "intelligent-tiering",
    "inventory",
    "layout",
    "logging",
    "mdsearch",
    "metadataConfiguration",
    "metadataTable",
    "metrics",
    "read-stats",
    "renameObject",
    "replication",
    "restore",
    "select",
    "session",
    "torrent",
    "usage",
    "website",
];

impl Operation {
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

/// What signers and SDKs add to any request.
fn is_incidental(name: &str) -> bool {
    ["x-id", "AWSAccessKeyId", "Signature", "Expires", "content-type", "content-md5"].contains(&name)
        || name.get(..6).is_some_and(|start| start.eq_ignore_ascii_case("x-amz-"))
}

pub fn route(head: &Head) -> Result<Operation> {
    if head.method == Method::OPTIONS {
        return Ok(Operation::Preflight);
    }
    let level = match (&head.bucket, &head.key) {
        (None, _) => Level::Service,
        (Some(_), None) => Level::Bucket,
        (Some(_), Some(_)) => Level::Object,
    };
    let names = || head.query.0.iter().map(|(name, _)| name.as_str());
    let mut named =
        names().filter(|name| UNIMPLEMENTED.contains(name) || ROUTES.iter().any(|route| route.subresource == *name));
    let subresource = named.next().unwrap_or_default();
    if let Some(other) = named.find(|name| *name != subresource) {
        return Err(Code::InvalidArgument.because(format!("?{subresource} and ?{other} do not go together")));
    }
    let route = ROUTES
        .iter()
        .find(|route| (&route.method, route.level, route.subresource) == (&head.method, level, subresource));
    let route = route.ok_or_else(|| match subresource {
        "" => Code::MethodNotAllowed.because(format!("{} is not allowed here", head.method)),
        _ => Code::NotImplemented.because(format!("{} ?{subresource} is not implemented here", head.method)),
    })?;
    // A read may carry anything, such as a cache buster; but a bare word on a bucket looks like a subresource.
    let is_read = [Method::GET, Method::HEAD].contains(&head.method);
    let is_bare = |name: &str| {
        level != Level::Object && head.uri.query().is_some_and(|query| query.split('&').any(|pair| pair == name))
    };
    for name in names().filter(|name| *name != subresource && !route.parameters.contains(name) && !is_incidental(name))
    {
        let is_known = is_read && (!is_bare(name) || super::listing::PARAMETERS.contains(&name));
        ensure!(is_known, NotImplemented, "the parameter {name:?} is not implemented for {}", route.operation.name());
    }
    Ok(route.operation)
}

/// A presigned URL may name a copy's source in its query, so this waits until that has become a header.
pub fn refine(operation: Operation, head: &Head) -> Result<Operation> {
    match (operation, head.headers.contains_key("x-amz-copy-source")) {
        (Operation::PutObject, true) => Ok(Operation::CopyObject),
        (Operation::UploadPart, true) => Ok(Operation::UploadPartCopy),
        (Operation::AppendObject, true) => Err(Code::NotImplemented.because("an append cannot copy")),
        _ => Ok(operation),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn routed(method: &str, uri: &str) -> std::result::Result<Operation, Code> {
        route(&Head::example(method, uri, &[])).map_err(|error| error.code)
    }

    #[test]
    fn nothing_falls_through_to_a_plainer_operation() {
        assert_eq!(routed("DELETE", "/b?notification=id"), Ok(Operation::DeleteBucketNotificationConfiguration));
        assert_eq!(routed("PUT", "/b/k?append&position=0"), Ok(Operation::AppendObject));
        assert_eq!(routed("GET", "/b/k?v=2"), Ok(Operation::GetObject));
        assert_eq!(routed("GET", "/b?prefix&delimiter=/"), Ok(Operation::ListObjects));
        let refused = [
            ("DELETE", "/b?website"),
            ("DELETE", "/b?acl"),
            ("DELETE", "/b?new=1"),
            ("PUT", "/b/k?partNumber=1"),
            ("GET", "/b?new"),
        ];
        for (method, uri) in refused {
            assert_eq!(routed(method, uri), Err(Code::NotImplemented), "{method} {uri}");
        }
        assert_eq!(routed("PUT", "/b?acl&policy"), Err(Code::InvalidArgument));
    }
}

//! Creating, finding, listing and deleting buckets.

use bucketbell_core::access::Action;
use bucketbell_core::buckets::NewBucket;
use bucketbell_core::{Code, Result, ensure};
use http::StatusCode;

use super::documents::{access, tagging, write_owner};
use super::{Call, MAX_SETTINGS_BYTES, headers};
use crate::auth::Body;
use crate::http::{Response, ResponseExt, empty};
use crate::xml::{Element, Xml};

const MAX_BUCKETS: usize = 10_000;

pub async fn list(call: Call<'_>) -> Result<Response> {
    let (query, region) = (&call.head.query, &call.node.config.region);
    let limit = query.number("max-buckets")?.unwrap_or(MAX_BUCKETS);
    ensure!((1..=MAX_BUCKETS).contains(&limit), InvalidArgument, "max-buckets is from 1 to {MAX_BUCKETS}");
    let (prefix, after) =
        (query.get("prefix").unwrap_or_default(), query.get("continuation-token").unwrap_or_default());
    let mut page = call.node.own_buckets(call.context, prefix, after, limit).await?;
    if query.get("bucket-region").is_some_and(|wanted| wanted != region) {
        page.items.clear();
    }
    let mut xml = Xml::s3("ListAllMyBucketsResult");
    call.context.user().iter().for_each(|user| write_owner(&mut xml, "Owner", user));
    xml.nest("Buckets", |xml| {
        for (name, created) in &page.items {
            xml.nest("Bucket", |xml| {
                _ = xml.text("Name", name).time("CreationDate", *created).text("BucketRegion", region)
            });
        }
    });
    xml.maybe("ContinuationToken", page.items.last().filter(|_| page.more).map(|(name, _)| name))
        .maybe("Prefix", query.get("prefix"));
    Ok(xml.reply())
}

pub(super) fn read_configuration(bytes: &[u8], new: &mut NewBucket) -> Result<()> {
    let root = Element::parse(bytes, &["CreateBucketConfiguration"])?;
    let is_directory = root.optional("Location")?.or(root.optional("Bucket")?).is_some();
    ensure!(!is_directory, NotImplemented, "directory buckets are not implemented");
    new.location =
        root.only(&["LocationConstraint", "Tags"])?.word_of("LocationConstraint")?.unwrap_or_default().to_owned();
    new.tags = root.optional("Tags")?.map(tagging::read_set).transpose()?.unwrap_or_default();
    Ok(())
}

pub async fn create(call: Call<'_>, body: Body) -> Result<Response> {
    let mut new = NewBucket {
        acl: headers::acl_request(call.head)?,
        object_lock: call.head.header_flag("x-amz-bucket-object-lock-enabled")?,
        ownership: call.head.header_choice("x-amz-object-ownership", &access::OWNERSHIPS)?,
        ..NewBucket::default()
    };
    let read = call.read(body, MAX_SETTINGS_BYTES, |bytes| {
        if bytes.is_empty() { Ok(()) } else { read_configuration(&bytes, &mut new) }
    });
    read.await.map_err(|error| super::documents::recode(error, Code::InvalidArgument))?;
    call.node.create_bucket(call.context, call.bucket, new).await?;
    let mut response = empty(StatusCode::OK);
    response.set("location", format_args!("/{}", call.bucket.name));
    Ok(response)
}

pub async fn head(call: Call<'_>) -> Result<Response> {
    call.node.bucket(call.context, call.bucket, Action::ListBucket).await?;
    let mut response = empty(StatusCode::OK);
    response.set("x-amz-bucket-region", &call.node.config.region);
    Ok(response)
}

pub async fn delete(call: Call<'_>) -> Result<Response> {
    call.node.delete_bucket(call.context, call.bucket).await?;
    Ok(empty(StatusCode::NO_CONTENT))
}

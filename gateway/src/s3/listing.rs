//! The four listings of a bucket.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use bucketbell_core::model::{Kind, Overview};
use bucketbell_core::objects::{Entry, ListQuery, Listing, MAX_PAGE};
use bucketbell_core::{Code, Result, ensure};
use percent_encoding::utf8_percent_encode;

use super::call::Call;
use super::documents::write_owner;
use crate::http::{Response, UNRESERVED_OR_SLASH};
use crate::xml::Xml;

const BYTES_PER_ENTRY: usize = 340;

pub fn object_type(kind: Kind) -> &'static str {
    if kind == Kind::Appendable { "Appendable" } else { "Normal" }
}

/// The part that the listings share: their query, and how names are written.
struct Page {
    query: ListQuery,
    url_encoded: bool,
    xml: Xml,
}

impl Page {
    fn new(call: Call<'_>, root: &str, after: Option<&str>, after_id: Option<&str>, limit_name: &str) -> Result<Self> {
        let parameters = &call.head.query;
        let text = |name| parameters.get(name).unwrap_or_default().to_owned();
        let encoding = parameters.filled("encoding-type");
        ensure!(
            encoding.is_none_or(|name| name.eq_ignore_ascii_case("url")),
            InvalidArgument,
            "the only encoding-type is url"
        );
        // Sorted is one of the orders that it allows.
        let unordered = parameters.get("allow-unordered").is_some_and(|value| value.eq_ignore_ascii_case("true"));
        ensure!(
            !unordered || text("delimiter").is_empty(),
            InvalidArgument,
            "allow-unordered does not go with a delimiter"
        );
        let query = ListQuery {
            prefix: text("prefix"),
            delimiter: text("delimiter"),
            after: after.unwrap_or_default().to_owned(),
            after_id: after_id.filter(|_| after.is_some()).map(str::to_owned),
            limit: parameters.number(limit_name)?.unwrap_or(MAX_PAGE).min(MAX_PAGE),
        };
        let mut xml = Xml::s3(root);
        xml.maybe("Tenant", Some(&call.bucket.tenant).filter(|tenant| !tenant.is_empty()));
        Ok(Self { query, url_encoded: encoding.is_some(), xml })
    }

    fn name(&mut self, element: &str, name: &str) {
        write_name(&mut self.xml, self.url_encoded, element, name);
    }

    fn finish<T>(mut self, listing: &Listing<T>, mut write_entry: impl FnMut(&mut Xml, &Entry<T>, bool)) -> Response {
        if !self.query.delimiter.is_empty() {
            write_name(&mut self.xml, self.url_encoded, "Delimiter", &self.query.delimiter);
        }
        self.xml.maybe("EncodingType", self.url_encoded.then_some("url")).value("IsTruncated", listing.next.is_some());
        self.xml.reserve(listing.entries.len() * BYTES_PER_ENTRY);
        for entry in &listing.entries {
            write_entry(&mut self.xml, entry, self.url_encoded);
        }
        for prefix in &listing.prefixes {
            self.xml.nest("CommonPrefixes", |xml| write_name(xml, self.url_encoded, "Prefix", prefix));
        }
        self.xml.reply()
    }
}

fn write_name(xml: &mut Xml, url_encoded: bool, element: &str, name: &str) {
    if url_encoded {
        xml.value(element, utf8_percent_encode(name, UNRESERVED_OR_SLASH))
    } else {
        xml.text(element, name)
    };
}

fn write_summary(xml: &mut Xml, Overview { summary, storage_class, checksum }: &Overview, with_owner: bool) {
    xml.last_modified(summary.modified());
    if !summary.is_marker() {
        xml.value("ETag", format_args!("\"{}\"", summary.etag)).value("Size", summary.size);
        xml.text("StorageClass", storage_class).text("Type", object_type(summary.kind));
        super::multipart::write_plan(xml, *checksum);
    }
    if with_owner {
        write_owner(xml, "Owner", &summary.owner);
    }
}

fn write_contents(xml: &mut Xml, entry: &Entry<Overview>, url_encoded: bool, with_owner: bool) {
    xml.nest("Contents", |xml| {
        write_name(xml, url_encoded, "Key", &entry.key);
        write_summary(xml, &entry.record, with_owner);
    });
}

pub async fn objects(call: Call<'_>) -> Result<Response> {
    let marker = call.head.query.get("marker");
    let mut page = Page::new(call, "ListBucketResult", marker, None, "max-keys")?;
    let listing = call.node.list_objects_as(call.context, call.bucket, &page.query).await?;
    // Some SDKs decode this one name and some do not, so only what decoding would change is encoded.
    let prefix = &page.query.prefix;
    let prefix = if page.url_encoded { prefix.replace('%', "%25").replace('+', "%2B") } else { prefix.clone() };
    page.xml.text("Name", &call.bucket.name).text("Prefix", &prefix).value("MaxKeys", page.query.limit);
    page.name("Marker", marker.unwrap_or_default());
    if let Some((next, _)) = &listing.next {
        page.name("NextMarker", next);
    }
    Ok(page.finish(&listing, |xml, entry, url_encoded| write_contents(xml, entry, url_encoded, true)))
}

pub async fn objects_v2(call: Call<'_>) -> Result<Response> {
    let parameters = &call.head.query;
    ensure!(parameters.get("list-type") == Some("2"), InvalidArgument, "list-type can only be 2");
    let resumed = parameters.filled("continuation-token").map(|token| {
        let key = BASE64_URL_SAFE_NO_PAD.decode(token).ok().and_then(|bytes| String::from_utf8(bytes).ok());
        key.ok_or_else(|| Code::InvalidArgument.because("the continuation token is not one that a listing gave"))
    });
    let (resumed, start_after) = (resumed.transpose()?, parameters.get("start-after"));
    let mut page = Page::new(call, "ListBucketResult", resumed.as_deref().or(start_after), None, "max-keys")?;
    let listing = call.node.list_objects_as(call.context, call.bucket, &page.query).await?;
    page.xml.text("Name", &call.bucket.name).value("MaxKeys", page.query.limit);
    page.xml
        .value("KeyCount", listing.entries.len() + listing.prefixes.len())
        .maybe("ContinuationToken", parameters.get("continuation-token"));
    page.xml.maybe("NextContinuationToken", listing.next.as_ref().map(|(next, _)| BASE64_URL_SAFE_NO_PAD.encode(next)));
    page.name("Prefix", parameters.get("prefix").unwrap_or_default());
    if let Some(key) = start_after {
        page.name("StartAfter", key);
    }
    let with_owner = parameters.get("fetch-owner").is_some_and(|value| value.eq_ignore_ascii_case("true"));
    Ok(page.finish(&listing, |xml, entry, url_encoded| write_contents(xml, entry, url_encoded, with_owner)))
}

/// The markers of a listing that goes by key and by `Version` or `Upload` id.
fn write_markers<T>(page: &mut Page, call: Call<'_>, kind: &str, listing: &Listing<T>) {
    page.name("Prefix", call.head.query.get("prefix").unwrap_or_default());
    page.name("KeyMarker", call.head.query.get("key-marker").unwrap_or_default());
    page.xml.text(&format!("{kind}IdMarker"), page.query.after_id.as_deref().unwrap_or_default());
    if let Some((key, id)) = &listing.next {
        page.name("NextKeyMarker", key);
        page.xml.maybe(&format!("Next{kind}IdMarker"), id.as_ref());
    }
}

pub async fn versions(call: Call<'_>) -> Result<Response> {
    let (key, id) = (call.head.query.filled("key-marker"), call.head.query.filled("version-id-marker"));
    ensure!(key.is_some() || id.is_none(), InvalidArgument, "version-id-marker needs a key-marker");
    let mut page = Page::new(call, "ListVersionsResult", key, id, "max-keys")?;
    let mut query = page.query.clone();
    if let Some((key, id)) = key.zip(id) {
        query.after_id = Some(call.node.version_named(call.context, call.bucket, key, id).await?.to_string());
    }
    let listing = call.node.list_versions_as::<Overview>(call.context, call.bucket, &query).await?;
    page.xml.text("Name", &call.bucket.name).value("MaxKeys", page.query.limit);
    write_markers(&mut page, call, "Version", &listing);
    Ok(page.finish(&listing, |xml, entry, url_encoded| {
        xml.nest(if entry.record.summary.is_marker() { "DeleteMarker" } else { "Version" }, |xml| {
            write_name(xml, url_encoded, "Key", &entry.key);
            xml.value("VersionId", entry.record.summary.version_id()).value("IsLatest", entry.is_latest);
            write_summary(xml, &entry.record, true);
        });
    }))
}

pub async fn uploads(call: Call<'_>) -> Result<Response> {
    let parameters = &call.head.query;
    let limit_name = if parameters.get("max-uploads").is_some() { "max-uploads" } else { "max-keys" };
    let (key, id) = (parameters.filled("key-marker"), parameters.filled("upload-id-marker"));
    let mut page = Page::new(call, "ListMultipartUploadsResult", key, id, limit_name)?;
    let listing = call.node.list_uploads(call.context, call.bucket, &page.query).await?;
    page.xml.text("Bucket", &call.bucket.name).value("MaxUploads", page.query.limit);
    write_markers(&mut page, call, "Upload", &listing);
    Ok(page.finish(&listing, |xml, Entry { key, record: upload, .. }, url_encoded| {
        xml.nest("Upload", |xml| {
            write_name(xml, url_encoded, "Key", key);
            xml.value("UploadId", upload.id)
                .text("StorageClass", upload.properties.storage_class())
                .time("Initiated", upload.initiated);
            write_owner(xml, "Initiator", &upload.initiator);
            write_owner(xml, "Owner", &upload.owner);
            super::multipart::write_plan(xml, upload.checksum);
        });
    }))
}

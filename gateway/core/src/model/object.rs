use std::borrow::Cow;
use std::fmt;

use bucketbell_settings::RetentionMode;
use md5::{Digest, Md5};
use serde::{Deserialize, Serialize};

use super::{Checksum, Envelope, Grant, Owner, UploadId, VersionId};
use super::{RowId, positional_records, record_with_optional_trailer};
use crate::crypto::{Wrapped, sealed_size};
use crate::{Code, Result, ensure};

/// One version of one key, or a delete marker.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Version {
    /// First, so that it can be decoded alone. [`Overview`](super::Overview) relies on the order of the rest.
    pub summary: Summary,
    pub body: Body,
    pub properties: Properties,
    pub checksum: Option<Checksum>,
    /// The multipart upload that made it, so that a repeated Complete can succeed.
    pub upload: Option<UploadId>,
    #[serde(skip)]
    pub encryption: Option<Envelope>,
}

impl Version {
    /// Whether it has bytes that are not encrypted.
    pub(crate) fn is_clear(&self) -> bool {
        self.encryption.is_none() && !self.summary.is_marker()
    }

    /// For a version whose bytes are all in one place.
    pub(crate) fn as_segment(&self, blob: BlobId) -> Segment {
        let key = self.encryption.as_ref().map(|envelope| envelope.key);
        Segment { number: 1, blob, size: self.summary.size, checksum: self.checksum.clone(), key }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    /// The timestamp of the transaction that wrote it, which orders a key's versions.
    pub sequence: u64,
    /// Written while versioning was not enabled.
    pub null: bool,
    pub kind: Kind,
    pub size: u64,
    pub etag: ETag,
    pub owner: Owner,
}

impl Summary {
    pub fn version_id(&self) -> VersionId {
        if self.null { VersionId::Null } else { VersionId::At(self.sequence) }
    }

    pub fn modified(&self) -> u64 {
        bucketbell_store::Timestamp(self.sequence).millis()
    }

    pub fn is_marker(&self) -> bool {
        self.kind == Kind::DeleteMarker
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    Normal,
    Appendable,
    DeleteMarker,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Body {
    Empty,
    Inline(RowId),
    Blob(BlobId),
    /// The id of a [`Manifest`](super::Manifest).
    Segments(RowId),
    /// As `Inline`, in rows that are spread over a cluster.
    Spread(RowId),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    pub number: u16,
    pub blob: BlobId,
    pub size: u64,
    pub checksum: Option<Checksum>,
    /// That of its bytes, if they are sealed. Its record stores it in a trailer.
    #[serde(skip)]
    pub(crate) key: Option<Wrapped>,
}

impl Segment {
    /// What its blob holds.
    pub(crate) fn blob_size(&self) -> u64 {
        if self.key.is_some() { sealed_size(self.size) } else { self.size }
    }
}

positional_records!(Summary);
record_with_optional_trailer!(Version, encryption);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlobId(pub [u8; 16]);

impl BlobId {
    pub fn parse(text: &str) -> Option<Self> {
        hex::FromHex::from_hex(text).ok().map(Self)
    }
}

impl fmt::Display for BlobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

pub type Tags = Vec<(String, String)>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Properties {
    /// `content-type` and its like, and `x-amz-meta-*`: lower-case names, sorted.
    pub headers: Vec<(String, HeaderText)>,
    /// Sorted.
    pub tags: Tags,
    pub grants: Vec<Grant>,
    pub retention: Option<Retention>,
    pub legal_hold: Option<bool>,
}

pub const METADATA_PREFIX: &str = "x-amz-meta-";

/// A label among the headers. All objects are stored alike.
pub const STORAGE_CLASS: &str = "x-amz-storage-class";
/// Stored with an object and sent back with it. A copy has them only if its own request does.
pub const STORED_LABELS: [&str; 2] = [STORAGE_CLASS, "x-amz-website-redirect-location"];
/// The classes that AWS reads at once. The first is the default, and is not stored.
pub const STORAGE_CLASSES: [&str; 6] =
    ["STANDARD", "REDUCED_REDUNDANCY", "STANDARD_IA", "ONEZONE_IA", "INTELLIGENT_TIERING", "GLACIER_IR"];

pub(crate) fn storage_class_named(value: &[u8]) -> Option<&'static str> {
    STORAGE_CLASSES.into_iter().find(|class| class.as_bytes() == value)
}

impl Properties {
    pub fn storage_class(&self) -> &'static str {
        let label = self.headers.iter().find(|(name, _)| name == STORAGE_CLASS);
        label.and_then(|(_, value)| storage_class_named(&value.0)).unwrap_or(STORAGE_CLASSES[0])
    }

    pub fn metadata(&self) -> impl Iterator<Item = (&str, Cow<'_, str>)> {
        let named = self.headers.iter().filter(|(name, _)| name.starts_with(METADATA_PREFIX));
        named.map(|(name, value)| (name.as_str(), value.text()))
    }
}

/// A header's value, kept as the bytes that were sent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HeaderText(pub Vec<u8>);

impl HeaderText {
    pub fn text(&self) -> Cow<'_, str> {
        header_text(&self.0)
    }
}

/// Clients send UTF-8 or Latin-1.
pub fn header_text(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| bytes.iter().map(|byte| char::from(*byte)).collect(), Cow::Borrowed)
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Retention {
    pub mode: RetentionMode,
    pub until: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ETag {
    pub md5: [u8; 16],
    /// Zero when the MD5 is of the bytes.
    pub parts: u16,
}

impl ETag {
    pub(crate) fn of_parts(digests: impl IntoIterator<Item = [u8; 16]>, parts: u16) -> Self {
        Self { md5: digests.into_iter().fold(Md5::new(), Md5::chain_update).finalize().into(), parts }
    }

    /// Whether a list such as `If-Match` holds this tag, quoted or not, or `*`.
    pub fn is_among(&self, list: &str) -> bool {
        let own = self.to_string();
        list.split(',')
            .map(|tag| tag.trim().trim_start_matches("W/").trim_matches('"'))
            .any(|tag| tag == "*" || tag == own)
    }
}

impl fmt::Display for ETag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.md5))?;
        if self.parts > 0 { write!(f, "-{}", self.parts) } else { Ok(()) }
    }
}

impl VersionId {
    pub fn parse(text: &str) -> Result<Self> {
        match text {
            "null" => Ok(Self::Null),
            _ => hex::FromHex::from_hex(text)
                .map(|bytes| Self::At(u64::from_be_bytes(bytes)))
                .map_err(|_| Code::InvalidArgument.because("the version id is not one that this store gave")),
        }
    }
}

pub(crate) fn checked_tags(mut tags: Tags, most: usize) -> Result<Tags> {
    ensure!(tags.len() <= most, InvalidTag, "there may be at most {most} tags");
    for (name, value) in &tags {
        ensure!((1..=128).contains(&name.chars().count()), InvalidTag, "a tag's key has 1 to 128 characters");
        ensure!(value.chars().count() <= 256, InvalidTag, "a tag's value has up to 256 characters");
    }
    tags.sort();
    ensure!(tags.windows(2).all(|pair| pair[0].0 != pair[1].0), InvalidTag, "two tags have the same key");
    Ok(tags)
}

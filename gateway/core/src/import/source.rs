//! What an import needs of the bucket that it copies. The front speaks S3 to it.

use std::sync::Arc;

use async_trait::async_trait;
use bucketbell_settings::Import;
use futures::future::BoxFuture;

use crate::Result;
use crate::blobs::ByteStream;
use crate::buckets::BucketChange;
use crate::model::Algorithm;
use crate::objects::NewObject;

/// It fails unless the source answers, and takes the keys.
pub type Connect = Box<dyn Fn(Import) -> BoxFuture<'static, Result<Arc<dyn Source>>> + Send + Sync>;

/// Its errors carry [`Detail::CopySource`](crate::Detail::CopySource), and so do those of its streams.
#[async_trait]
pub trait Source: Send + Sync {
    /// Those that the bucket has, in an order in which they can be applied.
    async fn settings(&self) -> Result<Vec<Setting>>;

    async fn list(&self, after: Option<Marker>) -> Result<SourcePage>;

    /// Fails if the version is no longer what was listed.
    async fn open(&self, version: &SourceVersion) -> Result<Opened>;

    /// Counts from one. `None` if the source does not tell.
    async fn part_size(&self, version: &SourceVersion, number: u16) -> Result<Option<u64>>;
}

pub struct Setting {
    pub name: &'static str,
    /// Or why it cannot be copied.
    pub change: std::result::Result<BucketChange, String>,
}

/// Where a listing goes on.
#[derive(Clone, Debug, PartialEq)]
pub struct Marker {
    pub key: String,
    /// Without one, it goes on after all of the key's versions.
    pub token: Option<String>,
}

pub struct SourcePage {
    /// Of one key, the versions come newest first, and so do the delete markers.
    pub versions: Vec<SourceVersion>,
    pub next: Option<Marker>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct SourceVersion {
    pub key: String,
    /// `None` is the null version.
    pub id: Option<String>,
    /// Unix milliseconds.
    pub modified: u64,
    pub is_latest: bool,
    pub is_marker: bool,
    pub size: u64,
    /// Without quotes.
    pub etag: String,
}

pub struct Opened {
    /// Its ACL is not used.
    pub new: NewObject,
    /// In base64.
    pub checksum: Option<(Algorithm, String)>,
    /// In such a way that its ETag need not be a digest of its bytes.
    pub is_encrypted: bool,
    pub bytes: ByteStream,
}

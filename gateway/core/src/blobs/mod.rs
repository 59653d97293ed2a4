//! Object bytes that are too large for a metadata row: immutable, under random ids, in checksummed frames.

mod check;
mod chunks;
mod collector;
mod directory;
pub(crate) mod frame;
mod remote;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
pub use check::Findings;
pub(crate) use collector::{Intent, discard_blob};
use futures::stream::BoxStream;

use crate::Result;
use crate::model::BlobId;
use crate::storage::Database;

pub type ByteStream = BoxStream<'static, Result<Bytes>>;

#[derive(Clone, Debug, PartialEq)]
pub enum BlobLocation {
    Directory(PathBuf),
    /// Chunks in the metadata store.
    Store,
    Remote(url::Url),
}

impl std::str::FromStr for BlobLocation {
    type Err = url::ParseError;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        Ok(match text {
            "store" => Self::Store,
            _ if text.contains("://") => {
                let url: url::Url = text.parse()?;
                url.to_file_path().ok().filter(|_| url.scheme() == "file").map_or(Self::Remote(url), Self::Directory)
            }
            _ => Self::Directory(text.into()),
        })
    }
}

impl BlobLocation {
    pub(crate) fn open(&self, database: &Arc<Database>) -> Result<Arc<dyn BlobStore>> {
        Ok(match self {
            Self::Directory(root) => Arc::new(directory::Directory::new(root.clone())),
            Self::Store => Arc::new(chunks::Chunks::new(database.clone())),
            Self::Remote(url) => Arc::new(remote::Remote::new(url)?),
        })
    }
}

#[async_trait]
pub(crate) trait BlobStore: Send + Sync {
    /// Recorded in the metadata store, and so part of its format.
    fn describe(&self) -> String;

    /// Makes sure that this place holds the blobs of that metadata store, or may begin to when it is `new`.
    async fn bind(&self, _store_id: &str, _new: bool) -> Result<()> {
        Ok(())
    }

    async fn create(&self, blob: BlobId) -> Result<Box<dyn BlobWriter>>;

    /// The stored bytes in `range`, which is not empty and spans whole frames: one item for each frame.
    fn read(&self, blob: BlobId, range: Range<u64>) -> ByteStream;

    async fn stored_size(&self, blob: BlobId) -> Result<Option<u64>>;

    /// A blob that is not there is no error.
    async fn delete(&self, blob: BlobId) -> Result<()>;

    fn list(&self) -> BoxStream<'static, Result<BlobId>>;
}

#[async_trait]
pub(crate) trait BlobWriter: Send {
    async fn write(&mut self, frame: Bytes) -> Result<()>;

    /// The blob is durable when this returns.
    async fn finish(&mut self) -> Result<()>;

    /// Frees what deleting the blob would not.
    async fn abort(&mut self) {}
}

/// Runs work that would stall the other requests of an async thread.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|error| crate::Code::InternalError.because(error.to_string()))
}

#[cfg(test)]
mod contract;

use std::ffi::OsString;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::buffered::BufWriter;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutMode};
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use url::Url;

use super::{BlobStore, BlobWriter, Buffers, ByteStream, MARKER, Marking, frame};
use crate::model::BlobId;
use crate::{Code, Error, Result, ensure};

/// The least that S3 takes as a part.
const PART_BYTES: usize = 5 << 20;
/// A request has a time limit, so a slow reader gets a new one for each window.
const FRAMES_PER_READ: u64 = 8;
const READ_WINDOW: u64 = FRAMES_PER_READ * frame::STORED;
/// Left by a store that was using the place before there were markers, and has found another store's.
const SHARED_MARKER: &str = "shared";
const MAX_MARKER_BYTES: u64 = 1024;
const BIND_DEADLINE: Duration = Duration::from_secs(10);

/// One object in S3, Google Cloud Storage or Azure for each blob.
pub struct Remote {
    store: Arc<dyn ObjectStore>,
    prefix: Path,
    url: String,
    /// The id of a new store that has yet to find out whether the place is free.
    unclaimed_by: Mutex<Option<String>>,
}

/// The URL shows in messages, so it may hold no secret.
pub fn check_is_plain(url: &Url, what: &str) -> Result<()> {
    ensure!(url.password().is_none() && url.query().is_none(), InvalidArgument, "{what} takes no password or query");
    ensure!(url.scheme() != "memory", InvalidArgument, "{what} must name a durable place");
    Ok(())
}

/// The options of `object_store` that the environment holds behind `prefix`.
pub fn variables_of(prefix: &str) -> Vec<(String, String)> {
    let option = |(name, value): (OsString, OsString)| {
        let name = name.to_str()?.strip_prefix(prefix)?;
        let is_known = ["AWS_", "GOOGLE_", "AZURE_"].iter().any(|cloud| name.starts_with(cloud));
        is_known.then_some((name.to_ascii_lowercase(), value.into_string().ok()?))
    };
    std::env::vars_os().filter_map(option).collect()
}

impl Remote {
    pub fn new(url: &Url) -> Result<Self> {
        check_is_plain(url, "--blobs")?;
        let (store, prefix) = object_store::parse_url_opts(url, variables_of(""))
            .map_err(|error| Code::InvalidArgument.because(format!("--blobs: {error}")))?;
        Ok(Self::over(store.into(), prefix, url.as_str()))
    }

    pub(super) fn over(store: Arc<dyn ObjectStore>, prefix: Path, url: &str) -> Self {
        Self { store, prefix, url: url.trim_end_matches('/').to_owned(), unclaimed_by: Mutex::default() }
    }

    fn path(&self, blob: BlobId) -> Path {
        self.prefix.clone().join(blob.to_string())
    }

    async fn read_marker(&self, name: &str) -> Result<Option<Bytes>> {
        match self.store.get(&self.prefix.clone().join(name)).await {
            Ok(found) if found.meta.size > MAX_MARKER_BYTES => Ok(Some(Bytes::new())),
            Ok(found) => found.bytes().await.map(Some).map_err(failure),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(failure(error)),
        }
    }

    pub(super) async fn check_reachable(&self) -> Result<()> {
        tokio::time::timeout(BIND_DEADLINE, self.list(None, 1)).await.map_err(failure)?.map(drop)
    }

    pub(super) async fn is_taken(&self) -> Result<bool> {
        Ok(self.read_marker(MARKER).await?.is_some() || !self.list(None, 1).await?.is_empty())
    }

    /// A marker that is there already stays, wherever the server can promise that.
    async fn write_marker(&self, name: &str, store_id: &str) -> Result<()> {
        let (path, id) = (self.prefix.clone().join(name), || store_id.to_owned().into());
        if self.store.put_opts(&path, id(), PutMode::Create.into()).await.is_err()
            && self.read_marker(name).await?.is_none()
        {
            self.store.put(&path, id()).await.map_err(failure)?;
        }
        Ok(())
    }

    async fn mark(&self, store_id: &str, known: Marking) -> Result<Marking> {
        let mut marker = self.read_marker(MARKER).await?;
        if marker.is_none() && known != Marking::Marked {
            if known == Marking::Assumed || self.list(None, 1).await?.is_empty() {
                self.write_marker(MARKER, store_id).await?;
            }
            marker = self.read_marker(MARKER).await?;
        }
        if marker.is_some_and(|marker| marker.trim_ascii() == store_id.as_bytes()) {
            return Ok(Marking::Marked);
        }
        ensure!(
            known == Marking::Assumed,
            InvalidArgument,
            "{} is not this store's place of blobs: its object {MARKER} should hold {store_id}",
            self.url
        );
        tracing::warn!("another store keeps its blobs in the same place, so neither can delete orphans");
        self.write_marker(SHARED_MARKER, store_id).await.map(|()| Marking::Assumed)
    }
}

// The cause names hosts and buckets that are not the client's to know.
fn failure(cause: impl std::fmt::Display) -> Error {
    tracing::warn!(cause = ?cause.to_string(), "the remote blob store failed");
    Code::ServiceUnavailable.because("the blob store is unavailable")
}

#[async_trait]
impl BlobStore for Remote {
    fn describe(&self) -> String {
        self.url.clone()
    }

    /// Small objects and all metadata can be served without the blobs, so their absence keeps no gateway from starting.
    async fn bind(&self, store_id: &str, known: Marking) -> Result<Marking> {
        match tokio::time::timeout(BIND_DEADLINE, self.mark(store_id, known)).await {
            Ok(Ok(marking)) => Ok(marking),
            Ok(Err(error)) if error.code != Code::ServiceUnavailable => Err(error),
            _ => {
                tracing::warn!("the remote blob store does not answer, so its {MARKER} has not been checked");
                *self.unclaimed_by.lock() = (known == Marking::New).then(|| store_id.to_owned());
                Ok(known)
            }
        }
    }

    async fn marker(&self) -> Result<Option<String>> {
        Ok(self.read_marker(MARKER).await?.map(|marker| String::from_utf8_lossy(marker.trim_ascii()).into_owned()))
    }

    async fn replace_marker(&self, marker: &str) -> Result<()> {
        self.store.put(&self.prefix.clone().join(MARKER), marker.to_owned().into()).await.map(drop).map_err(failure)
    }

    async fn check_is_ours_alone(&self, store_id: &str) -> Result<()> {
        self.mark(store_id, Marking::Marked).await?;
        ensure!(
            self.read_marker(SHARED_MARKER).await?.is_none(),
            InvalidArgument,
            "another store keeps its blobs in {} too, and they would be taken for orphans",
            self.url
        );
        Ok(())
    }

    fn buffers(&self) -> Buffers {
        Buffers { upload: PART_BYTES as u64 + Buffers::OF_FRAMES, download: FRAMES_PER_READ * frame::PAYLOAD }
    }

    async fn create(&self, blob: BlobId) -> Result<Box<dyn BlobWriter>> {
        let unclaimed_by = self.unclaimed_by.lock().clone();
        if let Some(store_id) = unclaimed_by {
            self.mark(&store_id, Marking::New).await.map_err(|error| failure(error.message))?;
            *self.unclaimed_by.lock() = None;
        }
        let writer = BufWriter::with_capacity(self.store.clone(), self.path(blob), PART_BYTES).with_max_concurrency(1);
        Ok(Box::new(RemoteWriter(Some(writer))))
    }

    fn read(&self, blob: BlobId, range: Range<u64>) -> ByteStream {
        let (store, path) = (self.store.clone(), self.path(blob));
        let windows = stream::iter(range.clone().step_by(READ_WINDOW as usize)).then(move |start| {
            let (store, path, end) = (store.clone(), path.clone(), range.end.min(start + READ_WINDOW));
            async move {
                let mut bytes = match store.get_range(&path, start..end).await {
                    Ok(bytes) => BytesMut::from(bytes),
                    Err(object_store::Error::NotFound { .. }) => return Err(frame::damaged(&blob.0)),
                    Err(error) => return Err(failure(error)),
                };
                let frames = frame::split(start..end)
                    .map(move |_| Ok(bytes.split_to(bytes.len().min(frame::STORED as usize)).freeze()));
                Ok(stream::iter(frames))
            }
        });
        windows.try_flatten().boxed()
    }

    async fn stored_size(&self, blob: BlobId) -> Result<Option<u64>> {
        match self.store.head(&self.path(blob)).await {
            Ok(metadata) => Ok(Some(metadata.size)),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(failure(error)),
        }
    }

    async fn delete(&self, blob: BlobId) -> Result<()> {
        match self.store.delete(&self.path(blob)).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(failure(error)),
        }
    }

    /// S3, Google and Azure list in order. With a server that does not, some blobs would be left out.
    async fn list(&self, after: Option<BlobId>, limit: usize) -> Result<Vec<BlobId>> {
        let objects = match after {
            Some(blob) => self.store.list_with_offset(Some(&self.prefix), &self.path(blob)),
            None => self.store.list(Some(&self.prefix)),
        };
        let blobs = objects.map_err(failure).try_filter_map(|object| {
            let blob = object.location.filename().and_then(BlobId::parse);
            std::future::ready(Ok(blob.filter(|blob| self.path(*blob) == object.location && Some(*blob) > after)))
        });
        let mut blobs: Vec<_> = blobs.take(limit).try_collect().await?;
        blobs.sort_unstable();
        Ok(blobs)
    }
}

/// Empty once it has been shut down, after which the library panics on any use.
struct RemoteWriter(Option<BufWriter>);

#[async_trait]
impl BlobWriter for RemoteWriter {
    async fn write(&mut self, frames: Vec<Bytes>, are_last: bool) -> Result<()> {
        let writer = self.0.as_mut().ok_or_else(|| failure("the upload has ended"))?;
        for frame in frames {
            writer.put(frame).await.map_err(failure)?;
        }
        match self.0.take_if(|_| are_last) {
            Some(mut writer) => writer.shutdown().await.map_err(failure),
            None => Ok(()),
        }
    }

    async fn abort(&mut self) {
        if let Some(mut writer) = self.0.take() {
            let _ = writer.abort().await.map_err(failure);
        }
    }
}

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::buffered::BufWriter;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::io::AsyncWriteExt;
use url::Url;

use super::{BlobStore, BlobWriter, ByteStream, frame};
use crate::model::BlobId;
use crate::{Code, Error, Result, ensure};

/// The least that S3 takes as a part.
const PART_BYTES: usize = 5 << 20;
/// A request has a time limit, so a slow reader gets a new one for each window.
const READ_WINDOW: u64 = 8 * frame::STORED;

/// One object in S3, Google Cloud Storage or Azure for each blob.
pub struct Remote {
    store: Arc<dyn ObjectStore>,
    prefix: Path,
    url: String,
}

impl Remote {
    pub fn new(url: &Url) -> Result<Self> {
        ensure!(
            url.password().is_none() && url.query().is_none(),
            InvalidArgument,
            "--blobs takes no password or query"
        );
        ensure!(url.scheme() != "memory", InvalidArgument, "--blobs must name a durable place");
        let variables =
            std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
        let options = variables
            .filter(|(name, _)| ["AWS_", "GOOGLE_", "AZURE_"].iter().any(|prefix| name.starts_with(prefix)))
            .map(|(name, value)| (name.to_ascii_lowercase(), value));
        let (store, prefix) = object_store::parse_url_opts(url, options)
            .map_err(|error| Code::InvalidArgument.because(format!("--blobs: {error}")))?;
        Ok(Self::over(store.into(), prefix, url.as_str()))
    }

    pub(super) fn over(store: Arc<dyn ObjectStore>, prefix: Path, url: &str) -> Self {
        Self { store, prefix, url: url.trim_end_matches('/').to_owned() }
    }

    fn path(&self, blob: BlobId) -> Path {
        self.prefix.clone().join(blob.to_string())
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

    async fn create(&self, blob: BlobId) -> Result<Box<dyn BlobWriter>> {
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

    fn list(&self) -> BoxStream<'static, Result<BlobId>> {
        let objects = self.store.list(Some(&self.prefix)).map_err(failure);
        objects.try_filter_map(|object| async move { Ok(object.location.filename().and_then(BlobId::parse)) }).boxed()
    }
}

/// Empty once it has been shut down, after which the library panics on any use.
struct RemoteWriter(Option<BufWriter>);

#[async_trait]
impl BlobWriter for RemoteWriter {
    async fn write(&mut self, frame: Bytes) -> Result<()> {
        self.0.as_mut().ok_or_else(|| failure("the upload has ended"))?.put(frame).await.map_err(failure)
    }

    async fn finish(&mut self) -> Result<()> {
        self.0.take().ok_or_else(|| failure("the upload has ended"))?.shutdown().await.map_err(failure)
    }

    async fn abort(&mut self) {
        if let Some(mut writer) = self.0.take() {
            let _ = writer.abort().await.map_err(failure);
        }
    }
}

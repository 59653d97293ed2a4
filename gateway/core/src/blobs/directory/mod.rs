mod admission;
mod buffers;
mod failure;
mod reader;
mod writer;

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use async_trait::async_trait;
use bucketbell_store::DiskUsage;
use bucketbell_store::file::{is_local, open_if_cached};
use tokio::sync::Semaphore;

use self::admission::Admission;
use self::buffers::Pool;
use self::failure::io;
use self::writer::FileWriter;
use super::{BlobStore, BlobWriter, ByteStream, MARKER, Marking, blocking, frame};
use crate::model::BlobId;
use crate::{Result, ensure};

/// One file for each blob, in 256 folders.
pub struct Directory {
    root: Arc<Path>,
    /// Known once it is bound. Only there can a file be opened without waiting, and is direct I/O fast.
    is_local: OnceLock<bool>,
    admission: Admission,
    pool: Pool,
    reading_ahead: Arc<Semaphore>,
}

impl Directory {
    pub fn new(root: PathBuf) -> Self {
        Self {
            root: root.into(),
            is_local: OnceLock::new(),
            admission: Admission::default(),
            pool: Pool::default(),
            reading_ahead: Arc::new(Semaphore::new(reader::DOWNLOADS_READING_AHEAD)),
        }
    }

    fn path(&self, blob: BlobId) -> PathBuf {
        folder(&self.root, blob.0[0]).join(blob.to_string())
    }

    fn is_local(&self) -> bool {
        self.is_local.get() == Some(&true)
    }

    fn open_if_cached(&self, path: &Path) -> Option<File> {
        self.is_local().then(|| open_if_cached(path)).flatten()
    }
}

fn folder(root: &Path, first_byte: u8) -> PathBuf {
    root.join(format!("{first_byte:02x}"))
}

fn if_found<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

fn initialise(root: &Path, store_id: &str) -> io::Result<()> {
    (0..=u8::MAX).try_for_each(|byte| fs::create_dir_all(folder(root, byte)))?;
    // Renamed into place, since another gateway may be reading it.
    let draft = root.join(format!("{MARKER}.{:x}", rand::random::<u64>()));
    fs::write(&draft, store_id)?;
    File::open(&draft)?.sync_all()?;
    fs::rename(draft, root.join(MARKER))?;
    fs::canonicalize(root)?.ancestors().take(2).try_for_each(|folder| File::open(folder)?.sync_all())
}

#[async_trait]
impl BlobStore for Directory {
    fn describe(&self) -> String {
        "a directory".into()
    }

    async fn bind(&self, store_id: &str, known: Marking) -> Result<Marking> {
        let (root, id) = (self.root.clone(), store_id.to_owned());
        let marked = io(move || match if_found(fs::read_to_string(root.join(MARKER)))? {
            None if known == Marking::New => initialise(&root, &id).map(|()| Some(id)),
            marked => Ok(marked),
        });
        ensure!(
            marked.await?.as_deref() == Some(store_id),
            InvalidArgument,
            "{} is not this store's blob directory: its file {MARKER} should hold {store_id}",
            self.root.display()
        );
        let root = self.root.clone();
        let _ = self.is_local.set(blocking(move || is_local(&root)).await?);
        Ok(Marking::Marked)
    }

    async fn marker(&self) -> Result<Option<String>> {
        let file = self.root.join(MARKER);
        io(move || if_found(fs::read_to_string(file))).await
    }

    async fn replace_marker(&self, marker: &str) -> Result<()> {
        let (root, marker) = (self.root.clone(), marker.to_owned());
        io(move || initialise(&root, &marker)).await
    }

    async fn disk(&self) -> Option<DiskUsage> {
        let root = self.root.clone();
        io(move || DiskUsage::at(&root)).await.ok()
    }

    async fn create(&self, blob: BlobId) -> Result<Box<dyn BlobWriter>> {
        Ok(Box::new(FileWriter::new(blob, self.path(blob))))
    }

    fn read(&self, blob: BlobId, range: Range<u64>) -> ByteStream {
        let (path, bytes) = (self.path(blob), range.end - range.start);
        let file = self.open_if_cached(&path);
        if self.is_local() && bytes > frame::STORED && !self.admission.admit(blob, bytes, Instant::now()) {
            let reading_ahead = self.reading_ahead.clone().try_acquire_owned().ok();
            return reader::frames_past_the_cache(path.into(), file, range, self.pool.clone(), reading_ahead);
        }
        reader::frames(path.into(), file, range)
    }

    async fn read_exactly(&self, blob: BlobId, ranges: [Range<u64>; 2]) -> Option<[Vec<u8>; 2]> {
        let path = self.path(blob);
        let file = self.open_if_cached(&path);
        reader::two_ranges(path.into(), file, ranges).await
    }

    async fn stored_size(&self, blob: BlobId) -> Result<Option<u64>> {
        let path = self.path(blob);
        io(move || if_found(fs::metadata(path).map(|metadata| metadata.len()))).await
    }

    async fn delete(&self, blob: BlobId) -> Result<()> {
        let path = self.path(blob);
        io(move || if_found(fs::remove_file(path)).map(drop)).await
    }

    async fn list(&self, after: Option<BlobId>, limit: usize) -> Result<Vec<BlobId>> {
        let root = self.root.clone();
        io(move || {
            let mut first = BTreeSet::new();
            for byte in after.map_or(0, |blob| blob.0[0])..=u8::MAX {
                for entry in if_found(fs::read_dir(folder(&root, byte)))?.into_iter().flatten() {
                    let blob = entry?.file_name().to_str().and_then(BlobId::parse);
                    first.extend(blob.filter(|blob| blob.0[0] == byte && Some(*blob) > after));
                    if first.len() > limit {
                        first.pop_last();
                    }
                }
                if first.len() == limit {
                    break;
                }
            }
            Ok(first.into_iter().collect())
        })
        .await
    }
}

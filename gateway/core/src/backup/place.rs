//! The files of a place of backups. Each appears whole and durable, or not at all.

use std::ops::Range;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::{fmt, fs, io};

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use object_store::buffered::BufWriter;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutPayload};
use tokio::io::AsyncWriteExt;

use crate::blobs::{BlobLocation, ByteStream, blocking, check_is_plain, variables_of};
use crate::model::BlobId;
use crate::{Code, Error, Result, ensure};

pub const MANIFESTS: &str = "backups";
pub const PAGES: &str = "pages";
pub const PACKS: &str = "packs";
/// Not `blobs`, so that no mistake makes it a store's own.
pub const LARGE: &str = "large";
pub const LOCKS: &str = "locks";
/// What one backup leaves for the next.
pub const NOTES: &str = "notes";
const FOLDERS: [&str; 6] = [MANIFESTS, PAGES, PACKS, LARGE, LOCKS, NOTES];
/// Holds the id of the store whose backups these are.
const MARKER: &str = "bucketbell-backups";
const VARIABLES: &str = "BUCKETBELL_BACKUP_";
/// The least that S3 takes as a part.
const PART_BYTES: usize = 5 << 20;
const MAX_FILE_IN_MEMORY: u64 = 256 << 20;

/// A directory, or a prefix in another object store.
#[derive(Clone)]
pub struct Place {
    store: Arc<dyn ObjectStore>,
    prefix: Path,
    name: Arc<str>,
    folder: Option<PathBuf>,
}

pub struct Listed {
    /// Within the place.
    pub name: String,
    pub bytes: u64,
    /// By the place's own clock.
    pub modified_millis: i64,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl std::str::FromStr for Place {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let bad = |cause: &dyn fmt::Display| Code::InvalidArgument.because(format!("the place of backups: {cause}"));
        let name = text.trim_end_matches('/').into();
        match text.parse().map_err(|error| bad(&error))? {
            BlobLocation::Directory(folder) if folder.is_absolute() => {
                let prefix = Path::from_absolute_path(&folder).map_err(|error| bad(&error))?;
                Ok(Self {
                    store: Arc::new(LocalFileSystem::new().with_fsync(true)),
                    prefix,
                    name,
                    folder: Some(folder),
                })
            }
            BlobLocation::Remote(url) => {
                check_is_plain(&url, "the place of backups")?;
                let own = Some(variables_of(VARIABLES)).filter(|options| !options.is_empty());
                let opened = object_store::parse_url_opts(&url, own.unwrap_or_else(|| variables_of("")));
                let (store, prefix) = opened.map_err(|error| bad(&error))?;
                Ok(Self { store: store.into(), prefix, name, folder: None })
            }
            _ => Err(bad(&"it must be an absolute directory, or an s3://, gs:// or az:// URL")),
        }
    }
}

pub fn file_of_blob(blob: BlobId) -> String {
    format!("{LARGE}/{:02x}/{blob}", blob.0[0])
}

/// A server's reply can quote the request, tokens and all, so only its code is kept.
fn without_reply(cause: &str) -> String {
    let Some((before, reply)) = cause.split_once('<') else { return cause.to_owned() };
    let code = reply.split_once("<Code>").and_then(|(_, rest)| rest.split('<').next());
    format!("{before}{}", code.unwrap_or_default())
}

impl Place {
    /// It lasts as long as its clones, for simulations.
    pub fn in_memory() -> Self {
        let store = Arc::new(object_store::memory::InMemory::new());
        Self { store, prefix: Path::default(), name: "memory".into(), folder: None }
    }

    fn path(&self, name: &str) -> Path {
        name.split('/').fold(self.prefix.clone(), Path::join)
    }

    fn failure(&self, error: object_store::Error) -> Error {
        let mut causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| cause.source());
        let is_refused =
            matches!(error, object_store::Error::PermissionDenied { .. } | object_store::Error::Unauthenticated { .. })
                || causes.any(|cause| cause.is::<io::Error>() && self.folder.is_some());
        let code = if is_refused { Code::InvalidArgument } else { Code::ServiceUnavailable };
        code.because(format!("{self} failed: {}", without_reply(&error.to_string())))
    }

    pub(crate) fn damage(&self, name: &str, how: &str) -> Error {
        Code::BackupDamaged.because(format!("{name} in {self} is {how}"))
    }

    fn if_found<T>(&self, outcome: object_store::Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            other => other.map(Some).map_err(|error| self.failure(error)),
        }
    }

    async fn in_folder(&self, work: impl FnOnce(PathBuf) -> io::Result<()> + Send + 'static) -> Result<()> {
        let Some(folder) = self.folder.clone() else { return Ok(()) };
        blocking(move || work(folder)).await?.map_err(|error| Code::InvalidArgument.because(format!("{self}: {error}")))
    }

    /// The store whose backups are here.
    pub(super) async fn owner(&self) -> Result<Option<String>> {
        Ok(self.get(MARKER).await?.map(|id| String::from_utf8_lossy(id.trim_ascii()).into_owned()))
    }

    /// Pruning deletes files, so a place serves one store and nothing else.
    pub(super) async fn claim(&self, store_id: &str) -> Result<()> {
        let owner = self.owner().await?;
        if let Some(other) = &owner {
            ensure!(other == store_id, InvalidArgument, "{self} holds the backups of another store, {other}");
        } else {
            let found =
                self.store.list_with_delimiter(Some(&self.prefix)).await.map_err(|error| self.failure(error))?;
            let mut paths = found.objects.iter().map(|file| &file.location).chain(&found.common_prefixes);
            let is_foreign = |name: &str| name != "lost+found" && !FOLDERS.contains(&name);
            let foreign =
                paths.find_map(|path| path.filename().filter(|name| *path != self.prefix && is_foreign(name)));
            if let Some(name) = foreign {
                return Err(Code::InvalidArgument
                    .because(format!("{self} holds {name:?}, and backups need a place of their own")));
            }
        }
        // The files hold every secret key.
        let make = |root: PathBuf| {
            FOLDERS
                .iter()
                .try_for_each(|name| fs::DirBuilder::new().recursive(true).mode(0o700).create(root.join(name)))?;
            root.ancestors().take(2).try_for_each(|folder| fs::File::open(folder)?.sync_all())
        };
        self.in_folder(make).await?;
        if owner.is_none() { self.put(MARKER, store_id.to_owned()).await } else { Ok(()) }
    }

    /// A file in a directory is written under another name first, which a crash leaves behind and no listing shows.
    pub(super) async fn remove_unfinished_files(&self) -> Result<()> {
        fn clear(folder: &std::path::Path) -> io::Result<()> {
            for entry in fs::read_dir(folder).into_iter().flatten() {
                let entry = entry?;
                if entry.file_type()?.is_dir() {
                    clear(&entry.path())?;
                } else if entry.file_name().as_encoded_bytes().contains(&b'#') {
                    fs::remove_file(entry.path())?;
                }
            }
            Ok(())
        }
        self.in_folder(|root| {
            FOLDERS.iter().filter(|name| **name != LOCKS).try_for_each(|name| clear(&root.join(name)))
        })
        .await
    }

    pub(super) async fn put(&self, name: &str, bytes: impl Into<PutPayload>) -> Result<()> {
        self.store.put(&self.path(name), bytes.into()).await.map(drop).map_err(|error| self.failure(error))
    }

    pub(super) async fn put_stream(&self, name: &str, mut bytes: ByteStream) -> Result<()> {
        let mut writer =
            BufWriter::with_capacity(self.store.clone(), self.path(name), PART_BYTES).with_max_concurrency(1);
        let copy = async {
            while let Some(some) = bytes.try_next().await? {
                writer.put(some).await.map_err(|error| self.failure(error))?;
            }
            Ok(())
        };
        if let Err(error) = copy.await {
            let _ = writer.abort().await;
            return Err(error);
        }
        let generic = |error: io::Error| object_store::Error::Generic { store: "upload", source: error.into() };
        writer.shutdown().await.map_err(|error| self.failure(error.downcast().unwrap_or_else(generic)))
    }

    pub(super) async fn get(&self, name: &str) -> Result<Option<Bytes>> {
        let Some(found) = self.if_found(self.store.get(&self.path(name)).await)? else { return Ok(None) };
        if found.meta.size > MAX_FILE_IN_MEMORY {
            return Err(self.damage(name, "too large"));
        }
        self.if_found(found.bytes().await)
    }

    pub(super) async fn get_ranges(&self, name: &str, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let failure = match self.store.get_ranges(&self.path(name), ranges).await {
            Ok(pieces)
                if pieces
                    .iter()
                    .map(|piece| piece.len() as u64)
                    .eq(ranges.iter().map(|range| range.end - range.start)) =>
            {
                return Ok(pieces);
            }
            other => other.err(),
        };
        let end = ranges.iter().map(|range| range.end).max();
        Err(match (self.size(name).await?, failure) {
            (None, _) => self.damage(name, "missing"),
            (size, Some(failure)) if size >= end => self.failure(failure),
            _ => self.damage(name, "cut short"),
        })
    }

    pub(super) async fn size(&self, name: &str) -> Result<Option<u64>> {
        Ok(self.if_found(self.store.head(&self.path(name)).await)?.map(|file| file.size))
    }

    pub(super) async fn delete(&self, name: &str) -> Result<()> {
        self.if_found(self.store.delete(&self.path(name)).await).map(drop)
    }

    /// In no order.
    pub(super) fn list(&self, folder: &str) -> BoxStream<'_, Result<Listed>> {
        let describe = |file: ObjectMeta| Listed {
            name: Path::from_iter(file.location.parts().skip(self.prefix.parts().count())).into(),
            bytes: file.size,
            modified_millis: file.last_modified.timestamp_millis(),
        };
        self.store.list(Some(&self.path(folder))).map_ok(describe).map_err(|error| self.failure(error)).boxed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_s_reply_is_cut_down_to_its_code() {
        let reply = "status 403: <?xml?><Error><Code>SignatureDoesNotMatch</Code><Request>token</Request></Error>";
        assert_eq!(without_reply(reply), "status 403: SignatureDoesNotMatch");
    }

    #[test]
    fn a_place_is_absolute_durable_and_free_of_secrets() {
        for text in [
            "backups",
            "store",
            "",
            "memory:///",
            "s3://user:hunter2@bucket",
            "s3://bucket?token=hunter2",
            "ftp://host",
        ] {
            assert!(text.parse::<Place>().is_err_and(|error| !error.message.contains("hunter2")), "{text}");
        }
    }
}

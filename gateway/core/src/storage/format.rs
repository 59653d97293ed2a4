use serde::{Deserialize, Serialize};

use super::{Database, Scope, keys, named_records};
use crate::blobs::BlobStore;
use crate::{Result, ensure};

const FORMAT_VERSION: u32 = 1;

#[derive(Clone, Serialize, Deserialize)]
struct Format {
    version: u32,
    id: String,
    blobs: String,
    /// Set once the place of the blobs carries `id`.
    blobs_marked: bool,
}

/// What every later format keeps, so that an old gateway can tell why it must not start.
#[derive(Serialize, Deserialize)]
struct FormatVersion {
    version: u32,
}

named_records!(Format, FormatVersion);

/// Records the format in an empty store, and refuses a store that this gateway would misread.
pub async fn open_format(database: &Database, blobs: &dyn BlobStore) -> Result<()> {
    let row = &keys::format();
    let reader = database.read().await?;
    if let Some(FormatVersion { version }) = reader.get(row).await? {
        ensure!(
            version <= FORMAT_VERSION,
            InvalidArgument,
            "the store has format {version}, and this gateway knows only up to {FORMAT_VERSION}: run a newer one"
        );
    }
    let id = hex::encode(database.entropy.long_id());
    let fresh = &Format { version: FORMAT_VERSION, id, blobs: blobs.describe(), blobs_marked: false };
    let create = |txn: super::Txn| async move {
        match txn.get(row).await? {
            Some(format) => Ok(format),
            None => txn.put(row.clone(), fresh).map(|()| fresh.clone()),
        }
    };
    let format = match reader.get::<Format>(row).await? {
        Some(format) => format,
        None => database.write(Scope::of(row.clone()), create).await?,
    };
    ensure!(
        format.blobs == fresh.blobs,
        InvalidArgument,
        "the store keeps its object bytes in {}, but --blobs names {}",
        format.blobs,
        fresh.blobs
    );
    blobs.bind(&format.id, !format.blobs_marked).await?;
    if !format.blobs_marked {
        let marked = &Format { blobs_marked: true, ..format };
        database.write(Scope::of(row.clone()), |txn| async move { txn.put(row.clone(), marked) }).await?;
    }
    Ok(())
}

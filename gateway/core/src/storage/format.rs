//! The store's format: what it is, and how rows are tagged for it.

use std::sync::atomic::{AtomicBool, Ordering};

use bucketbell_store::{Key, Mutation};
use serde::{Deserialize, Serialize};

use super::Reader;
use super::keys::{self, Table};
use crate::model::{named_records, retag};
use crate::{Code, Result, ensure};

pub const FORMAT_VERSION: u32 = 2;

/// A format-1 gateway can neither serve, deliver nor begin a job without these rows, and from format 2 on cannot
/// decode them.
pub const GUARDED_TABLES: [Table; 6] =
    [Table::Bucket, Table::Lease, Table::Order, Table::AccessKey, Table::Topic, Table::User];

#[derive(Clone, Serialize, Deserialize)]
pub struct Format {
    pub version: u32,
    pub id: String,
    pub blobs: String,
    /// Set once the place of the blobs has been opened. Format 1 left no marker beside remote blobs.
    pub blobs_marked: bool,
    /// Set once that place has been seen to carry `id`.
    #[serde(default)]
    pub marker_seen: bool,
    /// Guarded rows may still have the tags of format 1.
    #[serde(default)]
    pub retagging: bool,
    /// What the place of the blobs carries, where that is not `id`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub marker: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restored: Option<Restoration>,
}

/// Of a store that a restore has filled.
#[derive(Clone, Serialize, Deserialize)]
pub struct Restoration {
    pub stage: Stage,
    /// The id of the backup.
    pub backup: String,
    /// Tells it from the original and from other copies, which have the same id and go on to draw the same row ids.
    pub lineage: String,
    /// The lineage that all its small bodies are known to come from.
    pub bodies_of: Option<String>,
    /// A backup has lacked blobs, which a later one may have.
    pub has_gaps: bool,
    /// Its place of blobs was another store's.
    pub took_over: bool,
    /// The process that fills it, and the timestamp of that one's last sign of life.
    pub restorer: u64,
    pub seen: u64,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Stage {
    Filling,
    Filled,
    /// A gateway has opened it, so no restore may change it any more.
    Served,
}

/// What every later format keeps, so that an old gateway can tell why it must not start.
#[derive(Serialize, Deserialize)]
struct FormatVersion {
    version: u32,
}

named_records!(Format, FormatVersion);

impl Format {
    pub async fn read(reader: &Reader) -> Result<Self> {
        let missing = || Code::InternalError.because("the store has lost its format record");
        reader.get(&keys::format()).await?.ok_or_else(missing)
    }

    /// `None` for a store that no gateway has used. Refuses one that this gateway would misread.
    pub async fn find(reader: &Reader) -> Result<Option<Self>> {
        if let Some(FormatVersion { version }) = reader.get(&keys::format()).await? {
            ensure!(
                version <= FORMAT_VERSION,
                InvalidArgument,
                "the store has format {version}, and this gateway knows only up to {FORMAT_VERSION}: run a newer one"
            );
        }
        reader.get(&keys::format()).await
    }

    pub fn marker(&self) -> &str {
        self.marker.as_ref().unwrap_or(&self.id)
    }

    /// Empty for a store that was never restored.
    pub fn lineage(&self) -> &str {
        self.restored.as_ref().map_or("", |restored| &restored.lineage)
    }

    pub fn stage(&self) -> Stage {
        self.restored.as_ref().map_or(Stage::Served, |restored| restored.stage)
    }

    /// Whether no format-1 gateway can use the store any more.
    pub fn is_current(&self) -> bool {
        self.version == FORMAT_VERSION && !self.retagging
    }
}

/// Whether the store has left format 1. It never goes back, so the answer is read only until it is yes.
#[derive(Default)]
pub struct Raised(AtomicBool);

impl Raised {
    pub async fn at(&self, reader: &Reader) -> Result<bool> {
        if self.0.load(Ordering::Relaxed) {
            return Ok(true);
        }
        let raised = reader.get::<FormatVersion>(&keys::format()).await?.is_some_and(|format| format.version > 1);
        self.0.fetch_or(raised, Ordering::Relaxed);
        Ok(raised)
    }

    /// Gives the guarded rows among a transaction's writes the tags of the store's format.
    pub(super) async fn tag(&self, reader: &Reader, writes: &mut [(Key, Mutation)]) -> Result<()> {
        for (key, mutation) in writes {
            if let Mutation::Put(value) = mutation
                && GUARDED_TABLES.iter().any(|table| keys::is_in(*table, key))
                && self.at(reader).await?
            {
                retag(value);
            }
        }
        Ok(())
    }
}

/// Refuses what a format-1 gateway would misread, for as long as one may still use the store.
pub async fn require_format_2(reader: &Reader, feature: &str) -> Result<()> {
    ensure!(
        Format::read(reader).await?.is_current(),
        OperationAborted,
        "{feature} needs format 2, which the store gets once no gateway is older or has --keep-format"
    );
    Ok(())
}

/// For a write that a start would like to make, and that can wait for a disk with room.
pub fn unless_full(outcome: Result<()>) -> Result<()> {
    outcome.or_else(|error| if error.code == Code::InsufficientCapacity { Ok(()) } else { Err(error) })
}

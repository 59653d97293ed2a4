//! Backups. One is the store's rows at one moment, cut into pages, and the bodies that those name. Backups at one place
//! share whatever has not changed. `docs/format.md` describes the files.

mod bodies;
mod contents;
mod create;
mod lock;
mod manifest;
mod page;
mod place;
mod prune;
mod reading;
mod schedule;
mod stock;
mod verify;

use std::sync::{Arc, OnceLock};

use bucketbell_settings::{BackupInfo, PruneReport};
pub(crate) use contents::{Treatment, blobs_named_by, rows_per_read, treatment_of};
pub(crate) use manifest::{Manifest, PageRef};
pub(crate) use page::Pointer;
pub use place::Place;
pub(crate) use prune::check_keep;
pub use schedule::{Schedule, Times};
use tokio::sync::{Mutex, MutexGuard};

use crate::blobs::Blobs;
use crate::storage::Database;
use crate::work::{Meter, Pace};
use crate::{Code, Result};

pub(crate) struct Backups {
    pub database: Arc<Database>,
    blobs: Arc<Blobs>,
    pace: Arc<Pace>,
    pub schedule: OnceLock<Schedule>,
    /// A gateway writes or prunes one at a time, which bounds their memory.
    turn: Mutex<()>,
}

impl Backups {
    pub fn new(blobs: Arc<Blobs>, pace: Arc<Pace>) -> Self {
        Self { database: blobs.database.clone(), blobs, pace, schedule: OnceLock::new(), turn: Mutex::new(()) }
    }

    async fn wait_for_turn(&self, meter: &Meter) -> MutexGuard<'_, ()> {
        meter.enter("waiting for another backup");
        self.turn.lock().await
    }

    pub async fn create_and_prune(&self, place: &Place, keep: Option<u32>, meter: &Arc<Meter>) -> Result<BackupInfo> {
        let backup = self.create(place, meter).await?;
        if keep.is_some() {
            let unpruned = |error: crate::Error| {
                Code::OperationAborted
                    .because(format!("the backup {} is complete, but pruning failed: {}", backup.id, error.message))
            };
            self.prune(place, keep, meter).await.map_err(unpruned)?;
        }
        Ok(backup)
    }

    pub async fn prune(&self, place: &Place, keep: Option<u32>, meter: &Meter) -> Result<PruneReport> {
        let _turn = self.wait_for_turn(meter).await;
        place.prune(keep, meter).await
    }
}

/// For fuzzing. It must not panic.
pub(crate) fn read_as_every_file(bytes: &[u8]) {
    let _ = manifest::unseal::<Manifest>(bytes);
    for (key, value) in page::decode(bytes).unwrap_or_default() {
        let _ = (Pointer::decode(&value), blobs_named_by(&key, &value));
    }
}

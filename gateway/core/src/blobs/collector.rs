//! Every blob is named by an intent, by the metadata that uses it, or by a garbage or released row. It moves from one
//! to the next inside a transaction, and is deleted only once nothing else names it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bucketbell_store::{Key, KeyRange, Purpose, Timestamp, Value};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::references::{Shared, discard_blob};
use super::{BlobStore, Hold};
use crate::model::BlobId;
use crate::model::Record;
use crate::storage::keys::{self, Table};
use crate::storage::{Database, Floor, Scope, Txn};
use crate::work::Step;
use crate::{Code, Result, ensure};

const ABANDONED_AFTER: Duration = Duration::from_secs(30 * 60);
const PAGE: usize = 128;
const DELETES_AT_ONCE: usize = 8;
const DELETE_DEADLINE: Duration = Duration::from_secs(30);

/// The place of the blobs, with the rows that say which of them are wanted.
pub struct Blobs {
    pub database: Arc<Database>,
    pub store: Arc<dyn BlobStore>,
    /// What ties the place to this store, and whether the place has ever been seen to carry it.
    pub marker: String,
    pub is_marked: bool,
    /// How long garbage stays for readers in progress.
    pub grace: Duration,
    /// When this gateway opened a store that no other can share, in milliseconds.
    pub sole_writer_since: Option<u64>,
    pub bookmarks: Bookmarks,
}

/// What the collector remembers between runs, so as not to step over the same deleted rows in each.
#[derive(Default)]
pub struct Bookmarks {
    /// No intent is abandoned before this time, in milliseconds.
    intents_due: AtomicU64,
    garbage: Mutex<Floor>,
    released: Mutex<Floor>,
}

/// A blob that is being written. Its row holds when the writer last showed a sign of life.
#[derive(Clone, Copy, Debug)]
pub struct Intent(pub BlobId);

impl Intent {
    pub const RENEW_EVERY: Duration = Duration::from_secs(5 * 60);

    pub fn row(self) -> Key {
        keys::intent(self.0)
    }

    /// Also tells whether the store has left format 1.
    pub async fn declare(blobs: &Blobs) -> Result<(Self, bool)> {
        let intent = Self(BlobId(blobs.database.entropy.long_id()));
        let declare = |txn: Txn| async move {
            txn.put(intent.row(), &txn.now())?;
            txn.is_raised().await
        };
        Ok((intent, blobs.database.write(Scope::of(intent.row()), declare).await?))
    }

    pub async fn renew(self, blobs: &Blobs) -> Result<()> {
        let renew = |txn: Txn| async move {
            self.fulfil(&txn).await?;
            txn.set_purpose(Purpose::Upkeep);
            txn.put(self.row(), &txn.now())
        };
        blobs.database.write(Scope::of(self.row()).despite_pause(), renew).await
    }

    /// For the transaction that starts to use the blob.
    pub async fn fulfil(self, txn: &Txn) -> Result<()> {
        if txn.raw(&self.row()).await?.is_none() {
            return Err(Code::RequestTimeout.because("the upload stalled, and its bytes were collected"));
        }
        txn.delete(self.row());
        Ok(())
    }

    /// Makes the blob garbage, unless it is in use by now or its writer has been active since `idle_since`.
    /// So it is safe after a commit of unknown outcome.
    async fn claim(self, blobs: &Blobs, idle_since: u64) -> Result<bool> {
        let claim = |txn: Txn| async move {
            let idle = txn.get::<u64>(&self.row()).await?.is_some_and(|active| active <= idle_since);
            if idle {
                txn.set_purpose(Purpose::Upkeep);
                txn.delete(self.row());
                discard_blob(&txn, self.0)?;
            }
            Ok(idle)
        };
        blobs.database.write(Scope::of(self.row()).despite_pause(), claim).await
    }

    /// After a failed write. Whatever goes wrong here, the collector does later.
    pub async fn abandon(self, blobs: &Blobs) {
        if self.claim(blobs, u64::MAX).await == Ok(true) {
            let _ = blobs.store.delete(self.0).await;
        }
    }
}

#[derive(Serialize, Deserialize)]
pub enum Collection {
    Intents(Option<Key>),
    Garbage(Option<Key>),
    Released(Option<Key>),
}

impl Blobs {
    pub(crate) async fn collect_blobs(&self, at: Option<Collection>) -> Result<Step<Collection>> {
        Ok(match at.unwrap_or(Collection::Intents(None)) {
            Collection::Intents(from) => self.claim_idle_intents(from).await?.map(|from| match from {
                None => Some(Collection::Garbage(None)),
                from => Some(Collection::Intents(from)),
            }),
            Collection::Garbage(from) => {
                self.collect(keys::garbage_before, &self.bookmarks.garbage, from).await?.map(|from| match from {
                    None => Some(Collection::Released(None)),
                    from => Some(Collection::Garbage(from)),
                })
            }
            Collection::Released(from) => {
                let step = self.collect(keys::released_before, &self.bookmarks.released, from).await?;
                step.map(|from| from.map(|from| Collection::Released(Some(from))))
            }
        })
    }

    async fn claim_idle_intents(&self, from: Option<Key>) -> Result<Step<Key>> {
        let reader = self.database.read().await?;
        let (due, patience) = (&self.bookmarks.intents_due, ABANDONED_AFTER.as_millis() as u64);
        if from.is_none() && reader.now() < due.load(Ordering::Relaxed) {
            return Ok(Step::last());
        }
        let idle_since = reader.started().minus(ABANDONED_AFTER).millis();
        // What was being written to an embedded store before this gateway opened it has no writer any more.
        let idle_since = idle_since.max(self.sole_writer_since.unwrap_or(0).saturating_sub(1));
        let rows = reader.scan_raw(keys::resumed(keys::all(Table::Intent), from.clone()), PAGE).await?;
        if from.is_none() {
            due.store(reader.now() + patience, Ordering::Relaxed);
        }
        drop(reader);
        let mut step = Step::new(keys::after_page(&rows, PAGE));
        for (row, value) in rows {
            // It gives when to look at the intent again.
            let claim = async {
                let active = u64::decode(&value)?;
                let is_claimed = active <= idle_since && Intent(keys::blob_of(&row)?).claim(self, idle_since).await?;
                Ok(if is_claimed { u64::MAX } else { active.saturating_add(patience) })
            };
            due.fetch_min(step.count("an abandoned upload", claim.await).unwrap_or(0), Ordering::Relaxed);
        }
        Ok(step)
    }

    /// The row of a blob that cannot be deleted stays, for the next run.
    async fn collect(
        &self,
        rows_before: fn(Timestamp) -> KeyRange,
        floor: &Mutex<Floor>,
        from: Option<Key>,
    ) -> Result<Step<Key>> {
        let reader = self.database.read().await?;
        let (held_since, lapsed_holds) = Hold::oldest(&reader).await?;
        let due = floor.lock().cut(rows_before(reader.started().minus(self.grace).min(held_since)), reader.started());
        let rows = reader.scan_raw(keys::resumed(due.clone(), from.clone()), PAGE).await?;
        if from.is_none() {
            let first = rows.first().map_or(due.end, |(row, _)| row.clone());
            floor.lock().raise(first, reader.started(), |time| rows_before(time).end);
        }
        let mut step = Step::new(keys::after_page(&rows, PAGE));
        lapsed_holds.into_iter().for_each(|row| step.delete(row));
        if rows.is_empty() {
            return Ok(step);
        }
        ensure!(!self.is_taken_over().await?, InternalError, "a restored store has taken the place of the blobs over");
        let mut by_blob = BTreeMap::<BlobId, Vec<Key>>::new();
        for (row, _) in rows {
            if let Some(blob) = step.count("a garbage row", keys::blob_of(&row)) {
                by_blob.entry(blob).or_default().push(row);
            }
        }
        let counts = Shared::rows_of(&reader, by_blob.keys()).await?;
        // A count that an old snapshot had left out would make a shared blob look unshared.
        self.database.vouch_for(&reader).await?;
        drop(reader);
        let settled = stream::iter(by_blob.into_iter().zip(counts))
            .map(|((blob, rows), count)| async move { (blob, self.settle(blob, rows, count).await) });
        for (blob, outcome) in settled.buffer_unordered(DELETES_AT_ONCE).collect::<Vec<_>>().await {
            let spent = step.unless_failed(format!("the blob {blob}"), outcome);
            spent.into_iter().flatten().for_each(|row| step.delete(row));
        }
        Ok(step)
    }

    /// Deletes the blob if `released` are all of its references: no owner is left then for a copy to share it from.
    /// Gives the rows that are to go with it.
    async fn settle(&self, blob: BlobId, mut released: Vec<Key>, count: Option<Value>) -> Result<Vec<Key>> {
        let shared = count.map(|value| Shared::decode(&value)).transpose()?;
        if Shared::references_of(shared) > released.len() as u64 {
            return self.lower_count(blob, &released).await.map(|()| Vec::new());
        }
        self.delete_blob(blob).await?;
        released.extend(shared.map(|_| keys::shared(blob)));
        Ok(released)
    }

    /// Another gateway may be at the same rows. If they have become the last references, the next run finds them so.
    async fn lower_count(&self, blob: BlobId, released: &[Key]) -> Result<()> {
        let lower = |txn: Txn| async move {
            let mut left = Shared::references_of(txn.get(&keys::shared(blob)).await?);
            let before = left;
            for row in released {
                if left > 1 && txn.raw(row).await?.is_some() {
                    txn.delete(row.clone());
                    left -= 1;
                }
            }
            txn.set_purpose(Purpose::Upkeep);
            if left < before { Shared::store(&txn, blob, left) } else { Ok(()) }
        };
        self.database
            .write(Scope::of(keys::shared(blob)).reading(released.iter().cloned()).despite_pause(), lower)
            .await
    }

    pub async fn is_taken_over(&self) -> Result<bool> {
        Ok(self.is_marked && self.store.marker().await?.is_some_and(|found| found != self.marker))
    }

    pub async fn delete_blob(&self, blob: BlobId) -> Result<()> {
        let late = |_| Code::ServiceUnavailable.because(format!("deleting it took over {DELETE_DEADLINE:?}"));
        tokio::time::timeout(DELETE_DEADLINE, self.store.delete(blob)).await.map_err(late)?
    }
}

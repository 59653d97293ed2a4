//! Making the store's rows equal to a backup's. A row commits only once its blobs are durable.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bucketbell_store::{Key, KeyRange, Mutation, Value};
use futures::{StreamExt, TryStreamExt, stream};
use tokio_util::task::AbortOnDropHandle;

use super::Restore;
use super::blobs::BlobWriter;
use super::target::{Target, WORKERS};
use crate::Result;
use crate::backup::{Manifest, PageRef, Place, Treatment, blobs_named_by, rows_per_read, treatment_of};
use crate::blobs::BlobStore;
use crate::storage::keys;
use crate::work::Meter;

const ROWS_PER_COMMIT: usize = 1024;
const BYTES_PER_COMMIT: usize = 1 << 20;

pub struct Filler {
    place: Place,
    pub manifest: Manifest,
    target: Arc<Target>,
    blobs: BlobWriter,
    meter: Arc<Meter>,
    /// Whether a small body that the store has under a key is the one that the backup has there.
    trusts_bodies: bool,
    /// Whether a row that the store has may lack its blobs.
    has_gaps: bool,
}

/// Keys of one table, all of whose rows are in one page, if there are any.
#[derive(Clone)]
struct Stretch {
    keys: KeyRange,
    page: Option<PageRef>,
}

impl Stretch {
    fn identity(&self) -> (Key, Key, Option<String>) {
        (self.keys.start.clone(), self.keys.end.clone(), self.page.as_ref().map(|page| page.sha256.clone()))
    }
}

/// Together they cover every table that backups hold.
fn stretches(manifest: &Manifest) -> Vec<Stretch> {
    let (mut all, mut pages) = (Vec::new(), manifest.pages.iter().peekable());
    for table in keys::every_table().filter(|table| treatment_of(&table.start) != Treatment::LeftOut) {
        let mut start = table.start;
        while let Some(page) = pages.next_if(|page| page.last() < table.end) {
            let end = keys::after(page.last());
            all.push(Stretch { keys: std::mem::replace(&mut start, end.clone())..end, page: Some(page.clone()) });
        }
        all.push(Stretch { keys: start..table.end, page: None });
    }
    all
}

fn puts(rows: impl IntoIterator<Item = (Key, Value)>) -> Vec<(Key, Mutation)> {
    rows.into_iter().map(|(key, value)| (key, Mutation::Put(value))).collect()
}

impl Filler {
    pub async fn new(
        restore: Restore,
        target: Arc<Target>,
        blobs: Arc<dyn BlobStore>,
        meter: Arc<Meter>,
    ) -> Result<Self> {
        let Restore { place, manifest } = restore;
        let restored = target.format().await?.and_then(|format| format.restored);
        let (trusts_bodies, has_gaps) = restored.map_or((false, true), |it| (it.bodies_of.is_some(), it.has_gaps));
        let blobs = BlobWriter::new(place.clone(), blobs, manifest.store_format > 1, meter.clone());
        Ok(Self { place, manifest, target, blobs, meter, trusts_bodies, has_gaps })
    }

    /// The store equals the `earlier` backup, so it has whatever that one shares with this.
    pub async fn run(self: &Arc<Self>, earlier: Option<&Manifest>) -> Result<()> {
        let settled = BTreeSet::from_iter(earlier.into_iter().flat_map(stretches).map(|stretch| stretch.identity()));
        let mut unsettled = stretches(&self.manifest);
        unsettled.retain(|stretch| !settled.contains(&stretch.identity()));
        let unsettled = Arc::new(parking_lot::Mutex::new(unsettled.into_iter()));
        let workers = (0..WORKERS).map(|worker| {
            let (filler, unsettled) = (self.clone(), unsettled.clone());
            let work = AbortOnDropHandle::new(tokio::spawn(async move {
                loop {
                    let Some(stretch) = unsettled.lock().next() else { return Ok(()) };
                    filler.settle(worker, stretch).await?;
                }
            }));
            async { work.await? }
        });
        futures::future::try_join_all(workers).await.map(drop)
    }

    async fn settle(&self, worker: u8, Stretch { keys, page }: Stretch) -> Result<()> {
        let Some(page) = page else { return self.compare(worker, keys, BTreeMap::new()).await.map(drop) };
        let (is_packed, rows) = (treatment_of(&keys.start) == Treatment::Packed, self.place.rows(&page).await?);
        self.meter.count(rows.len(), 0);
        if self.has_gaps {
            self.provide_blobs(&rows, true).await?;
        }
        let lacking = Vec::from_iter(self.compare(worker, keys, rows.into_iter().collect()).await?);
        if is_packed {
            for batch in self.place.batches(&page, lacking)? {
                self.write(worker, self.place.bodies(batch).await?).await?;
            }
            return Ok(());
        }
        self.provide_blobs(&lacking, false).await?;
        let (mut batch, mut bytes) = (Vec::new(), 0);
        for (key, value) in lacking {
            bytes += key.len() + value.len();
            batch.push((key, value));
            if bytes >= BYTES_PER_COMMIT || batch.len() == ROWS_PER_COMMIT {
                self.write(worker, std::mem::take(&mut batch)).await?;
                bytes = 0;
            }
        }
        self.write(worker, batch).await
    }

    async fn write(&self, worker: u8, rows: Vec<(Key, Value)>) -> Result<()> {
        self.meter.count(0, rows.iter().map(|(_, value)| value.len()).sum());
        self.target.write(worker, puts(rows)).await
    }

    /// Deletes the rows in the range that are not `wanted`, and gives those that the store does not have yet.
    async fn compare(
        &self,
        worker: u8,
        mut range: KeyRange,
        mut wanted: BTreeMap<Key, Value>,
    ) -> Result<BTreeMap<Key, Value>> {
        let (is_packed, limit) = (treatment_of(&range.start) == Treatment::Packed, rows_per_read(&range.start));
        loop {
            let reader = self.target.database.read().await?;
            let found = match is_packed {
                true => {
                    reader.scan_keys(range.clone(), limit).await?.into_iter().map(|key| (key, Value::new())).collect()
                }
                false => reader.scan_raw(range.clone(), limit).await?,
            };
            drop(reader);
            let (next, mut unwanted) = (keys::after_page(&found, limit), Vec::new());
            for (key, stored) in found {
                match wanted.get(&key) {
                    None => unwanted.push((key, Mutation::Delete)),
                    Some(value) if *value == stored || (is_packed && self.trusts_bodies) => drop(wanted.remove(&key)),
                    Some(_) => {}
                }
            }
            self.target.write(worker, unwanted).await?;
            let Some(next) = next else { return Ok(wanted) };
            range.start = next;
        }
    }

    async fn provide_blobs(&self, rows: &[(Key, Value)], only_absent_ones: bool) -> Result<()> {
        let mut blobs = BTreeMap::from_iter(rows.iter().flat_map(|(key, value)| blobs_named_by(key, value)));
        blobs.retain(|blob, _| !self.manifest.lacks(*blob));
        let copies = stream::iter(blobs).map(|(blob, size)| self.blobs.provide(blob, size, only_absent_ones));
        copies.buffer_unordered(BlobWriter::AT_ONCE).try_collect().await
    }
}

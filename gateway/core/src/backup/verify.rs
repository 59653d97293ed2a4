//! Reading all that backups need, and telling which of them could not be restored.

use std::collections::{BTreeMap, BTreeSet};

use bucketbell_settings::VerifyReport;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::contents::{Treatment, blobs_named_by, treatment_of};
use super::manifest::{Manifest, PageRef, file_of_manifest, seal};
use super::place::{Place, file_of_blob};
use super::stock::DAMAGED;
use crate::model::BlobId;
use crate::work::Meter;
use crate::{Code, Result};

const PAGES_AT_ONCE: usize = 2;
const FILES_PER_PAGE_AT_ONCE: usize = 4;
const BLOBS_REMEMBERED: usize = 1 << 20;
const MAX_NOTED: usize = 100_000;
const MAX_NAMED: usize = 1000;

struct Verifier<'a> {
    place: &'a Place,
    meter: &'a Meter,
    /// What has been found whole. Backups share most of it.
    whole_pages: Mutex<BTreeSet<String>>,
    whole_blobs: Mutex<BTreeSet<BlobId>>,
}

/// The names of damaged files.
type Damage = BTreeSet<String>;

/// Turns damage of `file` into a finding.
fn judge<T>(file: String, outcome: Result<T>) -> Result<std::result::Result<T, String>> {
    match outcome {
        Err(error) if error.code == Code::BackupDamaged => Ok(Err(file)),
        other => other.map(Ok),
    }
}

fn add(all: &mut Damage, more: impl IntoIterator<Item = String>) {
    all.extend(more.into_iter().take(MAX_NOTED.saturating_sub(all.len())));
}

impl Place {
    /// Of every backup, or the one that is named.
    pub async fn verify(&self, named: Option<&str>, meter: &Meter) -> Result<VerifyReport> {
        let verifier = Verifier { place: self, meter, whole_pages: Mutex::default(), whole_blobs: Mutex::default() };
        let mut findings = BTreeMap::new();
        for id in self.chosen_ids(named).await? {
            meter.enter(format!("reading the backup {id}"));
            let damage = match judge(file_of_manifest(&id), self.manifest(&id).await) {
                Ok(Ok(manifest)) => verifier.backup(&manifest).await?,
                Ok(Err(file)) => Damage::from([file]),
                Err(error) if error.code == Code::NoSuchBackup => continue,
                Err(error) => return Err(error),
            };
            findings.insert(id, damage);
        }
        // One that has been pruned meanwhile was not damaged.
        let still_there = self.ids().await?;
        findings.retain(|id, _| still_there.contains(id));
        let (mut report, mut files) =
            (VerifyReport { read_bytes: meter.bytes(), ..VerifyReport::default() }, Damage::new());
        for (id, damage) in findings.into_iter().rev() {
            if damage.is_empty() { &mut report.whole_backups } else { &mut report.damaged_backups }.insert(0, id);
            add(&mut files, damage);
        }
        report.damaged_files = files.iter().take(MAX_NAMED).cloned().collect();
        if !files.is_empty() {
            add(&mut files, self.note::<Damage>(DAMAGED).await?.unwrap_or_default());
            if let Err(error) = self.put(DAMAGED, seal(&files)).await {
                tracing::warn!(error = ?error.message, "the next backup cannot be told to copy the damaged files again");
            }
        }
        Ok(report)
    }
}

impl Verifier<'_> {
    async fn backup(&self, manifest: &Manifest) -> Result<Damage> {
        let unread = manifest.pages.iter().filter(|page| !self.whole_pages.lock().contains(&page.sha256));
        let pages = Vec::from_iter(unread.map(|page| self.page(manifest, page)));
        let (mut findings, mut all) = (stream::iter(pages).buffer_unordered(PAGES_AT_ONCE), Damage::new());
        while let Some(damage) = findings.try_next().await? {
            add(&mut all, damage);
        }
        Ok(all)
    }

    async fn page(&self, manifest: &Manifest, page: &PageRef) -> Result<Damage> {
        let rows = match judge(page.file(), self.place.rows(page).await)? {
            Ok(rows) => rows,
            Err(file) => return Ok(Damage::from([file])),
        };
        self.meter.count(rows.len(), page.bytes as usize);
        let mut damage = Damage::new();
        if treatment_of(&page.last()) == Treatment::Packed {
            for batch in self.place.batches(page, rows)? {
                let (file, bytes) =
                    (batch[0].1.pack.file(), batch.iter().map(|(_, pointer)| pointer.length as usize).sum());
                damage.extend(judge(file, self.place.bodies(batch).await)?.err());
                self.meter.count(0, bytes);
            }
        } else {
            let mut blobs = BTreeMap::from_iter(rows.iter().flat_map(|(key, value)| blobs_named_by(key, value)));
            blobs.retain(|blob, _| !manifest.lacks(*blob));
            let reads = stream::iter(blobs).map(|(blob, size)| self.blob(blob, size));
            let verdicts: Vec<_> = reads.buffer_unordered(FILES_PER_PAGE_AT_ONCE).try_collect().await?;
            damage.extend(verdicts.into_iter().flatten());
        }
        if damage.is_empty() && manifest.missing_blobs.is_empty() {
            self.whole_pages.lock().insert(page.sha256.clone());
        }
        Ok(damage)
    }

    /// Its file, if that is damaged.
    async fn blob(&self, blob: BlobId, size: u64) -> Result<Option<String>> {
        if self.whole_blobs.lock().contains(&blob) {
            return Ok(None);
        }
        let count = |frame: bytes::Bytes| {
            self.meter.count(0, frame.len());
            std::future::ready(Ok(()))
        };
        let damage = judge(file_of_blob(blob), self.place.frames(blob, size).try_for_each(count).await)?.err();
        let mut whole = self.whole_blobs.lock();
        if damage.is_none() && whole.len() < BLOBS_REMEMBERED {
            whole.insert(blob);
        }
        Ok(damage)
    }
}

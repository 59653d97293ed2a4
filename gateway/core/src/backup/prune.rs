//! Removing old backups, and the files that no other needs.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use bucketbell_settings::PruneReport;
use futures::{StreamExt, TryStreamExt, stream};

use super::contents::blobs_named_by;
use super::lock::{Lock, Role};
use super::manifest::{Manifest, PageRef, file_of_manifest};
use super::place::{LARGE, Listed, PACKS, PAGES, Place, file_of_blob};
use super::reading::ListedBlobs;
use super::stock::{DAMAGED, DRAFT};
use crate::blobs::frame;
use crate::model::BlobId;
use crate::work::Meter;
use crate::{Result, ensure};

const FILES_AT_ONCE: usize = 8;
/// With more, the pages are read several times, each for a share of the blobs.
const BLOBS_IN_MEMORY: usize = 1 << 21;

pub fn check_keep(keep: Option<u32>) -> Result<()> {
    ensure!(keep != Some(0), InvalidArgument, "at least one backup must be kept");
    Ok(())
}

struct Pruner<'a> {
    place: &'a Place,
    lock: &'a Lock<'a>,
    meter: &'a Meter,
    report: PruneReport,
}

impl Place {
    /// Keeps the newest `keep` backups, or all.
    pub async fn prune(&self, keep: Option<u32>, meter: &Meter) -> Result<PruneReport> {
        check_keep(keep)?;
        ensure!(self.owner().await?.is_some(), NoSuchBackup, "{self} is no place of backups");
        let lock = &Lock::take(self, Role::Prune, meter).await?;
        lock.during(Pruner { place: self, lock, meter, report: PruneReport::default() }.run(keep)).await
    }
}

impl Pruner<'_> {
    async fn run(mut self, keep: Option<u32>) -> Result<PruneReport> {
        self.meter.enter("pruning");
        let mut old = self.place.ids().await?;
        let kept = old.split_off(keep.map_or(0, |keep| old.len().saturating_sub(keep as usize)));
        let (mut needed, mut with_blobs) = (BTreeSet::new(), BTreeMap::new());
        for id in &kept {
            let manifest = self.place.manifest(id).await?;
            if !old.is_empty() && kept.last() == Some(id) {
                self.check_is_usable(&manifest).await?;
            }
            needed.extend(manifest.pages.iter().map(PageRef::file).chain(manifest.packs.into_keys()));
            with_blobs.extend(manifest.pages.into_iter().filter(|page| page.blobs > 0).map(|page| (page.file(), page)));
        }
        // Manifests go first, so that a crash leaves no backup that lacks files.
        for file in old.iter().map(|id| file_of_manifest(id)).chain([DRAFT.to_owned()]) {
            self.lock.check()?;
            self.place.delete(&file).await?;
        }
        for folder in [PAGES, PACKS] {
            self.sweep(folder, |file| needed.contains(file)).await?;
        }
        self.sweep_blobs(Vec::from_iter(with_blobs.into_values())).await?;
        self.lock.check()?;
        self.place.remove_unfinished_files().await?;
        Ok(PruneReport { kept_backups: kept, removed_backups: old, ..self.report })
    }

    /// An older backup must not go for one that is of no use. It sees all but what only reading every byte would show.
    async fn check_is_usable(&self, manifest: &Manifest) -> Result<()> {
        let place = self.place;
        place.check_files_are_there(manifest).await?;
        let (damaged, listed) =
            (place.note::<BTreeSet<String>>(DAMAGED).await?.unwrap_or_default(), ListedBlobs::of(place).await?);
        let check = |file: &str| if damaged.contains(file) { Err(place.damage(file, "damaged")) } else { Ok(()) };
        manifest.packs.keys().try_for_each(|file| check(file))?;
        for page in &manifest.pages {
            check(&page.file())?;
            let rows = if page.blobs > 0 { place.rows(page).await? } else { Vec::new() };
            for (blob, size) in Vec::from_iter(rows.iter().flat_map(|(key, value)| blobs_named_by(key, value))) {
                let file = file_of_blob(blob);
                check(&file)?;
                if !manifest.lacks(blob)
                    && !listed.has(blob, size)
                    && place.size(&file).await? != Some(frame::stored_size(size))
                {
                    return Err(place.damage(&file, "missing or cut short"));
                }
            }
        }
        Ok(())
    }

    async fn sweep_blobs(&mut self, pages: Vec<PageRef>) -> Result<()> {
        let shares = pages.iter().map(|page| page.blobs).sum::<usize>().div_ceil(BLOBS_IN_MEMORY).max(1);
        for share in 0..shares {
            // Two blobs that agree in this much only keep each other.
            let short =
                |blob: BlobId| Some(u128::from_be_bytes(blob.0) as u64).filter(|id| *id as usize % shares == share);
            let (mut needed, place) = (HashSet::new(), self.place);
            let reads = Vec::from_iter(pages.iter().map(|page| place.rows(page)));
            let mut reads = stream::iter(reads).buffer_unordered(FILES_AT_ONCE);
            while let Some(rows) = reads.try_next().await? {
                needed.extend(
                    rows.iter().flat_map(|(key, value)| blobs_named_by(key, value)).filter_map(|(blob, _)| short(blob)),
                );
            }
            let id_of = |file: &str| short(BlobId::parse(file.rsplit('/').next()?)?);
            self.sweep(LARGE, |file| id_of(file).is_none_or(|id| needed.contains(&id))).await?;
        }
        Ok(())
    }

    /// A file whose name no backup would give stays.
    async fn sweep(&mut self, folder: &str, is_needed: impl Fn(&str) -> bool + Sync) -> Result<()> {
        let is_ours = |name: &str| name.rsplit('/').next().is_some_and(|id| id.len() >= 32 && hex::decode(id).is_ok());
        let (place, lock) = (self.place, self.lock);
        let remove = |file: Listed| async move {
            lock.check()?;
            place.delete(&file.name).await.map(|()| file.bytes)
        };
        let unneeded =
            place.list(folder).try_filter(|file| std::future::ready(is_ours(&file.name) && !is_needed(&file.name)));
        let mut removals = unneeded.map_ok(remove).try_buffer_unordered(FILES_AT_ONCE).boxed();
        while let Some(bytes) = removals.try_next().await? {
            self.report.removed_files += 1;
            self.report.removed_bytes += bytes;
            self.meter.count(1, 0);
        }
        Ok(())
    }
}

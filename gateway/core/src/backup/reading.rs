//! Reading a backup. All that is passed on has been checked, and damage is an error that names its file.

use std::collections::BTreeMap;

use bucketbell_store::Key;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use twox_hash::XxHash64;

use super::manifest::{Manifest, PageRef, sha256};
use super::page::{self, PackId, Pointer, Rows};
use super::place::{LARGE, PACKS, PAGES, Place, file_of_blob};
use crate::blobs::{ByteStream, checked_frames, frame};
use crate::model::BlobId;
use crate::storage::keys;
use crate::{Code, Result};

/// A request has a time limit, so a long blob takes many.
const BYTES_PER_READ: u64 = 8 * frame::STORED;
/// As much as one commit should carry.
const BYTES_OF_BODIES_AT_ONCE: u32 = 1 << 20;

/// A small body is one frame, whose checksum covers the id in its key.
pub fn is_whole_body(row: &[u8], value: &[u8]) -> bool {
    let is_sealed = |id: crate::model::RowId| {
        value.split_last_chunk().is_some_and(|(payload, crc)| *crc == frame::crc(&id.to_bytes(), 0, payload))
    };
    keys::row_id_of(row).is_ok_and(is_sealed)
}

/// The large files that a listing has shown, each as a hash of its name and size.
pub struct ListedBlobs(Vec<u64>);

impl ListedBlobs {
    /// Of any more, each is asked for.
    const MOST: usize = 1 << 23;

    fn hash(file: &str, bytes: u64) -> u64 {
        XxHash64::oneshot(bytes, file.as_bytes())
    }

    pub async fn of(place: &Place) -> Result<Self> {
        let hashes = place.list(LARGE).take(Self::MOST).map_ok(|file| Self::hash(&file.name, file.bytes));
        let mut hashes: Vec<_> = hashes.try_collect().await?;
        hashes.sort_unstable();
        Ok(Self(hashes))
    }

    pub fn has(&self, blob: BlobId, size: u64) -> bool {
        self.0.binary_search(&Self::hash(&file_of_blob(blob), frame::stored_size(size))).is_ok()
    }
}

impl Place {
    /// The size of each file in the folder.
    pub(super) async fn sizes(&self, folder: &str) -> Result<BTreeMap<String, u64>> {
        self.list(folder).map_ok(|file| (file.name, file.bytes)).try_collect().await
    }

    /// Finds most of a partial copy with two listings.
    pub(crate) async fn check_files_are_there(&self, manifest: &Manifest) -> Result<()> {
        let (pages, packs) = futures::try_join!(self.sizes(PAGES), self.sizes(PACKS))?;
        let of_pages = manifest.pages.iter().map(|page| (page.file(), page.bytes));
        for (file, least) in of_pages.chain(manifest.packs.clone()) {
            match pages.get(&file).or(packs.get(&file)) {
                None => return Err(self.damage(&file, "missing")),
                Some(size) if *size < least => return Err(self.damage(&file, "cut short")),
                Some(_) => {}
            }
        }
        Ok(())
    }

    pub(crate) async fn rows(&self, page: &PageRef) -> Result<Rows> {
        let file = page.file();
        let bytes = self.get(&file).await?.ok_or_else(|| self.damage(&file, "missing"))?;
        (sha256(&bytes) == page.sha256)
            .then(|| page::decode(&bytes))
            .flatten()
            .ok_or_else(|| self.damage(&file, "damaged"))
    }

    /// Sorts rows of small bodies into batches that can each be read at once, pack by pack.
    pub(crate) fn batches(&self, page: &PageRef, rows: Rows) -> Result<Vec<Vec<(Key, Pointer)>>> {
        let decode = |(key, value): (Key, Vec<u8>)| Some((key, Pointer::decode(&value)?));
        let pointers: Option<Vec<_>> = rows.into_iter().map(decode).collect();
        let mut pointers = pointers.ok_or_else(|| self.damage(&page.file(), "damaged"))?;
        pointers.sort_by_key(|(_, pointer)| (pointer.pack, pointer.offset));
        let (mut batches, mut bytes) = (Vec::<Vec<(Key, Pointer)>>::new(), 0u32);
        for (key, pointer) in pointers {
            match batches.last_mut().filter(|_| bytes < BYTES_OF_BODIES_AT_ONCE) {
                Some(batch) if batch[0].1.pack == pointer.pack => batch.push((key, pointer)),
                _ => {
                    batches.push(vec![(key, pointer)]);
                    bytes = 0;
                }
            }
            bytes = bytes.saturating_add(pointer.length);
        }
        Ok(batches)
    }

    pub(crate) async fn bodies(&self, batch: Vec<(Key, Pointer)>) -> Result<Rows> {
        let file = batch.first().map(|(_, pointer)| PackId::file(pointer.pack)).unwrap_or_default();
        let values = self.get_ranges(&file, &Vec::from_iter(batch.iter().map(|(_, pointer)| pointer.range()))).await?;
        let check = |((key, _), value): ((Key, Pointer), Bytes)| match is_whole_body(&key, &value) {
            true => Ok((key, value.to_vec())),
            false => Err(self.damage(&file, "damaged")),
        };
        batch.into_iter().zip(values).map(check).collect()
    }

    /// As they are stored, checksums included.
    pub(crate) fn frames(&self, blob: BlobId, size: u64) -> ByteStream {
        let (place, end) = (self.clone(), frame::stored_size(size));
        let windows = stream::iter((0..end).step_by(BYTES_PER_READ as usize)).then(move |start| {
            let (place, window) = (place.clone(), start..end.min(start + BYTES_PER_READ));
            async move {
                let mut bytes = place.get_ranges(&file_of_blob(blob), std::slice::from_ref(&window)).await?.remove(0);
                let frames =
                    frame::split(window).map(move |stored| Ok(bytes.split_to((stored.end - stored.start) as usize)));
                Result::Ok(stream::iter(frames))
            }
        });
        let place = self.clone();
        let name_the_file = move |error: crate::Error| match error.code {
            Code::InternalError => place.damage(&file_of_blob(blob), "damaged"),
            _ => error,
        };
        checked_frames(blob, size, windows.try_flatten().boxed()).map_err(name_the_file).boxed()
    }
}

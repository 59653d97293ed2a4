//! Putting a backup's blobs into the store's place of blobs, under the ids that they have.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use tokio::sync::{Mutex, Semaphore};

use crate::backup::Place;
use crate::blobs::{BlobStore, frame, is_stored_size, stored_frames};
use crate::model::BlobId;
use crate::work::Meter;
use crate::{Code, Result};

const FRAMES_PER_WRITE: usize = 8;
const REMEMBERED_PER_FIRST_BYTE: usize = 256;

pub struct BlobWriter {
    place: Place,
    store: Arc<dyn BlobStore>,
    allows_index: bool,
    meter: Arc<Meter>,
    transfers: Semaphore,
    /// Those known to be whole, by their first byte. Each lock also keeps two rows from writing one blob at once.
    whole: Vec<Mutex<BTreeSet<BlobId>>>,
}

impl BlobWriter {
    pub const AT_ONCE: usize = 6;

    pub fn new(place: Place, store: Arc<dyn BlobStore>, allows_index: bool, meter: Arc<Meter>) -> Self {
        let whole = (0..=u8::MAX).map(|_| Mutex::default()).collect();
        Self { place, store, allows_index, meter, transfers: Semaphore::new(Self::AT_ONCE), whole }
    }

    /// One that is there may be what a crash has left, so it is read through, unless `only_if_absent`.
    pub async fn provide(&self, blob: BlobId, size: u64, only_if_absent: bool) -> Result<()> {
        let mut whole = self.whole[usize::from(blob.0[0])].lock().await;
        if whole.contains(&blob) {
            return Ok(());
        }
        let _transfer = self.transfers.acquire().await;
        match self.store.stored_size(blob).await? {
            Some(_) if only_if_absent => return Ok(()),
            Some(stored) if is_stored_size(size, stored) && self.is_readable(blob, size).await? => {}
            Some(_) => {
                self.store.delete(blob).await?;
                self.copy(blob, size).await?;
            }
            None => self.copy(blob, size).await?,
        }
        if whole.len() == REMEMBERED_PER_FIRST_BYTE {
            whole.clear();
        }
        whole.insert(blob);
        Ok(())
    }

    async fn is_readable(&self, blob: BlobId, size: u64) -> Result<bool> {
        match stored_frames(&*self.store, blob, size).map_ok(drop).try_collect::<()>().await {
            Err(error) if error.code == Code::InternalError => Ok(false),
            read => read.map(|()| true),
        }
    }

    async fn copy(&self, blob: BlobId, size: u64) -> Result<()> {
        let mut writer = self.store.create(blob).await?;
        if self.allows_index {
            writer.allow_index();
        }
        let mut steps = self.place.frames(blob, size).try_chunks(FRAMES_PER_WRITE).map_err(|cut| cut.1).boxed();
        let copy = async {
            let (mut next, mut left) = (steps.try_next().await?, frame::stored_size(size) as usize);
            while let Some(frames) = next {
                let bytes: usize = frames.iter().map(|frame| frame.len()).sum();
                left -= bytes;
                let (written, read) = futures::join!(writer.write(frames, left == 0), steps.try_next());
                self.meter.count(0, bytes);
                next = written.and(read)?;
            }
            Ok(())
        };
        let outcome = copy.await;
        if outcome.is_err() {
            writer.abort().await;
        }
        outcome
    }
}

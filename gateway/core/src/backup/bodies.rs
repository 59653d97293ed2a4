//! Getting the bodies out of the store. One that the store has lost does not keep the others from being backed up.

use std::sync::Arc;

use bucketbell_store::{Key, Value};
use futures::{StreamExt, TryStreamExt};

use super::place::{Place, file_of_blob};
use super::reading::is_whole_body;
use crate::blobs::{Blobs, frame, stored_frames};
use crate::model::BlobId;
use crate::storage::Reader;
use crate::work::{Meter, Pace};
use crate::{Code, Result, ensure};

/// `None` for each that is lost or damaged.
pub async fn read_small(reader: &Reader, rows: &[Key]) -> Result<Vec<Option<Value>>> {
    let values = match reader.get_many_raw(rows).await {
        Err(error) if error.code == Code::InternalError => {
            let mut values = Vec::new();
            for row in rows {
                values.push(match reader.raw(row).await {
                    Err(error) if error.code == Code::InternalError => None,
                    value => value?.map(Value::from),
                });
            }
            values
        }
        values => values?,
    };
    Ok(rows.iter().zip(values).map(|(row, value)| value.filter(|value| is_whole_body(row, value))).collect())
}

pub struct BlobCopy {
    pub blobs: Arc<Blobs>,
    pub place: Place,
    pub pace: Arc<Pace>,
    pub meter: Arc<Meter>,
    pub blob: BlobId,
    pub size: u64,
    /// The row that names it, as the snapshot has it.
    pub owner: Arc<(Key, Value)>,
    /// The place's copy, if it has one.
    pub is_damaged: bool,
}

impl BlobCopy {
    /// Gives the bytes that it has written, or `None` if the store has lost the blob.
    pub async fn run(self) -> Result<Option<u64>> {
        let Self { blobs, place, pace, meter, blob, size, owner, is_damaged } = self;
        let (file, stored) = (file_of_blob(blob), frame::stored_size(size));
        if !is_damaged && place.size(&file).await? == Some(stored) {
            return Ok(Some(0));
        }
        let frames = stored_frames(&*blobs.store, blob, size).and_then(move |frame| {
            meter.count(0, frame.len());
            let pace = pace.clone();
            async move {
                pace.rest().await;
                Ok(frame)
            }
        });
        match place.put_stream(&file, frames.boxed()).await {
            Err(error) if error.code == Code::InternalError => {
                // A gateway of format 1 knows of no hold, and a hold can lapse.
                let is_still_named = blobs.database.read().await?.raw(&owner.0).await?.as_deref() == Some(&owner.1);
                ensure!(is_still_named, ServiceUnavailable, "the blob {blob} was collected before it could be copied");
                Ok(None)
            }
            outcome => outcome.map(|()| Some(stored)),
        }
    }
}

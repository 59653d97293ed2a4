//! Reads a range of a blob, and checks every byte before it passes it on.

use std::ops::Range;
use std::sync::Arc;

use futures::{FutureExt, StreamExt, TryStreamExt, stream};

use super::frame::{PAYLOAD, STORED, damaged, open, stored_size};
use super::pieces::{Pieces, index_bytes};
use super::{BlobStore, ByteStream};
use crate::model::BlobId;

/// Whether a blob of `size` may take that much in its place.
pub fn is_stored_size(size: u64, stored: u64) -> bool {
    stored.checked_sub(stored_size(size)).is_some_and(|more| more <= index_bytes(size))
}

/// The bytes in `range` of a blob that holds `size`.
pub fn read(blobs: &Arc<dyn BlobStore>, blob: BlobId, size: u64, range: Range<u64>) -> ByteStream {
    if range.is_empty() {
        return stream::empty().boxed();
    }
    let Some(pieces) = Pieces::covering(blob, size, range.clone()) else {
        return read_frames(&**blobs, blob, size, range);
    };
    let blobs = blobs.clone();
    let read = async move {
        match blobs.read_exactly(blob, pieces.stored()).await.and_then(|stored| pieces.open(stored)) {
            Some(bytes) => stream::iter([Ok(bytes)]).boxed(),
            None => read_frames(&*blobs, blob, size, range),
        }
    };
    read.flatten_stream().boxed()
}

/// All of a blob as it is stored, checksums included, for a copy that stays under the same id.
pub fn stored_frames(blobs: &dyn BlobStore, blob: BlobId, size: u64) -> ByteStream {
    checked_frames(blob, size, blobs.read(blob, 0..stored_size(size)))
}

/// Passes on those of a whole blob, up to the first that is absent or damaged.
pub fn checked_frames(blob: BlobId, size: u64, frames: ByteStream) -> ByteStream {
    stream::try_unfold((frames, 0..size.div_ceil(PAYLOAD)), move |(mut frames, mut indexes)| async move {
        let Some(index) = indexes.next() else { return Ok(None) };
        let frame = frames.try_next().await?.ok_or_else(|| damaged(&blob.0))?;
        open(&blob.0, index, frame.clone(), PAYLOAD.min(size - index * PAYLOAD))?;
        Ok(Some((frame, (frames, indexes))))
    })
    .boxed()
}

fn read_frames(blobs: &dyn BlobStore, blob: BlobId, size: u64, range: Range<u64>) -> ByteStream {
    let indexes = range.start / PAYLOAD..range.end.div_ceil(PAYLOAD);
    let frames = blobs.read(blob, indexes.start * STORED..stored_size(size).min(indexes.end * STORED));
    stream::try_unfold((frames, indexes), move |(mut frames, mut indexes)| {
        let range = range.clone();
        async move {
            let Some(index) = indexes.next() else { return Ok(None) };
            let (start, end) = (index * PAYLOAD, size.min((index + 1) * PAYLOAD));
            let frame = frames.try_next().await?.ok_or_else(|| damaged(&blob.0))?;
            let wanted = (range.start.max(start) - start) as usize..(range.end.min(end) - start) as usize;
            Ok(Some((open(&blob.0, index, frame, end - start)?.slice(wanted), (frames, indexes))))
        }
    })
    .boxed()
}

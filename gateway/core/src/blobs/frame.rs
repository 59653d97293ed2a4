//! A blob is a run of frames: up to 256 KiB of the object, then a CRC-32C that also covers where the frame belongs.
//! A read checks each frame before it passes on any of its bytes.

use std::ops::Range;

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, Digest};
use futures::{StreamExt, TryStreamExt};

use super::{BlobStore, ByteStream};
use crate::model::BlobId;
use crate::{Code, Error, Result};

pub const PAYLOAD: u64 = 256 << 10;
pub const TRAILER: u64 = 4;
pub const STORED: u64 = PAYLOAD + TRAILER;

fn crc(owner: &[u8], index: u64, payload: &[u8]) -> [u8; 4] {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    [owner, &index.to_be_bytes(), payload].into_iter().for_each(|bytes| digest.update(bytes));
    (digest.finalize() as u32).to_be_bytes()
}

pub fn seal(owner: &[u8], index: u64, mut payload: Vec<u8>) -> Vec<u8> {
    let trailer = crc(owner, index, &payload);
    payload.extend_from_slice(&trailer);
    payload
}

/// The payload, if it is intact and of that length.
pub fn open(owner: &[u8], index: u64, frame: Bytes, length: u64) -> Result<Bytes> {
    match frame.split_last_chunk() {
        Some((payload, trailer)) if payload.len() as u64 == length && *trailer == crc(owner, index, payload) => {
            Ok(frame.slice(..payload.len()))
        }
        _ => Err(damaged(owner)),
    }
}

pub fn damaged(owner: &[u8]) -> Error {
    Code::InternalError.because(format!("the stored bytes {} are damaged or missing", hex::encode(owner)))
}

pub fn stored_size(size: u64) -> u64 {
    size + size.div_ceil(PAYLOAD) * TRAILER
}

/// The stored range of each frame in `range`.
pub fn split(range: Range<u64>) -> impl Iterator<Item = Range<u64>> + Send {
    range.clone().step_by(STORED as usize).map(move |start| start..range.end.min(start + STORED))
}

/// The bytes in `range` of a blob that holds `size`.
pub fn read(blobs: &dyn BlobStore, blob: BlobId, size: u64, range: Range<u64>) -> ByteStream {
    if range.is_empty() {
        return futures::stream::empty().boxed();
    }
    let indexes = range.start / PAYLOAD..range.end.div_ceil(PAYLOAD);
    let frames = blobs.read(blob, indexes.start * STORED..stored_size(size).min(indexes.end * STORED));
    futures::stream::try_unfold((frames, indexes), move |(mut frames, mut indexes)| {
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

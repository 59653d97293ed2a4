//! One suite for every kind of blob store.

use std::sync::Arc;

use bucketbell_store::EmbeddedStore;
use bytes::Bytes;
use futures::TryStreamExt;

use super::frame::{self, PAYLOAD};
use super::{BlobLocation, BlobStore, remote};
use crate::entropy::Entropy;
use crate::model::BlobId;
use crate::storage::Database;
use crate::{Code, Result};

async fn write(blobs: &dyn BlobStore, blob: BlobId, bytes: &[u8], tamper: impl Fn(u64, &mut Vec<u8>)) {
    let mut writer = blobs.create(blob).await.unwrap();
    for (index, payload) in (0..).zip(bytes.chunks(PAYLOAD as usize)) {
        let mut sealed = frame::seal(&blob.0, index, payload.to_vec());
        tamper(index, &mut sealed);
        writer.write(sealed.into()).await.unwrap();
    }
    writer.finish().await.unwrap();
}

async fn read(blobs: &dyn BlobStore, blob: BlobId, size: u64, range: std::ops::Range<u64>) -> Result<Vec<u8>> {
    Ok(frame::read(blobs, blob, size, range).try_collect::<Vec<Bytes>>().await?.concat())
}

async fn keeps_the_contract(blobs: &dyn BlobStore) {
    blobs.bind("store", true).await.unwrap();
    let size = 21 * PAYLOAD + 7;
    let bytes: Vec<u8> = (0..size).map(|n| (n % 251) as u8).collect();
    let [whole, flipped, short, absent] = [1, 2, 3, 4].map(|n| BlobId([n; 16]));
    write(blobs, whole, &bytes, |_, _| {}).await;
    for range in [0..size, 0..0, 0..1, PAYLOAD - 1..PAYLOAD + 1, PAYLOAD..2 * PAYLOAD, size - 1..size] {
        let expected = &bytes[range.start as usize..range.end as usize];
        assert!(read(blobs, whole, size, range.clone()).await.unwrap() == expected, "{range:?}");
    }
    assert_eq!(blobs.stored_size(whole).await, Ok(Some(frame::stored_size(size))));

    let two_frames = &bytes[..2 * PAYLOAD as usize];
    write(blobs, flipped, two_frames, |index, frame| frame[9] ^= index as u8).await;
    write(blobs, short, two_frames, |_, _| {}).await;
    assert_eq!(read(blobs, flipped, 2 * PAYLOAD, 0..10).await.unwrap(), bytes[..10]);
    for (blob, size) in [(flipped, 2 * PAYLOAD), (short, 3 * PAYLOAD), (absent, 1)] {
        assert_eq!(read(blobs, blob, size, 0..size).await.unwrap_err().code, Code::InternalError);
    }

    for blob in [flipped, short, absent] {
        blobs.delete(blob).await.unwrap();
    }
    assert_eq!(blobs.stored_size(short).await, Ok(None));
    assert_eq!(blobs.list().try_collect::<Vec<_>>().await, Ok(vec![whole]));
}

fn open(dir: &tempfile::TempDir, location: BlobLocation) -> Arc<dyn BlobStore> {
    let store = Arc::new(EmbeddedStore::open(&dir.path().join("db")).unwrap());
    location.open(&Arc::new(Database::new(store, Arc::new(Entropy::new(None))))).unwrap()
}

#[tokio::test]
async fn a_directory() {
    let dir = tempfile::tempdir().unwrap();
    let blobs = open(&dir, BlobLocation::Directory(dir.path().join("blobs")));
    assert_eq!(blobs.bind("store", false).await.unwrap_err().code, Code::InvalidArgument);
    keeps_the_contract(&*blobs).await;
    assert_eq!(blobs.bind("another store", true).await.unwrap_err().code, Code::InvalidArgument);
}

#[tokio::test]
async fn chunks_in_the_store() {
    keeps_the_contract(&*open(&tempfile::tempdir().unwrap(), BlobLocation::Store)).await;
}

#[tokio::test]
async fn an_object_store_in_memory() {
    let store = Arc::new(object_store::memory::InMemory::new());
    keeps_the_contract(&remote::Remote::over(store, "blobs".into(), "memory:///blobs")).await;
}

use std::collections::BTreeMap;
use std::sync::Arc;

use bucketbell_store::{Key, Mutation, Value};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Reader, Record};
use crate::Result;

/// Names one operation for ever: its group's timestamp, and its place in the group. Ids grow with time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RowId {
    pub time: u64,
    pub index: u16,
}

impl RowId {
    pub fn to_bytes(self) -> [u8; 10] {
        let mut bytes = [0; 10];
        bytes[..8].copy_from_slice(&self.time.to_be_bytes());
        bytes[8..].copy_from_slice(&self.index.to_be_bytes());
        bytes
    }

    pub fn from_bytes([time @ .., high, low]: [u8; 10]) -> Self {
        Self { time: u64::from_be_bytes(time), index: u16::from_be_bytes([high, low]) }
    }
}

/// One operation's view of a transaction. Reads see the snapshot, never the operation's own writes.
#[derive(Clone)]
pub struct Txn {
    reader: Reader,
    index: u16,
    writes: Arc<Mutex<BTreeMap<Key, Mutation>>>,
}

impl Txn {
    pub(super) fn new(reader: Reader, index: u16) -> Self {
        Self { reader, index, writes: Arc::default() }
    }

    pub fn id(&self) -> RowId {
        RowId { time: self.started().0, index: self.index }
    }

    pub fn put<T: Record>(&self, key: Key, record: &T) -> Result<()> {
        self.put_raw(key, record.encode()?);
        Ok(())
    }

    pub fn put_raw(&self, key: Key, value: Value) {
        self.writes.lock().insert(key, Mutation::Put(value));
    }

    pub fn delete(&self, key: Key) {
        self.writes.lock().insert(key, Mutation::Delete);
    }

    /// Makes the operation conflict with every other that writes or locks `key`.
    pub fn lock(&self, key: Key) {
        self.writes.lock().entry(key).or_insert(Mutation::Lock);
    }

    pub(super) fn take_writes(&self) -> Vec<(Key, Mutation)> {
        std::mem::take(&mut *self.writes.lock()).into_iter().collect()
    }
}

impl std::ops::Deref for Txn {
    type Target = Reader;

    fn deref(&self) -> &Reader {
        &self.reader
    }
}

//! The redb adapter. Reads run on the caller's thread; one thread commits, many transactions at a time.

mod committer;
mod history;

use std::path::Path;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use async_trait::async_trait;
use parking_lot::Mutex;
use redb::{ReadOnlyTable, ReadableTable, TableDefinition};
use tokio::sync::{mpsc, oneshot};

use self::committer::{CommitRequest, Committer};
use crate::{Key, KeyRange, Mutation, Result, Store, StoreError, Timestamp, Transaction, Value};

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
/// Holds the latest timestamp, so that a restart with the clock set back still counts upwards.
const CLOCK: TableDefinition<(), u64> = TableDefinition::new("clock");
const COMMIT_QUEUE: usize = 256;

pub struct EmbeddedStore {
    latest: Arc<Mutex<Latest>>,
    commits: mpsc::Sender<CommitRequest>,
}

/// One lock covers both, so a later timestamp never gets an earlier view.
#[derive(Default)]
struct Latest {
    view: Option<Arc<View>>,
    clock: Timestamp,
}

struct View {
    rows: ReadOnlyTable<&'static [u8], &'static [u8]>,
    generation: u64,
}

impl EmbeddedStore {
    /// Creates the file if it is absent. It is closed once the store and its transactions are dropped.
    pub fn open(file: &Path) -> Result<Self> {
        let latest = Arc::new(Mutex::new(Latest::default()));
        let committer = Committer::open(file, latest.clone())?;
        let (commits, requests) = mpsc::channel(COMMIT_QUEUE);
        std::thread::Builder::new()
            .name("commit".into())
            .spawn(move || committer.run(requests))
            .map_err(|error| StoreError::Unavailable(error.to_string()))?;
        Ok(Self { latest, commits })
    }
}

#[async_trait]
impl Store for EmbeddedStore {
    async fn begin(&self) -> Result<Arc<dyn Transaction>> {
        let wall = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let mut latest = self.latest.lock();
        let view = latest.view.clone().ok_or_else(|| StoreError::Unavailable("reopening after an I/O error".into()))?;
        let started = Timestamp::from_millis(wall.as_millis() as u64).max(Timestamp(latest.clock.0 + 1));
        latest.clock = started;
        drop(latest);
        Ok(Arc::new(EmbeddedTransaction { view, started, commits: self.commits.clone() }))
    }

    fn is_exclusive(&self) -> bool {
        true
    }

    async fn collect_versions(&self, _: Timestamp) -> Result<()> {
        // redb frees a page as soon as no snapshot can see it.
        Ok(())
    }
}

struct EmbeddedTransaction {
    view: Arc<View>,
    started: Timestamp,
    commits: mpsc::Sender<CommitRequest>,
}

impl EmbeddedTransaction {
    fn rows<T>(&self, range: KeyRange, limit: usize, take: impl Fn(&[u8], &[u8]) -> T) -> Result<Vec<T>> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let rows = self.view.rows.range(range.start.as_slice()..range.end.as_slice()).map_err(store_error)?;
        rows.take(limit)
            .map(|row| row.map(|(key, value)| take(key.value(), value.value())).map_err(store_error))
            .collect()
    }

    fn read(&self, key: &[u8]) -> Result<Option<Value>> {
        Ok(self.view.rows.get(key).map_err(store_error)?.map(|value| value.value().to_vec()))
    }
}

#[async_trait]
impl Transaction for EmbeddedTransaction {
    fn started(&self) -> Timestamp {
        self.started
    }

    async fn get(&self, key: &[u8]) -> Result<Option<Value>> {
        self.read(key)
    }

    async fn get_many(&self, keys: &[Key]) -> Result<Vec<Option<Value>>> {
        keys.iter().map(|key| self.read(key)).collect()
    }

    async fn scan(&self, range: KeyRange, limit: usize) -> Result<Vec<(Key, Value)>> {
        self.rows(range, limit, |key, value| (key.to_vec(), value.to_vec()))
    }

    async fn scan_keys(&self, range: KeyRange, limit: usize) -> Result<Vec<Key>> {
        self.rows(range, limit, |key, _| key.to_vec())
    }

    async fn commit(&self, mutations: Vec<(Key, Mutation)>) -> Result<()> {
        if mutations.is_empty() {
            return Ok(());
        }
        let (reply, outcome) = oneshot::channel();
        let request = CommitRequest { generation: self.view.generation, mutations, reply };
        self.commits.send(request).await.map_err(|_| StoreError::Unavailable("the store is closed".into()))?;
        outcome.await.unwrap_or_else(|_| Err(StoreError::Unknown("the commit thread ended".into())))
    }
}

fn store_error(error: impl Into<redb::Error>) -> StoreError {
    match error.into() {
        redb::Error::Corrupted(cause) => StoreError::Corrupt(cause),
        redb::Error::Io(cause) if cause.kind() == std::io::ErrorKind::StorageFull => StoreError::Full,
        other => StoreError::Unavailable(other.to_string()),
    }
}

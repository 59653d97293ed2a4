//! The embedded adapter. A commit is durable once it is in a log, and later moves into a redb tree with many others.
//! Reads run on the caller's thread.

mod checkpointer;
mod committer;
mod history;
mod log;
mod space;
mod tree;
mod view;

use std::path::Path;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use self::committer::{CommitRequest, Committer};
use self::view::View;
use crate::{Key, KeyRange, Mutation, Result, Store, StoreError, Timestamp, Transaction, Value};

const COMMIT_QUEUE: usize = 256;

pub struct EmbeddedStore {
    shared: Arc<Shared>,
    commits: mpsc::Sender<CommitRequest>,
}

/// One lock covers both, so a later timestamp never gets an earlier view.
#[derive(Default)]
struct Latest {
    view: Arc<View>,
    clock: Timestamp,
}

#[derive(Default)]
struct Shared {
    latest: Mutex<Latest>,
}

impl Shared {
    fn view(&self) -> Arc<View> {
        self.latest.lock().view.clone()
    }

    fn change_view(&self, change: impl FnOnce(&mut View)) {
        let mut latest = self.latest.lock();
        let replaced = latest.view.clone();
        change(Arc::make_mut(&mut latest.view));
        // Freeing what it held takes too long to do under the lock.
        drop((latest, replaced));
    }
}

impl EmbeddedStore {
    /// Creates the file if it is absent, and two more beside it for its log. They are closed once the store and its
    /// transactions are dropped.
    pub fn open(file: &Path) -> Result<Self> {
        let shared = Arc::<Shared>::default();
        let committer = Committer::open(file, shared.clone())?;
        let (commits, requests) = mpsc::channel(COMMIT_QUEUE);
        spawn("commit", move || committer.run(requests))?;
        Ok(Self { shared, commits })
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(work).map(drop).map_err(store_error)
}

#[async_trait]
impl Store for EmbeddedStore {
    async fn begin(&self) -> Result<Arc<dyn Transaction>> {
        let wall = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let mut latest = self.shared.latest.lock();
        let view = latest.view.clone();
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

#[async_trait]
impl Transaction for EmbeddedTransaction {
    fn started(&self) -> Timestamp {
        self.started
    }

    async fn get(&self, key: &[u8]) -> Result<Option<Value>> {
        self.view.get(key)
    }

    async fn get_many(&self, keys: &[Key]) -> Result<Vec<Option<Value>>> {
        keys.iter().map(|key| self.view.get(key)).collect()
    }

    async fn scan(&self, range: KeyRange, limit: usize) -> Result<Vec<(Key, Value)>> {
        self.view.scan(range, limit, |key, value| (key.to_vec(), value.to_vec()))
    }

    async fn scan_keys(&self, range: KeyRange, limit: usize) -> Result<Vec<Key>> {
        self.view.scan(range, limit, |key, _| key.to_vec())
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

fn reopening() -> StoreError {
    StoreError::Unavailable("reopening after an I/O error".into())
}

fn store_error(error: impl Into<redb::Error>) -> StoreError {
    match error.into() {
        redb::Error::Corrupted(cause) => StoreError::Corrupt(cause),
        redb::Error::Io(cause) if cause.kind() == std::io::ErrorKind::StorageFull => StoreError::Full,
        other => StoreError::Unavailable(other.to_string()),
    }
}

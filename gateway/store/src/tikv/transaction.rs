use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tikv_client::transaction::HeartbeatOption;
use tikv_client::{Backoff, CheckLevel, RetryOptions, Snapshot, TimestampExt, TransactionClient, TransactionOptions};
use tokio::time::Instant;

use super::cause::Cause;
use super::connection::Connection;
use crate::{Key, KeyRange, Mutation, Result, StoreError, Timestamp, Transaction, Value};

const TIMESTAMP_DEADLINE: Duration = Duration::from_secs(2);
const BEGIN_ATTEMPTS: u32 = 2;
/// Outlasts a leader election and the lock of a gateway that died in mid-commit.
const READ_DEADLINE: Duration = Duration::from_secs(12);
const READ_FAILURES: u32 = 3;
const COMMIT_DEADLINE: Duration = Duration::from_secs(10);
const MAX_PAUSE: Duration = Duration::from_millis(200);

pub struct TikvTransaction {
    connection: Arc<Connection>,
    client: TransactionClient,
    started: Timestamp,
    /// Used only to commit. Reads use snapshots at its timestamp, which need no lock and cache nothing.
    writer: Mutex<Option<tikv_client::Transaction>>,
}

fn options() -> TransactionOptions {
    // Two commits that each hold a key of the other must give up soon; reads wait longer by retrying.
    let retries = RetryOptions {
        region_backoff: Backoff::no_jitter_backoff(2, 500, 10),
        lock_backoff: Backoff::no_jitter_backoff(2, 16, 6),
    };
    TransactionOptions::new_optimistic()
        .retry_options(retries)
        .drop_check(CheckLevel::None)
        .heartbeat_option(HeartbeatOption::NoHeartbeat)
}

impl TikvTransaction {
    pub async fn begin(connection: Arc<Connection>) -> Result<Self> {
        let mut attempt = 1;
        loop {
            let client = connection.client().await?;
            match connection.guarded(TIMESTAMP_DEADLINE, client.begin_with_options(options())).await {
                Ok(writer) => {
                    let started = Timestamp(writer.start_timestamp().version());
                    return Ok(Self { connection, client, started, writer: Mutex::new(Some(writer)) });
                }
                Err(cause) if attempt == BEGIN_ATTEMPTS => {
                    return Err(StoreError::Unavailable(format!("no timestamp from PD: {cause}")));
                }
                Err(_) => attempt += 1,
            }
        }
    }

    /// `None` for a scan of nothing: the client panics on a range that runs backwards.
    fn bounds(&self, range: KeyRange, limit: usize) -> Option<(KeyRange, u32)> {
        let prefixed = self.connection.prefixed(&range.start)..self.connection.prefixed(&range.end);
        (!range.is_empty() && limit > 0).then(|| (prefixed, u32::try_from(limit).unwrap_or(u32::MAX)))
    }

    async fn read<T, F>(&self, read: impl Fn(Snapshot) -> F) -> Result<T>
    where
        F: Future<Output = tikv_client::Result<T>>,
    {
        let deadline = Instant::now() + READ_DEADLINE;
        let (mut pause, mut failures) = (Duration::from_millis(1), 0);
        loop {
            let client = self.connection.client().await?;
            let snapshot = client.snapshot(tikv_client::Timestamp::from_version(self.started.0), options());
            let cause = match self.connection.guarded(deadline - Instant::now(), read(snapshot)).await {
                Ok(value) => {
                    self.connection.note_answer();
                    return Ok(value);
                }
                Err(cause) => cause,
            };
            match cause {
                Cause::Orphan(orphan) => self.connection.clear_orphan(&client, orphan).await,
                Cause::Other(_) => failures += 1,
                Cause::Locked | Cause::WriteConflict => {}
            }
            if failures == READ_FAILURES || Instant::now() + pause >= deadline {
                return Err(StoreError::Unavailable(cause.to_string()));
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(MAX_PAUSE);
        }
    }
}

#[async_trait]
impl Transaction for TikvTransaction {
    fn started(&self) -> Timestamp {
        self.started
    }

    async fn get(&self, key: &[u8]) -> Result<Option<Value>> {
        self.read(|mut snapshot| async move { snapshot.get(self.connection.prefixed(key)).await }).await
    }

    async fn get_many(&self, keys: &[Key]) -> Result<Vec<Option<Value>>> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let read = |mut snapshot: Snapshot| async move {
            let mut wanted: Vec<Key> = keys.iter().map(|key| self.connection.prefixed(key)).collect();
            wanted.sort_unstable();
            wanted.dedup();
            Ok(snapshot.batch_get(wanted).await?.map(|pair| (self.connection.unprefixed(pair.0), pair.1)).collect())
        };
        let found: HashMap<Key, Value> = self.read(read).await?;
        Ok(keys.iter().map(|key| found.get(key).cloned()).collect())
    }

    async fn scan(&self, range: KeyRange, limit: usize) -> Result<Vec<(Key, Value)>> {
        let Some((range, limit)) = &self.bounds(range, limit) else { return Ok(Vec::new()) };
        self.read(|mut snapshot| async move {
            let pairs = snapshot.scan(range.clone(), *limit).await?;
            Ok(pairs.map(|pair| (self.connection.unprefixed(pair.0), pair.1)).collect())
        })
        .await
    }

    async fn scan_keys(&self, range: KeyRange, limit: usize) -> Result<Vec<Key>> {
        let Some((range, limit)) = &self.bounds(range, limit) else { return Ok(Vec::new()) };
        self.read(|mut snapshot| async move {
            Ok(snapshot.scan_keys(range.clone(), *limit).await?.map(|key| self.connection.unprefixed(key)).collect())
        })
        .await
    }

    async fn commit(&self, mutations: Vec<(Key, Mutation)>) -> Result<()> {
        let writer = self.writer.lock().take();
        let writer = writer.ok_or_else(|| StoreError::Unavailable("the transaction has ended".into()))?;
        // In a task of its own, so that a caller who goes away cannot leave locks behind.
        let commit = tokio::spawn(commit(self.connection.clone(), self.client.clone(), writer, mutations));
        commit.await.unwrap_or_else(|error| Err(StoreError::Unknown(error.to_string())))
    }
}

async fn commit(
    connection: Arc<Connection>,
    client: TransactionClient,
    mut writer: tikv_client::Transaction,
    mutations: Vec<(Key, Mutation)>,
) -> Result<()> {
    let attempt = async {
        for (key, mutation) in mutations {
            let key = connection.prefixed(&key);
            match mutation {
                Mutation::Put(value) => writer.put(key, value).await?,
                Mutation::Delete => writer.delete(key).await?,
                Mutation::Lock => writer.lock_keys([key]).await?,
            }
        }
        writer.commit().await
    };
    match connection.guarded(COMMIT_DEADLINE, attempt).await {
        Ok(_) => {
            connection.note_answer();
            Ok(())
        }
        // The client reports a lost reply as an ordinary failure, and a rollback then would tear the transaction.
        Err(Cause::Other(cause)) => Err(StoreError::Unknown(cause)),
        Err(definite) => {
            if let Err(cause) = connection.guarded(COMMIT_DEADLINE, writer.rollback()).await {
                tracing::debug!(%cause, "a rollback failed; its locks will expire");
            }
            if let Cause::Orphan(orphan) = definite {
                connection.clear_orphan(&client, orphan).await;
            }
            Err(StoreError::Conflict)
        }
    }
}

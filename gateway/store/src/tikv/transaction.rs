use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use parking_lot::Mutex;
use tikv_client::transaction::HeartbeatOption;
use tikv_client::{Backoff, CheckLevel, RetryOptions, Snapshot, TimestampExt, TransactionOptions};
use tokio::time::{Instant, sleep, timeout};

use super::cause::Cause;
use super::commits::Manner;
use super::config::TikvConfig;
use super::connection::Session;
use super::pd::{ELECTION, RETRY_PAUSE};
use super::safepoint;
use crate::{Key, KeyRange, Mutation, Purpose, Result, StoreError, Timestamp, Transaction, Value};

const COMMIT_DEADLINE: Duration = Duration::from_secs(10);

pub struct TikvTransaction {
    session: Arc<Session>,
    started: Timestamp,
    /// By the wall clock, which also counts the time for which a machine was suspended.
    began: SystemTime,
    is_patient: bool,
    is_hurried: AtomicBool,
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
    pub async fn begin(session: Arc<Session>) -> Result<Self> {
        let writer = session.guarded(ELECTION, session.client.begin_with_options(options())).await;
        let writer = writer.map_err(|cause| StoreError::Unavailable(cause.to_string()))?;
        let (started, began) = (Timestamp(writer.start_timestamp().version()), SystemTime::now());
        Ok(Self { session, started, began, is_patient: true, is_hurried: false.into(), writer: Some(writer).into() })
    }

    pub fn impatient(self) -> Self {
        Self { is_patient: false, ..self }
    }

    fn config(&self) -> &TikvConfig {
        &self.session.cluster.pd.config
    }

    /// It outlasts an election, and the lock of a gateway that died in mid-commit.
    async fn read<T, F>(&self, read: impl Fn(Snapshot) -> F) -> Result<T>
    where
        F: Future<Output = tikv_client::Result<T>>,
    {
        let (began, version) = (Instant::now(), tikv_client::Timestamp::from_version(self.started.0));
        let attempts = async {
            let (commits, mut resolves) = (&self.session.cluster.commits, false);
            let mut pause = commits.usual_time() / 4;
            loop {
                let options = if resolves { options() } else { options().no_resolve_locks() };
                let cause = match read(self.session.client.snapshot(version.clone(), options)).await {
                    Ok(value) => return Ok(value),
                    Err(error) => Cause::from(error),
                };
                let has_time = began.elapsed() + 2 * RETRY_PAUSE < ELECTION;
                match cause {
                    Cause::Locked(since) if has_time => {
                        // The client resolves locks with several calls each, one after the other. Waiting is cheaper.
                        resolves = self.started.since(since) + began.elapsed() > commits.overdue_after();
                    }
                    Cause::Locked(_) => return Err(Cause::Passing(cause.to_string())),
                    Cause::Passing(_) if has_time && self.is_patient => {}
                    cause => return Err(cause),
                }
                sleep(pause).await;
                pause = (pause * 2).min(RETRY_PAUSE);
            }
        };
        let value = self.session.guarded(ELECTION, attempts).await?;
        safepoint::check(&self.session.cluster, self.started, self.began).await.map(|()| value)
    }

    /// One region after the other, until it has enough. The client would ask all of the range, each for `limit` rows.
    async fn scan_by_region<T, F>(
        &self,
        range: KeyRange,
        limit: usize,
        scan: impl Fn(Snapshot, KeyRange, u32) -> F,
    ) -> Result<Vec<T>>
    where
        F: Future<Output = tikv_client::Result<Vec<T>>>,
    {
        let (mut start, end) = (self.config().prefixed(&range.start), self.config().prefixed(&range.end));
        let mut rows = Vec::new();
        while start < end && rows.len() < limit {
            let region_end = self.session.cluster.regions.end_after(&start).await?;
            let piece = start..region_end.filter(|region_end| *region_end < end).unwrap_or_else(|| end.clone());
            let wanted = u32::try_from(limit - rows.len()).unwrap_or(u32::MAX);
            rows.extend(self.read(|snapshot| scan(snapshot, piece.clone(), wanted)).await?);
            start = piece.end;
        }
        Ok(rows)
    }
}

#[async_trait]
impl Transaction for TikvTransaction {
    fn started(&self) -> Timestamp {
        self.started
    }

    async fn get(&self, key: &[u8]) -> Result<Option<Value>> {
        self.read(|mut snapshot| async move { snapshot.get(self.config().prefixed(key)).await }).await
    }

    async fn get_many(&self, keys: &[Key]) -> Result<Vec<Option<Value>>> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let read = |mut snapshot: Snapshot| async move {
            let mut wanted: Vec<Key> = keys.iter().map(|key| self.config().prefixed(key)).collect();
            wanted.sort_unstable();
            wanted.dedup();
            Ok(snapshot.batch_get(wanted).await?.map(|pair| (self.config().unprefixed(pair.0), pair.1)).collect())
        };
        let found: HashMap<Key, Value> = self.read(read).await?;
        Ok(keys.iter().map(|key| found.get(key).cloned()).collect())
    }

    async fn scan(&self, range: KeyRange, limit: usize) -> Result<Vec<(Key, Value)>> {
        let scan = |mut snapshot: Snapshot, range, limit| async move {
            Ok(snapshot.scan(range, limit).await?.map(|pair| (self.config().unprefixed(pair.0), pair.1)).collect())
        };
        self.scan_by_region(range, limit, scan).await
    }

    async fn scan_keys(&self, range: KeyRange, limit: usize) -> Result<Vec<Key>> {
        let scan = |mut snapshot: Snapshot, range, limit| async move {
            Ok(snapshot.scan_keys(range, limit).await?.map(|key| self.config().unprefixed(key)).collect())
        };
        self.scan_by_region(range, limit, scan).await
    }

    fn hurry(&self) {
        self.is_hurried.store(true, Ordering::Relaxed);
    }

    async fn commit(&self, mutations: Vec<(Key, Mutation)>) -> Result<()> {
        self.commit_for(Purpose::Growth, mutations).await
    }

    async fn commit_for(&self, purpose: Purpose, mutations: Vec<(Key, Mutation)>) -> Result<()> {
        let writer = self.writer.lock().take();
        let writer = writer.ok_or_else(|| StoreError::Unavailable("the transaction has ended".into()))?;
        // The record of a write that it conflicts with may have been dropped.
        safepoint::check(&self.session.cluster, self.started, self.began).await?;
        let is_hurried = self.is_hurried.load(Ordering::Relaxed);
        let manner = Manner { uses_reserve: purpose != Purpose::Growth, is_hurried, is_impatient: !self.is_patient };
        // In a task of its own, so that a caller who goes away cannot leave locks behind.
        let commit = tokio::spawn(commit(self.session.clone(), writer, manner, mutations));
        commit.await.unwrap_or_else(|error| Err(StoreError::Unknown(error.to_string())))
    }
}

async fn commit(
    session: Arc<Session>,
    mut writer: tikv_client::Transaction,
    manner: Manner,
    mutations: Vec<(Key, Mutation)>,
) -> Result<()> {
    let (cluster, started) = (&session.cluster, writer.start_timestamp().version());
    let attempt = async {
        for (key, mutation) in mutations {
            let key = cluster.pd.config.prefixed(&key);
            match mutation {
                Mutation::Put(value) => writer.put(key, value).await?,
                Mutation::Delete => writer.delete(key).await?,
                Mutation::Lock => writer.lock_keys([key]).await?,
            }
        }
        writer.commit().await
    };
    cluster.commits.begin(started, manner);
    let began = Instant::now();
    let outcome = session.guarded(COMMIT_DEADLINE, attempt).await;
    match (outcome, cluster.commits.end(started)) {
        (Ok(_), _) => {
            cluster.commits.note_time(began.elapsed());
            Ok(())
        }
        // A rollback could tear the transaction now.
        (Err(cause), true) => Err(StoreError::Unknown(cause.to_string())),
        (Err(cause), false) => {
            // The next commit may want the same keys, but a slow region must not hold it up.
            let _ = timeout(cluster.commits.overdue_after(), tokio::spawn(roll_back(session.clone(), writer))).await;
            Err(cause.into())
        }
    }
}

async fn roll_back(session: Arc<Session>, mut writer: tikv_client::Transaction) {
    if let Err(cause) = session.guarded(COMMIT_DEADLINE, writer.rollback()).await {
        tracing::debug!(%cause, "a rollback failed; its locks will expire");
    }
}

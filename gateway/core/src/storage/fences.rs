//! Fences tell how far every lane of every gateway has come, and let anyone abort what a lane has in flight.

use std::time::Duration;

use bucketbell_store::{Key, Purpose, Timestamp};
use futures::future::try_join_all;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::keys::{self, Table};
use super::{Database, Reader, Walk};
use crate::model::{SHARDS, record_with_trailer};
use crate::{Code, Result};

const POLL: Duration = Duration::from_millis(10);
/// A fence is not pushed again within this, so that a stream of settings changes cannot keep a lane from committing.
const PATIENCE: Duration = Duration::from_millis(100);
const BARRIER_DEADLINE: Duration = Duration::from_secs(20);
/// Longer than a lane takes to settle an unknown commit, which needs its fence.
const DEAD_AFTER: Duration = Duration::from_secs(30);
const STALLED_AFTER: Duration = Duration::from_secs(8);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Fence {
    /// Nothing that the lane began at or before this can still commit.
    pub passed: u64,
    /// The id of the lane's own last commit.
    pub last_commit: u64,
    /// That of its last commit that queued an event.
    pub last_event: u64,
    /// Stored as a trailer.
    #[serde(skip)]
    recent: RecentEvents,
}

record_with_trailer!(Fence, recent);

/// Which shards a lane has lately queued events in. Format 1 leaves it out.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct RecentEvents {
    /// The lane's commits with events so far.
    commits: u32,
    /// A bit for each shard, for the last of those commits, newest first.
    shards: [u16; 4],
}

impl Fence {
    pub(super) fn new(now: Timestamp) -> Self {
        Self { passed: now.0, last_commit: now.0, last_event: 0, recent: RecentEvents::default() }
    }

    pub(super) fn pushed_to(self, time: Timestamp) -> Self {
        Self { passed: time.0, ..self }
    }

    pub(super) fn after_commit(mut self, started: Timestamp, shards: u16) -> Self {
        (self.passed, self.last_commit) = (started.0, started.0);
        if shards != 0 {
            let RecentEvents { commits, shards: [first, second, third, _] } = self.recent;
            self.recent = RecentEvents { commits: commits.wrapping_add(1), shards: [shards, first, second, third] };
            self.last_event = started.0;
        }
        self
    }

    /// A bit for each shard that may have got events since the fence was as `earlier`.
    fn shards_since(&self, earlier: &Self) -> u32 {
        let commits = self.recent.commits.wrapping_sub(earlier.recent.commits) as usize;
        match self.recent.shards.get(..commits) {
            _ if self.last_event == earlier.last_event => 0,
            Some(known @ [_, ..]) => known.iter().fold(0, |all, shards| all | u32::from(*shards)),
            _ => (1 << SHARDS) - 1,
        }
    }
}

/// All fences, as one snapshot has them.
#[derive(Default)]
pub struct Fences {
    rows: Vec<(Key, Fence)>,
    seen_at: Timestamp,
}

impl Fences {
    pub async fn read(reader: &Reader) -> Result<Self> {
        let (mut walk, mut rows) = (Walk::new(reader, keys::all(Table::Fence), 256), Vec::new());
        while let Some(row) = walk.next().await? {
            rows.push(row);
        }
        Ok(Self { rows, seen_at: reader.started() })
    }

    /// The snapshot holds every commit that will ever carry a timestamp up to this one.
    pub fn watermark(&self) -> Timestamp {
        self.rows.iter().map(|(_, fence)| Timestamp(fence.passed)).fold(self.seen_at, Timestamp::min)
    }

    /// Each lane's gateway, and the time of its last commit.
    pub fn last_commits(&self) -> impl Iterator<Item = (u64, u64)> {
        self.rows.iter().filter_map(|(key, fence)| Some((keys::gateway_of_fence(key).ok()?, fence.last_commit)))
    }

    pub fn count(&self) -> usize {
        self.rows.len()
    }

    /// A bit for each shard in which another gateway may have queued events since the `earlier` snapshot.
    pub fn shards_since(&self, earlier: &Self, own_gateway: u64) -> u32 {
        let others = self.rows.iter().filter(|(key, _)| keys::gateway_of_fence(key) != Ok(own_gateway));
        others.fold(0, |all, (key, fence)| {
            let before = earlier.rows.binary_search_by_key(&key, |(key, _)| key).map(|index| earlier.rows[index].1);
            all | fence.shards_since(&before.unwrap_or(Fence::new(earlier.seen_at)))
        })
    }
}

impl Database {
    /// Returns once no write that began before this call can still commit.
    pub async fn barrier(&self) -> Result<()> {
        let target = self.store.begin().await?.started();
        let mut passed = self.passed.lock().await;
        let deadline = Instant::now() + BARRIER_DEADLINE;
        while *passed < target {
            if Instant::now() >= deadline {
                return Err(Code::ServiceUnavailable.because("the change is stored, but not every gateway has it yet"));
            }
            let fences = Fences::read(&self.read().await?).await?;
            *passed = fences.watermark();
            let lagging = fences.rows.iter().filter(|(_, fence)| fence.passed < target.0);
            try_join_all(lagging.map(|(key, _)| self.advance(key, target))).await?;
        }
        Ok(())
    }

    async fn advance(&self, key: &Key, target: Timestamp) -> Result<()> {
        if let Some(nudged) = self.nudge(key).await {
            return nudged;
        }
        sleep(self.entropy.backoff(1, POLL, POLL)).await;
        match self.push_past(key, target).await {
            // The next round reads the fence again, whatever became of this write.
            Err(error) if error.code == Code::ServiceUnavailable => Ok(()),
            other => other,
        }
    }

    async fn push_past(&self, key: &Key, target: Timestamp) -> Result<()> {
        let push = self.try_alone(|txn| async move {
            txn.set_purpose(Purpose::Upkeep);
            txn.hurry();
            let now = Timestamp::from_millis(self.steady(txn.now()));
            match txn.get::<Fence>(key).await? {
                Some(fence) if fence.passed < target.0.min(now.minus(PATIENCE).0) => {
                    txn.put(key.clone(), &fence.pushed_to(txn.started()))
                }
                _ => Ok(()),
            }
        });
        push.await.map(drop)
    }

    /// Keeps lanes that have stopped from holding cursors back, and in the end deletes their fences.
    pub async fn sweep_fences(&self, all_are_dead: bool) -> Result<()> {
        let fences = Fences::read(&self.read().await?).await?;
        let age = |time: u64| fences.seen_at.since(Timestamp(time));
        for (key, fence) in &fences.rows {
            if all_are_dead || age(fence.last_commit) > DEAD_AFTER {
                let delete = self.try_alone(|txn| async move {
                    txn.set_purpose(Purpose::Upkeep);
                    if txn.get::<Fence>(key).await?.is_some_and(|now| now.last_commit == fence.last_commit) {
                        txn.delete(key.clone());
                    }
                    Ok(())
                });
                delete.await?;
            } else if age(fence.passed) > STALLED_AFTER {
                self.push_past(key, Timestamp(fence.passed + 1)).await?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fence_names_the_shards_of_its_last_commits_and_else_all() {
        let start = Fence::new(Timestamp(1));
        let after = |commits: &[u16]| {
            (2..).zip(commits).fold(start, |fence, (time, shards)| fence.after_commit(Timestamp(time), *shards))
        };
        let cases: [(&[u16], u32); 4] = [(&[0], 0), (&[1, 0, 4], 5), (&[1, 2, 4, 8], 15), (&[1; 5], 0xffff)];
        for (commits, shards) in cases {
            assert_eq!(after(commits).shards_since(&start), shards, "{commits:?}");
        }
        assert_eq!(after(&[1, 2]).shards_since(&after(&[1])), 2);
        let of_format_1 = Fence { last_event: 9, ..start };
        assert_eq!(of_format_1.shards_since(&start), 0xffff);
    }
}

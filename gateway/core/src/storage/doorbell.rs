use std::sync::atomic::{AtomicI64, AtomicU32, Ordering};

use tokio::sync::Notify;

/// Tells delivery of new rows in the outbox.
#[derive(Default)]
pub struct Doorbell {
    /// A bit for each shard.
    shards: AtomicU32,
    pub rung: Notify,
    events_to_go: AtomicI64,
    /// See [`Self::count_down_from`].
    pub counted_down: Notify,
}

impl Doorbell {
    pub fn ring(&self, shards: u32) {
        self.shards.fetch_or(shards, Ordering::AcqRel);
        self.rung.notify_one();
    }

    pub fn take(&self) -> u32 {
        self.shards.swap(0, Ordering::AcqRel)
    }

    /// Has `counted_down` notified once this gateway has queued that many more events.
    pub fn count_down_from(&self, events: u64) {
        self.events_to_go.store(events.try_into().unwrap_or(i64::MAX), Ordering::Relaxed);
    }

    pub(super) fn on_queued(&self, events: usize) {
        if (1..=events as i64).contains(&self.events_to_go.fetch_sub(events as i64, Ordering::Relaxed)) {
            self.counted_down.notify_one();
        }
    }
}

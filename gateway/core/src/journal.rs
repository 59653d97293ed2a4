//! What this gateway has lately sent, by topic. It is kept in memory, and only once it has been given the time.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::model::{BucketId, Event, EventId, Name, TopicId, named_records};

pub const SLOT_MILLIS: u64 = 10_000;
/// Half an hour.
pub const SLOTS: u64 = 180;
const MAX_SENDS: usize = 40;
/// The one that has been quiet for longest makes room.
const MAX_TOPICS: usize = 512;

/// What happened in ten seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Slot {
    pub delivered: u64,
    pub failed: u64,
    /// The longest time from a commit to its acknowledgement.
    pub delay_millis: u64,
    pub backlog: u64,
}

/// An attempt to send an event, or a consumer's deletion of it from a queue.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Send {
    /// Unix milliseconds.
    pub ended: u64,
    pub id: EventId,
    pub event: String,
    pub rule: String,
    pub bucket: Name,
    pub bucket_id: BucketId,
    pub key: String,
    pub error: Option<String>,
}

/// One topic's recent past.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Activity {
    /// By Unix milliseconds over [`SLOT_MILLIS`]. Those in which nothing happened are left out.
    pub slots: BTreeMap<u64, Slot>,
    /// Newest first.
    pub sends: VecDeque<Send>,
}

named_records!(Activity);

impl Activity {
    pub fn has_last_send_failed(&self) -> bool {
        self.sends.front().is_some_and(|send| send.error.is_some())
    }

    fn slot_at(&mut self, millis: u64) -> &mut Slot {
        let now = millis / SLOT_MILLIS;
        while self.slots.first_key_value().is_some_and(|(oldest, _)| oldest + SLOTS <= now) {
            self.slots.pop_first();
        }
        self.slots.entry(now).or_default()
    }

    /// Adds another gateway's. Each sends its own part of the events, and all see the same backlog.
    pub(crate) fn merge(&mut self, other: Self) {
        for (time, theirs) in other.slots {
            let slot = self.slots.entry(time).or_default();
            slot.delivered = slot.delivered.saturating_add(theirs.delivered);
            slot.failed = slot.failed.saturating_add(theirs.failed);
            slot.delay_millis = slot.delay_millis.max(theirs.delay_millis);
            slot.backlog = slot.backlog.max(theirs.backlog);
        }
        self.sends.extend(other.sends);
        self.sends.make_contiguous().sort_by_key(|send| std::cmp::Reverse(send.ended));
        self.sends.truncate(MAX_SENDS);
    }
}

#[derive(Default)]
pub(crate) struct Journal {
    is_kept: AtomicBool,
    pages: Mutex<Pages>,
}

#[derive(Default)]
struct Pages {
    /// The store's time, and when that was read.
    clock: Option<(u64, Instant)>,
    topics: BTreeMap<TopicId, Activity>,
}

impl Pages {
    fn now(&self) -> u64 {
        self.clock.map_or(0, |(millis, read_at)| millis + read_at.elapsed().as_millis() as u64)
    }

    fn of(&mut self, topic: TopicId) -> &mut Activity {
        if self.topics.len() >= MAX_TOPICS && !self.topics.contains_key(&topic) {
            let quietest = self.topics.iter().min_by_key(|(_, activity)| activity.sends.front().map(|send| send.ended));
            quietest.map(|(id, _)| *id).and_then(|id| self.topics.remove(&id));
        }
        self.topics.entry(topic).or_default()
    }
}

impl Journal {
    pub fn is_kept(&self) -> bool {
        self.is_kept.load(Ordering::Relaxed)
    }

    pub fn set_time(&self, store_millis: u64) {
        self.pages.lock().clock = Some((store_millis, Instant::now()));
        self.is_kept.store(true, Ordering::Relaxed);
    }

    pub fn note_send(&self, event: &Event, error: Option<&impl ToString>) {
        if !self.is_kept() {
            return;
        }
        let (id, bucket_id, bucket) = (event.id, event.bucket_id, event.bucket.clone());
        let (name, rule, key) = (event.name.clone(), event.rule.clone(), event.key.clone());
        let (error, mut pages) = (error.map(ToString::to_string), self.pages.lock());
        let ended = pages.now().max(id.millis());
        let activity = pages.of(event.topic_id);
        let slot = activity.slot_at(ended);
        if error.is_some() {
            slot.failed += 1;
        } else {
            (slot.delivered, slot.delay_millis) = (slot.delivered + 1, slot.delay_millis.max(ended - id.millis()));
        }
        activity.sends.truncate(MAX_SENDS - 1);
        activity.sends.push_front(Send { ended, id, event: name, rule, bucket, bucket_id, key, error });
    }

    pub fn note_backlog(&self, topic: TopicId, backlog: u64) {
        let mut pages = self.pages.lock();
        let now = pages.now();
        let slot = pages.of(topic).slot_at(now);
        slot.backlog = slot.backlog.max(backlog);
    }

    pub fn of(&self, topic: TopicId) -> Option<Activity> {
        self.pages.lock().topics.get(&topic).cloned()
    }

    pub fn has_last_send_failed(&self, topic: TopicId) -> bool {
        self.pages.lock().topics.get(&topic).is_some_and(Activity::has_last_send_failed)
    }

    /// When the topic's last send ended.
    pub fn last_send(&self, topic: TopicId) -> Option<u64> {
        Some(self.pages.lock().topics.get(&topic)?.sends.front()?.ended)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn old_slots_and_quiet_topics_make_room() {
        let journal = Journal::default();
        journal.set_time(0);
        for _ in 0..2 * SLOTS {
            journal.note_backlog(TopicId(0), 1);
            tokio::time::advance(std::time::Duration::from_millis(SLOT_MILLIS)).await;
        }
        assert_eq!(Vec::from_iter(journal.of(TopicId(0)).unwrap().slots.into_keys()), Vec::from_iter(SLOTS..2 * SLOTS));
        (1..2000).for_each(|id| journal.note_backlog(TopicId(id), 1));
        assert_eq!(journal.pages.lock().topics.len(), MAX_TOPICS);
    }

    #[test]
    fn gateways_add_up_their_sends_but_not_the_backlog() {
        let of = |delivered, delay_millis| Activity {
            slots: [(7, Slot { delivered, failed: 1, delay_millis, backlog: 5 })].into(),
            ..Activity::default()
        };
        let mut both = of(2, 30);
        both.merge(of(3, 10));
        assert_eq!(both.slots[&7], Slot { delivered: 5, failed: 2, delay_millis: 30, backlog: 5 });
    }
}

//! The shards that this gateway holds, and where it reads each.

use std::collections::{BTreeMap, BTreeSet};

use bucketbell_store::{Key, KeyRange, Timestamp, Value};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::{FULL_DISK_LASTS, LeaseMove};
use crate::delivery::rows::{Lease, Part, Row};
use crate::model::{EventId, KeyHash, TopicId};
use crate::storage::keys;
use crate::{Code, Error, Result};

const ROWS_PER_SCAN: usize = 64;
/// A gateway has no more than this from eight gateways on.
const MOST_SHARDS_POLLED: usize = 2;

#[derive(Default)]
pub struct Shards {
    held: BTreeMap<u8, Shard>,
    /// A bit for each shard that may hold new rows.
    unread: u32,
}

struct Shard {
    part: Part,
    lease: Lease,
    /// Cancelled once it is another gateway's turn: no further send begins.
    draining: CancellationToken,
    detour: Option<Detour>,
}

/// A scan of the outbox that steps over some rows, because the disk has no room to park them.
struct Detour {
    skipped: BTreeSet<Skipped>,
    /// Where it goes on; `None` is the cursor.
    next: Option<Key>,
    began: Instant,
}

/// Every row of such a key is stepped over, so they stay in order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Skipped {
    Topic(TopicId),
    Key(TopicId, KeyHash),
}

/// Where a gateway looks for the events that others have queued.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum News {
    /// One scan tells which shards have any, but it reads a row for every lane of every gateway.
    InFences,
    InOutbox,
}

/// Asks the loop for rows of one shard.
pub struct OutboxScan {
    pub shard: u8,
    pub part: Part,
    pub range: KeyRange,
    pub limit: usize,
    starts_at_cursor: bool,
    being_sent: BTreeSet<EventId>,
}

pub fn lost(shard: u8) -> Error {
    Code::OperationAborted.because(format!("another gateway has taken shard {shard}"))
}

impl Shards {
    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub fn count(&self) -> usize {
        self.held.len()
    }

    /// `None` if it holds no shard.
    pub fn news(&self) -> Option<News> {
        (!self.is_empty()).then(|| if self.count() > MOST_SHARDS_POLLED { News::InFences } else { News::InOutbox })
    }

    pub fn lease(&self, shard: u8) -> Option<(Part, Lease)> {
        self.held.get(&shard).map(|held| (held.part, held.lease))
    }

    pub fn holds(&self, key: KeyHash) -> bool {
        self.held.get(&key.shard()).is_some_and(|held| held.part.holds(key))
    }

    /// Whether it shares a shard with other gateways.
    pub fn has_a_part(&self) -> bool {
        self.held.values().any(|held| held.part != Part::WHOLE)
    }

    /// Whether new sends may start in it.
    pub fn is_active(&self, shard: u8) -> bool {
        self.held.get(&shard).is_some_and(|held| !held.draining.is_cancelled())
    }

    pub(super) fn active(&self) -> impl Iterator<Item = u8> {
        self.held.keys().copied().filter(|shard| self.is_active(*shard))
    }

    pub(super) fn draining(&self, shard: u8) -> Option<CancellationToken> {
        self.held.get(&shard).map(|held| held.draining.clone())
    }

    pub(super) fn has_unread(&self) -> bool {
        self.unread != 0
    }

    pub(super) fn mark_unread(&mut self, shards: u32) {
        self.unread |= self.held.keys().fold(0, |held, shard| held | 1 << shard) & shards;
    }

    pub(super) fn forget_unread(&mut self) {
        self.unread = 0;
    }

    /// Takes committed moves by shard, and gives the shards that have become active.
    pub fn on_leases(&mut self, moves: Vec<(u8, LeaseMove)>) -> Vec<u8> {
        let were_active: Vec<_> = self.active().collect();
        for (shard, lease_move) in moves {
            let (draining, detour) = self.held.remove(&shard).map(|held| (held.draining, held.detour)).unzip();
            let (LeaseMove::Take(part, lease) | LeaseMove::Keep(part, lease) | LeaseMove::Drain(part, lease)) =
                lease_move
            else {
                continue;
            };
            let draining = draining.filter(|token| !token.is_cancelled()).unwrap_or_default();
            if matches!(lease_move, LeaseMove::Drain(..)) {
                draining.cancel();
            }
            self.held.insert(shard, Shard { part, lease, draining, detour: detour.flatten() });
        }
        let gained: Vec<_> = self.active().filter(|shard| !were_active.contains(shard)).collect();
        if !gained.is_empty() {
            self.unread = u32::MAX;
        }
        gained
    }

    pub(super) fn skip(&mut self, shard: u8, skipped: Skipped, now: Instant) {
        if let Some(held) = self.held.get_mut(&shard) {
            let detour = held.detour.get_or_insert(Detour { skipped: BTreeSet::new(), next: None, began: now });
            detour.skipped.insert(skipped);
        }
    }

    /// Goes back to the rows that were stepped over, once the shard's other rows have had their turn.
    pub(super) fn end_detours(&mut self, still_waits: impl Fn(Skipped) -> bool, now: Instant) {
        for (shard, held) in &mut self.held {
            let is_read = self.unread & (1 << shard) == 0;
            if let Some(mut detour) = held.detour.take_if(|detour| is_read && now - detour.began >= FULL_DISK_LASTS) {
                detour.skipped.retain(|skipped| still_waits(*skipped));
                held.detour = (!detour.skipped.is_empty()).then_some(Detour { next: None, began: now, ..detour });
                self.unread |= 1 << shard;
            }
        }
    }

    /// Rows commit out of order, so each scan starts again at the cursor, and reads past the rows that are being sent.
    pub(super) fn take_scans(&mut self, mut being_sent: BTreeMap<u8, BTreeSet<EventId>>) -> Vec<OutboxScan> {
        let unread = std::mem::take(&mut self.unread);
        let shards = self.held.iter().filter(|(shard, _)| self.is_active(**shard) && unread & (1 << **shard) != 0);
        let scan = |(&shard, held): (&u8, &Shard)| {
            let being_sent = being_sent.remove(&shard).unwrap_or_default();
            let from = held.detour.as_ref().and_then(|detour| detour.next.clone());
            OutboxScan {
                shard,
                part: held.part,
                starts_at_cursor: from.is_none(),
                range: keys::resumed(keys::outbox_from(shard, Timestamp(held.lease.cursor)), from),
                limit: being_sent.len() + ROWS_PER_SCAN,
                being_sent,
            }
        };
        shards.map(scan).collect()
    }

    /// Moves the cursor, and gives the rows that are new. `stopped_at` is the last row that was looked at, if the shard
    /// may have more. No row up to `watermark` is still to commit.
    pub fn on_scan(
        &mut self,
        scan: &OutboxScan,
        found: &[(Key, Value)],
        stopped_at: Option<Key>,
        watermark: Timestamp,
    ) -> Result<Vec<Row>> {
        let Some(held) = self.held.get_mut(&scan.shard) else { return Ok(Vec::new()) };
        let (settled, cursor_before) = (Timestamp(watermark.0 + 1), held.lease.cursor);
        if scan.starts_at_cursor {
            let oldest = found.first().map(|(key, _)| key).or(stopped_at.as_ref());
            let oldest = oldest.map(|key| keys::event_of(key)).transpose()?;
            let cursor = oldest.map_or(u64::MAX, |id| id.operation.time).min(settled.0);
            held.lease.cursor = held.lease.cursor.max(cursor);
        }
        let mut rows = Vec::new();
        for (key, value) in found {
            let id = keys::event_of(key)?;
            if !scan.being_sent.contains(&id) {
                rows.push(Row::decode(id, value)?);
            }
        }
        // A scan that met only other parts' rows would meet the same again.
        let mut has_more = stopped_at.is_some() && (found.len() == scan.limit || held.lease.cursor > cursor_before);
        if let Some((detour, last)) = held.detour.as_mut().zip(stopped_at.or(found.last().map(|(key, _)| key.clone())))
        {
            rows.retain(|Row { event, .. }| {
                let ways = [Skipped::Topic(event.topic_id), Skipped::Key(event.topic_id, event.key_hash())];
                !ways.iter().any(|way| detour.skipped.contains(way))
            });
            let next = Some(keys::after(last).min(keys::outbox_from(scan.shard, settled).start));
            has_more &= next != detour.next || !rows.is_empty();
            detour.next = next;
        }
        self.unread |= u32::from(has_more) << scan.shard;
        Ok(rows)
    }
}

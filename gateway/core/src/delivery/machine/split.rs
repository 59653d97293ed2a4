//! Whose turn each shard is. Every live gateway works out the same even split.

use crate::delivery::rows::{Lease, Part};
use crate::model::SHARDS;

/// The gateways that share the shards.
pub struct LiveGateways {
    pub me: u64,
    pub alive: Vec<u64>,
    /// Format 1 knows no parts of a shard.
    pub may_divide: bool,
    /// This one gives all of its shards up.
    pub is_stopping: bool,
}

/// What becomes of this gateway's lease in one shard.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LeaseMove {
    Ignore,
    /// If the shard has another number of parts, it is divided anew.
    Take(Part, Lease),
    Keep(Part, Lease),
    /// It is another gateway's turn, once the sends in it have been recorded.
    Drain(Part, Lease),
    /// Of the part with that index.
    Release(u8, Lease),
    Lost,
}

impl LiveGateways {
    /// Shards are dealt out to the gateways, or gateways to the shards, whichever there are more of.
    pub fn my_part(&self, shard: u8) -> Option<Part> {
        let (shard, shards, gateways) = (usize::from(shard), usize::from(SHARDS), self.alive.len());
        let place = self.alive.iter().position(|id| *id == self.me).filter(|_| !self.is_stopping)?;
        if gateways <= shards || !self.may_divide {
            return (shard % gateways == place).then_some(Part::WHOLE);
        }
        let part = Part { index: (place / shards) as u8, of: (gateways - shard).div_ceil(shards) as u8 };
        (place % shards == shard).then_some(part)
    }

    /// `held` is the lease as this gateway has it, and `stored` has those of all parts. A shard `is_busy` while it has
    /// sends that are not yet recorded.
    pub fn lease_move(
        &self,
        shard: u8,
        held: Option<(Part, Lease)>,
        stored: &[Lease],
        is_busy: impl Fn() -> bool,
    ) -> LeaseMove {
        let (me, wanted) = (Some(self.me), self.my_part(shard));
        let release = |index, lease| LeaseMove::Release(index, Lease { holder: None, ..lease });
        if let Some((part, lease)) = held {
            return match stored.get(usize::from(part.index)) {
                stored if stored.is_none_or(|stored| stored.epoch != lease.epoch) => LeaseMove::Lost,
                _ if wanted == Some(part) => LeaseMove::Keep(part, lease),
                _ if is_busy() => LeaseMove::Drain(part, lease),
                _ => release(part.index, lease),
            };
        }
        let is_wanted = |index| wanted == Some(Part { index, of: stored.len() as u8 });
        match (0..).zip(stored).find(|(index, lease)| lease.holder == me && !is_wanted(*index)) {
            Some((index, lease)) => release(index, *lease),
            None => wanted.and_then(|part| self.take(part, stored)).unwrap_or(LeaseMove::Ignore),
        }
    }

    /// It needs every lease that may cover some of the part's keys.
    fn take(&self, part: Part, stored: &[Lease]) -> Option<LeaseMove> {
        let needed = if usize::from(part.of) == stored.len() { &stored[part.index.into()..][..1] } else { stored };
        let is_free = |lease: &Lease| lease.holder.is_none_or(|id| id == self.me || !self.alive.contains(&id));
        let lease = Lease {
            holder: Some(self.me),
            // A new epoch also ends any commit of ours whose outcome is unknown.
            epoch: needed.iter().map(|lease| lease.epoch).max()? + 1,
            cursor: needed.iter().map(|lease| lease.cursor).min()?,
            further_parts: part.of - 1,
        };
        needed.iter().all(is_free).then_some(LeaseMove::Take(part, lease))
    }
}

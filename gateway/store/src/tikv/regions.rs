//! Where regions begin and end, which store leads each, and which have lately refused a call.

use std::collections::{BTreeMap, HashMap};
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::RwLock;
use prost::Message;
use tokio::time::Instant;
use tonic::Code;

use super::link::{Failure, SILENCE};
use super::pd::{Pd, RETRY_PAUSE};
use super::proto::pd::{RegionReply, RegionRequest, SplitReply, SplitRequest};
use crate::{Access, Key};

/// How long a region is left alone after a refusal.
const REST: Duration = Duration::from_millis(100);
/// And after a call that took too long, since the next may hold a lane up for as long.
const REST_IF_SLOW: Duration = Duration::from_secs(3);
/// A full leader gets this long to make way for a peer that has room.
const HANDOVER: Duration = Duration::from_secs(1);
/// Refusals that are further apart than this have nothing to do with each other.
const REMEMBERED_FOR: Duration = Duration::from_secs(10);
/// PD waits for a minute for the stores.
const SPLIT_DEADLINE: Duration = Duration::from_secs(70);

#[derive(Clone)]
pub struct Region {
    pub id: u64,
    /// Empty for the last region.
    end: Key,
    pub leader: u64,
    asked_for: Instant,
}

struct Trouble {
    last: Instant,
    rests_until: Instant,
    refused: Access,
    full_since: Option<Instant>,
    is_slow: bool,
}

#[derive(Default)]
struct Known {
    by_start: BTreeMap<Key, Region>,
    starts: HashMap<u64, Key>,
    troubles: HashMap<u64, Trouble>,
}

pub struct Regions {
    pd: Arc<Pd>,
    known: RwLock<Known>,
}

impl Known {
    fn holding(&self, key: &[u8]) -> Option<(&Key, &Region)> {
        let before = self.by_start.range::<[u8], _>((Unbounded, Included(key))).next_back();
        before.filter(|(_, region)| region.end.is_empty() || key < &*region.end)
    }

    /// It replaces the regions that it overlaps, and its own earlier shape.
    fn insert(&mut self, start: Key, region: Region) {
        let later = self.by_start.range::<Key, _>((Excluded(&start), Unbounded)).map(|(start, _)| start);
        let covered = later.take_while(|other| region.end.is_empty() || **other < region.end);
        let others = self.holding(&start).map(|(start, _)| start).into_iter().chain(self.starts.get(&region.id));
        for stale in covered.chain(others).cloned().collect::<Vec<_>>() {
            self.by_start.remove(&stale).map(|stale| self.starts.remove(&stale.id));
        }
        self.starts.insert(region.id, start.clone());
        self.by_start.insert(start, region);
    }

    fn trouble(&mut self, region: u64) -> &mut Trouble {
        let now = Instant::now();
        self.troubles.retain(|_, trouble| now - trouble.last < REMEMBERED_FOR);
        let new = Trouble { last: now, rests_until: now, refused: Access::Write, full_since: None, is_slow: false };
        self.troubles.entry(region).and_modify(|trouble| trouble.last = now).or_insert(new)
    }
}

impl Regions {
    pub fn new(pd: Arc<Pd>) -> Self {
        Self { pd, known: RwLock::default() }
    }

    pub fn holding(&self, key: &[u8]) -> Option<Region> {
        self.known.read().holding(key).map(|(_, region)| region.clone())
    }

    pub fn leader_of(&self, region: u64) -> Option<u64> {
        let known = self.known.read();
        Some(known.by_start.get(known.starts.get(&region)?)?.leader)
    }

    /// The first key after the region that holds `key`, unless that is the last. It may be out of date.
    pub async fn end_after(&self, key: &[u8]) -> Result<Option<Key>, Failure> {
        if self.holding(key).is_none() {
            self.look_up(key).await?;
        }
        Ok(self.holding(key).map(|region| region.end).filter(|end| !end.is_empty()))
    }

    pub async fn look_up(&self, key: &[u8]) -> Result<RegionReply, Failure> {
        Ok(RegionReply::decode(self.forward("GetRegion", &RegionRequest { key: encode(key) }.encode_to_vec()).await?)?)
    }

    /// Passes a question about a region on to PD, and learns from the answer.
    pub async fn forward(&self, method: &str, request: &[u8]) -> Result<Bytes, Failure> {
        let reply = self.pd.forward(method, request, SILENCE).await?;
        let RegionReply { region, leader } = RegionReply::decode(reply.clone())?;
        if let Some(region) = region
            && let Some((start, end)) = decode(&region.start).zip(decode(&region.end))
        {
            let leader = leader.map_or(0, |peer| peer.store_id);
            self.known.write().insert(start, Region { id: region.id, end, leader, asked_for: Instant::now() });
        }
        Ok(reply)
    }

    /// Gives its first key if PD should be asked who leads it now, which is not so if that has just been done.
    pub fn begin_refresh(&self, region: u64) -> Option<Key> {
        let Known { by_start, starts, .. } = &mut *self.known.write();
        let start = starts.get(&region)?;
        let region = by_start.get_mut(start).filter(|region| region.asked_for.elapsed() >= RETRY_PAUSE)?;
        // An answer ends this wait.
        region.asked_for = Instant::now() + SILENCE;
        Some(start.clone())
    }

    pub async fn split_at(&self, keys: Vec<Key>) -> Result<(), Failure> {
        let mut missing = Vec::new();
        for key in keys {
            self.look_up(&key).await?;
            if !self.known.read().by_start.contains_key(&key) {
                missing.push(encode(&key));
            }
        }
        if missing.is_empty() {
            return Ok(());
        }
        let request = SplitRequest { keys: missing, retry_limit: 3 }.encode_to_vec();
        match SplitReply::decode(self.pd.forward("SplitAndScatterRegions", &request, SPLIT_DEADLINE).await?)? {
            SplitReply { split_percentage: 100.. } => Ok(()),
            _ => Err(Failure::Refused(Code::Aborted, "PD has made only some of the splits".into())),
        }
    }

    pub fn has_troubles(&self) -> bool {
        let now = Instant::now();
        self.known.read().troubles.values().any(|trouble| now < trouble.rests_until)
    }

    /// A region that refuses reads takes no writes either.
    pub fn is_resting(&self, region: u64, access: Access) -> bool {
        let applies = |trouble: &Trouble| access == Access::Write || trouble.refused == Access::Read;
        self.known.read().troubles.get(&region).is_some_and(|it| Instant::now() < it.rests_until && applies(it))
    }

    pub fn on_refusal(&self, region: u64, refused: Access) {
        let mut known = self.known.write();
        let trouble = known.trouble(region);
        (trouble.rests_until, trouble.refused) = (trouble.rests_until.max(Instant::now() + REST), refused);
    }

    /// Tells whether it has been full for too long to hope for another leader.
    pub fn on_full(&self, region: u64) -> bool {
        self.known.write().trouble(region).full_since.get_or_insert_with(Instant::now).elapsed() >= HANDOVER
    }

    pub fn on_slow(&self, region: u64) {
        let mut known = self.known.write();
        let trouble = known.trouble(region);
        (trouble.rests_until, trouble.refused, trouble.is_slow) = (Instant::now() + REST_IF_SLOW, Access::Write, true);
    }

    /// A slow region is tried by one write at a time.
    pub fn before_write(&self, region: u64) {
        if self.known.read().troubles.get(&region).is_some_and(|trouble| trouble.is_slow) {
            self.on_slow(region);
        }
    }

    /// One that may use the reserve says nothing of the region's room.
    pub fn on_write_in_time(&self, region: u64, uses_reserve: bool) {
        let is_over = |trouble: &Trouble| trouble.is_slow || (trouble.full_since.is_some() && !uses_reserve);
        if self.known.read().troubles.get(&region).is_some_and(is_over) {
            self.known.write().troubles.remove(&region);
        }
    }
}

/// As PD has keys: in groups of eight bytes, each followed by 255 less its padding.
fn encode(key: &[u8]) -> Vec<u8> {
    tikv_client::Key::from(key.to_vec()).to_encoded().into()
}

fn decode(encoded: &[u8]) -> Option<Key> {
    let mut key = Key::new();
    for group in encoded.chunks(9) {
        let [bytes @ .., marker] = <[u8; 9]>::try_from(group).ok()?;
        key.extend_from_slice(&bytes[..8usize.checked_sub(usize::from(u8::MAX - marker))?]);
        if marker != u8::MAX {
            return Some(key);
        }
    }
    encoded.is_empty().then_some(key)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bound_decodes_as_it_was_encoded_and_a_raw_one_does_not() {
        for length in 0..20 {
            assert_eq!(decode(&encode(&vec![0xff; length])), Some(vec![0xff; length]));
        }
        assert_eq!([&b""[..], b"raw", b"nine raws", &[0xff; 9]].map(decode), [Some(vec![]), None, None, None]);
    }

    #[test]
    fn splits_and_merges_replace_what_was_known() {
        let mut known = Known::default();
        let mut ids_after = |id, start: &str, end: &str| {
            known.insert(start.into(), Region { id, end: end.into(), leader: 1, asked_for: Instant::now() });
            assert_eq!(known.starts.len(), known.by_start.len());
            [b"a", b"g", b"p", b"z"].map(|key| known.holding(key).map_or(0, |(_, region)| region.id))
        };
        assert_eq!(ids_after(1, "", ""), [1, 1, 1, 1]);
        assert_eq!(ids_after(2, "g", "p"), [0, 2, 0, 0]);
        assert_eq!(ids_after(1, "p", ""), [0, 2, 1, 1]);
        assert_eq!(ids_after(3, "", "g"), [3, 2, 1, 1]);
        assert_eq!(ids_after(1, "z", ""), [3, 2, 0, 1]);
        assert_eq!(ids_after(2, "", "z"), [2, 2, 2, 1]);
    }
}

//! Where TiKV's regions should begin, so that no one of them takes all the writes or holds up the rows that steer them.
//! TiKV splits further by size and load. It also merges regions that stay small and idle, so this is done over and over.

use bucketbell_store::Key;

use super::Database;
use super::keys::{self, Table};
use crate::Result;
use crate::model::SHARDS;

const REGIONS_OF_BODIES: usize = 16;
/// Each that a commit touches costs it two more calls.
const REGIONS_OF_OUTBOX: usize = 4;
/// Reading the fences costs a call for each of their regions.
const GATEWAYS_PER_REGION_OF_FENCES: usize = 8;
const MOST_REGIONS_OF_FENCES: usize = 32;

/// The keys that cut a table into even pieces, if the byte after its name is evenly spread below `values`.
fn cuts(table: Table, pieces: usize, values: usize) -> impl Iterator<Item = Key> {
    (1..pieces).map(move |piece| vec![table as u8, (piece * values / pieces) as u8])
}

fn boundaries(gateways: usize, has_unspread_bodies: bool) -> Vec<Key> {
    let apart = [Table::Chunk, Table::Spread, Table::Outbox, Table::Version].into_iter();
    let apart = apart.chain(has_unspread_bodies.then_some(Table::Inline)).map(keys::all);
    let of_fences = (gateways.next_power_of_two() / GATEWAYS_PER_REGION_OF_FENCES).min(MOST_REGIONS_OF_FENCES);
    let mut all: Vec<_> = apart.flat_map(|table| [table.start, table.end]).collect();
    // The objects begin with their lists of parts.
    all.extend([Table::Manifest, Table::Backlog].map(|table| keys::all(table).start));
    all.extend(cuts(Table::Spread, REGIONS_OF_BODIES, 256));
    all.extend(cuts(Table::Outbox, REGIONS_OF_OUTBOX, SHARDS.into()));
    all.extend(cuts(Table::Fence, of_fences, 256));
    all.sort();
    all
}

impl Database {
    pub async fn split_regions(&self, gateways: usize) -> Result<()> {
        if self.store.is_exclusive() {
            return Ok(());
        }
        let reader = self.read().await?;
        let has_unspread_bodies =
            !self.raised.at(&reader).await? || !reader.scan_keys(keys::all(Table::Inline), 1).await?.is_empty();
        Ok(self.store.split_at(&boundaries(gateways, has_unspread_bodies)).await?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bodies_have_regions_of_their_own_and_fences_get_more_as_gateways_come() {
        for (gateways, fence_cuts) in [(0, 0), (8, 0), (9, 1), (24, 3), (200, 31), (1000, 31)] {
            let all = boundaries(gateways, true);
            assert_eq!(all.iter().filter(|key| keys::is_in(Table::Fence, key)).count(), fence_cuts);
            for bodies in [Table::Chunk, Table::Spread, Table::Inline].map(keys::all) {
                assert!(all.contains(&bodies.start) && all.contains(&bodies.end));
            }
        }
    }
}

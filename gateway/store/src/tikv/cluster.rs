//! All that is known of one cluster, which the adapter and the relay share.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;

use super::commits::Commits;
use super::link::Failure;
use super::pd::Pd;
use super::regions::Regions;
use super::stores::Stores;
use crate::{Access, ClusterFigures, Key};

pub struct Cluster {
    pub id: u64,
    pub pd: Arc<Pd>,
    pub regions: Arc<Regions>,
    pub stores: Stores,
    pub commits: Commits,
    /// The latest timestamp from PD.
    pub now: AtomicU64,
    pub figures: Mutex<ClusterFigures>,
}

impl Cluster {
    pub fn new(id: u64, pd: Arc<Pd>) -> Self {
        let (regions, stores) = (Arc::new(Regions::new(pd.clone())), Stores::new(pd.clone()));
        Self { id, pd, regions, stores, commits: Commits::default(), now: AtomicU64::new(0), figures: Mutex::default() }
    }

    /// The keys have no prefix yet.
    pub fn is_hindered(&self, access: Access, keys: &mut dyn Iterator<Item = &Key>) -> bool {
        if !self.regions.has_troubles() && !self.stores.any_is_lost() {
            return false;
        }
        // All are looked at, so that PD is asked about them together.
        let regions = keys.filter_map(|key| self.regions.holding(&self.pd.config.prefixed(key)));
        regions.fold(false, |is_hindered, region| {
            self.lost_leader(region.id, region.leader).is_some()
                | self.regions.is_resting(region.id, access)
                | is_hindered
        })
    }

    /// Why `leader` counts as lost, if it does. Asking has PD asked for the region's next one.
    pub fn lost_leader(&self, region: u64, leader: u64) -> Option<Failure> {
        self.stores.get(leader).loss().inspect(|_| self.regions.refresh(region))
    }
}

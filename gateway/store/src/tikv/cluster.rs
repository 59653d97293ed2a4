//! All that is known of one cluster, which the adapter and the relay share.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use futures::future::join_all;
use parking_lot::Mutex;
use prost::Message;
use tokio::time::Instant;
use tonic::codegen::http::uri::PathAndQuery;

use super::commits::Commits;
use super::link::{Failure, SILENCE, within};
use super::pd::Pd;
use super::proto::kv::{Context, Get};
use super::proto::pd::{Peer, RegionReply};
use super::regions::Regions;
use super::stores::Stores;
use crate::{Access, ClusterFigures, Key};

pub struct Cluster {
    pub id: u64,
    pub pd: Arc<Pd>,
    pub regions: Regions,
    pub stores: Stores,
    pub commits: Commits,
    /// The latest timestamp from PD.
    pub now: AtomicU64,
    /// When the last question for the safepoint was put.
    pub safepoint_asked: tokio::sync::Mutex<Option<Instant>>,
    pub figures: Mutex<ClusterFigures>,
}

impl Cluster {
    pub fn new(id: u64, pd: Arc<Pd>) -> Self {
        let (regions, stores) = (Regions::new(pd.clone()), Stores::new(pd.clone()));
        let (commits, now, safepoint_asked, figures) = Default::default();
        Self { id, pd, regions, stores, commits, now, safepoint_asked, figures }
    }

    /// The keys have no prefix yet.
    pub fn is_hindered(self: &Arc<Self>, access: Access, keys: &mut dyn Iterator<Item = &Key>) -> bool {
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
    pub fn lost_leader(self: &Arc<Self>, region: u64, leader: u64) -> Option<Failure> {
        self.stores.get(leader).loss().inspect(|_| self.seek_leader(region))
    }

    /// In the background. The followers of an idle region sleep, and hold no election until someone calls them.
    pub fn seek_leader(self: &Arc<Self>, region: u64) {
        let (Some(key), cluster) = (self.regions.begin_refresh(region), self.clone()) else { return };
        tokio::spawn(async move {
            let Ok(RegionReply { region: Some(region), leader }) = cluster.regions.look_up(&key).await else { return };
            let followers = region.peers.into_iter().filter(|peer| leader.as_ref().is_none_or(|it| it.id != peer.id));
            let wake = async |peer: Peer| {
                let (store, epoch) = (cluster.stores.get(peer.store_id), region.epoch.clone());
                let context = Context { region_id: region.id, epoch, peer: Some(peer), ..Context::default() };
                let read = Get { context: Some(context), key: key.clone() }.encode_to_vec();
                within(SILENCE, store.call(PathAndQuery::from_static("/tikvpb.Tikv/KvGet"), read.into())).await
            };
            join_all(followers.map(wake)).await;
        });
    }
}

//! Which gateway sends which shard. Each live gateway works out the same even split, takes the shards that are its own
//! once they are free, and gives up the others once their sends have ended.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bucketbell_store::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::model::SHARDS;
use crate::storage::keys::{self, Table};
use crate::storage::{Reader, Txn, positional_records};
use crate::{Code, Node, Result};

const ALIVE_FOR: Duration = Duration::from_secs(6);
const BEAT_EVERY: Duration = Duration::from_secs(1);
const MAX_GATEWAYS: usize = 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Lease {
    pub holder: Option<u64>,
    /// Grows each time the shard is taken.
    pub epoch: u64,
    /// No row before this timestamp is, or will ever be, in the shard.
    pub cursor: u64,
}

positional_records!(Lease);

pub struct Held {
    pub lease: Lease,
    /// Cancelled once it is another gateway's turn: no further send begins.
    pub leaving: CancellationToken,
}

#[derive(Default)]
pub struct Leases {
    pub held: BTreeMap<u8, Held>,
}

pub async fn read_all(reader: &Reader) -> Result<Vec<Lease>> {
    let rows: Vec<_> = (0..SHARDS).map(keys::lease).collect();
    Ok(reader.get_many(&rows).await?.into_iter().map(Option::unwrap_or_default).collect())
}

fn lost(shard: u8) -> crate::Error {
    Code::OperationAborted.because(format!("another gateway has taken shard {shard}"))
}

/// Says that this gateway is alive, until `stop`. It runs apart from the sender, so that a slow round costs no lease.
pub async fn heartbeat(node: Arc<Node>, stop: CancellationToken) {
    let row = &keys::gateway(node.id());
    while !node.database.store.is_exclusive() {
        let leaving = stop.is_cancelled();
        let beat = node.database.try_alone(|txn| async move {
            if leaving {
                txn.delete(row.clone())
            } else {
                txn.put(row.clone(), &txn.started().0)?
            }
            Ok(())
        });
        let pause = if beat.await == Ok(Some(())) { BEAT_EVERY } else { BEAT_EVERY / 10 };
        if leaving {
            return;
        }
        stop.run_until_cancelled(sleep(pause)).await;
    }
}

/// The ids of the gateways that are alive, in order.
async fn roll_call(node: &Node, txn: &Txn) -> Result<Vec<u64>> {
    let mut alive = vec![node.id()];
    for (row, seen) in txn.scan::<u64>(keys::all(Table::Gateway), MAX_GATEWAYS).await? {
        match keys::gateway_of(&row)? {
            id if id == node.id() => {}
            id if txn.started().since(Timestamp(seen)) < ALIVE_FOR => alive.push(id),
            _ => txn.delete(row),
        }
    }
    alive.sort_unstable();
    Ok(alive)
}

impl Leases {
    /// The shards in which new sends may start.
    pub fn active(&self) -> impl Iterator<Item = u8> {
        self.held.iter().filter(|(_, held)| !held.leaving.is_cancelled()).map(|(shard, _)| *shard)
    }

    /// Part of every transaction that acknowledges or moves events. It also saves the cursor.
    pub async fn confirm(&self, txn: &Txn, shard: u8) -> Result<()> {
        let stored: Option<Lease> = txn.get(&keys::lease(shard)).await?;
        match self.held.get(&shard).zip(stored) {
            Some((held, stored)) if held.lease.epoch == stored.epoch => txn.put(keys::lease(shard), &held.lease),
            _ => Err(lost(shard)),
        }
    }

    /// `busy` tells whether a shard has sends that are not yet recorded.
    pub async fn rebalance(&mut self, node: &Node, stopping: bool, busy: impl Fn(u8) -> bool) -> Result<()> {
        let (me, held, busy) = (Some(node.id()), &self.held, &busy);
        let plan = |txn: Txn| async move {
            let alive = roll_call(node, &txn).await?;
            let mut next = BTreeMap::new();
            for (shard, stored) in (0..SHARDS).zip(read_all(&txn).await?) {
                let is_mine = !stopping && Some(alive[usize::from(shard) % alive.len()]) == me;
                let is_free = stored.holder == me || stored.holder.is_none_or(|holder| !alive.contains(&holder));
                match held.get(&shard).map(|held| held.lease) {
                    Some(lease) if lease.epoch != stored.epoch => return Err(lost(shard)),
                    Some(lease) if is_mine || busy(shard) => drop(next.insert(shard, (lease, is_mine))),
                    Some(lease) => txn.put(keys::lease(shard), &Lease { holder: None, ..lease })?,
                    // A new epoch also ends any commit of ours whose outcome is unknown.
                    None if is_mine && is_free => {
                        let lease = Lease { holder: me, epoch: stored.epoch + 1, ..stored };
                        txn.put(keys::lease(shard), &lease)?;
                        next.insert(shard, (lease, true));
                    }
                    None if stored.holder == me => txn.put(keys::lease(shard), &Lease { holder: None, ..stored })?,
                    None => {}
                }
            }

            Ok(next)
        };
        if let Some(next) = node.database.try_alone(plan).await? {
            node.leads.store(next.contains_key(&0), Ordering::Relaxed);
            let mut before = std::mem::take(&mut self.held);
            for (shard, (lease, stays)) in next {
                let running = before.remove(&shard).map(|held| held.leaving).filter(|leaving| !leaving.is_cancelled());
                let leaving = running.unwrap_or_default();
                if !stays {
                    leaving.cancel();
                }
                self.held.insert(shard, Held { lease, leaving });
            }
        }
        Ok(())
    }
}

//! The rows that say which gateway sends which shard, or which part of one.

use std::collections::BTreeMap;

use bucketbell_store::Purpose;

use super::machine::{LeaseMove, LiveGateways, Machine, Shards, lost};
use super::rows::Lease;
use crate::model::SHARDS;
use crate::storage::{Database, Reader, Scope, Txn, keys};
use crate::{Code, Result, roster};

/// For each shard, those of all its parts.
pub async fn read(reader: &Reader, shards: impl IntoIterator<Item = u8>) -> Result<BTreeMap<u8, Vec<Lease>>> {
    let shards = Vec::from_iter(shards);
    let firsts = reader.get_many::<Lease>(&Vec::from_iter(shards.iter().map(|shard| keys::lease(*shard, 0)))).await?;
    let firsts = Vec::from_iter(shards.into_iter().zip(firsts.into_iter().map(Option::unwrap_or_default)));
    let rows = firsts.iter().flat_map(|(shard, first)| (1..=first.further_parts).map(|part| keys::lease(*shard, part)));
    let rows = Vec::from_iter(rows);
    let mut further = reader.get_many(&rows).await?.into_iter().map(Option::unwrap_or_default);
    let with_further = |(shard, first): (u8, Lease)| {
        (shard, [first].into_iter().chain(further.by_ref().take(first.further_parts.into())).collect())
    };
    Ok(firsts.into_iter().map(with_further).collect())
}

/// Of a transaction that confirms the leases of `confirmed`.
pub fn scope(database: &Database, shards: &Shards, confirmed: impl IntoIterator<Item = u8>) -> Scope {
    let rows = confirmed.into_iter().filter_map(|shard| Some(keys::lease(shard, shards.lease(shard)?.0.index)));
    Scope::of(keys::gateway(database.gateway)).reading(rows).despite_pause()
}

/// Part of every transaction that acknowledges or moves events. It also saves the cursor.
pub async fn confirm(txn: &Txn, shards: &Shards, shard: u8) -> Result<()> {
    let (part, held) = shards.lease(shard).ok_or_else(|| lost(shard))?;
    let row = keys::lease(shard, part.index);
    match txn.get::<Lease>(&row).await? {
        Some(stored) if stored.epoch == held.epoch => txn.put(row, &held),
        _ => Err(lost(shard)),
    }
}

/// Gives the shards in which sending may now begin.
pub async fn rebalance(database: &Database, machine: &mut Machine, is_stopping: bool) -> Result<Vec<u8>> {
    let seen = &*machine;
    let write = |txn: Txn| async move {
        txn.set_purpose(Purpose::Upkeep);
        txn.hurry();
        let (alive, may_divide) = (roster::senders(database, &txn).await?, txn.is_raised().await?);
        let gateways = LiveGateways { me: database.gateway, alive, may_divide, is_stopping };
        // The others are written all the time, so reading them means waiting for their locks.
        let matters = |shard: &u8| seen.shards.lease(*shard).is_some() || gateways.my_part(*shard).is_some();
        let wanted = Vec::from_iter((0..SHARDS).filter(|shard| seen.timers.is_survey_due() || matters(shard)));
        let mut moves = Vec::new();
        for (shard, stored) in read(&txn, wanted).await? {
            let lease_move = gateways.lease_move(shard, seen.shards.lease(shard), &stored, || seen.is_busy(shard));
            store_move(&txn, shard, lease_move, &stored)?;
            moves.push((shard, lease_move));
        }
        Ok((gateways.alive.len(), moves))
    };
    let committed = match database.try_alone(write).await {
        Err(error) if error.code == Code::InsufficientCapacity && !is_stopping => None,
        outcome => outcome?,
    };
    let Some((gateways, moves)) = committed else { return Ok(Vec::new()) };
    machine.timers.on_leases(gateways);
    Ok(machine.shards.on_leases(moves))
}

fn store_move(txn: &Txn, shard: u8, lease_move: LeaseMove, stored: &[Lease]) -> Result<()> {
    match lease_move {
        LeaseMove::Lost => Err(lost(shard)),
        LeaseMove::Take(part, lease) if usize::from(part.of) != stored.len() => {
            // This writes every old lease too, and so conflicts with whoever takes or confirms one.
            (0..).zip(stored).for_each(|(index, _)| txn.delete(keys::lease(shard, index)));
            let of = |index| Lease { holder: lease.holder.filter(|_| index == part.index), ..lease };
            (0..part.of).try_for_each(|index| txn.put(keys::lease(shard, index), &of(index)))
        }
        LeaseMove::Take(part, lease) => txn.put(keys::lease(shard, part.index), &lease),
        LeaseMove::Release(index, lease) => txn.put(keys::lease(shard, index), &lease),
        LeaseMove::Ignore | LeaseMove::Keep(..) | LeaseMove::Drain(..) => Ok(()),
    }
}

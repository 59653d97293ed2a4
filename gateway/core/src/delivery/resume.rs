//! Reads topics and their due keys into the machine.

use bucketbell_store::{Key, Purpose, Value};
use futures::future::try_join_all;
use tokio::time::Instant;

use super::backlog::live_topic;
use super::leases;
use super::machine::{Clock, DueKey, KEYS_PER_ROUND, Machine, Reschedule};
use super::rows::{Counts, ParkedKey, Row};
use super::sieve::sift;
use crate::model::{KeyHash, Name, TopicId};
use crate::storage::keys::{self, Shelf, Table};
use crate::storage::{Database, Reader, Txn, Walk};
use crate::{Code, Error, Result};

const EVENTS_PER_KEY: usize = 64;
const EVENTS_PER_ROUND: usize = 1024;

pub async fn read_topic(reader: &Reader, machine: &mut Machine, id: TopicId, name: &Name) -> Result<()> {
    let row = live_topic(reader, id, name).await?;
    machine.on_topic_row(id, name, row, Clock { store_millis: reader.now(), read_at: Instant::now() });
    Ok(())
}

/// Gives a topic's backlog its turn.
pub async fn visit(database: &Database, reader: &Reader, machine: &mut Machine, topic: TopicId) -> Result<()> {
    let Some(name) = machine.topic(topic).map(|queue| queue.name.clone()) else { return Ok(()) };
    read_topic(reader, machine, topic, &name).await?;
    let steady_millis = database.steady(reader.now());
    let Some(visit) = machine.begin_visit(topic, steady_millis, Instant::now()) else { return Ok(()) };
    let chosen = match untried_key(reader, machine, topic).await? {
        Some(key) => vec![key],
        None => longest_due(reader, machine, topic, visit.keys(), steady_millis).await?,
    };
    machine.on_due_keys(topic, load(reader, topic, &chosen).await?, visit, Instant::now());
    Ok(())
}

async fn untried_key(reader: &Reader, machine: &mut Machine, topic: TopicId) -> Result<Option<KeyHash>> {
    let Some(key) = machine.untried_key_to_probe(topic, Instant::now()) else { return Ok(None) };
    let parked = reader.get::<ParkedKey>(&keys::parked_key(topic, key)).await?;
    Ok(parked.filter(|parked| parked.failure.is_none()).map(|_| key))
}

async fn longest_due(
    reader: &Reader,
    machine: &mut Machine,
    topic: TopicId,
    wanted: usize,
    steady_millis: u64,
) -> Result<Vec<KeyHash>> {
    let scans = machine.schedule_scans(topic, wanted, steady_millis);
    let Some(queue) = machine.topic(topic) else { return Ok(Vec::new()) };
    let key_of = |row: &Key, _: &Value| Ok(keys::schedule_of(row)?.key);
    let pages = scans
        .iter()
        .map(|scan| sift(reader, scan.part, keys::schedule_from(topic, scan.shard, scan.from), scan.limit, key_of));
    let mut due = Vec::new();
    for (scan, page) in scans.iter().zip(try_join_all(pages).await?) {
        let scheduled = page.rows.iter().map(|(row, _)| keys::schedule_of(row)).collect::<Result<_>>()?;
        let stopped_at = page.stopped_at.map(|row| keys::schedule_of(&row)).transpose()?;
        due.extend(queue.on_schedule(scan.shard, scheduled, stopped_at, steady_millis));
    }
    due.sort_unstable();
    Ok(due.into_iter().take(wanted).map(|entry| entry.key).collect())
}

fn inconsistent() -> Error {
    Code::InternalError.because("a parked event is missing from its backlog")
}

async fn load(reader: &Reader, topic: TopicId, chosen: &[KeyHash]) -> Result<Vec<DueKey>> {
    let events_per_key = (EVENTS_PER_ROUND / chosen.len().max(1)).min(EVENTS_PER_KEY);
    let parked_rows: Vec<_> = chosen.iter().map(|key| keys::parked_key(topic, *key)).collect();
    let indexes = chosen.iter().map(|key| reader.scan_raw(keys::events_by_key(topic, *key), events_per_key));
    let (parked, indexes) = futures::try_join!(reader.get_many::<ParkedKey>(&parked_rows), try_join_all(indexes))?;
    let ids = indexes.iter().flatten().map(|(row, _)| keys::event_of(row)).collect::<Result<Vec<_>>>()?;
    let event_rows: Vec<_> = ids.iter().map(|id| keys::shelved_event(topic, Shelf::Event, *id)).collect();
    let values = reader.get_many_raw(&event_rows).await?;
    let mut rows = ids.into_iter().zip(values).map(|(id, value)| Row::decode(id, &value.ok_or_else(inconsistent)?));
    let mut loaded = Vec::with_capacity(chosen.len());
    for ((&key, parked), index) in chosen.iter().zip(parked).zip(indexes) {
        let parked = parked.filter(|_| !index.is_empty()).ok_or_else(inconsistent)?;
        loaded.push(DueKey { key, parked, rows: rows.by_ref().take(index.len()).collect::<Result<_>>()? });
    }
    Ok(loaded)
}

/// In shards that this gateway has just taken.
pub async fn find_backlogs(database: &Database, machine: &mut Machine, shards: &[u8]) -> Result<()> {
    let reader = database.read().await?;
    let mut all = Walk::new(&reader, keys::all(Table::QueueCounts), 256);
    while let Some((_, counts)) = all.next::<Counts>().await? {
        if counts.parked > 0 && shards.contains(&counts.shard) {
            read_topic(&reader, machine, TopicId(counts.topic_id), &counts.topic).await?;
            machine.on_backlog_found(&counts, reader.now());
        }
    }
    Ok(())
}

/// Makes one page of keys due now that failed under a topic's old attributes and still wait for their retry.
pub async fn reschedule(database: &Database, machine: &mut Machine) -> Result<()> {
    let Some(task) = machine.take_reschedule() else { return Ok(()) };
    let (&Reschedule { topic, shard, ref range, modified }, shards) = (&task, &machine.shards);
    let write = |txn: Txn| async move {
        let now = database.steady(txn.now());
        txn.set_purpose(Purpose::Upkeep);
        txn.hurry();
        let rows = txn.scan_keys(range.clone(), KEYS_PER_ROUND).await?;
        let mut waiting = rows.iter().map(|row| Ok(keys::schedule_of(row)?.key)).collect::<Result<Vec<_>>>()?;
        waiting.retain(|key| shards.holds(*key));
        let parked_rows: Vec<_> = waiting.iter().map(|key| keys::parked_key(topic, *key)).collect();
        for (key, parked) in waiting.into_iter().zip(txn.get_many::<ParkedKey>(&parked_rows).await?) {
            let Some(parked) = parked.filter(|parked| parked.tried <= modified && parked.due > now) else { continue };
            leases::confirm(&txn, shards, shard).await?;
            txn.delete(keys::schedule(topic, parked.due, key));
            txn.put(keys::schedule(topic, now, key), &())?;
            txn.put(keys::parked_key(topic, key), &ParkedKey { due: now, ..parked })?;
        }
        Ok((now, rows.get(KEYS_PER_ROUND - 1).map(|last| keys::after(last.clone())..range.end.clone())))
    };
    match database.write(leases::scope(database, shards, [shard]), write).await {
        Ok((due, rest)) => machine.on_rescheduled(&task, due, rest),
        // These keys wait out their old pause.
        Err(error) if error.code == Code::InsufficientCapacity => {}
        Err(error) => return Err(error),
    }
    Ok(())
}

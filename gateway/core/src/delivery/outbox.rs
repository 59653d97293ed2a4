//! Reads the outbox.

use std::collections::BTreeMap;

use bucketbell_store::{Key, Timestamp, Value};
use futures::future::try_join_all;
use tokio::time::Instant;

use super::leases;
use super::machine::{Machine, NewRows};
use super::resume::read_topic;
use super::rows::{ParkedKey, Row};
use super::sieve::sift;
use crate::Result;
use crate::model::{Event, EventId, KeyHash, Record, SHARDS, TopicId};
use crate::storage::{Reader, Walk, keys};

const ROWS_PER_PAGE: usize = 256;

/// Visits every row, of which there are few as long as any gateway delivers.
pub async fn for_each_in_outbox(reader: &Reader, mut visit: impl FnMut(EventId, Event, usize)) -> Result<()> {
    for (shard, parts) in leases::read(reader, 0..SHARDS).await? {
        let cursor = parts.iter().map(|lease| lease.cursor).min().unwrap_or(0);
        let mut rows = Walk::new(reader, keys::outbox_from(shard, Timestamp(cursor)), ROWS_PER_PAGE);
        rows.fill().await?;
        while let Some((row, value)) = rows.pop() {
            visit(keys::event_of(&row)?, Event::decode(&value)?, value.len());
            rows.fill().await?;
        }
    }
    Ok(())
}

/// Gives the machine the new rows. No row up to `watermark` is still to commit.
pub async fn read(reader: &Reader, machine: &mut Machine, watermark: Timestamp) -> Result<()> {
    let scans = machine.take_outbox_scans();
    let key_of = |_: &Key, value: &Value| Ok(Event::decode(value)?.key_hash());
    let pages =
        try_join_all(scans.iter().map(|scan| sift(reader, scan.part, scan.range.clone(), scan.limit, key_of))).await?;
    let mut by_key = BTreeMap::<(TopicId, KeyHash), Vec<Row>>::new();
    for (scan, page) in scans.iter().zip(pages) {
        for row in machine.shards.on_scan(scan, &page.rows, page.stopped_at, watermark)? {
            by_key.entry((row.event.topic_id, row.event.key_hash())).or_default().push(row);
        }
    }
    let parked_rows: Vec<_> = by_key.keys().map(|(topic, key)| keys::parked_key(*topic, *key)).collect();
    let parked = reader.get_many::<ParkedKey>(&parked_rows).await?;
    let mut new = Vec::<NewRows>::with_capacity(by_key.len());
    for (((topic, key), rows), parked) in by_key.into_iter().zip(parked) {
        if new.last().is_none_or(|last| last.topic != topic) {
            read_topic(reader, machine, topic, &rows[0].event.topic).await?;
        }
        new.push(NewRows { topic, key, rows, has_parked_events: parked.is_some() });
    }
    machine.on_new_rows(new, Instant::now());
    Ok(())
}

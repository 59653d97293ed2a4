//! Applies lifecycle rules. A listing proposes what to expire, and each transaction decides again by its own snapshot.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};

use super::{MAX_NEWER_VERSIONS, days_after, expiry, rules_for, selects};
use crate::events::{Origin, Subject};
use crate::model::{Bucket, Upload, Version};
use crate::objects::{Entry, ListQuery, Slot, discard_upload, is_locked, list_uploads, list_versions};
use crate::storage::keys;
use crate::{Code, Node, Result};

const CONCURRENCY: usize = 32;

/// Where a version stands among its key's others.
#[derive(Clone, Copy, Default)]
struct Standing {
    /// When the next newer version was written; `None` for the latest.
    replaced_at: Option<u64>,
    newer_noncurrent: u32,
    has_older: bool,
}

impl Standing {
    fn of_next_older(self, version: &Version) -> Self {
        let newer_noncurrent = self.newer_noncurrent + u32::from(self.replaced_at.is_some());
        Self { replaced_at: Some(version.summary.modified()), newer_noncurrent, has_older: false }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Expiry {
    Current,
    Noncurrent,
    Marker,
}

fn judge(bucket: &Bucket, key: &str, version: &Version, standing: Standing, now: u64, day: Duration) -> Option<Expiry> {
    let mut rules = rules_for(bucket, key).filter(|rule| selects(rule, version));
    let aged = expiry(bucket, key, version, day).is_some_and(|(due, _)| due <= now);
    match standing.replaced_at {
        Some(since) => {
            let expired = rules.any(|rule| {
                rule.noncurrent_days.is_some_and(|days| days_after(since, days, day) <= now)
                    && standing.newer_noncurrent >= rule.newer_noncurrent_versions.unwrap_or(0)
            });
            (expired && !is_locked(&version.properties, now, false)).then_some(Expiry::Noncurrent)
        }
        None if !version.summary.is_marker() => aged.then_some(Expiry::Current),
        None => (!standing.has_older && (aged || rules.any(|rule| rule.expired_object_delete_marker)))
            .then_some(Expiry::Marker),
    }
}

fn upload_expired(bucket: &Bucket, key: &str, upload: &Upload, now: u64, day: Duration) -> bool {
    rules_for(bucket, key)
        .filter_map(|rule| rule.abort_incomplete_upload_days)
        .any(|days| days_after(upload.initiated, days, day) <= now)
}

/// The longest prefix that all rules share, so that the rest of the bucket is not read.
fn shared_prefix(bucket: &Bucket) -> Option<String> {
    let prefixes = bucket.lifecycle.iter().filter(|rule| !rule.disabled).map(|rule| rule.prefix.clone());
    prefixes.reduce(|one, other| one.chars().zip(other.chars()).take_while(|(a, b)| a == b).map(|(a, _)| a).collect())
}

impl Slot {
    /// Looks only as far down as a rule can count; below that, the listing's word is taken.
    async fn standing(&self, version: &Version, listed: Standing) -> Result<Standing> {
        let depth = MAX_NEWER_VERSIONS as usize + 2;
        let depth = if listed.replaced_at.is_none() { 2 } else { depth.min(listed.newer_noncurrent as usize + 3) };
        let stack: Vec<Version> =
            self.versions().head().await?.into_iter().chain(self.versions().archived(depth).await?).collect();
        let mut standing = Standing::default();
        for (index, other) in stack.iter().enumerate() {
            if other.summary.sequence == version.summary.sequence {
                return Ok(Standing { has_older: index + 1 < stack.len(), ..standing });
            }
            standing = standing.of_next_older(other);
        }
        Ok(Standing { replaced_at: listed.replaced_at.or(standing.replaced_at), ..standing })
    }
}

impl Node {
    pub(crate) async fn apply_lifecycle(&self) -> Result<()> {
        let mut after = None;
        loop {
            let page = self.all_buckets(None, after.as_ref()).await?;
            for bucket in &page.items {
                let Some(prefix) = shared_prefix(bucket) else { continue };
                let query = ListQuery { prefix, ..ListQuery::default() };
                let swept = async {
                    self.expire_versions(bucket, query.clone()).await.and(self.expire_uploads(bucket, query).await)
                };
                match swept.await {
                    Err(error) if error.code == Code::ServiceUnavailable => return Err(error),
                    // A full queue, say: this bucket waits for the next round, and the others need not.
                    Err(error) => {
                        tracing::warn!(bucket = %bucket.name, error = ?error.to_string(), "lifecycle stopped early")
                    }
                    Ok(()) => {}
                }
            }
            match page.items.last() {
                Some(last) if page.more => after = Some(last.name.clone()),
                _ => return Ok(()),
            }
        }
    }

    async fn expire_versions(&self, bucket: &Bucket, first: ListQuery) -> Result<()> {
        let (mut query, mut next) = (Some(first), Standing::default());
        while let Some(page) = query {
            let reader = self.database.read().await?;
            let listing = list_versions::<Version>(&reader, bucket.id, &page).await?;
            query = listing.next_query(&page);
            let (mut entries, mut due) = (listing.entries.into_iter().peekable(), Vec::new());
            while let Some(entry) = entries.next() {
                let has_older = entries.peek().is_some_and(|older| older.key == entry.key);
                let standing = Standing { has_older, ..if entry.is_latest { Standing::default() } else { next } };
                next = standing.of_next_older(&entry.record);
                if judge(bucket, &entry.key, &entry.record, standing, reader.now(), self.config.lifecycle_day).is_some()
                {
                    due.push((entry, standing));
                }
            }
            // A key's versions go oldest first, since each one's age is told by the one after it.
            let keys: Vec<_> = due
                .chunk_by(|(one, _), (other, _)| one.key == other.key)
                .map(|versions| self.expire_key(bucket, versions))
                .collect();
            stream::iter(keys).buffer_unordered(CONCURRENCY).try_collect::<()>().await?;
        }
        Ok(())
    }

    async fn expire_key(&self, bucket: &Bucket, versions: &[(Entry<Version>, Standing)]) -> Result<()> {
        let origin = &Origin::lifecycle(self);
        for (entry, listed) in versions.iter().rev() {
            let expire = |slot: Slot| async move {
                let summary = &entry.record.summary;
                let found = slot.versions().find(Some(summary.version_id())).await?;
                let Some(found) = found.filter(|found| found.version.summary.sequence == summary.sequence) else {
                    return Ok(());
                };
                let standing = slot.standing(&found.version, *listed).await?;
                let events: &[_] = match judge(
                    &slot.bucket,
                    &slot.key,
                    &found.version,
                    standing,
                    slot.txn.now(),
                    self.config.lifecycle_day,
                ) {
                    None => return Ok(()),
                    Some(Expiry::Current) => {
                        let events = ["ObjectLifecycle:Expiration:Current", "LifecycleExpiration:Delete"];
                        return slot
                            .delete_current(Some(found.version), slot.bucket.owner.clone(), origin, &events)
                            .await
                            .map(drop);
                    }
                    Some(Expiry::Noncurrent) => {
                        &["ObjectLifecycle:Expiration:NonCurrent", "LifecycleExpiration:Delete"]
                    }
                    Some(Expiry::Marker) => {
                        &["ObjectLifecycle:Expiration:DeleteMarker", "LifecycleExpiration:DeleteMarkerCreated"]
                    }
                };
                slot.delete_version(found, origin, events).await.map(drop)
            };
            self.change_key(bucket, &entry.key, Vec::new(), expire).await?;
        }
        Ok(())
    }

    async fn expire_uploads(&self, bucket: &Bucket, first: ListQuery) -> Result<()> {
        let (origin, day) = (&Origin::lifecycle(self), self.config.lifecycle_day);
        let mut query = Some(first);
        while let Some(page) = query {
            let reader = self.database.read().await?;
            let listing = list_uploads(&reader, bucket.id, &page).await?;
            query = listing.next_query(&page);
            for Entry { key, record: upload, .. } in &listing.entries {
                let row = &keys::upload(bucket.id, key, upload.id);
                let abort = |slot: Slot| async move {
                    if slot.txn.raw(row).await?.is_none()
                        || !upload_expired(&slot.bucket, key, upload, slot.txn.now(), day)
                    {
                        return Ok(());
                    }
                    discard_upload(&slot.txn, bucket.id, key, upload.id).await?;
                    slot.emit(
                        origin,
                        &["ObjectLifecycle:Expiration:AbortMultipartUpload"],
                        Subject::bare(&upload.properties),
                    )
                    .await
                };
                if upload_expired(bucket, key, upload, reader.now(), day) {
                    self.change_key(bucket, key, vec![row.clone()], abort).await?;
                }
            }
        }
        Ok(())
    }
}

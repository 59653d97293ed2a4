//! Deleting a bucket with all that it holds, as a job.

use std::sync::Arc;

use bucketbell_store::Purpose;
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};

use crate::buckets::{check_claimed_by, check_empty, load_bucket, remove_bucket, write_bucket};
use crate::feed::Feed;
use crate::model::{Bucket, BucketId, BucketState, Name};
use crate::objects::{Objects, Position, is_locked, scan_versions};
use crate::storage::{Database, Reader, Scope, Txn, keys};
use crate::work::{Order, Step};
use crate::{Code, Detail, Result};

const PAGE: usize = 256;
const CONCURRENCY: usize = 64;

#[derive(Serialize, Deserialize)]
pub enum Purge {
    /// Nothing at all is deleted if a version is locked.
    LookingForLocks(Position),
    Deleting(Position),
}

async fn purging(reader: &Reader, id: BucketId, name: &Name) -> Result<Option<Arc<Bucket>>> {
    let bucket = reader.get_shared::<Bucket>(&keys::bucket(name)).await?;
    Ok(bucket.filter(|bucket| bucket.id == id && bucket.state == BucketState::Purging))
}

pub struct Purger {
    pub database: Arc<Database>,
    pub feed: Arc<Feed>,
    pub objects: Arc<Objects>,
}

impl Purger {
    pub async fn purge_bucket(&self, name: &Name, claimant: &str) -> Result<()> {
        let start = |txn: Txn| async move {
            let bucket = load_bucket(&txn, name).await?;
            check_claimed_by(&bucket, claimant)?;
            if bucket.state == BucketState::Purging {
                return Ok(());
            }
            txn.set_purpose(Purpose::Upkeep);
            Order::PurgeBucket { bucket: bucket.id, name: name.clone() }.add(&txn)?;
            write_bucket(&txn, &Bucket { state: BucketState::Purging, ..Bucket::clone(&bucket) })
        };
        self.feed.write_settings(Scope::of(keys::bucket(name)), start).await
    }

    pub(crate) async fn run_purge(&self, id: BucketId, name: &Name, at: Option<Purge>) -> Result<Step<Purge>> {
        let (reader, start) = (self.database.read().await?, Position::before(id, ""));
        let Some(bucket) = purging(&reader, id, name).await? else { return Ok(Step::last()) };
        let (deletes, after) = match at {
            None => (bucket.object_lock.is_none(), start.clone()),
            Some(Purge::LookingForLocks(after)) => (false, after),
            Some(Purge::Deleting(after)) => (true, after),
        };
        let (page, now) = (scan_versions(&reader, id, &after, PAGE).await?, reader.now());
        self.database.vouch_for(&reader).await?;
        drop(reader);
        let mut step = Step::new(match (page.get(PAGE - 1).map(|last| last.position.clone()), deletes) {
            (Some(last), false) => Some(Purge::LookingForLocks(last)),
            (None, false) => Some(Purge::Deleting(start)),
            (last, true) => last.map(Purge::Deleting),
        });
        let versions: Vec<_> = page.iter().filter_map(|item| step.count(item.name(), item.decode())).collect();
        if versions.iter().any(|(_, version)| is_locked(&version.properties, now, false)) {
            let refusal = "the bucket holds a version under retention or legal hold";
            return self.end_purge(id, name, Some(refusal)).await.map(|()| Step::last());
        }
        if deletes {
            let (origin, bucket) = (&self.objects.origin_of_job("bucketbell purge"), &bucket);
            let purges: Vec<_> = versions
                .iter()
                .map(|(key, version)| async move {
                    (key, self.objects.purge_version(bucket, key, version.summary.version_id(), origin).await)
                })
                .collect();
            for (key, outcome) in stream::iter(purges).buffer_unordered(CONCURRENCY).collect::<Vec<_>>().await {
                match outcome {
                    // The next pages would fare no better, so the job waits at this one.
                    Err(full) if full.detail == Some(Detail::QueueFull) => return Err(full),
                    outcome => _ = step.unless_failed(key, outcome),
                }
            }
        }
        if step.next.is_none() {
            match self.end_purge(id, name, None).await {
                // An item has failed, and its own error says more.
                Err(error) if error.code == Code::BucketNotEmpty && !step.failures.is_empty() => {}
                outcome => _ = step.unless_failed(name, outcome),
            }
        }
        Ok(step)
    }

    async fn end_purge(&self, id: BucketId, name: &Name, refusal: Option<&str>) -> Result<()> {
        if refusal.is_none() {
            // A bucket that is being purged takes no writes.
            check_empty(&self.database.read().await?, id).await?;
        }
        let end = |txn: Txn| async move {
            let Some(bucket) = purging(&txn, id, name).await? else { return Ok(()) };
            match refusal {
                Some(reason) => {
                    txn.set_purpose(Purpose::Upkeep);
                    let state = BucketState::PurgeRefused(reason.to_owned());
                    write_bucket(&txn, &Bucket { state, ..Bucket::clone(&bucket) })
                }
                None => remove_bucket(&txn, &bucket),
            }
        };
        self.feed.write_settings(Scope::of(keys::bucket(name)), end).await
    }
}

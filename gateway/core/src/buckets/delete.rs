//! DeleteBucket, and the job that empties a bucket first.

use futures::{StreamExt, TryStreamExt};

use super::{load_bucket, no_such_bucket, store_bucket};
use crate::access::{Action, Context, Target, authorize};
use crate::events::Origin;
use crate::feed::{Changed, log_change};
use crate::jobs::Job;
use crate::model::{Bucket, BucketId, BucketState, Name, Version};
use crate::objects::{ListQuery, is_locked, list_versions};
use crate::storage::keys::{self, Table};
use crate::storage::{Reader, Scope, Txn};
use crate::{Code, Detail, Node, Result, ensure};

const PURGE_CONCURRENCY: usize = 64;

async fn check_empty(reader: &Reader, bucket: BucketId) -> Result<()> {
    for table in [Table::Head, Table::Version] {
        let rows = reader.scan_raw(keys::below(keys::object_prefix(table, bucket, "")), 1).await?;
        ensure!(rows.is_empty(), BucketNotEmpty, "the bucket holds objects, versions or delete markers");
    }
    Ok(())
}

fn check_claimant(bucket: &Bucket, claimant: &str) -> Result<()> {
    let holds = bucket.claim.as_ref().is_some_and(|claim| claim.claimant == claimant);
    ensure!(holds, ClaimConflict, "the bucket is not claimed by {claimant:?}");
    Ok(())
}

fn remove(txn: &Txn, bucket: &Bucket) -> Result<()> {
    txn.delete(keys::bucket(&bucket.name));
    Job::DiscardUploads { bucket: bucket.id }.add(txn)?;
    log_change(txn, Changed::Bucket(bucket.name.clone()))
}

impl Node {
    pub async fn delete_bucket(&self, context: &Context, name: &Name) -> Result<()> {
        self.bucket(context, name, Action::DeleteBucket).await?;
        self.delete_if_empty(name, |bucket| authorize(context, bucket, Action::DeleteBucket, Target::default())).await
    }

    pub async fn delete_claimed_bucket(&self, name: &Name, claimant: &str) -> Result<()> {
        self.delete_if_empty(name, |bucket| check_claimant(bucket, claimant)).await
    }

    /// Marks the bucket, waits out the writes that began before the mark, and looks again. A later write removes the
    /// mark and so conflicts with the last step. A mark left by a crash is harmless for the same reason.
    async fn delete_if_empty(&self, name: &Name, permit: impl Fn(&Bucket) -> Result<()>) -> Result<()> {
        let permit = &permit;
        let mark = |txn: Txn| async move {
            let mut bucket = Bucket::clone(&*load_bucket(&txn, name).await?);
            permit(&bucket)?;
            super::check_not_purging(&bucket)?;
            check_empty(&txn, bucket.id).await?;
            if !matches!(bucket.state, BucketState::Deleting(_)) {
                bucket.state = BucketState::Deleting(txn.started().0);
                txn.put(keys::bucket(name), &bucket)?;
            }
            Ok((bucket.id, bucket.state))
        };
        let (id, marked) = &self.write_settings(Scope::of(keys::bucket(name)), mark).await?;
        let finish = |txn: Txn| async move {
            let bucket = load_bucket(&txn, name).await?;
            if bucket.id != *id {
                return Err(no_such_bucket(name));
            }
            ensure!(bucket.state == *marked, BucketNotEmpty, "an object was written meanwhile");
            check_empty(&txn, bucket.id).await?;
            remove(&txn, &bucket)
        };
        self.write_settings(Scope::of(keys::bucket(name)), finish).await
    }

    pub async fn purge_bucket(&self, name: &Name, claimant: &str) -> Result<()> {
        let start = |txn: Txn| async move {
            let bucket = load_bucket(&txn, name).await?;
            check_claimant(&bucket, claimant)?;
            if bucket.state == BucketState::Purging {
                return Ok(());
            }
            Job::PurgeBucket { bucket: bucket.id, name: name.clone() }.add(&txn)?;
            store_bucket(&txn, &Bucket { state: BucketState::Purging, ..Bucket::clone(&bucket) })
        };
        self.write_settings(Scope::of(keys::bucket(name)), start).await
    }

    pub(crate) async fn run_purge(&self, id: BucketId, name: &Name) -> Result<()> {
        let purging = async |reader: &Reader| -> Result<_> {
            let bucket = reader.get_shared::<Bucket>(&keys::bucket(name)).await?;
            Ok(bucket.filter(|bucket| bucket.id == id && bucket.state == BucketState::Purging))
        };
        let Some(bucket) = purging(&self.database.read().await?).await? else { return Ok(()) };
        let refusal = &match self.empty_bucket(&bucket).await {
            Ok(()) => None,
            Err(error) if error.code == Code::AccessDenied || error.detail == Some(Detail::QueueFull) => {
                Some(error.message)
            }
            Err(error) => return Err(error),
        };
        let purging = &purging;
        let finish = |txn: Txn| async move {
            let Some(bucket) = purging(&txn).await? else { return Ok(()) };
            match refusal {
                Some(reason) => {
                    let state = BucketState::PurgeRefused(reason.to_string());
                    store_bucket(&txn, &Bucket { state, ..Bucket::clone(&bucket) })
                }
                None => check_empty(&txn, id).await.and_then(|()| remove(&txn, &bucket)),
            }
        };
        self.write_settings(Scope::of(keys::bucket(name)), finish).await
    }

    /// Deletes nothing at all if a version is locked.
    async fn empty_bucket(&self, bucket: &Bucket) -> Result<()> {
        let origin = &Origin::internal(self, "bucketbell purge");
        for deleting in [false, true].into_iter().skip(usize::from(bucket.object_lock.is_none())) {
            let mut query = Some(ListQuery::default());
            while let Some(page) = query {
                let reader = self.database.read().await?;
                let listing = list_versions::<Version>(&reader, bucket.id, &page).await?;
                query = listing.next_query(&page);
                let locked =
                    listing.entries.iter().any(|entry| is_locked(&entry.record.properties, reader.now(), false));
                ensure!(!locked, AccessDenied, "the bucket holds a version under retention or legal hold");
                if deleting {
                    let purge = |entry| self.purge_version(bucket, entry, origin);
                    futures::stream::iter(listing.entries)
                        .map(Ok)
                        .try_for_each_concurrent(PURGE_CONCURRENCY, purge)
                        .await?;
                }
            }
        }
        Ok(())
    }
}

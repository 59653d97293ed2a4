//! Work that outlasts a request. A job's row is written with the change that calls for it, and deleted when it is done.

use bucketbell_store::KeyRange;
use serde::{Deserialize, Serialize};

use crate::model::{BucketId, Name, TopicId};
use crate::storage::keys::{self, Table};
use crate::storage::{Scope, Txn, named_records};
use crate::{Node, Result};

const AT_ONCE: usize = 16;
const BATCH: usize = 512;

#[derive(Debug, Serialize, Deserialize)]
pub enum Job {
    /// Discards the queue of a deleted topic.
    DiscardQueue {
        topic: TopicId,
        name: Name,
    },
    /// Discards the unfinished uploads of a deleted bucket.
    DiscardUploads {
        bucket: BucketId,
    },
    PurgeBucket {
        bucket: BucketId,
        name: Name,
    },
}

named_records!(Job);

impl Job {
    pub fn add(self, txn: &Txn) -> Result<()> {
        txn.put(keys::job(txn.id()), &self)
    }
}

impl Node {
    /// The oldest waiting jobs, but for those that are running.
    pub(crate) async fn next_jobs(&self, running: &[Vec<u8>]) -> Result<Vec<(Vec<u8>, Job)>> {
        let mut jobs = self.database.read().await?.scan(keys::all(Table::Job), AT_ONCE).await?;
        jobs.retain(|(row, _)| !running.contains(row));
        Ok(jobs)
    }

    pub(crate) async fn run_job(&self, row: &[u8], job: Job) -> Result<()> {
        // The gateway that made the change may have died before it waited for the writes in flight.
        self.database.barrier().await?;
        match job {
            Job::DiscardQueue { topic, name } => self.discard_queue(topic, &name).await?,
            Job::DiscardUploads { bucket } => self.discard_uploads(bucket).await?,
            Job::PurgeBucket { bucket, name } => self.run_purge(bucket, &name).await?,
        }
        let forget = |txn: Txn| async move {
            txn.delete(row.to_vec());
            Ok(())
        };
        self.database.write(Scope::of(row.to_vec()), forget).await
    }

    pub(crate) async fn delete_range(&self, mut range: KeyRange) -> Result<()> {
        loop {
            let rows = &self.database.read().await?.scan_raw(range.clone(), BATCH).await?;
            let Some((last, _)) = rows.last() else { return Ok(()) };
            let delete = |txn: Txn| async move {
                rows.iter().for_each(|(key, _)| txn.delete(key.clone()));
                Ok(())
            };
            self.database.write(Scope::of(last.clone()), delete).await?;
            range.start = keys::after(last.clone());
        }
    }
}

//! Work that outlasts a request. A job's row is written with the change that calls for it, and deleted when it is done.

use bucketbell_store::KeyRange;
use serde::{Deserialize, Serialize};

use crate::model::{BucketId, Name, TopicId};
use crate::storage::keys::{self, Table};
use crate::storage::{Scope, Txn, named_records};
use crate::{Node, Result};

const LOOK_AHEAD: usize = 1024;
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
    pub(crate) async fn oldest_jobs(&self) -> Result<Vec<(Vec<u8>, Job)>> {
        self.database.read().await?.scan(keys::all(Table::Job), LOOK_AHEAD).await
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
            let rows = &self.database.read().await?.scan_keys(range.clone(), BATCH).await?;
            let Some(last) = rows.last() else { return Ok(()) };
            let delete = |txn: Txn| async move {
                rows.iter().for_each(|key| txn.delete(key.clone()));
                Ok(())
            };
            self.database.write(Scope::of(last.clone()), delete).await?;
            range.start = keys::after(last.clone());
        }
    }
}

//! Every blob is named by an intent, by the metadata that uses it, or by a garbage row. It moves from one to the next
//! inside a transaction, and only garbage is ever deleted.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt};

use crate::model::BlobId;
use crate::storage::keys::{self, Table};
use crate::storage::{Scope, Txn, Walk};
use crate::{Code, Node, Result};

const ABANDONED_AFTER: Duration = Duration::from_secs(30 * 60);
const BATCH: usize = 256;

/// A blob that is being written. Its row holds when the writer last showed a sign of life.
#[derive(Clone, Copy, Debug)]
pub struct Intent(pub BlobId);

impl Intent {
    pub const RENEW_EVERY: Duration = Duration::from_secs(5 * 60);

    pub fn row(self) -> bucketbell_store::Key {
        keys::intent(self.0)
    }

    pub async fn declare(node: &Node) -> Result<Self> {
        let intent = Self(BlobId(node.entropy.long_id()));
        node.database.write(Scope::of(intent.row()), |txn| async move { txn.put(intent.row(), &txn.now()) }).await?;
        Ok(intent)
    }

    pub async fn renew(self, node: &Node) -> Result<()> {
        let renew = |txn: Txn| async move {
            self.fulfil(&txn).await?;
            txn.put(self.row(), &txn.now())
        };
        node.database.write(Scope::of(self.row()), renew).await
    }

    /// For the transaction that starts to use the blob.
    pub async fn fulfil(self, txn: &Txn) -> Result<()> {
        if txn.raw(&self.row()).await?.is_none() {
            return Err(Code::RequestTimeout.because("the upload stalled, and its bytes were collected"));
        }
        txn.delete(self.row());
        Ok(())
    }

    /// Makes the blob garbage, unless it is in use by now or its writer has been active since `idle_since`.
    /// So it is safe after a commit of unknown outcome.
    async fn claim(self, node: &Node, idle_since: u64) -> Result<bool> {
        let claim = |txn: Txn| async move {
            let idle = txn.get::<u64>(&self.row()).await?.is_some_and(|active| active <= idle_since);
            if idle {
                txn.delete(self.row());
                discard_blob(&txn, self.0)?;
            }
            Ok(idle)
        };
        node.database.write(Scope::of(self.row()), claim).await
    }

    /// After a failed write. Whatever goes wrong here, the collector does later.
    pub async fn abandon(self, node: &Node) {
        if self.claim(node, u64::MAX).await == Ok(true) {
            let _ = node.blobs.delete(self.0).await;
        }
    }
}

/// The bytes stay for the grace period, so that a read in progress can finish.
pub fn discard_blob(txn: &Txn, blob: BlobId) -> Result<()> {
    txn.put(keys::garbage(txn.now(), blob), &())
}

impl Node {
    pub(crate) async fn collect_blobs(&self) -> Result<()> {
        let reader = self.database.read().await?;
        let idle_since = reader.started().minus(ABANDONED_AFTER).millis();
        let mut intents = Walk::new(&reader, keys::all(Table::Intent), BATCH);
        while let Some((key, active)) = intents.next::<u64>().await? {
            if active <= idle_since {
                Intent(keys::blob_of(&key)?).claim(self, idle_since).await?;
            }
        }
        let expired_end = keys::garbage(reader.started().minus(self.config.blob_grace).millis(), BlobId([0; 16]));
        let mut expired = keys::all(Table::Garbage).start..expired_end;
        loop {
            let rows = &self.database.read().await?.scan_raw(expired.clone(), BATCH).await?;
            let Some((last, _)) = rows.last() else { return Ok(()) };
            let blobs = rows.iter().map(|(key, _)| keys::blob_of(key)).collect::<Result<Vec<_>>>()?;
            futures::stream::iter(blobs).map(Ok).try_for_each_concurrent(4, |blob| self.blobs.delete(blob)).await?;
            let forget = |txn: Txn| async move {
                rows.iter().for_each(|(key, _)| txn.delete(key.clone()));
                Ok(())
            };
            self.database.write(Scope::of(last.clone()), forget).await?;
            expired.start = keys::after(last.clone());
        }
    }
}

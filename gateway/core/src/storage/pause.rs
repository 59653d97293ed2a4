//! Pausing writes, for the last step of a move. Every operation reads the row in the snapshot that it commits from.

use bucketbell_store::Purpose;

use super::{Database, Reader, Scope, Txn, keys, require_format_2};
use crate::Result;

pub async fn are_writes_paused(reader: &Reader) -> Result<bool> {
    Ok(reader.raw(&keys::pause()).await?.is_some())
}

impl Database {
    /// When it returns, every write that can still commit has seen the change.
    pub async fn pause_writes(&self, pauses: bool) -> Result<()> {
        let set = |txn: Txn| async move {
            txn.set_purpose(Purpose::Upkeep);
            if pauses {
                require_format_2(&txn, "pausing writes").await?;
                return txn.put(keys::pause(), &());
            }
            txn.delete(keys::pause());
            Ok(())
        };
        self.write(Scope::of(keys::pause()).despite_pause(), set).await?;
        tracing::info!("writes have been {}", if pauses { "paused" } else { "resumed" });
        self.barrier().await
    }
}

//! A hold keeps one snapshot readable for as long as a backup takes: its rows from TiKV's collector, and its blobs from
//! ours. A hold that is not renewed lapses, so a crash leaves nothing to clear up.

use std::time::Duration;

use bucketbell_store::{Key, Purpose, Timestamp};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use crate::Result;
use crate::model::{Record, named_records};
use crate::storage::keys::{self, Table};
use crate::storage::{Database, Reader, Scope, Txn};

const RENEW_EVERY: Duration = Duration::from_secs(20);
const LASTS: Duration = Duration::from_secs(180);
const MAX_HOLDS: usize = 1024;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Hold {
    /// Whatever is released from this timestamp on stays.
    since: u64,
    renewed: u64,
}

named_records!(Hold);

impl Hold {
    /// Gives `work` a snapshot, and holds that until the work ends.
    pub async fn during<T, F>(database: &Database, work: impl FnOnce(Reader) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let (id, since) = (database.entropy.id(), database.read().await?.started());
        let holder = format!("bucketbell-backup-{id:016x}");
        let set = async |is_held: bool| {
            let write = |txn: Txn| async move {
                txn.set_purpose(Purpose::Upkeep);
                txn.delete(keys::hold(id));
                if is_held {
                    txn.put(keys::hold(id), &Self { since: since.0, renewed: txn.started().0 })
                } else {
                    Ok(())
                }
            };
            database.write(Scope::of(keys::hold(id)).despite_pause(), write).await?;
            Result::Ok(
                database.store.hold_versions(&holder, since, if is_held { LASTS } else { Duration::ZERO }).await?,
            )
        };
        let held = async {
            set(true).await?;
            // A release is dated by when its transaction began, so none from before `since` may be left to commit.
            database.barrier().await?;
            work(database.read().await?).await
        };
        let renew = async {
            loop {
                sleep(RENEW_EVERY).await;
                // Should it lapse, the work finds what it needs gone, and fails.
                let _ = set(true).await;
            }
        };
        let outcome = tokio::select! {
            biased;
            outcome = Box::pin(held) => outcome,
            never = renew => never,
        };
        let _ = set(false).await;
        outcome
    }

    /// From when on nothing may be collected, and the rows of the holds that have lapsed.
    pub async fn oldest(reader: &Reader) -> Result<(Timestamp, Vec<Key>)> {
        let (mut oldest, mut lapsed) = (reader.started(), Vec::new());
        for (row, value) in reader.scan_raw(keys::all(Table::Hold), MAX_HOLDS).await? {
            match Self::decode(&value) {
                Ok(hold) if reader.started().since(Timestamp(hold.renewed)) < LASTS => {
                    oldest = oldest.min(Timestamp(hold.since));
                }
                _ => lapsed.push(row),
            }
        }
        Ok((oldest, lapsed))
    }
}

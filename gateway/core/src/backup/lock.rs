//! Keeps pruning apart from all else that writes to a place, with nothing but files. Each side writes its own and then
//! looks for the other's, so at least one of them gives way.

use std::time::{Duration, SystemTime};

use futures::TryStreamExt;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::place::{LOCKS, Place};
use crate::work::Meter;
use crate::{Code, Result, ensure};

const RENEW_EVERY: Duration = Duration::from_secs(5);
/// Its holder stops relying on a lock well before others take it for a dead process's.
const GOOD_FOR: Duration = Duration::from_secs(30);
const STALE_AFTER: Duration = Duration::from_secs(45);
const WAIT_FOR: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Backup,
    Prune,
}

pub struct Lock<'a> {
    place: &'a Place,
    role: Role,
    file: String,
    /// By both clocks, since only one counts the time for which a machine was suspended.
    renewed: Mutex<(Instant, SystemTime)>,
}

impl<'a> Lock<'a> {
    pub async fn take(place: &'a Place, role: Role, meter: &Meter) -> Result<Self> {
        let (own, other) = if role == Role::Backup { ("backup", "prune") } else { ("prune", "backup or prune") };
        let (file, deadline) = (format!("{LOCKS}/{own}-{:016x}", rand::random::<u64>()), Instant::now() + WAIT_FOR);
        loop {
            let lock =
                Self { place, role, file: file.clone(), renewed: Mutex::new((Instant::now(), SystemTime::now())) };
            place.put(&file, own).await?;
            if lock.is_unopposed().await? {
                return Ok(lock);
            }
            place.delete(&file).await?;
            ensure!(Instant::now() < deadline, OperationAborted, "another {other} is at work in {place}");
            meter.enter(format!("waiting for another {other}"));
            // Of different lengths, so that two who have met do not meet again.
            sleep(Duration::from_millis(if role == Role::Backup { 700 } else { 1900 })).await;
        }
    }

    async fn is_unopposed(&self) -> Result<bool> {
        let all: Vec<_> = self.place.list(LOCKS).try_collect().await?;
        let unlisted =
            || Code::ServiceUnavailable.because(format!("{} does not list a file that it has just stored", self.place));
        let now = all.iter().find(|lock| lock.name == self.file).ok_or_else(unlisted)?.modified_millis;
        let mut is_unopposed = true;
        for other in all.iter().filter(|lock| lock.name != self.file) {
            if now - other.modified_millis > STALE_AFTER.as_millis() as i64 {
                // A place that forbids deletions still takes backups.
                let _ = self.place.delete(&other.name).await;
            } else if self.role == Role::Prune || other.name.contains("/prune-") {
                is_unopposed = false;
            }
        }
        Ok(is_unopposed)
    }

    /// Ask before each step that the other side must not overlap with.
    pub fn check(&self) -> Result<()> {
        let (steady, wall) = *self.renewed.lock();
        let age = steady.elapsed().max(wall.elapsed().unwrap_or_default());
        ensure!(age < GOOD_FOR, ServiceUnavailable, "the lock on {} could not be renewed in time", self.place);
        Ok(())
    }

    /// Keeps the lock until the work ends, and then gives it up.
    pub async fn during<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let renew = async {
            loop {
                sleep(RENEW_EVERY).await;
                let began = (Instant::now(), SystemTime::now());
                let outcome = self.place.put(&self.file, "held").await;
                self.check()?;
                if outcome.is_ok() {
                    *self.renewed.lock() = began;
                }
            }
        };
        let outcome = tokio::select! {
            biased;
            lapsed = renew => lapsed,
            outcome = Box::pin(work) => outcome,
        };
        let _ = self.place.delete(&self.file).await;
        outcome
    }
}

//! `check` compares the metadata with the blobs, under any load and for any length of time.
//!
//! A blob's reference only ever moves one way: from its intent to a part, to an object, to a garbage row. So the job
//! lists the blobs first, as suspects, and then reads those four in that order. A reference that leaves a table before
//! the job gets there is found in a later one, and a suspect that nothing has cleared is an orphan.
//!
//! A copy is the exception: it can make a reference behind the job, while its source goes before the job gets there.
//! The source's released row then clears the blob. If the collector has taken that row already, it has changed the
//! blob's count, so the job reads the counts last.

mod bodies;
mod phases;

use std::sync::Arc;

use bucketbell_store::Purpose;

use self::phases::{Cursor, Phase};
use crate::blobs::{Blobs, CheckStatus, Findings};
use crate::model::Record;
use crate::objects::HashQueue;
use crate::storage::keys::{self, Note};
use crate::storage::{Database, Reader, Scope, Txn};
use crate::work::{CheckOptions, JobStatus, Pace, Progress, Work};
use crate::{Code, Result};

const MAX_NAMED: u64 = 1000;
/// Whoever waits for a check is told after this many failures of one page. The job goes on trying.
pub const STALLS_BEFORE_GIVING_UP: u32 = 3;

pub struct Checker {
    pub database: Arc<Database>,
    pub blobs: Arc<Blobs>,
    pub hashing: Arc<HashQueue>,
    pub pace: Arc<Pace>,
    pub verified: bodies::Verified,
}

/// A check's row, as one snapshot has it.
pub struct StoredCheck {
    number: u64,
    pub job: Progress,
    cursor: Cursor,
}

impl StoredCheck {
    pub async fn load(reader: &Reader, id: &str) -> Result<Self> {
        let job = if id.len() <= 64 { reader.get::<Progress>(&keys::progress(id)).await? } else { None };
        if let Some(job) = job
            && let Work::Check { id: number, .. } = job.work
        {
            let cursor = job.cursor_as::<Cursor>()?.unwrap_or_default();
            if !cursor.is_cancelled {
                return Ok(Self { number, job, cursor });
            }
        }
        Err(Code::NoSuchJob.because(format!(
            "there is no check {id:?}; findings are kept for an hour, and a stuck check is replaced by the next"
        )))
    }

    pub fn is_finished(&self) -> bool {
        self.cursor.is_finished()
    }
}

impl Checker {
    /// Gives the job's id.
    pub async fn start_check(&self, options: CheckOptions) -> Result<String> {
        if options.delete_orphans {
            self.blobs.store.check_is_ours_alone(&self.blobs.marker).await?;
        }
        self.cancel_stuck_checks().await?;
        let work = &Work::Check { id: self.database.entropy.id(), options };
        let start = |txn: Txn| async move {
            txn.set_purpose(Purpose::Upkeep);
            txn.put(work.row(), &Progress::new(work.clone(), txn.now()))
        };
        self.database.write(Scope::of(work.row()).despite_pause(), start).await?;
        Ok(work.id())
    }

    /// Otherwise a check that is run every night would leave one more each time.
    async fn cancel_stuck_checks(&self) -> Result<()> {
        let rows =
            self.database.read().await?.scan_raw(keys::below(keys::progress("check-")), MAX_NAMED as usize).await?;
        for job in rows.iter().filter_map(|(_, value)| Progress::decode(value).ok()) {
            if job.stalls >= STALLS_BEFORE_GIVING_UP {
                let _ = self.cancel_check(&job.work.id()).await;
            }
        }
        Ok(())
    }

    pub async fn describe(&self, reader: &Reader, check: StoredCheck) -> Result<CheckStatus> {
        let StoredCheck { number, job, cursor } = check;
        let names = async |note| -> Result<Vec<String>> {
            let limit = if cursor.is_finished() { MAX_NAMED as usize } else { 0 };
            Ok(reader.scan(keys::notes(number, note), limit).await?.into_iter().map(|(_, name)| name).collect())
        };
        let findings = Findings {
            versions: cursor.versions,
            blobs: cursor.blobs,
            missing_count: cursor.missing,
            missing: names(Note::Missing).await?,
            orphaned_count: cursor.orphaned,
            orphaned: names(Note::Orphaned).await?,
        };
        Ok(CheckStatus {
            job: JobStatus::of(job, self.database.steady(reader.now())),
            phase: cursor.phase.describe(),
            blobs_settled: cursor.settled.min(cursor.blobs),
            findings,
            orphans_deleted: cursor.deleted,
            is_finished: cursor.is_finished(),
            caveat: cursor.caveat,
        })
    }

    /// Ends a check, or drops its findings.
    pub async fn cancel_check(&self, id: &str) -> Result<()> {
        let cancel = |txn: Txn| async move {
            let StoredCheck { mut job, cursor, .. } = StoredCheck::load(&txn, id).await?;
            job.move_to(&Cursor { phase: Phase::Clearing(None), is_cancelled: true, ..cursor });
            txn.set_purpose(Purpose::Upkeep);
            txn.put(keys::progress(id), &job)
        };
        self.database.write(Scope::of(keys::progress(id)).despite_pause(), cancel).await
    }
}

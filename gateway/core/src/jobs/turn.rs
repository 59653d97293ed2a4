//! One turn of one job: some pages, and the commit of its cursor.

use std::time::Duration;

use bucketbell_store::{Key, Mutation, Purpose, Value};
use bytes::Bytes;
use tokio::time::Instant;

use super::Jobs;
use crate::model::Record;
use crate::storage::{Txn, are_writes_paused, keys};
use crate::work::{Progress, Step, Work};
use crate::{Code, Result};

/// After this no further page begins. It is also about the most that a crash makes a job do again.
const TURN: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TurnEnd {
    /// It can go on at once.
    Paused,
    /// It waits for its time, or another gateway has moved it on.
    Waiting,
    Finished,
}

struct Turn<'a> {
    jobs: &'a Jobs,
    work: &'a Work,
    /// The job's row, as this turn last read or wrote it.
    stored: Option<Value>,
}

impl Jobs {
    pub(crate) async fn take_turn(&self, work: &Work) -> Result<TurnEnd> {
        let reader = self.database.read().await?;
        let (stored, now) = (reader.raw(&work.row()).await?.map(Value::from), self.database.steady(reader.now()));
        let job = match (stored.as_deref().map(Progress::decode), work) {
            (Some(Ok(job)), _) => job,
            (_, Work::Routine(_)) => Progress::new(work.clone(), now),
            (_, Work::Ordered { id, .. }) if reader.raw(&keys::order(*id)).await?.is_some() => {
                Progress::new(work.clone(), now)
            }
            _ => return Ok(TurnEnd::Finished),
        };
        if job.due > now || (work.obeys_pause() && are_writes_paused(&reader).await?) {
            return Ok(TurnEnd::Waiting);
        }
        drop(reader);
        Turn { jobs: self, work, stored }.run(job, now).await
    }
}

impl Turn<'_> {
    async fn run(mut self, mut job: Progress, began: u64) -> Result<TurnEnd> {
        let (jobs, kind, end) = (self.jobs, self.work.kind(), Instant::now() + TURN);
        let longest_backoff = self.work.longest_backoff(&jobs.config);
        loop {
            let outcome = jobs.pages.step(self.work, job.cursor()).await;
            let (now, is_over) = (jobs.database.steady(began), Instant::now() >= end);
            let outcome = match outcome {
                Ok(step) => self.take(&job, step, now, is_over).await,
                Err(error) => Err(error),
            };
            job = match outcome {
                Ok(Taken::Next(next)) if next.due > now => return Ok(TurnEnd::Waiting),
                Ok(Taken::Next(_)) if is_over => return Ok(TurnEnd::Paused),
                Ok(Taken::Next(next)) => *next,
                Ok(Taken::Finished) => return Ok(TurnEnd::Finished),
                Ok(Taken::Overtaken) => return Ok(TurnEnd::Waiting),
                Err(error) => {
                    jobs.metrics.count_job(kind, 0, 1);
                    let stalled = job.stalled(&error, now, longest_backoff);
                    let _ = self.save(Some(&stalled), &[], Purpose::Upkeep).await;
                    return Err(error);
                }
            };
            jobs.pace.rest().await;
        }
    }

    /// Moves the job on by `step`. That is stored where it has to be, and at the end of a turn.
    async fn take(&mut self, job: &Progress, mut step: Step<Bytes>, now: u64, is_over: bool) -> Result<Taken> {
        loop {
            let next = job.clone().after(&step, now, self.work.longest_backoff(&self.jobs.config));
            let goes_on = !is_over && step.writes.is_empty() && next.as_ref().is_some_and(|next| next.due <= now);
            let purpose = if step.without_room.is_some() { Purpose::Deletion } else { Purpose::Upkeep };
            let saved = if goes_on { Ok(true) } else { self.save(next.as_ref(), &step.writes, purpose).await };
            match (saved, step.without_room.take()) {
                (Err(error), Some(cursor)) if error.code == Code::InsufficientCapacity => step = Step::to(cursor),
                (Err(error), _) => return Err(error),
                (Ok(false), _) => return Ok(Taken::Overtaken),
                (Ok(true), _) => {
                    self.report(&step);
                    return Ok(next.map_or(Taken::Finished, |next| Taken::Next(Box::new(next))));
                }
            }
        }
    }

    fn report(&self, step: &Step<Bytes>) {
        self.jobs.metrics.count_job(self.work.kind(), step.done, step.failures.len() as u64);
        if let Some(error) = step.failures.last() {
            let (job, items) = (self.work.id(), step.failures.len());
            tracing::warn!(job, items, ?error, "items of a job failed, and will be tried again");
        }
    }

    /// Commits nothing, and says so, if someone else has changed the row meanwhile. `None` ends the job.
    async fn save(&mut self, job: Option<&Progress>, writes: &[(Key, Mutation)], purpose: Purpose) -> Result<bool> {
        let (work, before, after) = (self.work, &self.stored, &job.map(Progress::encode).transpose()?);
        if matches!(work, Work::Routine(_)) && before.is_none() && after.is_none() && writes.is_empty() {
            return Ok(true);
        }
        let save = |txn: Txn| async move {
            if txn.raw(&work.row()).await?.as_deref() != before.as_deref() {
                return Ok(false);
            }
            txn.set_purpose(purpose);
            writes.iter().cloned().for_each(|(key, mutation)| txn.apply(key, mutation));
            txn.apply(work.row(), after.clone().map_or(Mutation::Delete, Mutation::Put));
            if let (Work::Ordered { id, .. }, None) = (work, after) {
                txn.delete(keys::order(*id));
            }
            Ok(true)
        };
        let saved = self.jobs.database.try_alone(save).await? == Some(true);
        if saved {
            self.stored.clone_from(after);
        }
        Ok(saved)
    }
}

enum Taken {
    Next(Box<Progress>),
    Finished,
    Overtaken,
}

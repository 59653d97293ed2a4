//! A job's row, and how a page's outcome changes it. It does no I/O.

use std::time::Duration;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Step, Work};
use crate::model::{TimedError, named_records};
use crate::{Code, Error, Result};

const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const MAX_ERROR_CHARS: usize = 1500;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub work: Work,
    /// `None` before the first page of a run.
    cursor: Option<Bytes>,
    /// When the job was made, in Unix milliseconds.
    pub began: u64,
    /// No page begins before this.
    pub due: u64,
    /// Items of this run.
    pub done: u64,
    failed: u64,
    /// Of the run before, whose failures this one tries again.
    failed_before: u64,
    /// Runs in a row in which an item failed.
    failed_runs: u32,
    /// Attempts in a row at one page.
    pub stalls: u32,
    pub last_error: Option<TimedError>,
}

named_records!(Progress);

impl Progress {
    pub fn new(work: Work, began: u64) -> Self {
        Self {
            work,
            cursor: None,
            began,
            due: 0,
            done: 0,
            failed: 0,
            failed_before: 0,
            failed_runs: 0,
            stalls: 0,
            last_error: None,
        }
    }

    pub fn cursor(&self) -> Option<&Bytes> {
        self.cursor.as_ref()
    }

    pub fn cursor_as<C: DeserializeOwned>(&self) -> Result<Option<C>> {
        self.cursor.as_ref().map(decode_cursor).transpose()
    }

    pub fn move_to<C: Serialize>(&mut self, cursor: &C) {
        (self.cursor, self.due, self.stalls) = (Some(encode_cursor(cursor)), 0, 0);
    }

    /// Items that have failed and are yet to succeed. A page that fails as a whole counts as one.
    pub fn failing(&self) -> u64 {
        self.failed.max(self.failed_before).max(self.stalls.min(1).into())
    }

    /// `None` once nothing is left to do.
    pub fn after(mut self, step: &Step<Bytes>, now: u64, longest_backoff: Duration) -> Option<Self> {
        if self.cursor.is_none() {
            (self.done, self.failed_before, self.failed) = (0, self.failed, 0);
        }
        (self.done, self.failed) = (self.done + step.done, self.failed + step.failures.len() as u64);
        (self.cursor, self.stalls) = (step.next.clone(), 0);
        step.failures.last().or(step.last_words.as_ref()).inspect(|failure| self.note_error(failure, now));
        if self.cursor.is_some() {
            self.due = if step.rest.is_zero() { 0 } else { now + step.rest.as_millis() as u64 };
        } else if self.failed > 0 {
            (self.failed_before, self.failed_runs) = (0, self.failed_runs.saturating_add(1));
            self.due = now + backoff(self.failed_runs, longest_backoff);
        } else {
            return None;
        }
        Some(self)
    }

    /// The same page is tried again later.
    pub fn stalled(mut self, error: &Error, now: u64, longest_backoff: Duration) -> Self {
        self.stalls = self.stalls.saturating_add(1);
        self.due = now + backoff(self.stalls, longest_backoff);
        self.note_error(&error.message, now);
        self
    }

    fn note_error(&mut self, text: &str, now: u64) {
        self.last_error = Some(TimedError { millis: now, text: text.chars().take(MAX_ERROR_CHARS).collect() });
    }
}

pub fn decode_cursor<C: DeserializeOwned>(cursor: &Bytes) -> Result<C> {
    rmp_serde::from_slice(cursor).map_err(|_| Code::InternalError.because("a job's cursor is damaged"))
}

pub fn encode_cursor<C: Serialize>(cursor: &C) -> Bytes {
    // Writing plain fields to memory cannot fail.
    rmp_serde::to_vec_named(cursor).unwrap_or_default().into()
}

fn backoff(failures: u32, longest: Duration) -> u64 {
    FIRST_BACKOFF.saturating_mul(1 << failures.saturating_sub(1).min(20)).min(longest).as_millis() as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    fn page(more: bool, failures: usize) -> Step<Bytes> {
        Step { done: 10, failures: vec!["stuck".into(); failures], ..Step::new(more.then(Bytes::new)) }
    }

    #[test]
    fn failed_items_stay_counted_until_a_whole_run_has_none() {
        let mut job = Progress::new(Work::RAISE_FORMAT, 0);
        // More pages, failures; then items done, items failing, and when it is due.
        let pages =
            [(true, 2, (10, 2, 0)), (false, 1, (20, 3, 1000)), (true, 0, (10, 3, 0)), (false, 1, (20, 1, 2000))];
        for (more, failures, expected) in pages {
            job = job.after(&page(more, failures), 0, MINUTE).unwrap();
            assert_eq!((job.done, job.failing(), job.due), expected);
        }
        assert_eq!(job.last_error.as_ref().unwrap().text, "stuck");
        assert!(job.after(&page(false, 0), 0, MINUTE).is_none());
    }
}

use std::fmt::Display;
use std::time::Duration;

use bucketbell_store::{Key, KeyRange, Mutation};

use crate::Result;
use crate::storage::{Reader, keys};

/// Few enough for a small disk that is all but full.
const ROWS_PER_DELETE: usize = 64;

/// What came of one page of a job whose cursor is a `C`.
pub struct Step<C> {
    /// `None` after the last page.
    pub next: Option<C>,
    /// Items that were looked at.
    pub done: u64,
    /// Why some of them failed. The job goes on, and starts over later.
    pub failures: Vec<String>,
    /// Why a job that will not start over has failed.
    pub last_words: Option<String>,
    /// These commit with the cursor, or not at all.
    pub writes: Vec<(Key, Mutation)>,
    /// Set if the job can do without its writes: where it goes on if the disk has no room for them.
    pub without_room: Option<C>,
    /// Before the next page.
    pub rest: Duration,
}

impl<C> Step<C> {
    pub fn new(next: Option<C>) -> Self {
        Self {
            next,
            done: 0,
            failures: Vec::new(),
            last_words: None,
            writes: Vec::new(),
            without_room: None,
            rest: Duration::ZERO,
        }
    }

    pub fn to(next: C) -> Self {
        Self::new(Some(next))
    }

    pub fn last() -> Self {
        Self::new(None)
    }

    /// Counts an item, and gives its value unless it failed.
    pub fn count<T>(&mut self, item: impl Display, outcome: Result<T>) -> Option<T> {
        self.done += 1;
        self.unless_failed(item, outcome)
    }

    /// For an item that has been counted.
    pub fn unless_failed<T>(&mut self, item: impl Display, outcome: Result<T>) -> Option<T> {
        outcome.map_err(|error| self.failures.push(format!("{item}: {}", error.message))).ok()
    }

    pub fn delete(&mut self, row: Key) {
        self.writes.push((row, Mutation::Delete));
    }

    /// The same outcome, for a job whose cursor holds this one.
    pub fn map<D>(self, convert: impl Fn(Option<C>) -> Option<D>) -> Step<D> {
        let Self { next, done, failures, last_words, writes, without_room, rest } = self;
        let without_room = without_room.and_then(|cursor| convert(Some(cursor)));
        Step { next: convert(next), done, failures, last_words, writes, without_room, rest }
    }
}

impl Step<Key> {
    /// Deletes the next page of a range.
    pub async fn deleting(reader: &Reader, range: KeyRange, from: Option<Key>) -> Result<Self> {
        let rows = reader.scan_keys(keys::resumed(range, from), ROWS_PER_DELETE).await?;
        let mut step = Self::new(rows.get(ROWS_PER_DELETE - 1).cloned().map(keys::after));
        step.done = rows.len() as u64;
        rows.into_iter().for_each(|row| step.delete(row));
        Ok(step)
    }
}

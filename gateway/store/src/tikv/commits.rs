//! What the adapter and the relay tell each other about commits. The client reports a failure in the same way
//! whether or not it had asked for the commit point, but the relay has seen that.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use parking_lot::Mutex;

/// A request that the client had made before it gave up reaches the relay long before so many more have failed.
const REMEMBERED: usize = 4096;
const SHORTEST_COMMIT: Duration = Duration::from_millis(8);
const LONGEST_COMMIT: Duration = Duration::from_millis(400);
/// A transaction also reads before its commit, and unlocks its other keys after it.
const OVERDUE_AFTER_COMMITS: u32 = 5;
const LEAST_OVERDUE: Duration = Duration::from_millis(100);

/// How a transaction's prewrites are sent.
#[derive(Clone, Copy, Default)]
pub struct Manner {
    pub uses_reserve: bool,
    pub is_hurried: bool,
    /// Others wait for it, so it gives up on a slow region.
    pub is_impatient: bool,
}

struct Underway {
    manner: Manner,
    is_past_return: bool,
}

/// Each transaction goes by the timestamp of its start.
#[derive(Default)]
pub struct Commits(Mutex<Lists>);

#[derive(Default)]
struct Lists {
    underway: HashMap<u64, Underway>,
    abandoned: VecDeque<u64>,
    /// A moving average.
    usual_time: Duration,
}

impl Commits {
    pub fn begin(&self, started: u64, manner: Manner) {
        self.0.lock().underway.insert(started, Underway { manner, is_past_return: false });
    }

    pub fn manner(&self, started: u64) -> Manner {
        self.0.lock().underway.get(&started).map(|commit| commit.manner).unwrap_or_default()
    }

    /// Tells whether a request to commit its keys may go to a store.
    pub fn let_commit(&self, started: u64) -> bool {
        let mut lists = self.0.lock();
        match lists.underway.get_mut(&started) {
            Some(commit) => {
                commit.is_past_return = true;
                true
            }
            None => !lists.abandoned.contains(&started),
        }
    }

    /// Tells whether it may have committed. If not, it never will.
    pub fn end(&self, started: u64) -> bool {
        let mut lists = self.0.lock();
        let is_past_return = lists.underway.remove(&started).is_none_or(|commit| commit.is_past_return);
        if !is_past_return {
            lists.abandoned.truncate(REMEMBERED);
            lists.abandoned.push_front(started);
        }
        is_past_return
    }

    pub fn note_time(&self, taken: Duration) {
        let usual = &mut self.0.lock().usual_time;
        *usual = if usual.is_zero() { taken } else { (*usual * 7 + taken) / 8 }.min(LONGEST_COMMIT);
    }

    pub fn usual_time(&self) -> Duration {
        self.0.lock().usual_time.max(SHORTEST_COMMIT)
    }

    /// The age by which a transaction should have released its locks.
    pub fn overdue_after(&self) -> Duration {
        LEAST_OVERDUE.max(self.usual_time() * OVERDUE_AFTER_COMMITS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_commit_that_was_given_up_in_time_cannot_happen_and_one_that_was_not_can_finish() {
        let commits = Commits::default();
        [1, 2].into_iter().for_each(|started| commits.begin(started, Manner::default()));
        assert!(commits.let_commit(1));
        assert_eq!([1, 2].map(|started| commits.end(started)), [true, false]);
        assert_eq!([1, 2].map(|started| commits.let_commit(started)), [true, false]);
    }
}

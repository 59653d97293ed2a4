//! TiKV keeps the marks of deleted rows for a long time, and a scan steps over each. So the reader of a range whose
//! rows come and go in order of time remembers where the live ones began.

use std::time::Duration;

use bucketbell_store::{Key, KeyRange, Timestamp};

/// A commit that is later than this has been aborted through its fence.
const LONGEST_COMMIT: Duration = Duration::from_secs(60);
/// The whole range is then read again, for whatever has come in below.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Floor {
    key: Key,
    since: Timestamp,
}

impl Floor {
    /// The part of `range` that is worth reading.
    pub fn cut(&mut self, range: KeyRange, now: Timestamp) -> KeyRange {
        if now.since(self.since) >= FORGOTTEN_AFTER {
            *self = Self { key: Key::new(), since: now };
        }
        range.start.max(self.key.clone())..range.end
    }

    /// There was no row before `first` at `now`. `key_at` gives the first key that a row of some time can have.
    pub fn raise(&mut self, first: Key, now: Timestamp, key_at: impl FnOnce(Timestamp) -> Key) {
        self.key = first.min(key_at(now.minus(LONGEST_COMMIT)));
    }
}

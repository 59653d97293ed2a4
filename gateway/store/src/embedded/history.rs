use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

const KEYS_PER_HALF: usize = 50_000;

/// Which generation last wrote each recent key. A transaction too old to judge conflicts, which is always safe.
#[derive(Default)]
pub struct History {
    hasher: RandomState,
    newer: HashMap<u64, u64>,
    older: HashMap<u64, u64>,
    older_ends: u64,
    forgotten_through: u64,
}

impl History {
    pub fn written_since(&self, key: &[u8], generation: u64) -> bool {
        let hash = self.hasher.hash_one(key);
        let written = self.newer.get(&hash).or_else(|| self.older.get(&hash));
        generation < *written.unwrap_or(&self.forgotten_through)
    }

    pub fn record(&mut self, key: &[u8], generation: u64) {
        if self.newer.len() >= KEYS_PER_HALF {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
            self.forgotten_through = std::mem::replace(&mut self.older_ends, generation);
        }
        self.newer.insert(self.hasher.hash_one(key), generation);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_forgotten_write_still_conflicts_with_an_older_transaction() {
        let mut history = History::default();
        history.record(b"early", 5);
        for n in 0..3 * KEYS_PER_HALF as u64 {
            history.record(&n.to_be_bytes(), 6 + n / 1000);
        }
        assert!(history.written_since(b"early", 4));
        assert!(!history.written_since(b"early", 1000));
    }
}

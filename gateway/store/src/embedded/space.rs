//! How much memory and disk a commit takes.

use crate::{DiskSpace, Key, Mutation, Result, StoreError};

/// A commit that adds less than this is bookkeeping, such as a deletion's, and may use the disk's reserve.
const SMALL_COMMIT_BYTES: u64 = 1024;
const OVERLAY_BYTES_PER_KEY: usize = 128;
const PAGE_BYTES: usize = 4096;

#[derive(Clone, Copy, Default)]
pub struct Size {
    keys: usize,
    bytes: usize,
}

impl Size {
    pub fn of(mutations: &[(Key, Mutation)]) -> Self {
        let bytes = mutations.iter().map(|(key, mutation)| key.len() + value_bytes(mutation)).sum();
        Self { keys: mutations.len(), bytes }
    }

    /// Also more than it takes in the log.
    pub fn in_memory(&self) -> usize {
        self.bytes + self.keys * OVERLAY_BYTES_PER_KEY
    }

    /// Roughly the most that the tree grows by: redb rounds a value up to a power of two, and copies a page to change it.
    pub fn on_disk(&self) -> u64 {
        (2 * self.bytes + self.keys * PAGE_BYTES) as u64
    }
}

impl std::ops::AddAssign for Size {
    fn add_assign(&mut self, other: Self) {
        self.keys += other.keys;
        self.bytes += other.bytes;
    }
}

fn value_bytes(mutation: &Mutation) -> usize {
    match mutation {
        Mutation::Put(value) => value.len(),
        Mutation::Delete | Mutation::Lock => 0,
    }
}

/// With less than this free, no commit is admitted.
pub fn lowest_floor(space: &DiskSpace) -> u64 {
    space.reserve / 8
}

pub fn take_space(space: &mut DiskSpace, mutations: &[(Key, Mutation)]) -> Result<()> {
    let values = mutations.iter().map(|(_, mutation)| value_bytes(mutation) as u64);
    let (added, largest) = values.fold((0, 0), |(sum, largest), length| (sum + length, length.max(largest)));
    let deletes = mutations.iter().any(|(_, mutation)| *mutation == Mutation::Delete);
    let bookkeeping = added < SMALL_COMMIT_BYTES || (deletes && largest < SMALL_COMMIT_BYTES);
    let floor = if bookkeeping { lowest_floor(space) } else { space.reserve / 2 };
    space.available = space.available.checked_sub(2 * added).filter(|left| *left >= floor).ok_or(StoreError::Full)?;
    Ok(())
}

//! How far a long piece of work has come, for whoever watches it.

use std::borrow::Cow;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;

#[derive(Default)]
pub struct Meter {
    phase: Mutex<Cow<'static, str>>,
    items: AtomicU64,
    bytes: AtomicU64,
    /// Where the work would go on if it were begun again.
    pub(crate) bookmark: Mutex<Option<Bytes>>,
}

impl Meter {
    pub(crate) fn enter(&self, phase: impl Into<Cow<'static, str>>) {
        *self.phase.lock() = phase.into();
    }

    pub(crate) fn count(&self, items: usize, bytes: usize) {
        self.items.fetch_add(items as u64, Ordering::Relaxed);
        self.bytes.fetch_add(bytes as u64, Ordering::Relaxed);
    }

    /// What it is doing, in words.
    pub fn phase(&self) -> String {
        self.phase.lock().to_string()
    }

    /// Rows, files or versions that it has looked at.
    pub fn items(&self) -> u64 {
        self.items.load(Ordering::Relaxed)
    }

    /// What it has copied or read.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }
}

use std::sync::Arc;
use std::time::Duration;

use bucketbell_core::{Code, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A body up to this size needs no slot.
const SMALL_BODY: u64 = 64 << 10;
/// What a slot covers of a document, whose parsed form is several times larger.
const DOCUMENT_BYTES_PER_SLOT: u64 = 256 << 10;
const WAIT: Duration = Duration::from_secs(5);

/// Bounds the memory of large bodies. Each slot stands for about half a mebibyte of buffers.
pub struct Slots(Arc<Semaphore>);

impl Slots {
    pub fn new(count: u32) -> Self {
        Self(Arc::new(Semaphore::new(count as usize)))
    }

    /// For bytes that stream through. A length of `None` is unknown.
    pub async fn for_stream(&self, length: Option<u64>) -> Result<Option<OwnedSemaphorePermit>> {
        self.for_document(length, 1 << 17).await
    }

    /// For a body of at most `limit` that is held whole.
    pub async fn for_document(&self, length: Option<u64>, limit: usize) -> Result<Option<OwnedSemaphorePermit>> {
        let size = length.unwrap_or(u64::MAX).min(limit as u64);
        if size <= SMALL_BODY {
            return Ok(None);
        }
        let slots = self.0.clone().acquire_many_owned(size.div_ceil(DOCUMENT_BYTES_PER_SLOT) as u32);
        let busy = || Code::SlowDown.because("the gateway has as many large transfers as --max-transfers allows");
        tokio::time::timeout(WAIT, slots).await.ok().and_then(|permit| permit.ok()).map(Some).ok_or_else(busy)
    }
}

use std::time::Duration;

const LOGICAL_BITS: u32 = 18;

/// The store's clock, which all gateways share: Unix milliseconds above an 18-bit counter, as in TiKV.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub u64);

impl Timestamp {
    pub fn from_millis(millis: u64) -> Self {
        Self(millis << LOGICAL_BITS)
    }

    pub fn millis(self) -> u64 {
        self.0 >> LOGICAL_BITS
    }

    pub fn minus(self, span: Duration) -> Self {
        Self::from_millis(self.millis().saturating_sub(span.as_millis() as u64))
    }

    /// Zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.millis().saturating_sub(earlier.millis()))
    }
}

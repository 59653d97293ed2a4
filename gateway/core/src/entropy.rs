use std::time::Duration;

use parking_lot::Mutex;
use rand::distr::{Alphanumeric, SampleString};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// The services' only source of randomness: cryptographic, and repeatable when seeded.
pub struct Entropy(Mutex<StdRng>);

impl Entropy {
    pub fn new(seed: Option<u64>) -> Self {
        Self(Mutex::new(seed.map_or_else(|| StdRng::from_rng(&mut rand::rng()), StdRng::seed_from_u64)))
    }

    pub fn id(&self) -> u64 {
        self.0.lock().random()
    }

    pub fn long_id(&self) -> [u8; 16] {
        self.0.lock().random()
    }

    pub fn access_key(&self) -> String {
        Alphanumeric.sample_string(&mut *self.0.lock(), 20).to_ascii_uppercase()
    }

    pub fn secret_key(&self) -> String {
        Alphanumeric.sample_string(&mut *self.0.lock(), 40)
    }

    /// `first` doubled for each earlier attempt up to `most`, less up to half.
    pub fn backoff(&self, attempt: u32, first: Duration, most: Duration) -> Duration {
        let full = first.saturating_mul(1 << attempt.saturating_sub(1).min(20)).min(most);
        full.mul_f64(self.0.lock().random_range(0.5..=1.0))
    }
}

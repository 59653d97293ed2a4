//! What a job is: its kinds, its row, and the outcome of one page. The services describe their background work in these
//! terms, and `jobs` runs it.

mod kinds;
mod meter;
mod order;
mod pace;
mod progress;
mod status;
mod step;

pub use kinds::{CheckOptions, KINDS, Routine, TaskKind, Work};
pub use meter::Meter;
pub use order::Order;
pub use pace::Pace;
pub use progress::{Progress, decode_cursor, encode_cursor};
pub use status::{JobState, JobStatus};
pub use step::Step;

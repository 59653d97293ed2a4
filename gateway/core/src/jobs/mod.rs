//! Background work. A job goes through its rows a page at a time, each page in a fresh snapshot, and keeps its cursor
//! in the store. Every page is safe to do twice, so gateways need to agree only roughly on who runs which job.

mod agenda;
mod checks;
mod listing;
mod pages;
mod runner;
mod runs;
mod task_calls;
mod tasks;
mod turn;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

pub(crate) use pages::Pages;
use parking_lot::Mutex;
pub(crate) use runner::run;
pub(crate) use tasks::Tasks;
use tokio::sync::Notify;
pub(crate) use turn::TurnEnd;

use crate::Config;
use crate::metrics::Metrics;
use crate::storage::Database;
use crate::work::Pace;
pub use crate::work::{JobState, JobStatus, KINDS};

pub(crate) struct Jobs {
    config: Arc<Config>,
    database: Arc<Database>,
    metrics: Metrics,
    pace: Arc<Pace>,
    pages: Pages,
    /// This gateway has just made a job.
    called: Notify,
    /// The gateways that run jobs, as of the last look.
    workers: Mutex<Vec<u64>>,
    /// How many loops of [`run`] there are.
    loops: AtomicUsize,
}

impl Jobs {
    pub fn new(metrics: Metrics, pace: Arc<Pace>, pages: Pages) -> Self {
        Self {
            config: pages.config.clone(),
            database: pages.database.clone(),
            metrics,
            pace,
            pages,
            called: Notify::new(),
            workers: Mutex::default(),
            loops: AtomicUsize::new(0),
        }
    }
}

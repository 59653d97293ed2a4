//! What this gateway has sent and copied, and what its jobs have done.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus_client::encoding::EncodeLabelSet;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

use crate::Result;
use crate::journal::Journal;
use crate::model::Name;
use crate::storage::{Database, keys};

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
pub struct TopicLabels {
    tenant: String,
    topic: String,
}

impl From<&Name> for TopicLabels {
    fn from(name: &Name) -> Self {
        Self { tenant: name.tenant.clone(), topic: name.name.clone() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
pub struct JobLabels {
    pub kind: &'static str,
}

/// A clone counts into the same series.
#[derive(Clone)]
pub struct Metrics {
    /// Changes that matched at least one rule.
    pub triggered: Counter,
    /// Records that will never arrive: a failed synchronous send, a deleted topic's queue, purged dead letters.
    pub lost: Counter,
    pub push_ok: Counter,
    pub push_failed: Counter,
    pub push_pending: Gauge,
    /// From the commit to the endpoint's acknowledgement.
    pub delivery_seconds: Family<TopicLabels, Histogram, fn() -> Histogram>,
    /// Snapshots in which delivery has looked for work, and the shards or parts of them that it holds.
    pub delivery_rounds: Counter,
    pub delivery_shards: Gauge,
    pub job_items: Family<JobLabels, Counter>,
    /// Items, and whole pages.
    pub job_failures: Family<JobLabels, Counter>,
    /// Of copies that share their source's bytes, and of those that write them anew.
    pub copied_bytes_shared: Counter,
    pub copied_bytes_written: Counter,
    pub(crate) journal: Arc<Journal>,
    /// The topics that have a series in `delivery_seconds`.
    timed: Arc<Mutex<BTreeSet<Name>>>,
}

impl Default for Metrics {
    fn default() -> Self {
        let histogram: fn() -> Histogram = || Histogram::new(exponential_buckets(0.0025, 4.0, 10));
        Self {
            triggered: Counter::default(),
            lost: Counter::default(),
            push_ok: Counter::default(),
            push_failed: Counter::default(),
            push_pending: Gauge::default(),
            delivery_rounds: Counter::default(),
            delivery_shards: Gauge::default(),
            job_items: Family::default(),
            job_failures: Family::default(),
            copied_bytes_shared: Counter::default(),
            copied_bytes_written: Counter::default(),
            journal: Arc::default(),
            timed: Arc::default(),
            delivery_seconds: Family::new_with_constructor(histogram),
        }
    }
}

impl Metrics {
    pub(crate) fn count_job(&self, kind: &'static str, items: u64, failures: u64) {
        self.job_items.get_or_create(&JobLabels { kind }).inc_by(items);
        self.job_failures.get_or_create(&JobLabels { kind }).inc_by(failures);
    }

    pub(crate) fn time_delivery(&self, topic: &Name, seconds: f64) {
        let mut timed = self.timed.lock();
        if !timed.contains(topic) {
            timed.insert(topic.clone());
        }
        self.delivery_seconds.get_or_create(&topic.into()).observe(seconds);
    }

    /// Any gateway may have deleted a topic, so each asks the store.
    pub(crate) async fn forget_deleted_topics(&self, database: &Database) -> Result<()> {
        let reader = database.read().await?;
        let timed = Vec::from_iter(self.timed.lock().clone());
        let deleted = reader.missing(&timed, keys::topic).await?;
        let mut timed = self.timed.lock();
        for name in &deleted {
            timed.remove(name);
            self.delivery_seconds.remove(&name.into());
        }
        Ok(())
    }
}

//! What this gateway has sent.

use prometheus_client::encoding::EncodeLabelSet;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

use crate::model::Name;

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
}

impl Default for Metrics {
    fn default() -> Self {
        let (triggered, lost, push_ok, push_failed, push_pending) = Default::default();
        let histogram: fn() -> Histogram = || Histogram::new(exponential_buckets(0.0025, 4.0, 10));
        Self {
            triggered,
            lost,
            push_ok,
            push_failed,
            push_pending,
            delivery_seconds: Family::new_with_constructor(histogram),
        }
    }
}

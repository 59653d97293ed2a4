//! What [`crate::topics`] and [`crate::backfill`] do, and the backlogs of [`crate::delivery`].

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bucketbell_settings::Adoption;

use super::Node;
use crate::access::Context;
use crate::backfill::BackfillStatus;
use crate::claims::Applied;
use crate::delivery::{DeadLettersTaken, QueueStats, Queued};
use crate::model::{Attributes, Name, Topic};
use crate::topics::{DeclaredTopic, Kind};
use crate::{Page, Result};

impl Node {
    pub async fn create_topic(&self, context: &Context, name: &str, attributes: Attributes) -> Result<Name> {
        self.topics.create_topic(context, name, attributes).await
    }

    pub async fn topic(&self, context: &Context, name: &Name) -> Result<Arc<Topic>> {
        self.topics.topic(context, name).await
    }

    pub async fn list_topics(&self, context: &Context, after: &str) -> Result<Page<Topic>> {
        self.topics.list_topics(context, after).await
    }

    pub async fn set_topic_attribute(
        &self,
        context: &Context,
        name: &Name,
        attribute: &str,
        value: &str,
    ) -> Result<()> {
        self.topics.set_topic_attribute(context, name, attribute, value).await
    }

    pub async fn delete_topic(&self, context: &Context, name: &Name) -> Result<()> {
        self.topics.delete_topic(context, name).await
    }

    pub async fn topic_by_name(&self, name: &Name) -> Result<Arc<Topic>> {
        self.topics.topic_by_name(name).await
    }

    /// Those of `names` that are neither a topic nor a queue.
    pub async fn missing_topics(&self, names: BTreeSet<Name>) -> Result<BTreeSet<Name>> {
        self.topics.missing_topics(names).await
    }

    pub async fn all_topics(&self, tenant: Option<&str>, after: Option<&Name>) -> Result<Page<Topic>> {
        self.topics.all_topics(tenant, after).await
    }

    pub async fn apply_topic(&self, name: &Name, declared: &DeclaredTopic) -> Result<Applied<Topic>> {
        self.topics.apply_topic(name, declared).await
    }

    pub async fn declare_topic(
        &self,
        name: &Name,
        declared: &DeclaredTopic,
        adoption: Adoption,
    ) -> Result<Applied<Topic>> {
        self.topics.declare(Kind::Topic, name, declared, adoption).await
    }

    pub async fn release_topic(&self, name: &Name, claimant: &str) -> Result<()> {
        self.topics.release_topic(name, claimant).await
    }

    pub async fn remove_topic(&self, name: &Name, claimant: Option<&str>) -> Result<()> {
        self.topics.remove_topic(name, claimant).await
    }

    pub async fn queue_stats(&self, name: &Name) -> Result<QueueStats> {
        self.queues.queue_stats(name).await
    }

    pub async fn all_queue_stats(&self) -> Result<BTreeMap<Name, QueueStats>> {
        self.queues.all_queue_stats().await
    }

    pub async fn dump_queue(&self, name: &Name, dead: bool, marker: Option<&str>, limit: usize) -> Result<Vec<Queued>> {
        self.queues.dump_queue(name, dead, marker, limit).await
    }

    pub async fn replay_dead_letters(&self, name: &Name) -> Result<u64> {
        self.queues.replay_dead_letters(name).await
    }

    pub async fn purge_dead_letters(&self, name: &Name) -> Result<u64> {
        self.queues.purge_dead_letters(name).await
    }

    pub async fn replay_dead_letters_by_id(&self, name: &Name, ids: &[String]) -> Result<DeadLettersTaken> {
        self.queues.replay_dead_letters_by_id(name, ids).await
    }

    pub async fn purge_dead_letters_by_id(&self, name: &Name, ids: &[String]) -> Result<DeadLettersTaken> {
        self.queues.purge_dead_letters_by_id(name, ids).await
    }

    pub async fn start_backfill(&self, bucket: &Name, rule: &str, again: bool) -> Result<()> {
        self.backfiller.start_backfill(bucket, rule, again).await
    }

    pub async fn forget_backfill(&self, bucket: &Name, rule: &str) -> Result<()> {
        self.backfiller.forget_backfill(bucket, rule).await
    }

    pub async fn backfill_status(&self, bucket: &Name, rule: &str) -> Result<Option<BackfillStatus>> {
        self.backfiller.backfill_status(bucket, rule).await
    }
}

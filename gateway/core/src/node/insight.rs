//! What the console and `notification trace` ask.

use std::sync::Arc;

use bucketbell_settings::KeyTrace;

use super::Node;
use crate::access::{Action, Context, Target, authorize};
use crate::journal::Activity;
use crate::model::{Bucket, Name, Topic};
use crate::topics::TopicRight;
use crate::{LiveGateway, Page, Result, delivery, roster, trace};

impl Node {
    /// Has this gateway remember what it sends, until the future is dropped.
    pub fn keep_journal(&self) -> impl Future<Output = ()> + use<> {
        delivery::keep_journal(self.queues.clone())
    }

    /// As the gateways that keep a journal remember it. The others' parts follow within two seconds of the first call.
    pub async fn topic_activity(&self, topic: &Topic) -> Result<Activity> {
        self.queues.watch(&[topic.id]).await;
        self.queues.activity(&self.database.read().await?, topic.id).await
    }

    /// By this gateway's journal alone, so that a list of topics costs no read of the store.
    pub fn has_last_send_failed(&self, topic: &Topic) -> bool {
        self.queues.metrics.journal.has_last_send_failed(topic.id)
    }

    /// Without a `caller`, as an administrator.
    pub async fn trace_key(
        &self,
        caller: Option<&Context>,
        bucket: &Name,
        key: &str,
        event: Option<&str>,
    ) -> Result<KeyTrace> {
        trace::trace_key(&self.queues, caller, bucket, key, event).await
    }

    pub async fn topic_for(&self, context: &Context, name: &Name, right: TopicRight) -> Result<Arc<Topic>> {
        self.topics.topic_for(context, name, right).await
    }

    pub async fn inspectable_topics(&self, context: &Context, after: Option<&Name>) -> Result<Page<Topic>> {
        self.topics.inspectable_topics(context, after).await
    }

    /// For deciding what to offer. An action on an object that exists is judged by [`Self::may`].
    pub fn permits(&self, context: &Context, bucket: &Bucket, action: Action, key: Option<&str>) -> bool {
        authorize(context, bucket, action, Target { key, ..Target::default() }).is_ok()
    }

    pub async fn live_gateways(&self) -> Result<Vec<LiveGateway>> {
        roster::live_gateways(&self.database.read().await?, &self.config).await
    }
}

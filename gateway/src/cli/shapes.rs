//! Output in the shapes that radosgw-admin prints, so that scripts written for it keep working.

use bucketbell_admin::{BucketInfo, RuleInfo, TopicInfo, TopicStats};
use bucketbell_core::model::Name;
use serde_json::{Map, Value, json};

use crate::sns::TopicEndpoint;

pub fn topic(topic: &TopicInfo, buckets: &[BucketInfo]) -> Value {
    let endpoint = TopicEndpoint::new(&topic.name, &topic.attributes, topic.has_secret);
    let attribute = |name: &str| topic.attributes.get(name).cloned().unwrap_or_default();
    let subscribed = buckets.iter().filter(|bucket| bucket.rules.iter().any(|info| info.rule.topic == topic.arn));
    let subscribed: Vec<_> =
        subscribed.map(|bucket| Name::new(&bucket.tenant, &bucket.name).to_string().replace(':', "/")).collect();
    json!({
        "owner": topic.owner,
        "name": topic.name,
        "dest": {
            "push_endpoint": endpoint.endpoint_address,
            "push_endpoint_args": endpoint.endpoint_args,
            "push_endpoint_topic": endpoint.endpoint_topic,
            "stored_secret": endpoint.has_stored_secret,
            "persistent": endpoint.persistent,
            "persistent_queue": if endpoint.persistent { format!("{}:{}", topic.tenant, topic.name) } else { String::new() },
            "time_to_live": endpoint.time_to_live,
            "max_retries": endpoint.max_retries,
            "retry_sleep_duration": endpoint.retry_sleep_duration,
        },
        "arn": topic.arn,
        "opaqueData": attribute("OpaqueData"),
        "policy": attribute("Policy"),
        "subscribed_buckets": subscribed,
    })
}

pub fn stats(stats: &TopicStats) -> Value {
    json!({"Topic Stats": {
        // Ceph reserves room before a write; here the event commits with it, so nothing is ever reserved.
        "Reservations": 0,
        "Size": stats.backlog_bytes,
        "Entries": stats.backlog,
        "DeadLetters": stats.dead_letters,
        "OldestAgeSeconds": stats.oldest_age_seconds,
        "Full": stats.full,
        "LastError": stats.last_error,
        "LastErrorTime": stats.last_error_time,
    }})
}

pub fn rule(RuleInfo { rule, .. }: &RuleInfo) -> Value {
    let section = |(kind, pairs): (&str, Vec<(&str, &str)>)| {
        let rules: Vec<_> = pairs.iter().map(|(name, value)| json!({"Name": name, "Value": value})).collect();
        (kind.to_owned(), if rules.is_empty() { json!({}) } else { json!({"FilterRules": rules}) })
    };
    let filter: Map<_, _> = rule.filter.sections().into_iter().map(section).collect();
    json!({"TopicArn": rule.topic, "Id": rule.id, "Events": rule.events, "Filter": filter})
}

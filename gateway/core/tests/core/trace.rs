//! Tracing a key, and the journals of recent sends. Time is simulated.

use std::collections::BTreeSet;
use std::time::Duration;

use bucketbell_core::buckets::{BucketChange, RuleRequest, RulesRequest};
use bucketbell_core::delivery::SendError;
use bucketbell_core::model::VersionId;
use bucketbell_core::objects::{NewObject, Payload};
use bucketbell_core::{Code, Config};
use bucketbell_settings::{EventState, KeyFilter, KeyTrace, RuleFilter, Verdict, Versioning};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use tokio::time::sleep;

use crate::memory_store::Connection;
use crate::support::{Client, SECOND, another_gateway, name};

const WEBHOOK: [(&str, &str); 2] = [("push-endpoint", "http://endpoint"), ("persistent", "true")];

async fn trace(client: &Client, key: &str) -> KeyTrace {
    client.node.trace_key(Some(&client.context().await.unwrap()), &name("bucket"), key, None).await.unwrap()
}

async fn states(client: &Client, key: &str) -> Vec<EventState> {
    trace(client, key).await.events.iter().map(|event| event.state).collect()
}

async fn put_tagged_red(client: &Client, key: &str) {
    let new = NewObject { tags: vec![("colour".into(), "red".into())], ..NewObject::default() };
    let (context, payload) = (client.context().await.unwrap(), Payload::of(Vec::new().into()));
    client.node.put_object(&context, &name("bucket"), key, &new, &Default::default(), payload).await.unwrap();
}

fn random_rule(number: usize, tenant: &str, random: &mut StdRng) -> RuleRequest {
    let mut one_of = |choices: &[&str]| choices.choose(random).unwrap().to_string();
    let (prefix, suffix) = (one_of(&["", "", "a", "a+b", "a%20"]), one_of(&["", "", ".jpg"]));
    let key = KeyFilter { prefix, suffix, regex: one_of(&["", "", "a.*", "b"]) };
    let tags = Some(one_of(&["", "", "red", "blue"])).filter(|it| !it.is_empty()).map(|it| ("colour".into(), it));
    RuleRequest {
        id: Some(format!("rule-{number}")),
        topic: format!("arn:aws:sns:default:{tenant}:{}", one_of(&["ceph", "aws", "gone"])),
        events: vec![one_of(&[
            "s3:ObjectCreated:*",
            "s3:ObjectCreated:Put",
            "s3:ObjectCreated:Copy",
            "s3:ObjectRemoved:*",
        ])],
        filter: RuleFilter { key, tags: tags.into_iter().collect(), ..RuleFilter::default() },
    }
}

#[tokio::test(start_paused = true)]
async fn exactly_the_rules_that_are_said_to_match_emit_and_each_other_has_a_reason() {
    let ((client, ..), mut random) = (Client::in_memory(Config::default()).await, StdRng::seed_from_u64(1));
    client.create_bucket("bucket").await.unwrap();
    for (topic, format) in [("ceph", "ceph"), ("aws", "aws"), ("gone", "ceph")] {
        client.create_topic(topic, &[WEBHOOK[0], WEBHOOK[1], ("format", format)]).await.unwrap();
    }
    let rules = (0..150).map(|number| random_rule(number, client.tenant, &mut random)).collect();
    let (node, context) = (&client.node, client.context().await.unwrap());
    node.put_rules(&context, &name("bucket"), RulesRequest { rules, skip_test_event: true }).await.unwrap();
    node.delete_topic(&context, &name("gone")).await.unwrap();
    for key in ["a b.jpg", "a+b", "a%20.jpg", "b", "c.jpg"] {
        assert!(trace(&client, key).await.rules.iter().any(|rule| rule.verdict == Verdict::Depends));
        put_tagged_red(&client, key).await;

        let KeyTrace { rules, events, .. } = trace(&client, key).await;
        let matching = BTreeSet::from_iter(rules.iter().filter(|it| it.verdict == Verdict::Matches).map(|it| &it.id));
        assert!(!matching.is_empty());
        assert_eq!(matching, events.iter().map(|event| &event.rule).collect(), "{key}");
        assert!(rules.iter().all(|rule| rule.reasons.is_empty() == matching.contains(&rule.id)));
    }
    let unknown = node.trace_key(None, &name("bucket"), "b", Some("ObjectCreated:*")).await;
    assert_eq!(unknown.unwrap_err().code, Code::InvalidArgument);
}

#[tokio::test(start_paused = true)]
async fn an_event_is_followed_from_the_outbox_to_its_death_and_on_to_its_delivery() {
    use EventState::*;
    let (client, receiver, _) = Client::in_memory(Config::default()).await;
    let _journal = tokio::spawn(client.node.keep_journal());
    client.create_bucket("bucket").await.unwrap();
    let retries = [("max_retries", "1"), ("retry_sleep_duration", "100")];
    client.create_topic("topic", &[WEBHOOK, retries].concat()).await.unwrap();
    client.subscribe("bucket", "topic").await.unwrap();
    let refuse = |_: &_| (Duration::ZERO, Err(SendError::Rejected("not today".into())));
    *receiver.behaviour.lock() = Some(Box::new(refuse));
    client.put("bucket", "key", b"1").await.unwrap();
    client.put("bucket", "key", b"2").await.unwrap();
    assert_eq!((states(&client, "key").await, states(&client, "other").await), (vec![Waiting, Waiting], vec![]));

    let _background = client.node.start();
    sleep(20 * SECOND).await;
    let KeyTrace { rules, events, .. } = trace(&client, "key").await;
    assert_eq!(states(&client, "key").await, [Retrying, Waiting]);
    assert_eq!((events[0].attempts, events[0].answer.as_deref()), (1, Some("not today")));
    assert!((60..=100).contains(&events[0].due_in_seconds.unwrap()));
    assert_eq!(rules[0].warnings, ["the topic is failing: not today"]);
    sleep(600 * SECOND).await;
    assert_eq!(states(&client, "key").await, [Dead, Dead]);

    client.node.remove_rules(&name("bucket"), None, None).await.unwrap();
    assert_eq!(states(&client, "key").await, [Dead, Dead]);

    *receiver.behaviour.lock() = None;
    let second = trace(&client, "key").await.events.remove(1).id;
    client.node.replay_dead_letters_by_id(&name("topic"), &[second]).await.unwrap();
    sleep(200 * SECOND).await;
    assert_eq!(states(&client, "key").await, [Dead, Delivered]);
}

#[tokio::test(start_paused = true)]
async fn a_trace_that_leaves_events_out_says_so() {
    async fn after_puts(client: &Client, count: usize) -> (usize, bool) {
        for _ in 0..count {
            client.put("bucket", "key", b"x").await.unwrap();
        }
        sleep(20 * SECOND).await;
        let KeyTrace { events, complete, .. } = trace(client, "key").await;
        (events.len(), complete)
    }

    for (place, limit) in [("outbox", 200), ("backlog", 20), ("queue", 20)] {
        let (client, receiver, _) = Client::in_memory(Config::default()).await;
        let refuse = |_: &_| (Duration::ZERO, Err(SendError::Rejected("not today".into())));
        *receiver.behaviour.lock() = Some(Box::new(refuse));
        client.create_bucket("bucket").await.unwrap();
        if place == "queue" {
            client.create_queue("queue", &[]).await.unwrap();
            client.feed_queue("bucket", "queue").await.unwrap();
        } else {
            client.create_topic("topic", &WEBHOOK).await.unwrap();
            client.subscribe("bucket", "topic").await.unwrap();
        }
        let _background = (place != "outbox").then(|| client.node.start());
        assert_eq!(after_puts(&client, limit).await, (limit, true), "{place}");
        assert_eq!(after_puts(&client, 1).await, (limit, false), "{place}");
        assert!(trace(&client, "other").await.complete, "{place}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_rules_are_tried_on_the_change_that_the_latest_event_tells_of() {
    let (client, ..) = Client::in_memory(Config::default()).await;
    client.create_bucket("bucket").await.unwrap();
    client.create_topic("topic", &WEBHOOK).await.unwrap();
    client.subscribe("bucket", "topic").await.unwrap();
    client.put("bucket", "key", b"x").await.unwrap();
    client.copy("bucket", "key", "copy").await.unwrap();
    client.delete("bucket", "key", None).await.unwrap();
    for (key, event) in [("copy", "ObjectCreated:Copy"), ("key", "ObjectRemoved:Delete"), ("new", "ObjectCreated:Put")]
    {
        assert_eq!(trace(&client, key).await.event, event);
    }

    let expiry = Some("s3:ObjectLifecycle:Expiration:Current");
    let asked_for = [
        ("s3:ObjectLifecycle:Expiration:*", Verdict::Matches),
        ("s3:LifecycleExpiration:Delete", Verdict::Matches),
        ("s3:ObjectRemoved:*", Verdict::DoesNotMatch),
    ];
    for (event, verdict) in asked_for {
        client.subscribe_to("bucket", "topic", &[event]).await.unwrap();
        let rules = client.node.trace_key(None, &name("bucket"), "copy", expiry).await.unwrap().rules;
        assert_eq!(Vec::from_iter(rules.iter().map(|rule| rule.verdict)), [verdict], "{event}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_change_that_has_left_no_event_is_not_taken_for_known() {
    let (client, ..) = Client::in_memory(Config::default()).await;
    client.create_bucket("bucket").await.unwrap();
    client.create_topic("topic", &WEBHOOK).await.unwrap();
    client.subscribe_to("bucket", "topic", &["s3:ObjectCreated:Put"]).await.unwrap();
    client.put("bucket", "key", b"x").await.unwrap();
    client.copy("bucket", "key", "copy").await.unwrap();
    assert_eq!(trace(&client, "key").await.rules[0].verdict, Verdict::Matches);
    let rule = trace(&client, "copy").await.rules.remove(0);
    let doubt = "it takes s3:ObjectCreated:Put but not s3:ObjectCreated:Post or s3:ObjectCreated:Copy, \
                 and no event tells which the change was";
    assert_eq!((rule.verdict, rule.reasons), (Verdict::Depends, vec![doubt.to_owned()]));

    client.delete("bucket", "key", None).await.unwrap();
    let KeyTrace { event, rules, .. } = trace(&client, "key").await;
    assert_eq!((event.as_str(), rules[0].verdict), ("ObjectRemoved:Delete", Verdict::DoesNotMatch));

    client.subscribe_to("bucket", "topic", &["s3:ObjectCreated:*"]).await.unwrap();
    assert_eq!(trace(&client, "copy").await.rules[0].verdict, Verdict::Matches);
}

#[tokio::test(start_paused = true)]
async fn the_event_of_a_deleted_version_is_not_judged_by_the_tags_of_an_older_one() {
    let (client, ..) = Client::in_memory(Config::default()).await;
    client.create_bucket("bucket").await.unwrap();
    client.change("bucket", BucketChange::Versioning(Versioning::Enabled)).await.unwrap();
    client.create_topic("topic", &WEBHOOK).await.unwrap();
    let rules = vec![RuleRequest {
        id: None,
        topic: format!("arn:aws:sns:default:{}:topic", client.tenant),
        events: vec!["s3:ObjectCreated:*".into()],
        filter: RuleFilter { tags: [("colour".into(), "red".into())].into(), ..RuleFilter::default() },
    }];
    let (node, bucket, context) = (&client.node, name("bucket"), client.context().await.unwrap());
    node.put_rules(&context, &bucket, RulesRequest { rules, skip_test_event: true }).await.unwrap();
    client.put("bucket", "key", b"x").await.unwrap();
    assert_eq!(trace(&client, "key").await.rules[0].verdict, Verdict::DoesNotMatch);

    put_tagged_red(&client, "key").await;
    assert_eq!(trace(&client, "key").await.rules[0].verdict, Verdict::Matches);

    let (tagged, _) = client.get("bucket", "key", None).await.unwrap();
    client.delete("bucket", "key", Some(VersionId::At(tagged.sequence))).await.unwrap();
    let KeyTrace { rules, events, .. } = trace(&client, "key").await;
    assert_eq!((rules[0].verdict, events.len()), (Verdict::Depends, 1));
}

#[tokio::test(start_paused = true)]
async fn each_gateway_shows_what_all_have_sent_and_the_reports_go_when_nobody_looks() {
    let (first, receiver, cluster) = Client::in_memory(Config::default()).await;
    let node = another_gateway(&Connection::new(&cluster), &receiver, Config::default()).await;
    let second = Client { node, ..first.clone() };
    let _running = [&first, &second].map(|client| (client.node.start(), tokio::spawn(client.node.keep_journal())));
    first.create_bucket("bucket").await.unwrap();
    first.create_topic("topic", &WEBHOOK).await.unwrap();
    first.subscribe("bucket", "topic").await.unwrap();
    sleep(30 * SECOND).await;
    for number in 0..100 {
        first.put("bucket", &number.to_string(), b"x").await.unwrap();
    }
    sleep(5 * SECOND).await;
    let topic = first.node.topic_by_name(&name("topic")).await.unwrap();
    let delivered = async |client: &Client| {
        client.node.topic_activity(&topic).await.unwrap().slots.values().map(|slot| slot.delivered).sum::<u64>()
    };
    let own = delivered(&first).await;
    assert!((1..100).contains(&own), "{own}");
    sleep(2 * SECOND).await;
    assert_eq!((delivered(&first).await, delivered(&second).await), (100, 100));
    sleep(130 * SECOND).await;
    assert_eq!(delivered(&first).await, own);
    sleep(130 * SECOND).await;
    for client in [&first, &second] {
        assert_eq!(states(client, "99").await, [EventState::Delivered]);
    }
}

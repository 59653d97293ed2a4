//! Answers "where is my event?" for one key.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bucketbell_settings::{EventState, KeyTrace, RuleTrace, TRACED_EVENTS, TracedEvent, Verdict};

use crate::access::{Action, Context, Target, authorize};
use crate::buckets::{authorized_bucket, load_bucket};
use crate::delivery::{Queues, Sighting};
use crate::events::{DELETE, MARKER, Trial};
use crate::journal::Send;
use crate::model::{Bucket, EventId, Name, Properties, Topic, Version};
use crate::objects::{Versions, check_key};
use crate::storage::{Reader, keys};
use crate::topics::TopicRight;
use crate::{Code, Result, time};

/// Those whose recent sends are asked for, since every gateway then reports on them.
const MAX_WATCHED: usize = 16;

/// `None` is an administrator, who may see everything.
#[derive(Clone, Copy)]
struct Asker<'a>(Option<&'a Context>);

impl Asker<'_> {
    fn may_inspect(self, topic: &Topic) -> bool {
        self.0.is_none_or(|context| TopicRight::Inspect.check(context, topic).is_ok())
    }

    fn may_read(self, bucket: &Bucket, key: &str, version: &Version, is_archived: bool) -> bool {
        let target = Target::object(key, &version.summary.owner, &version.properties);
        let may = |context, action: Action| authorize(context, bucket, action.for_version(is_archived), target).is_ok();
        self.0.is_none_or(|context| may(context, Action::GetObject) && may(context, Action::GetObjectTagging))
    }

    /// Events tell that a key exists, as a listing does.
    async fn bucket(self, reader: &Reader, name: &Name, key: &str) -> Result<Arc<Bucket>> {
        let Some(context) = self.0 else { return load_bucket(reader, name).await };
        let bucket = authorized_bucket(context, name, Action::GetBucketNotification).await?;
        let listing = Target { prefix: Some(key), listed: Some(key), ..Target::default() };
        authorize(context, &bucket, Action::ListBucket, listing).map(|()| bucket)
    }
}

pub fn traced_event(name: &str) -> Result<&'static str> {
    let known = TRACED_EVENTS.into_iter().find(|known| *known == name.strip_prefix("s3:").unwrap_or(name));
    known.ok_or_else(|| Code::InvalidArgument.because(format!("the event must be one of {}", TRACED_EVENTS.join(", "))))
}

/// The change that the rules are tried on.
struct Change<'a> {
    event: &'static str,
    /// What else it may have been. Only an event tells a PUT from a form or a copy, and an expiry from a deletion.
    or_else: &'static [&'static str],
    properties: Option<&'a Properties>,
}

const EXPIRY: &str = "ObjectLifecycle:Expiration:Current";

fn is_removal(event: &str) -> bool {
    event.starts_with("ObjectRemoved:") || event.starts_with("ObjectLifecycle:")
}

/// The newest event that is no older than the latest version, and whether it is of the write of that version.
fn last_told(latest: Option<&Version>, events: &Events) -> Option<(&'static str, bool)> {
    let written = latest.map(|version| version.summary.sequence);
    events.iter().rev().take_while(|(id, _)| Some(id.operation.time) >= written).find_map(|(id, traced)| {
        let is_of_write = written == Some(id.operation.time);
        let event = match traced.event.starts_with("LifecycleExpiration:") {
            true if is_of_write || latest.is_none() => EXPIRY,
            true => "ObjectLifecycle:Expiration:NonCurrent",
            false => traced_event(&traced.event).ok()?,
        };
        Some((event, is_of_write))
    })
}

/// `versions` is `None` if the caller may not read them.
fn latest_change<'a>(bucket: &Bucket, versions: Option<&'a [Version]>, events: &Events) -> Change<'a> {
    let (latest, properties) = (versions.and_then(<[_]>::first), properties_of(versions));
    let or_expiry: &[&str] = if bucket.lifecycle.is_empty() { &[] } else { &[EXPIRY] };
    let known = |event| Change { event, or_else: &[], properties };
    match (last_told(latest, events), latest) {
        // The version that went is not the one that is left.
        (Some((event, false)), _) if is_removal(event) => Change { properties: None, ..known(event) },
        (Some(_), None) if versions.is_some() => Change { or_else: or_expiry, ..known(DELETE) },
        // Either a backfill's event, or that of a newer version which has been deleted since.
        (Some((event, false)), _) if event.starts_with("ObjectCreated:") && bucket.versioning.is_some() => {
            Change { properties: None, ..known(event) }
        }
        (Some((event, _)), _) => known(event),
        (None, Some(version)) if version.summary.is_marker() => Change { or_else: or_expiry, ..known(MARKER) },
        (None, Some(Version { upload: Some(_), .. })) => known("ObjectCreated:CompleteMultipartUpload"),
        (None, Some(_)) => {
            Change { or_else: &["ObjectCreated:Post", "ObjectCreated:Copy"], ..known("ObjectCreated:Put") }
        }
        (None, None) => known("ObjectCreated:Put"),
    }
}

fn properties_of(versions: Option<&[Version]>) -> Option<&Properties> {
    versions?.last().map(|version| &version.properties)
}

async fn warnings(reader: &Reader, topic: &Topic, asker: Asker<'_>) -> Result<Vec<String>> {
    let (settings, mut warnings) = (topic.settings()?, Vec::new());
    if reader.get(&keys::queue_full(&topic.name)).await? == Some(topic.id.0) {
        warnings.push("the topic's queue is full, so the change is refused".to_owned());
    }
    if !asker.may_inspect(topic) {
        return Ok(warnings);
    }
    if !settings.persistent {
        warnings.push("the topic is not persistent, so an event is sent once and not kept".into());
    }
    if settings.endpoint.is_none() && !topic.is_queue() {
        warnings.push("the topic has no push-endpoint".into());
    }
    warnings.extend(Queues::trouble_of(reader, topic).await?.map(|error| format!("the topic is failing: {error}")));
    Ok(warnings)
}

fn of_sighting(Sighting { id, event, state, failure, due_in_millis }: Sighting, shows_answer: bool) -> TracedEvent {
    TracedEvent {
        id: id.to_string(),
        event: event.name,
        time: time::iso(event.id.millis()),
        rule: event.rule,
        tenant: event.topic.tenant,
        topic: event.topic.name,
        state,
        attempts: failure.attempts,
        answer: Some(failure.error).filter(|error| shows_answer && !error.is_empty()),
        due_in_seconds: due_in_millis.map(|millis| millis.div_ceil(1000)),
    }
}

fn of_send(send: Send, topic: &Name, shows_answer: bool) -> TracedEvent {
    TracedEvent {
        id: send.id.to_string(),
        event: send.event,
        time: time::iso(send.id.millis()),
        rule: send.rule,
        tenant: topic.tenant.clone(),
        topic: topic.name.clone(),
        state: if send.error.is_some() { EventState::Lost } else { EventState::Delivered },
        attempts: 0,
        answer: send.error.filter(|_| shows_answer),
        due_in_seconds: None,
    }
}

/// Those of the bucket's rules, and then the tenant's others that hold events, which a rule may have named before.
async fn topics_of(queues: &Queues, reader: &Reader, bucket: &Bucket) -> Result<Vec<Arc<Topic>>> {
    let holding = queues.stats_of_all(reader).await?.into_keys().map(|(name, _)| name);
    let of_rules = bucket.rules.iter().map(|rule| rule.topic.clone());
    let (mut seen, mut topics) = (BTreeSet::new(), Vec::new());
    for name in of_rules.chain(holding.filter(|name| name.tenant == bucket.name.tenant)) {
        if seen.insert(name.clone()) {
            topics.extend(reader.get_shared::<Topic>(&keys::topic(&name)).await?);
        }
    }
    Ok(topics)
}

/// One trace, in one snapshot.
struct Inquiry<'a> {
    queues: &'a Queues,
    reader: Reader,
    asker: Asker<'a>,
    bucket: &'a Bucket,
    key: &'a str,
    topics: &'a [Arc<Topic>],
}

/// By the id that stays through replays.
type Events = BTreeMap<EventId, TracedEvent>;

impl Inquiry<'_> {
    fn topic(&self, name: &Name) -> Option<&Topic> {
        self.topics.iter().find(|topic| topic.name == *name).map(Arc::as_ref)
    }

    /// The latest version and, if that is a delete marker, the one that it hid, whose properties its event has.
    /// `None` if the caller may not read them.
    async fn newest_versions(&self) -> Result<Option<Vec<Version>>> {
        let versions = Versions { reader: &self.reader, bucket: self.bucket, key: self.key };
        let head = versions.head().await?;
        let is_archived = head.is_none();
        let newest = if is_archived { versions.archived(2).await? } else { Vec::from_iter(head) };
        let may_read = |version| self.asker.may_read(self.bucket, self.key, version, is_archived);
        Ok(newest.iter().all(may_read).then_some(newest))
    }

    /// Also tells whether all have been found. What the store has of an event counts before what is remembered of it.
    async fn events(&self, changed: u64) -> Result<(Events, bool)> {
        let (Self { queues, reader, bucket, key, .. }, mut events) = (self, Events::new());
        let shows_answer = |name: &Name| self.topic(name).is_some_and(|topic| self.asker.may_inspect(topic));
        for topic in self.topics.iter().take(MAX_WATCHED) {
            let is_final = |send: &Send| send.error.is_none() || topic.settings().is_ok_and(|it| !it.persistent);
            let sends = queues.activity(reader, topic.id).await?.sends.into_iter().filter(is_final);
            let of_key = sends.filter(|send| send.bucket_id == bucket.id && send.key == *key);
            events.extend(of_key.map(|send| (send.id, of_send(send, &topic.name, shows_answer(&topic.name)))));
        }
        let search = queues.search(reader, (bucket, key), self.topics, changed).await?;
        for sighting in search.found {
            let (id, shows_answer) = (sighting.event.id, shows_answer(&sighting.event.topic));
            events.insert(id, of_sighting(sighting, shows_answer));
        }
        Ok((events, search.is_complete))
    }

    async fn rules(&self, Change { event, or_else, properties }: Change<'_>) -> Result<Vec<RuleTrace>> {
        let trial =
            Trial { bucket: self.bucket, key: self.key, event, properties, dialect: self.queues.config.dialect };
        let (mut rules, mut of_topics) = (Vec::new(), BTreeMap::new());
        for rule in &self.bucket.rules {
            let topic = self.topic(&rule.topic);
            let mut judged = trial.judge_in_doubt(or_else, rule, topic)?;
            if let Some(topic) = topic.filter(|_| judged.verdict != Verdict::DoesNotMatch) {
                let of_topic = match of_topics.entry(topic.id) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(place) => place.insert(warnings(&self.reader, topic, self.asker).await?),
                };
                judged.warnings.extend_from_slice(of_topic);
            }
            rules.push(judged);
        }
        Ok(rules)
    }
}

/// Without `event`, the rules are tried on the key's latest change.
pub async fn trace_key(
    queues: &Queues,
    caller: Option<&Context>,
    name: &Name,
    key: &str,
    event: Option<&str>,
) -> Result<KeyTrace> {
    check_key(key)?;
    let (asker, event) = (Asker(caller), event.map(traced_event).transpose()?);
    let mut reader = queues.database.read().await?;
    let bucket = &*asker.bucket(&reader, name, key).await?;
    let topics = &topics_of(queues, &reader, bucket).await?;
    let watched = Vec::from_iter(topics.iter().take(MAX_WATCHED).map(|topic| topic.id));
    if let Some(until_reported) = queues.watch(&watched).await {
        tokio::time::sleep(until_reported).await;
        reader = queues.database.read().await?;
    }
    let inquiry = Inquiry { queues, reader, asker, bucket, key, topics };
    let versions = inquiry.newest_versions().await?;
    let versions = versions.as_deref();
    let latest = versions.and_then(<[_]>::first);
    let (events, complete) = inquiry.events(latest.map_or(0, |version| version.summary.sequence)).await?;
    let change = match event {
        Some(event) => Change { event, or_else: &[], properties: properties_of(versions) },
        None => latest_change(bucket, versions, &events),
    };
    Ok(KeyTrace {
        event: change.event.into(),
        modified: latest.map(|version| time::iso(version.summary.modified())),
        rules: inquiry.rules(change).await?,
        events: events.into_values().collect(),
        complete,
    })
}

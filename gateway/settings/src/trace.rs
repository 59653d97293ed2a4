use serde::{Deserialize, Serialize};

/// The changes that a trace can be asked about, without `s3:`. An expiry also goes by its `LifecycleExpiration` name.
pub const TRACED_EVENTS: [&str; 13] = [
    "ObjectCreated:Put",
    "ObjectCreated:Post",
    "ObjectCreated:Copy",
    "ObjectCreated:CompleteMultipartUpload",
    "ObjectRemoved:Delete",
    "ObjectRemoved:DeleteMarkerCreated",
    "ObjectTagging:Put",
    "ObjectTagging:Delete",
    "ObjectAcl:Put",
    "ObjectRetention:Put",
    "ObjectLifecycle:Expiration:Current",
    "ObjectLifecycle:Expiration:NonCurrent",
    "ObjectLifecycle:Expiration:DeleteMarker",
];

/// Which rules match a change of one key, and where that key's events are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyTrace {
    /// The change that the rules were tried on.
    pub event: String,
    /// When the key was last written, in RFC 3339. `None` if it has no version that the caller may read.
    pub modified: Option<String>,
    pub rules: Vec<RuleTrace>,
    /// Oldest first.
    pub events: Vec<TracedEvent>,
    /// False if there were too many events or dead letters to look at all of them.
    pub complete: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RuleTrace {
    pub id: String,
    /// The topic's.
    pub tenant: String,
    pub topic: String,
    pub verdict: Verdict,
    /// Why it does not match, or what that depends on.
    pub reasons: Vec<String>,
    /// What stands between a match and its delivery.
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    Matches,
    /// On tags or metadata where there is no object to look at, or on the kind of a change that has left no event.
    Depends,
    DoesNotMatch,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TracedEvent {
    /// As `topic dump` shows it.
    pub id: String,
    pub event: String,
    /// Of the change, in RFC 3339.
    pub time: String,
    pub rule: String,
    /// The topic's.
    pub tenant: String,
    pub topic: String,
    pub state: EventState,
    /// Failed sends, or a queue's receives. Not counted for an event that has left the store.
    pub attempts: u32,
    /// Why the last attempt failed, for a caller who may read the topic.
    pub answer: Option<String>,
    /// Until it is tried again, or can be received again.
    pub due_in_seconds: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum EventState {
    Waiting,
    Retrying,
    /// A consumer has received it from a queue, and has not deleted it yet.
    Received,
    Dead,
    /// This and the next are known only of recent events, and only where the console is on.
    Delivered,
    /// The one attempt that a topic makes that is not persistent has failed.
    Lost,
}

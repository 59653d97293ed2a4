use bucketbell_settings::Task;
use serde::{Deserialize, Serialize};

/// Starts a backup, an import or their like, as a job.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StartTask {
    pub task: Task,
}

/// Answers when the task has ended, or the time is up.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AwaitTask {
    pub id: String,
    /// At most 20.
    #[serde(default)]
    pub wait_seconds: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CancelTask {
    pub id: String,
}

/// The complete ones, oldest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ListBackups {
    pub place: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GetBackupStatus {}

/// Once a pause has been answered, no gateway commits a client's write.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SetWrites {
    pub paused: bool,
}

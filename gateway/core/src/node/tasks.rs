//! Backups and imports.

use std::time::Duration;

use bucketbell_settings::{BackupStatus, Task, TaskStatus};

use super::Node;
use crate::Result;
use crate::access::Context;
use crate::backup::Schedule;
use crate::import::Connect;
use crate::model::{Name, VersionId};

impl Node {
    /// Call it once, before [`Self::start`].
    pub fn schedule_backups(&self, schedule: Schedule) {
        self.backups.schedule.get_or_init(|| schedule);
    }

    /// Call it once, before [`Self::start`]. Without it, imports are refused.
    pub fn import_through(&self, connect: Connect) {
        self.importer.connect.get_or_init(|| connect);
    }

    pub async fn backup_status(&self) -> Result<BackupStatus> {
        self.backups.status().await
    }

    pub async fn start_task(&self, task: Task) -> Result<TaskStatus> {
        self.jobs.start_task(task).await
    }

    pub async fn await_task(&self, id: &str, wait: Duration) -> Result<TaskStatus> {
        self.jobs.await_task(id, wait).await
    }

    pub async fn cancel_task(&self, id: &str) -> Result<()> {
        self.jobs.cancel_task(id).await
    }

    pub async fn version_named(&self, context: &Context, bucket: &Name, key: &str, id: &str) -> Result<VersionId> {
        self.objects.version_named(context, bucket, key, id).await
    }
}

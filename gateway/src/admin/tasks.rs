//! Calls about backups, imports and the pause of writes.

use std::sync::Arc;

use bucketbell_admin::settings::{BackupInfo, BackupStatus, TaskStatus};
use bucketbell_admin::*;
use bucketbell_core::Result;
use bucketbell_core::backup::Place;

use super::calls::{Routes, RoutesExt, bounded_wait};
use crate::gateway::Gateway;

pub fn routes() -> Routes {
    Routes::new()
        .answer(start)
        .answer(wait)
        .answer(cancel)
        .answer(list_backups)
        .answer(backup_status)
        .answer(set_writes)
}

async fn start(gateway: Arc<Gateway>, call: StartTask) -> Result<TaskStatus> {
    gateway.node.start_task(call.task).await
}

async fn wait(gateway: Arc<Gateway>, call: AwaitTask) -> Result<TaskStatus> {
    gateway.node.await_task(&call.id, bounded_wait(call.wait_seconds)).await
}

async fn cancel(gateway: Arc<Gateway>, call: CancelTask) -> Result<()> {
    gateway.node.cancel_task(&call.id).await
}

async fn list_backups(_: Arc<Gateway>, call: ListBackups) -> Result<Vec<BackupInfo>> {
    call.place.parse::<Place>()?.backups().await
}

async fn backup_status(gateway: Arc<Gateway>, _: GetBackupStatus) -> Result<BackupStatus> {
    gateway.node.backup_status().await
}

async fn set_writes(gateway: Arc<Gateway>, call: SetWrites) -> Result<()> {
    gateway.node.pause_writes(call.paused).await
}

//! What a gateway's status says of backups and restores.

use std::time::Duration;

use bucketbell_admin::{Client, GetBackupStatus, StoreInfo};
use bucketbell_crds::{BackupSummary, ObjectGateway, ObjectGatewayStatus};

use crate::machinery::status::{Stamp, clip};

const RESTORED: &str = "Restored";
/// A backup that ends sends no sign.
const RECHECK: Duration = Duration::from_secs(60);
const RECHECK_BEFORE_THE_FIRST: Duration = Duration::from_secs(5);

/// Gives when to look again. Without an answer, the status stays as it is.
pub async fn report(gateway: &ObjectGateway, admin: &Client, status: &mut ObjectGatewayStatus) -> Option<Duration> {
    if gateway.spec.backup.is_none() {
        status.backup = None;
        return None;
    }
    if let Ok(found) = admin.call(&GetBackupStatus {}).await {
        let lost = found.last_scheduled.as_ref().map(|last| last.missing_bodies).filter(|lost| *lost > 0);
        let lack = lost.map(|lost| format!("the last one lacks {lost} bodies that the store has lost"));
        let (last_id, last_success_time) = found.last_scheduled.map(|last| (last.id, last.taken)).unzip();
        // Before the first, the time that the gateway gives can move with each call.
        let due_time = found.due.filter(|_| last_id.is_some());
        let error = found.error.map(|error| clip(&error).to_owned()).or(lack);
        status.backup = Some(BackupSummary { last_id, last_success_time, due_time, error });
    }
    let has_news = status.backup.as_ref().is_some_and(|backup| backup.last_id.is_some() || backup.error.is_some());
    Some(if has_news { RECHECK } else { RECHECK_BEFORE_THE_FIRST })
}

pub fn report_restore(gateway: &ObjectGateway, store: Option<&StoreInfo>, status: &mut ObjectGatewayStatus) {
    let (progress, stamp) = (&mut status.progress, Stamp::of(gateway));
    let advice = "Remove spec.restore, or a volume that fails to mount would be filled from a backup again";
    match (&gateway.spec.restore, store.map(|store| &store.restored_from)) {
        (Some(_), Some(Some(id))) => stamp.set(
            progress,
            RESTORED,
            Some(true),
            RESTORED,
            &format!("The store comes from the backup {id}. {advice}"),
        ),
        (Some(_), Some(None)) => stamp.set(
            progress,
            RESTORED,
            Some(false),
            "NotEmpty",
            &format!("The store was not empty, and is as it was. {advice}"),
        ),
        _ => progress.conditions.retain(|condition| condition.type_ != RESTORED),
    }
}

//! When backups are due, and what the store remembers of the last ones.

use std::sync::Arc;

use bucketbell_settings::{BackupInfo, BackupStatus};
use bucketbell_store::Purpose;
use croner::Cron;
use jiff::tz::Offset;
use serde::{Deserialize, Serialize};

use super::{Backups, Place};
use crate::model::{Record, named_records};
use crate::storage::{Reader, Scope, Txn, keys};
use crate::work::{Meter, Progress, Routine, Work};
use crate::{Code, Error, Result, time};

#[derive(Clone)]
pub struct Schedule {
    pub place: Place,
    pub times: Times,
    /// How many backups stay; `None` for all.
    pub keep: Option<u32>,
}

/// A cron expression, in UTC.
#[derive(Clone)]
pub struct Times(Arc<Cron>);

impl std::str::FromStr for Times {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let bad =
            |cause: &dyn std::fmt::Display| Code::InvalidArgument.because(format!("it is no cron schedule: {cause}"));
        let times = Self(Arc::new(text.trim().parse().map_err(|error| bad(&error))?));
        times.first_after(0).map(|_| times).ok_or_else(|| bad(&"no such day ever comes"))
    }
}

impl Times {
    fn first_after(&self, millis: u64) -> Option<u64> {
        let after = Offset::UTC.to_datetime(time::timestamp(millis - millis % 1000));
        let next = self.0.find_next_occurrence(&after, false).ok()?;
        Offset::UTC.to_timestamp(next).ok()?.as_millisecond().try_into().ok()
    }
}

#[derive(Default, Serialize, Deserialize)]
struct LastBackups {
    anywhere: Option<BackupInfo>,
    /// The schedule's place, and the last backup there.
    scheduled: Option<(String, BackupInfo)>,
    /// No prune has followed that one yet.
    is_unpruned: bool,
}

named_records!(LastBackups);

impl LastBackups {
    /// A damaged row only makes a backup due.
    async fn read(reader: &Reader) -> Result<Self> {
        Ok(reader.raw(&keys::last_backups()).await?.and_then(|value| Self::decode(&value).ok()).unwrap_or_default())
    }

    fn of(&self, schedule: &Schedule) -> Option<&BackupInfo> {
        self.scheduled.as_ref().filter(|(place, _)| *place == schedule.place.to_string()).map(|(_, backup)| backup)
    }

    /// The first backup is due at once, so that a wrong place or key shows at once.
    fn due(&self, schedule: &Schedule) -> u64 {
        let taken = self.of(schedule).and_then(|backup| time::parse_iso(&backup.taken));
        taken.map_or(0, |taken| schedule.times.first_after(taken).unwrap_or(u64::MAX))
    }

    fn needs_pruning(&self, schedule: &Schedule) -> bool {
        self.is_unpruned && schedule.keep.is_some()
    }
}

impl Backups {
    async fn edit_last(&self, edit: impl Fn(&mut LastBackups)) -> Result<()> {
        let edit = &edit;
        let write = |txn: Txn| async move {
            let mut last = LastBackups::read(&txn).await?;
            edit(&mut last);
            txn.set_purpose(Purpose::Upkeep);
            txn.put(keys::last_backups(), &last)
        };
        self.database.write(Scope::of(keys::last_backups()).despite_pause(), write).await
    }

    pub(super) async fn note_success(&self, place: &Place, backup: &BackupInfo) -> Result<()> {
        let is_scheduled = self.schedule.get().is_some_and(|schedule| schedule.place.to_string() == place.to_string());
        self.edit_last(|last| {
            last.anywhere = Some(backup.clone());
            if is_scheduled {
                (last.scheduled, last.is_unpruned) = (Some((place.to_string(), backup.clone())), true);
            }
        })
        .await
    }

    pub(crate) async fn has_work(&self, schedule: &Schedule) -> Result<bool> {
        let reader = self.database.read().await?;
        let last = LastBackups::read(&reader).await?;
        Ok(last.due(schedule) <= reader.now() || last.needs_pruning(schedule))
    }

    /// Makes the backup that is due, if one is, and prunes. Gives the newest.
    pub(crate) async fn follow(&self, schedule: &Schedule, meter: &Arc<Meter>) -> Result<BackupInfo> {
        let reader = self.database.read().await?;
        let (last, now) = (LastBackups::read(&reader).await?, reader.now());
        drop(reader);
        let newest = match last.of(schedule).filter(|_| last.due(schedule) > now) {
            Some(backup) => backup.clone(),
            None => self.create(&schedule.place, meter).await?,
        };
        if schedule.keep.is_some() {
            self.prune(&schedule.place, schedule.keep, meter).await?;
            self.edit_last(|last| last.is_unpruned = false).await?;
        }
        Ok(newest)
    }

    pub(crate) async fn status(&self) -> Result<BackupStatus> {
        let reader = self.database.read().await?;
        let last = LastBackups::read(&reader).await?;
        let mut status = BackupStatus { last: last.anywhere.clone(), ..BackupStatus::default() };
        if let Some(schedule) = self.schedule.get() {
            let job = reader.get::<Progress>(&Work::Routine(Routine::ScheduledBackup).row()).await?;
            let due = Some(last.due(schedule)).filter(|due| *due > 0);
            status.due = Some(time::iso(due.or(job.as_ref().map(|job| job.began)).unwrap_or(reader.now())));
            status.last_scheduled = last.of(schedule).cloned();
            status.error = job.filter(|job| job.failing() > 0).and_then(|job| Some(job.last_error?.text));
        }
        Ok(status)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_cron_s_in_utc() {
        // A Friday.
        let after = time::parse_iso("2026-05-08T03:00:00.250Z").unwrap();
        for (text, next) in
            [("0 3 * * *", "09T03:00"), ("*/20 * * * *", "08T03:20"), ("0 0 * * 0", "10T00:00"), ("@daily", "09T00:00")]
        {
            let found = text.parse::<Times>().unwrap().first_after(after).map(time::iso);
            assert_eq!(found, Some(format!("2026-05-{next}:00.000Z")), "{text}");
        }
        assert!(["", "daily", "61 * * * *", "0 0 30 2 *"].iter().all(|text| text.parse::<Times>().is_err()));
    }
}

//! The metrics of disks, TiKV, jobs, backups and the format.

use std::collections::BTreeMap;

use bucketbell_core::jobs::{JobState, KINDS};
use bucketbell_core::metrics::JobLabels;
use bucketbell_core::{Node, Result, time};
use bucketbell_settings::BackupStatus;
use prometheus_client::encoding::EncodeLabelSet;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Place {
    place: &'static str,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Cause {
    cause: &'static str,
}

#[derive(Default)]
struct JobTotals {
    unfinished: u64,
    done: u64,
    failing: u64,
    last_error_millis: u64,
}

pub fn register_disks(registry: &mut Registry, disks: Vec<(&'static str, bucketbell_store::DiskUsage)>) {
    let [size, free, reserve] = [(); 3].map(|()| Family::<Place, Gauge>::default());
    for (place, usage) in disks {
        for (family, bytes) in [(&size, usage.size), (&free, usage.space.available), (&reserve, usage.space.reserve)] {
            family.get_or_create(&Place { place }).set(bytes as i64);
        }
    }
    registry.register("bucketbell_disk_size_bytes", "Size of the disk", size);
    registry.register("bucketbell_disk_free_bytes", "Free space on the disk", free);
    registry.register("bucketbell_disk_reserve_bytes", "Free space at which writes begin to be refused", reserve);
}

pub fn register_value_files(registry: &mut Registry, usage: bucketbell_store::ValueUsage) {
    let [size, dead] = [usage.size, usage.dead].map(|bytes| ConstGauge::new(bytes as i64));
    registry.register("bucketbell_value_files_bytes", "Size of the files that hold small objects", size);
    registry.register("bucketbell_value_files_dead_bytes", "What compacting all of them would give back", dead);
}

pub fn register_cluster(registry: &mut Registry, figures: bucketbell_store::ClusterFigures) {
    registry.register("bucketbell_tikv_calls", "Calls to TiKV's stores", ConstCounter::new(figures.calls));
    let refusals = Family::<Cause, Counter>::default();
    for (cause, calls) in [("busy", figures.busy), ("full", figures.full), ("leaderless", figures.leaderless)] {
        refusals.get_or_create(&Cause { cause }).inc_by(calls);
    }
    registry.register("bucketbell_tikv_refusals", "Calls that a region could not take", refusals);
    if let Some(safepoint) = figures.safepoint {
        let seconds = ConstGauge::new((safepoint.millis() / 1000) as i64);
        registry.register("bucketbell_tikv_safepoint_timestamp_seconds", "TiKV's safepoint, as last seen", seconds);
    }
}

pub struct JobFigures {
    totals: BTreeMap<&'static str, JobTotals>,
    format_version: u32,
    backups: BackupStatus,
    are_writes_paused: bool,
}

pub async fn read_jobs(node: &Node) -> Result<JobFigures> {
    let mut totals = BTreeMap::from(KINDS.map(|kind| (kind, JobTotals::default())));
    node.visit_jobs(|job| {
        let total = totals.entry(job.kind).or_default();
        if job.state != JobState::Finished {
            (total.unfinished, total.done) = (total.unfinished + 1, total.done + job.done);
        }
        total.failing += job.failing;
        total.last_error_millis = total.last_error_millis.max(job.last_error.map_or(0, |(time, _)| time));
    })
    .await?;
    let (format_version, backups, are_writes_paused) =
        tokio::try_join!(node.format_version(), node.backup_status(), node.are_writes_paused())?;
    Ok(JobFigures { totals, format_version, backups, are_writes_paused })
}

pub fn register_jobs(
    registry: &mut Registry,
    JobFigures { totals, format_version, backups, are_writes_paused }: JobFigures,
) {
    register_backups(registry, backups);
    registry.register(
        "bucketbell_writes_paused",
        "1 while writes are paused",
        ConstGauge::new(i64::from(are_writes_paused)),
    );
    let mut register = |name: &str, help: &str, value: fn(&JobTotals) -> u64| {
        let family = Family::<JobLabels, Gauge>::default();
        totals.iter().for_each(|(kind, total)| _ = family.get_or_create(&JobLabels { kind }).set(value(total) as i64));
        registry.register(name, help, family);
    };
    register("bucketbell_jobs", "Jobs that are under way", |total| total.unfinished);
    register("bucketbell_job_progress_items", "Items that those have looked at", |total| total.done);
    register("bucketbell_job_failing_items", "Items that have failed and are yet to succeed", |total| total.failing);
    register("bucketbell_job_last_error_timestamp_seconds", "When one last failed", |total| {
        total.last_error_millis / 1000
    });
    let format = Gauge::<i64>::default();
    format.set(format_version.into());
    registry.register("bucketbell_store_format", "The version of the stored format", format);
}

fn register_backups(registry: &mut Registry, status: BackupStatus) {
    let seconds = |date: &str| ConstGauge::new((time::parse_iso(date).unwrap_or(0) / 1000) as i64);
    if let Some(last) = status.last {
        let (taken, missing) = (seconds(&last.taken), ConstGauge::new(last.missing_bodies as i64));
        registry.register("bucketbell_backup_last_success_timestamp_seconds", "The moment of the last backup", taken);
        registry.register("bucketbell_backup_missing_bodies", "Bodies that the store had lost before that", missing);
    }
    if let Some(due) = status.due {
        registry.register(
            "bucketbell_backup_due_timestamp_seconds",
            "When the next scheduled one is or was due",
            seconds(&due),
        );
    }
}

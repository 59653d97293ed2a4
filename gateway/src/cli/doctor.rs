//! Tries a TiKV cluster with the gateway's own adapter, and prints a line for each finding.

use std::fmt::Display;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use bucketbell_store::contract::{CASES, remove_rows};
use bucketbell_store::{Mutation, Safepoint, Server, Store, TikvStore, Timestamp};

use super::flags::ClusterFlags;
use super::{interrupted, say};

const SAMPLES: usize = 100;
const LATENCY_DEADLINE: Duration = Duration::from_secs(10);
const TRIAL_DEADLINE: Duration = Duration::from_secs(50);
const REMOVAL_DEADLINE: Duration = Duration::from_secs(30);
/// Gateways keep ten minutes of old versions, and so does TiDB at the least.
const YOUNGEST_SAFEPOINT: Duration = Duration::from_secs(9 * 60);
const OLDEST_SAFEPOINT: Duration = Duration::from_secs(60 * 60);

#[derive(Default)]
struct Report {
    failures: usize,
}

impl Report {
    fn line(verdict: &str, subject: &str, finding: impl Display) {
        // Some of it is the servers' text.
        say(format!("{verdict:<5} {subject}: {finding}").replace(char::is_control, " "));
    }

    fn ok(subject: &str, finding: impl Display) {
        Self::line("ok", subject, finding);
    }

    fn warn(subject: &str, finding: impl Display) {
        Self::line("warn", subject, finding);
    }

    fn fail(&mut self, subject: &str, finding: impl Display) {
        self.failures += 1;
        Self::line("FAIL", subject, finding);
    }

    fn server(&mut self, kind: &str, server: &Server, role: impl Display) {
        let subject = format!("{kind} {}", server.address);
        match &server.failure {
            Some(failure) => self.fail(&subject, failure),
            None => Self::ok(&subject, role),
        }
    }

    /// Gives the value, unless the step failed.
    fn step<T>(&mut self, subject: &str, outcome: Result<T, impl Display>) -> Option<T> {
        outcome.map_err(|failure| self.fail(subject, failure)).ok()
    }
}

pub async fn run(flags: ClusterFlags) -> anyhow::Result<()> {
    let prefix = format!("bucketbell-doctor-{:016x}", rand::random::<u64>());
    let store = TikvStore::new(flags.tikv(&prefix).context("doctor needs --pd")?);
    let (mut report, interrupted) = (Report::default(), interrupted()?);
    if examine(&store, &mut report).await.is_some() {
        let cut_short = tokio::select! {
            _ = try_out(&store, &mut report) => None,
            () = tokio::time::sleep(TRIAL_DEADLINE) => Some(format!("it took over {TRIAL_DEADLINE:?}")),
            () = interrupted => Some("it was interrupted".to_owned()),
        };
        cut_short.into_iter().for_each(|cause| report.fail("trial", cause));
        let removal = async { anyhow::Ok(tokio::time::timeout(REMOVAL_DEADLINE, remove_rows(&store)).await??) };
        match removal.await {
            Ok(()) => Report::ok("scratch prefix", format!("{prefix} is removed")),
            Err(error) => report.fail("scratch prefix", format!("rows may be left under {prefix}: {error}")),
        }
    }
    ensure!(report.failures == 0, "checks that failed: {}", report.failures);
    Ok(())
}

/// What takes no write. `None` if there is no point in going on.
async fn examine(store: &TikvStore, report: &mut Report) -> Option<()> {
    let survey = store.survey().await;
    for member in &survey.members {
        report.server("PD", member, if survey.leader.as_ref() == Some(&member.address) { "leads" } else { "answers" });
    }
    let stores = report.step("PD", survey.stores)?;
    stores.iter().for_each(|server| report.server("store", server, format_args!("TiKV {}", server.version)));
    let snapshot = report.step("timestamps", store.begin().await)?;
    if let Some(safepoint) = report.step("safepoint", store.safepoint().await) {
        judge_safepoint(safepoint, snapshot.started(), report);
    }
    stores.iter().find(|server| server.failure.is_none())?;
    report.step("reading", snapshot.get(b"a").await)?;
    Report::ok("reading", "TiKV takes transactions of API V1");
    Some(())
}

fn judge_safepoint(Safepoint { at, held_by }: Safepoint, now: Timestamp, report: &mut Report) {
    let remedy = match held_by {
        Some(service) => format!("the service {service:?} holds it back"),
        None => "old versions pile up until a gateway runs with --tikv-gc true, or TiDB does".into(),
    };
    let Some(age) = at.map(|at| now.since(at)) else {
        return Report::warn("safepoint", format!("it has never moved; {remedy}"));
    };
    let finding = format!("it is {} minutes old", age.as_secs() / 60);
    match age {
        _ if age < YOUNGEST_SAFEPOINT => {
            report.fail("safepoint", format!("{finding}, and gateways need ten minutes of old versions"))
        }
        _ if age > OLDEST_SAFEPOINT => Report::warn("safepoint", format!("{finding}; {remedy}")),
        _ => Report::ok("safepoint", finding),
    }
}

async fn try_out(store: &dyn Store, report: &mut Report) -> Option<()> {
    for case in CASES {
        let outcome = async {
            (case.run)(store).await?;
            anyhow::Ok(remove_rows(store).await?)
        };
        let rule = case.name.replace('_', " ");
        report.step("contract", outcome.await.map_err(|breach| format!("{rule}: {breach}")))?;
        Report::ok("contract", rule);
    }
    let samples = report.step("latency", time_calls(store).await)?;
    for (index, call) in ["a timestamp", "a read", "a commit of 4 KiB"].into_iter().enumerate() {
        let mut millis = Vec::from_iter(samples.iter().map(|sample| sample[index].as_secs_f64() * 1000.0));
        millis.sort_by(f64::total_cmp);
        let (median, slowest) = (millis[millis.len() / 2], millis[millis.len() - 1]);
        Report::ok(
            "latency",
            format!("{call} takes {median:.1} ms; the slowest of {} took {slowest:.1}", millis.len()),
        );
    }
    match store.split_at(&[b"m".to_vec()]).await {
        Ok(()) => Report::ok("regions", "PD splits them when asked"),
        Err(error) => Report::warn("regions", format!("writes will not be spread until PD splits them: {error}")),
    }
    Some(())
}

/// At least one sample.
async fn time_calls(store: &dyn Store) -> bucketbell_store::Result<Vec<[Duration; 3]>> {
    let (mut samples, deadline) = (Vec::new(), Instant::now() + LATENCY_DEADLINE);
    while samples.is_empty() || (samples.len() < SAMPLES && Instant::now() < deadline) {
        let began = Instant::now();
        let txn = store.begin().await?;
        let has_timestamp = Instant::now();
        txn.get(b"timed").await?;
        let has_read = Instant::now();
        txn.commit(vec![(b"timed".to_vec(), Mutation::Put(vec![7; 4096]))]).await?;
        samples.push([has_timestamp - began, has_read - has_timestamp, has_read.elapsed()]);
    }
    Ok(samples)
}

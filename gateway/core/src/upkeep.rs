//! The chores that one gateway does for all.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::sync::Semaphore;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::jobs::Job;
use crate::{Node, Result};

const SECOND: Duration = Duration::from_secs(1);
const JOBS_AT_ONCE: usize = 8;
const RETRY_PAUSE: Duration = Duration::from_secs(5);
/// No snapshot may be used for longer.
const VERSIONS_KEPT_FOR: Duration = Duration::from_secs(10 * 60);

pub fn start(node: &Arc<Node>) -> Vec<AbortOnDropHandle<()>> {
    let collect_every = (node.config.blob_grace / 2).clamp(SECOND, 30 * SECOND);
    let expire_every = (node.config.lifecycle_day / 24).max(SECOND / 4);
    vec![
        AbortOnDropHandle::new(tokio::spawn(run_jobs(node.clone()))),
        chore(node, "sweeping fences", 4 * SECOND, |node| async move { node.database.sweep_fences(false).await }),
        chore(node, "reopening queues", 2 * SECOND, |node| async move { node.reopen_queues().await }),
        chore(node, "collecting blobs", collect_every, |node| async move { node.collect_blobs().await }),
        chore(node, "applying lifecycle rules", expire_every, |node| async move { node.apply_lifecycle().await }),
        chore(node, "trimming the change feed", 60 * SECOND, |node| async move { node.trim_feed().await }),
        chore(node, "collecting old versions", 60 * SECOND, collect_versions),
    ]
}

fn chore<F>(node: &Arc<Node>, name: &'static str, pause: Duration, work: fn(Arc<Node>) -> F) -> AbortOnDropHandle<()>
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let node = node.clone();
    AbortOnDropHandle::new(tokio::spawn(async move {
        loop {
            if !node.leads.load(Ordering::Relaxed) {
                sleep(SECOND).await;
            } else if let Err(error) = work(node.clone()).await {
                tracing::warn!(error = ?error.to_string(), "{name} failed");
                sleep(RETRY_PAUSE.max(pause / 12)).await;
            } else {
                sleep(pause).await;
            }
        }
    }))
}

async fn collect_versions(node: Arc<Node>) -> Result<()> {
    if node.config.collect_versions {
        let safepoint = node.database.read().await?.started().minus(VERSIONS_KEPT_FOR);
        node.database.store.collect_versions(safepoint).await?;
    }
    Ok(())
}

/// Purges can take hours, so they queue apart from the other jobs.
async fn run_jobs(node: Arc<Node>) {
    let (mut rows, mut running) = (BTreeSet::new(), FuturesUnordered::new());
    let [purges, others] = [(); 2].map(|()| Arc::new(Semaphore::new(JOBS_AT_ONCE)));
    loop {
        let waiting = if node.leads.load(Ordering::Relaxed) { node.oldest_jobs().await } else { Ok(Vec::new()) };
        for (row, job) in waiting.unwrap_or_default() {
            if !rows.insert(row.clone()) {
                continue;
            }
            let (node, turns) =
                (node.clone(), if matches!(job, Job::PurgeBucket { .. }) { &purges } else { &others }.clone());
            running.push(AbortOnDropHandle::new(tokio::spawn(async move {
                let turn = turns.acquire().await;
                let outcome = node.run_job(&row, job).await;
                drop(turn);
                if let Err(error) = outcome {
                    tracing::warn!(error = ?error.to_string(), "a job failed and will be tried again");
                    sleep(RETRY_PAUSE).await;
                }
                row
            })));
        }
        sleep(SECOND).await;
        while let Some(Some(Ok(finished))) = running.next().now_or_never() {
            rows.remove(&finished);
        }
    }
}

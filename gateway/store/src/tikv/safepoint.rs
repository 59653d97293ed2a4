//! The time before which TiKV may drop old versions.

use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use tikv_client::TimestampExt;
use tokio::time::Instant;

use super::cluster::Cluster;
use super::connection::Session;
use super::link::Failure;
use super::pd::{ELECTION, Pd};
use super::proto::pd::{SafepointReply, ServiceSafepoint};
use crate::{Result, StoreError, Timestamp};

/// The service that PD takes for the collector.
const COLLECTOR: &[u8] = b"gc_worker";
const COLLECT_DEADLINE: Duration = Duration::from_secs(300);
/// Collectors keep ten minutes, so PD is not asked about a snapshot that is younger than this.
const YOUNG: Duration = Duration::from_secs(5);

pub struct Safepoint {
    /// `None` if it has never moved.
    pub at: Option<Timestamp>,
    /// Another service that holds it back. Only PD up to 8.5 tells.
    pub held_by: Option<String>,
}

async fn fetch(pd: &Pd) -> Result<Timestamp> {
    Ok(Timestamp(pd.ask::<SafepointReply>("GetGCSafePoint", &()).await?.safepoint))
}

async fn update_service(pd: &Pd, request: ServiceSafepoint) -> std::result::Result<ServiceSafepoint, Failure> {
    pd.ask("UpdateServiceGCSafePoint", &request).await
}

pub async fn read(pd: &Pd) -> Result<Safepoint> {
    // With no time to live, this sets nothing.
    let least =
        update_service(pd, ServiceSafepoint { service: b"bucketbell-doctor".into(), ..Default::default() }).await?;
    let held_by = (least.service != COLLECTOR).then(|| String::from_utf8_lossy(&least.service).into_owned());
    Ok(Safepoint { at: Some(fetch(pd).await?).filter(|at| at.0 > 0), held_by })
}

pub async fn hold(pd: &Pd, service: &str, at: Timestamp, lasting: Duration) -> Result<()> {
    let request = ServiceSafepoint { service: service.into(), ttl_seconds: lasting.as_secs() as i64, safepoint: at.0 };
    Ok(update_service(pd, request).await.map(drop)?)
}

/// Goes no further than any service's safepoint. PD up to 8.5 leaves that to its caller, and later ones move the
/// safepoint only to where this first call has let it.
pub async fn advance(session: &Session, target: Timestamp) -> Result<()> {
    let cluster = &session.cluster;
    let request = ServiceSafepoint { service: COLLECTOR.into(), ttl_seconds: i64::MAX, safepoint: target.0 };
    let allowed = match update_service(&cluster.pd, request).await {
        Ok(least) => target.min(Timestamp(least.safepoint)),
        // Another collector has gone further.
        Err(Failure::Refused(_, message)) if message.contains("ErrDecreasingTxnSafePoint") => Timestamp(0),
        Err(failure) => return Err(failure.into()),
    };
    if allowed > learn(cluster).await? {
        // This resolves every older lock first.
        session.guarded(COLLECT_DEADLINE, session.client.gc(tikv_client::Timestamp::from_version(allowed.0))).await?;
        learn(cluster).await?;
    }
    Ok(())
}

/// Callers who come while PD is being asked share its next answer.
async fn learn(cluster: &Cluster) -> Result<Timestamp> {
    let (came, mut asked) = (Instant::now(), cluster.safepoint_asked.lock().await);
    if asked.is_none_or(|asked| asked <= came) {
        let (began, safepoint) = (Instant::now(), fetch(&cluster.pd).await?);
        (*asked, cluster.figures.lock().safepoint) = (Some(began), Some(safepoint));
    }
    Ok(cluster.figures.lock().safepoint.unwrap_or_default())
}

/// TiKV answers a snapshot from before the safepoint without the rows that it has dropped, so this follows each read.
pub async fn check(cluster: &Cluster, snapshot: Timestamp, taken: SystemTime) -> Result<()> {
    let age = Timestamp(cluster.now.load(Ordering::Relaxed)).since(snapshot).max(taken.elapsed().unwrap_or(YOUNG));
    if age >= YOUNG {
        cluster.pd.while_there_is_hope(ELECTION, learn(cluster)).await??;
    }
    if Some(snapshot) < cluster.figures.lock().safepoint {
        return Err(StoreError::Unavailable("a snapshot is older than TiKV's safepoint".into()));
    }
    Ok(())
}

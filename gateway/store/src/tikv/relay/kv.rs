//! The client's calls to the stores.
//!
//! After an error of gRPC, the client asks PD for the region again. After ServerIsBusy it gives up at once, so the
//! relay says that whenever trying again would only keep the transaction's other keys locked.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use tikv_client::ProtoRegionError;
use tokio::time::timeout;
use tonic::codegen::http::uri::PathAndQuery;

use crate::tikv::cluster::Cluster;
use crate::tikv::link::Failure;
use crate::tikv::proto::amend;
use crate::tikv::proto::kv::{self, Context, Reply};
use crate::{Access, Timestamp};

pub const SERVICE: &str = "/tikvpb.Tikv/";
/// The shortest time to live that the client gives a lock.
const LOCK_TTL: Duration = Duration::from_secs(3);
/// Flow control delays writes as well as refusing them. Where commits usually take long, this grows with them.
const SLOW_PREWRITE: Duration = Duration::from_secs(1);

struct Call<'a> {
    cluster: &'a Arc<Cluster>,
    path: &'a PathAndQuery,
    region: u64,
    store: u64,
}

pub async fn answer(cluster: &Arc<Cluster>, path: &PathAndQuery, request: Bytes) -> Result<Bytes, Failure> {
    let context = kv::Request::decode(request.clone())?.context.unwrap_or_default();
    let call = Call { cluster, path, region: context.region_id, store: context.peer.unwrap_or_default().store_id };
    if let Some(failure) = cluster.lost_leader(call.region, call.store) {
        cluster.figures.lock().leaderless += 1;
        return match cluster.regions.leader_of(call.region) == Some(call.store) {
            true => Ok(give_up(format!("a region has lost its leader ({failure})"))),
            false => Err(failure),
        };
    }
    match path.path().trim_start_matches(SERVICE) {
        "KvPrewrite" => call.prewrite(request).await,
        "KvCommit" if !cluster.commits.let_commit(kv::Commit::decode(request.clone())?.started) => {
            Ok(give_up("the transaction has been given up".into()))
        }
        "KvCommit" | "KvBatchRollback" => call.unlock(request).await,
        "KvCheckTxnStatus" => call.unlock(clearing_orphans(request)?).await,
        _ => call.send(request, Access::Read).await.map(|(reply, _)| reply),
    }
}

fn give_up(message: String) -> Bytes {
    give_up_after(ProtoRegionError { message, ..Default::default() })
}

fn give_up_after(error: ProtoRegionError) -> Bytes {
    let error = ProtoRegionError { server_is_busy: Some(Default::default()), ..error };
    Reply { region_error: Some(error) }.encode_to_vec().into()
}

/// The client means to roll back an old transaction that never locked its primary key, but misses the reply that
/// calls for it. Asking for that is safe at any age.
fn clearing_orphans(request: Bytes) -> Result<Bytes, Failure> {
    let asked = kv::CheckStatus::decode(request.clone())?;
    let rolls_back_if_absent = Timestamp(asked.now).since(Timestamp(asked.started)) > LOCK_TTL;
    Ok([request.to_vec(), kv::CheckStatus { rolls_back_if_absent, ..Default::default() }.encode_to_vec()]
        .concat()
        .into())
}

impl Call<'_> {
    async fn prewrite(&self, request: Bytes) -> Result<Bytes, Failure> {
        let Cluster { commits, regions, figures, .. } = &**self.cluster;
        let kv::Prewrite { primary, started } = kv::Prewrite::decode(request.clone())?;
        let manner = commits.manner(started);
        // Whoever shares the transaction needs its primary key's region too.
        let is_optional = || regions.holding(&primary).is_some_and(|region| region.id != self.region);
        let deadline = (manner.is_impatient && !manner.is_hurried && is_optional())
            .then(|| SLOW_PREWRITE.max(2 * commits.overdue_after()));
        let context = Context {
            disk_full_option: if manner.uses_reserve { kv::ALLOWED_ON_ALMOST_FULL } else { 0 },
            // Later than ours, so that a slow region does not pass for one that refuses at once.
            deadline_millis: 2 * deadline.unwrap_or_default().as_millis() as u64,
            ..Context::default()
        };
        // The client lists all keys in each batch. Only async commit reads them.
        let request = amend(&request, &context, Some(kv::SECONDARIES))?;
        let (reply, error) = match deadline {
            None if manner.is_hurried => self.send_past_flow_control(request).await?,
            None => self.send(request, Access::Write).await?,
            Some(deadline) => {
                regions.before_write(self.region);
                let Ok(answered) = timeout(deadline, self.send(request, Access::Write)).await else {
                    figures.lock().busy += 1;
                    regions.on_slow(self.region);
                    return Ok(give_up(format!("a region took over {deadline:?} for a write")));
                };
                answered?
            }
        };
        Ok(match error {
            Some(full) if full.disk_full.is_some() && regions.on_full(self.region) => give_up_after(full),
            Some(full) if full.disk_full.is_some() => {
                regions.on_refusal(self.region, Access::Write);
                give_up("a region's leader is full".into())
            }
            None if !manner.is_hurried => {
                regions.on_write_in_time(self.region, manner.uses_reserve);
                reply
            }
            _ => reply,
        })
    }

    async fn unlock(&self, request: Bytes) -> Result<Bytes, Failure> {
        self.send_past_flow_control(request).await.map(|(reply, _)| reply)
    }

    /// High priority has few of TiKV's threads, so it is not asked for at once.
    async fn send_past_flow_control(&self, request: Bytes) -> Result<(Bytes, Option<ProtoRegionError>), Failure> {
        match self.send(request.clone(), Access::Write).await? {
            (_, Some(error)) if error.server_is_busy.is_some() => {
                let priority = Context { priority: kv::HIGH_PRIORITY, ..Context::default() };
                self.send(amend(&request, &priority, None)?, Access::Write).await
            }
            answered => Ok(answered),
        }
    }

    /// Gives the reply for the client, and the region's error if there is one.
    async fn send(&self, request: Bytes, access: Access) -> Result<(Bytes, Option<ProtoRegionError>), Failure> {
        let Cluster { stores, regions, figures, .. } = &**self.cluster;
        figures.lock().calls += 1;
        let reply = stores.get(self.store).call(self.path.clone(), request).await?;
        let Some(error) = Reply::decode(reply.clone())?.region_error else { return Ok((reply, None)) };
        if error.not_leader.as_ref().is_some_and(|not_leader| not_leader.leader.is_none()) {
            figures.lock().leaderless += 1;
            regions.on_refusal(self.region, Access::Read);
            self.cluster.seek_leader(self.region);
            if regions.leader_of(self.region) == Some(self.store) {
                return Ok((give_up("a region is electing a leader".into()), Some(error)));
            }
        } else if error.server_is_busy.is_some() {
            figures.lock().busy += 1;
            regions.on_refusal(self.region, access);
        } else if error.disk_full.is_some() {
            figures.lock().full += 1;
        } else if error.store_not_match.is_some() {
            stores.forget(self.store);
        }
        Ok((reply, Some(error)))
    }
}

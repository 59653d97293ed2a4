//! Finds PD's leader, and calls it. All members are asked at once, so that a silent one delays nobody.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use prost::Message;
use tokio::time::{Instant, sleep};
use tonic::Code;
use tonic::codegen::http::uri::PathAndQuery;

use super::config::TikvConfig;
use super::link::{Failure, Link, SILENCE, within, without_scheme};
use super::proto::amend;
use super::proto::pd::{Header, Members, Reply};

/// By default TiKV's take up to 20 s, and then PD has to hear of the winner. PD's own take less.
pub const ELECTION: Duration = Duration::from_secs(25);
pub const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// What every call is given, even in an outage that is no election.
const LEAST_PATIENCE: Duration = Duration::from_secs(2);

pub struct Pd {
    pub config: TikvConfig,
    state: Mutex<State>,
    /// When the last search ended.
    searching: tokio::sync::Mutex<Option<Instant>>,
}

#[derive(Default)]
struct State {
    /// As the last leader had them.
    members: Option<Members>,
    leader: Option<Arc<Leader>>,
    outage: Option<Outage>,
}

struct Outage {
    since: Instant,
    cause: String,
    /// False once a search has met no member at all.
    may_be_election: bool,
}

pub struct Leader {
    pub link: Link,
    members: Members,
}

/// What one address led to.
enum Lead {
    Leader(Leader),
    /// The cluster is unknown if the member is there but cannot list the others.
    Leaderless {
        cluster_id: Option<u64>,
        cause: String,
    },
    Nobody(String),
}

impl Members {
    fn cluster_id(&self) -> u64 {
        self.header.as_ref().map_or(0, |header| header.cluster_id)
    }
}

impl Leader {
    pub fn with_header(&self, request: &[u8]) -> Result<Bytes, Failure> {
        Ok(amend(request, &Header { cluster_id: self.members.cluster_id(), error: None }, None)?)
    }
}

pub fn path(method: &str) -> Result<PathAndQuery, Failure> {
    format!("/pdpb.PD/{method}").parse().map_err(|_| Failure::Refused(Code::Unimplemented, "no such method".into()))
}

fn unless_error(reply: Bytes) -> Result<Bytes, Failure> {
    match Reply::decode(reply.clone())?.header.and_then(|header| header.error) {
        Some(error) => Err(Failure::Refused(Code::Unknown, error.message)),
        None => Ok(reply),
    }
}

impl Pd {
    pub fn new(config: TikvConfig) -> Self {
        Self { config, state: Mutex::default(), searching: Default::default() }
    }

    pub fn cluster_id(&self) -> Option<u64> {
        self.state.lock().members.as_ref().map(Members::cluster_id)
    }

    pub fn members(&self) -> Members {
        self.state.lock().members.clone().unwrap_or_default()
    }

    /// Members come and go under one leader, so this asks again if it can.
    pub async fn current_members(&self) -> Members {
        if let Ok(members) = within(SILENCE, self.ask::<Members>("GetMembers", &())).await
            && self.cluster_id() == Some(members.cluster_id())
        {
            self.state.lock().members = Some(members);
        }
        self.members()
    }

    /// The configured ones, and those of the members that are known.
    pub fn addresses(&self) -> BTreeSet<String> {
        let known = self.members().members.into_iter().flat_map(|member| member.client_urls);
        known.chain(self.config.pd.clone()).map(|address| without_scheme(&address).to_owned()).collect()
    }

    pub async fn ask<R: Message + Default>(&self, method: &str, request: &impl Message) -> Result<R, Failure> {
        Ok(R::decode(self.forward(method, &request.encode_to_vec(), SILENCE).await?)?)
    }

    /// Waits out an election. `deadline` is for each attempt.
    pub async fn forward(&self, method: &str, request: &[u8], deadline: Duration) -> Result<Bytes, Failure> {
        let attempts = async {
            loop {
                if let Some(leader) = self.leader().await {
                    match within(deadline, leader.link.call(path(method)?, leader.with_header(request)?)).await {
                        // Some calls go through PD's etcd client, which may have picked a silent member.
                        Err(Failure::Silent(_)) if leader.link.ping().await.is_ok() => {}
                        Err(failure) if leads_no_more(&failure) => self.on_failure(&leader, &failure),
                        outcome => return outcome.inspect(|_| self.on_answer()).and_then(unless_error),
                    }
                }
                sleep(RETRY_PAUSE).await;
            }
        };
        self.while_there_is_hope(ELECTION.max(deadline), attempts).await?
    }

    /// Gives up on `work` after `deadline`, or sooner if PD is away and no election can be the reason.
    pub async fn while_there_is_hope<T>(
        &self,
        deadline: Duration,
        work: impl Future<Output = T>,
    ) -> Result<T, Failure> {
        let began = Instant::now();
        let despair = async {
            sleep(LEAST_PATIENCE).await;
            loop {
                match &self.state.lock().outage {
                    // An outage is noticed that much after it has begun.
                    Some(outage) if !outage.may_be_election || outage.since.elapsed() + SILENCE >= ELECTION => {
                        return Failure::Unreachable(format!("cannot reach PD: {}", outage.cause));
                    }
                    _ if began.elapsed() >= deadline => return Failure::Silent(deadline),
                    _ => {}
                }
                sleep(RETRY_PAUSE).await;
            }
        };
        tokio::select! {
            biased;
            done = work => Ok(done),
            failure = despair => Err(failure),
        }
    }

    pub fn on_answer(&self) {
        if let Some(outage) = self.state.lock().outage.take() {
            tracing::info!(after = ?outage.since.elapsed(), "PD answers again");
        }
    }

    pub fn on_failure(&self, leader: &Arc<Leader>, failure: &Failure) {
        if self.state.lock().leader.take_if(|known| Arc::ptr_eq(known, leader)).is_some() {
            self.note_outage(format!("its leader failed: {failure}"), true);
        }
    }

    fn note_outage(&self, cause: String, may_be_election: bool) {
        let outage = &mut self.state.lock().outage;
        if outage.is_none() {
            tracing::info!(?cause, "looking for PD's leader");
        }
        let since = outage.as_ref().map_or_else(Instant::now, |outage| outage.since);
        *outage = Some(Outage { since, cause, may_be_election });
    }

    /// `None` if a search has just failed.
    pub async fn leader(&self) -> Option<Arc<Leader>> {
        let known = || self.state.lock().leader.clone();
        if let Some(leader) = known() {
            return Some(leader);
        }
        let mut searched = self.searching.lock().await;
        if known().is_none() && searched.is_none_or(|ended| ended.elapsed() >= RETRY_PAUSE) {
            if let Some(leader) = self.search().await {
                let mut state = self.state.lock();
                (state.members, state.leader) = (Some(leader.members.clone()), Some(Arc::new(leader)));
                state.outage.iter_mut().for_each(|outage| outage.may_be_election = true);
            }
            *searched = Some(Instant::now());
        }
        known()
    }

    /// Another cluster is taken only if no member of the known one answers.
    async fn search(&self) -> Option<Leader> {
        let (addresses, known) = (self.addresses(), self.cluster_id());
        let (began, follow) = (Instant::now(), async |address, pause| {
            sleep(pause).await;
            (address, self.follow(address).await)
        });
        let mut leads: FuturesUnordered<_> =
            addresses.iter().map(|address| follow(address.as_str(), Duration::ZERO)).collect();
        let is_ours = |cluster_id| known.is_none_or(|known| known == cluster_id);
        let (mut causes, mut stranger, mut is_election) = (BTreeSet::new(), None, false);
        while let Some((address, lead)) = leads.next().await {
            match lead {
                Lead::Leader(leader) if is_ours(leader.members.cluster_id()) => return Some(leader),
                Lead::Leader(leader) => stranger = Some(leader),
                Lead::Leaderless { cluster_id, cause } => {
                    is_election |= cluster_id.is_none_or(is_ours);
                    causes.insert(cause);
                    // The election may end while a silent member is still being waited for.
                    if began.elapsed() < SILENCE {
                        leads.push(follow(address, RETRY_PAUSE));
                    }
                }
                Lead::Nobody(cause) => _ = causes.insert(cause),
            }
        }
        let stranger = stranger.filter(|_| !is_election);
        if stranger.is_none() {
            self.note_outage(Vec::from_iter(causes).join("; "), is_election);
        }
        stranger
    }

    /// Whether the member that it names still leads shows at the first call.
    async fn follow(&self, address: &str) -> Lead {
        let link = match self.open(address).await {
            Ok(link) => link,
            Err(failure) => return Lead::Nobody(format!("{address}: {failure}")),
        };
        let members = match list_members(&link).await {
            Ok(members) => members,
            Err(Failure::Refused(Code::Unimplemented, _)) => return Lead::Nobody(format!("{address}: it is no PD")),
            Err(failure) => return Lead::Leaderless { cluster_id: None, cause: format!("{address}: {failure}") },
        };
        let mut cause = "it has no leader".to_owned();
        for url in members.leader.iter().flat_map(|leader| &leader.client_urls) {
            match self.open(url).await {
                Ok(link) => return Lead::Leader(Leader { link, members }),
                Err(failure) => cause = format!("{}: {failure}", without_scheme(url)),
            }
        }
        Lead::Leaderless { cluster_id: Some(members.cluster_id()), cause }
    }

    pub async fn open(&self, address: &str) -> Result<Link, Failure> {
        Link::open(address, self.config.tls.as_ref()).await
    }
}

pub async fn list_members(member: &Link) -> Result<Members, Failure> {
    let reply = within(SILENCE, member.call(path("GetMembers")?, Bytes::new())).await?;
    Ok(Members::decode(unless_error(reply)?)?)
}

/// A follower answers Unavailable, and another cluster FailedPrecondition.
fn leads_no_more(failure: &Failure) -> bool {
    match failure {
        Failure::Refused(code, _) => matches!(code, Code::Unavailable | Code::FailedPrecondition | Code::Cancelled),
        Failure::Silent(_) | Failure::Unreachable(_) => true,
    }
}

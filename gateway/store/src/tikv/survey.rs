//! Which servers a cluster has.

use std::time::Duration;

use futures::future::join_all;

use super::link::{Failure, within, without_scheme};
use super::pd::{Pd, list_members};
use super::proto::pd::{AllStoresRequest, Store, Stores};

const LIST_DEADLINE: Duration = Duration::from_secs(3);

pub struct Survey {
    /// At the configured addresses, and at those that PD names.
    pub members: Vec<Server>,
    pub leader: Option<String>,
    /// Or why PD did not list them.
    pub stores: Result<Vec<Server>, String>,
}

pub struct Server {
    pub address: String,
    /// Empty for a member.
    pub version: String,
    /// Why it cannot be used.
    pub failure: Option<String>,
}

async fn list_stores(pd: &Pd) -> Result<Vec<Store>, Failure> {
    Ok(pd.ask::<Stores>("GetAllStores", &AllStoresRequest { exclude_tombstones: true }).await?.stores)
}

impl Survey {
    pub(super) async fn of(pd: &Pd) -> Self {
        let visit = async |Store { address, version, .. }| {
            let failure = pd.open(&address).await.err();
            Server { address, version, failure: failure.map(|failure| failure.to_string()) }
        };
        let stores = match list_stores(pd).await {
            Ok(stores) => Ok(join_all(stores.into_iter().map(visit)).await),
            Err(failure) => Err(failure.to_string()),
        };
        let members = pd.addresses().into_iter().map(async |address| {
            let failure = match async { list_members(&pd.open(&address).await?).await }.await {
                Ok(theirs) => theirs.header.zip(pd.cluster_id()).and_then(|(header, ours)| {
                    (header.cluster_id != ours).then(|| "it belongs to another cluster".to_owned())
                }),
                Err(failure) => Some(failure.to_string()),
            };
            Server { address, version: String::new(), failure }
        });
        let leader = pd.members().leader.and_then(|leader| Some(without_scheme(leader.client_urls.first()?).into()));
        Self { members: join_all(members).await, leader, stores }
    }
}

/// The configured addresses, and all that PD names just now: each a URL or `host:port`.
pub async fn addresses(pd: &Pd) -> Vec<String> {
    let mut found = pd.config.pd.clone();
    match within(LIST_DEADLINE, list_stores(pd)).await {
        Ok(stores) => {
            found.extend(stores.into_iter().flat_map(|store| [store.address, store.peer_address, store.status_address]))
        }
        Err(cause) => tracing::debug!(%cause, "PD does not list its stores"),
    }
    let members = pd.current_members().await.members;
    found.extend(members.into_iter().flat_map(|member| [member.peer_urls, member.client_urls].concat()));
    found.retain(|address| !address.is_empty());
    found
}

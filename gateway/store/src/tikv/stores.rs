//! The connections to the stores, and which of those are lost.
//!
//! A slow or failed call has its store pinged. If a new connection fails too, the store's calls end at once, and no new one is
//! made until it answers again.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tonic::Code;
use tonic::codegen::http::uri::PathAndQuery;

use super::link::{Failure, Link, within};
use super::pd::{Pd, RETRY_PAUSE};
use super::proto::pd::{self, StoreRequest};

const SUSPECT_AFTER: Duration = Duration::from_millis(400);
const PING_DEADLINE: Duration = Duration::from_millis(300);
/// Of a store that is there. A scan may have to step over a whole region of deleted rows.
const CALL_DEADLINE: Duration = Duration::from_secs(15);

pub struct Stores {
    pd: Arc<Pd>,
    all: Mutex<HashMap<u64, Arc<Store>>>,
}

pub struct Store {
    id: u64,
    pd: Arc<Pd>,
    state: watch::Sender<State>,
    /// When it was last examined.
    examined: Arc<tokio::sync::Mutex<Option<Instant>>>,
}

#[derive(Clone)]
enum State {
    Unknown,
    /// With its address.
    Up(Link, Arc<str>),
    Lost(Failure),
}

impl Stores {
    pub fn new(pd: Arc<Pd>) -> Self {
        Self { pd, all: Mutex::default() }
    }

    pub fn get(&self, id: u64) -> Arc<Store> {
        let state = || watch::Sender::new(State::Unknown);
        let new = || Arc::new(Store { id, pd: self.pd.clone(), state: state(), examined: Arc::default() });
        self.all.lock().entry(id).or_insert_with(new).clone()
    }

    /// Another store has come to listen at its address.
    pub fn forget(&self, id: u64) {
        self.all.lock().remove(&id);
    }

    pub fn examine_all(&self) {
        self.all.lock().values().for_each(Store::examine);
    }

    pub fn any_is_lost(&self) -> bool {
        self.all.lock().values().any(|store| matches!(*store.state.borrow(), State::Lost(_)))
    }
}

impl Store {
    /// Why it counts as lost, if it does. Asking has it tried again.
    pub fn loss(self: &Arc<Self>) -> Option<Failure> {
        let State::Lost(failure) = self.state.borrow().clone() else { return None };
        self.examine();
        Some(failure)
    }

    pub async fn call(self: &Arc<Self>, method: PathAndQuery, request: Bytes) -> Result<Bytes, Failure> {
        let watch_over = async {
            loop {
                sleep(SUSPECT_AFTER).await;
                self.examine();
            }
        };
        let call = async { within(CALL_DEADLINE, self.link().await.call(method, request)).await };
        let outcome = tokio::select! {
            biased;
            failure = self.until_lost() => Err(failure),
            outcome = call => outcome,
            never = watch_over => never,
        };
        outcome.inspect_err(|_| self.examine())
    }

    async fn link(self: &Arc<Self>) -> Link {
        self.until(|state| match state {
            State::Up(link, _) => Some(link.clone()),
            State::Unknown | State::Lost(_) => {
                self.examine();
                None
            }
        })
        .await
    }

    async fn until_lost(&self) -> Failure {
        self.until(|state| if let State::Lost(failure) = state { Some(failure.clone()) } else { None }).await
    }

    async fn until<T>(&self, pick: impl Fn(&State) -> Option<T>) -> T {
        let mut states = self.state.subscribe();
        loop {
            if let Some(picked) = pick(&states.borrow_and_update()) {
                return picked;
            }
            // It cannot fail, since the sender is in `self`.
            let _ = states.changed().await;
        }
    }

    /// In the background, unless that is being done or has just been.
    fn examine(self: &Arc<Self>) {
        let Ok(mut examined) = self.examined.clone().try_lock_owned() else { return };
        if examined.is_some_and(|ended| ended.elapsed() < RETRY_PAUSE) {
            return;
        }
        let store = self.clone();
        tokio::spawn(async move {
            let before = store.state.borrow().clone();
            let outcome = match &before {
                State::Up(link, _) if within(PING_DEADLINE, link.ping()).await.is_ok() => Ok(before.clone()),
                // The connection may only be crowded, or broken by itself.
                State::Up(_, address) => store.connect_to(address).await,
                State::Unknown | State::Lost(_) => store.connect().await,
            };
            match (before, &outcome) {
                (State::Lost(_), Ok(_)) => tracing::info!(store = store.id, "a TiKV store answers again"),
                (State::Unknown | State::Up(..), Err(failure)) => {
                    tracing::warn!(store = store.id, cause = ?failure.to_string(), "a TiKV store is lost");
                }
                _ => {}
            }
            store.state.send_replace(outcome.unwrap_or_else(State::Lost));
            *examined = Some(Instant::now());
        });
    }

    /// A store may come back at another address, so PD is asked each time.
    async fn connect(&self) -> Result<State, Failure> {
        let reply: pd::Stores = self.pd.ask("GetStore", &StoreRequest { store_id: self.id }).await?;
        let store = reply.stores.first().ok_or(Failure::Refused(Code::NotFound, "PD does not know it".into()))?;
        self.connect_to(&store.address).await
    }

    async fn connect_to(&self, address: &str) -> Result<State, Failure> {
        let link =
            self.pd.open(address).await.map_err(|failure| Failure::Unreachable(format!("{address}: {failure}")))?;
        Ok(State::Up(link, address.into()))
    }
}

//! The client and its relay.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::FutureExt;
use parking_lot::Mutex;
use tikv_client::{Config, TransactionClient};
use tokio::time::sleep;

use super::cause::Cause;
use super::cluster::Cluster;
use super::config::TikvConfig;
use super::link::MAX_MESSAGE_BYTES;
use super::pd::{ELECTION, Pd, RETRY_PAUSE};
use super::relay::Relay;
use crate::{Result, StoreError};

/// Longer than any of the relay's own.
const RELAY_DEADLINE: Duration = Duration::from_secs(30);

pub struct Connection {
    pub pd: Arc<Pd>,
    session: Mutex<Option<Arc<Session>>>,
    connecting: tokio::sync::Mutex<()>,
}

/// It lasts until another cluster answers at PD's address, or the client panics.
pub struct Session {
    pub cluster: Arc<Cluster>,
    pub client: TransactionClient,
    has_panicked: AtomicBool,
    _relay: Relay,
}

impl Connection {
    pub fn new(config: TikvConfig) -> Self {
        Self { pd: Arc::new(Pd::new(config)), session: Mutex::default(), connecting: Default::default() }
    }

    pub fn current(&self) -> Option<Arc<Session>> {
        let is_good = |session: &Arc<Session>| {
            !session.has_panicked.load(Ordering::Relaxed) && self.pd.cluster_id() == Some(session.cluster.id)
        };
        self.session.lock().clone().filter(is_good)
    }

    pub async fn session(&self) -> Result<Arc<Session>> {
        match self.current() {
            Some(session) => Ok(session),
            None => self.pd.while_there_is_hope(ELECTION, Box::pin(self.connect())).await?,
        }
    }

    async fn connect(&self) -> Result<Arc<Session>> {
        let _one_at_a_time = self.connecting.lock().await;
        if let Some(session) = self.current() {
            return Ok(session);
        }
        while self.pd.leader().await.is_none() {
            sleep(RETRY_PAUSE).await;
        }
        let cluster = Arc::new(Cluster::new(self.pd.cluster_id().unwrap_or_default(), self.pd.clone()));
        let relay = Relay::start(cluster.clone()).await;
        let relay = relay.map_err(|error| StoreError::Unavailable(format!("cannot listen on loopback: {error}")))?;
        let config =
            Config::default().with_timeout(RELAY_DEADLINE).with_grpc_max_decoding_message_size(MAX_MESSAGE_BYTES);
        let client = TransactionClient::new_with_config(vec![&*relay.address], config).await.map_err(Cause::from)?;
        let session = Arc::new(Session { cluster, client, has_panicked: AtomicBool::new(false), _relay: relay });
        *self.session.lock() = Some(session.clone());
        Ok(session)
    }
}

impl Session {
    /// The client has no deadline for a whole call, and panics on some replies.
    pub async fn guarded<T, E: Into<Cause>>(
        &self,
        deadline: Duration,
        call: impl Future<Output = std::result::Result<T, E>>,
    ) -> std::result::Result<T, Cause> {
        let caught = self.cluster.pd.while_there_is_hope(deadline, AssertUnwindSafe(call).catch_unwind()).await?;
        let outcome = caught.map_or(Err(Cause::Panic), |outcome| outcome.map_err(Into::into));
        self.has_panicked.fetch_or(matches!(outcome, Err(Cause::Panic)), Ordering::Relaxed);
        outcome
    }
}

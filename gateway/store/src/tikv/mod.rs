//! The TiKV adapter, and the only code that touches `tikv-client`.
//!
//! That client runs the transaction protocol: plain optimistic two-phase commit. It copes badly with lost servers and
//! cannot be given another transport, so it talks to a relay in this process, which finds PD's leader and the stores.

// Messages and connections.
mod config;
mod link;
mod proto;

// What is known of the cluster.
mod cluster;
mod commits;
mod pd;
mod regions;
mod stores;

// The client's way to it.
mod cause;
mod connection;
mod relay;

// The store.
mod safepoint;
mod survey;
mod transaction;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

pub use self::config::{TikvConfig, TikvTls};
use self::connection::Connection;
pub use self::safepoint::Safepoint;
pub use self::survey::{Server, Survey};
use self::transaction::TikvTransaction;
use crate::{Access, ClusterFigures, Key, Result, Store, Timestamp, Transaction};

pub struct TikvStore {
    connection: Arc<Connection>,
}

impl TikvStore {
    /// Connects on first use.
    pub fn new(config: TikvConfig) -> Self {
        Self { connection: Arc::new(Connection::new(config)) }
    }

    /// Calls every server once. It changes nothing.
    pub async fn survey(&self) -> Survey {
        Survey::of(&self.connection.pd).await
    }

    /// It changes nothing.
    pub async fn safepoint(&self) -> Result<Safepoint> {
        safepoint::read(&self.connection.pd).await
    }
}

#[async_trait]
impl Store for TikvStore {
    async fn begin(&self) -> Result<Arc<dyn Transaction>> {
        Ok(Arc::new(TikvTransaction::begin(self.connection.session().await?).await?))
    }

    async fn begin_impatient(&self) -> Result<Arc<dyn Transaction>> {
        Ok(Arc::new(TikvTransaction::begin(self.connection.session().await?).await?.impatient()))
    }

    fn is_hindered(&self, access: Access, keys: &mut dyn Iterator<Item = &Key>) -> bool {
        self.connection.current().is_some_and(|session| session.cluster.is_hindered(access, keys))
    }

    fn is_exclusive(&self) -> bool {
        false
    }

    async fn addresses(&self) -> Vec<String> {
        survey::addresses(&self.connection.pd).await
    }

    async fn collect_versions(&self, safepoint: Timestamp) -> Result<()> {
        safepoint::advance(&*self.connection.session().await?, safepoint).await
    }

    async fn hold_versions(&self, holder: &str, snapshot: Timestamp, lasting: Duration) -> Result<()> {
        safepoint::hold(&self.connection.pd, holder, snapshot, lasting).await
    }

    async fn split_at(&self, keys: &[Key]) -> Result<()> {
        let cluster = &self.connection.session().await?.cluster;
        Ok(cluster.regions.split_at(keys.iter().map(|key| cluster.pd.config.prefixed(key)).collect()).await?)
    }

    fn cluster_figures(&self) -> Option<ClusterFigures> {
        self.connection.current().map(|session| *session.cluster.figures.lock())
    }
}

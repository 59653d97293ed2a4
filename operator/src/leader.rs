//! Leader election. Reconciles are idempotent, so a short overlap of two leaders does no harm.

use std::time::Duration;

use kube_lease_manager::{LeaseManager, LeaseManagerBuilder, LeaseManagerError};
use tokio::time::{sleep, timeout};

use crate::context::{MANAGER, Options};

const LEASE_SECONDS: u64 = 15;
/// The lease is renewed with this much of it left, and given up after as many failures, a second apart.
const GRACE_SECONDS: u64 = 10;
const RETRY: Duration = Duration::from_secs(1);

pub struct Election(LeaseManager);

impl Election {
    pub async fn join(client: kube::Client, options: &Options) -> Result<Self, LeaseManagerError> {
        let builder = LeaseManagerBuilder::new(client, MANAGER)
            .with_namespace(&options.namespace)
            .with_identity(&options.identity)
            .with_duration(LEASE_SECONDS)
            .with_grace(GRACE_SECONDS);
        builder.build().await.map(Self)
    }

    pub async fn win(&self) {
        loop {
            match self.0.changed().await {
                Ok(true) => return,
                Ok(false) => {}
                Err(error) => {
                    tracing::warn!(%error, "cannot take the lease");
                    sleep(RETRY).await;
                }
            }
        }
    }

    /// Renews the lease, and returns once it is lost or can no longer be vouched for.
    pub async fn hold(&self) {
        let mut failures = 0;
        while failures < GRACE_SECONDS {
            let began = tokio::time::Instant::now();
            match self.0.changed().await {
                Ok(true) => failures = 0,
                Ok(false) => return,
                Err(error) => {
                    tracing::warn!(%error, "cannot renew the lease");
                    // The call only lasts a whole lease if it renewed it on the way.
                    failures = if began.elapsed().as_secs() > LEASE_SECONDS { 1 } else { failures + 1 };
                    sleep(RETRY).await;
                }
            }
        }
    }

    /// Spares the next leader the wait for the lease to run out.
    pub async fn resign(&self) {
        if let Ok(Err(error)) = timeout(2 * RETRY, self.0.release()).await {
            tracing::warn!(%error, "cannot release the lease");
        }
    }
}

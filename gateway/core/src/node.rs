use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use bucketbell_store::Store;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::access::Context;
use crate::blobs::{BlobLocation, BlobStore};
use crate::delivery::{self, Transport};
use crate::entropy::Entropy;
use crate::metrics::Metrics;
use crate::model::{AccessKey, Bucket, Name};
use crate::objects::HashQueue;
use crate::storage::{Database, keys, open_format};
use crate::{Config, Result, upkeep};

/// One gateway's services. It holds no state that another gateway would need.
pub struct Node {
    pub config: Config,
    pub metrics: Metrics,
    pub(crate) database: Arc<Database>,
    pub(crate) blobs: Arc<dyn BlobStore>,
    pub(crate) transport: Arc<dyn Transport>,
    pub(crate) entropy: Arc<Entropy>,
    pub(crate) hashing: HashQueue,
    /// Whether this gateway holds the first shard, and with it the upkeep. That work is safe if two do it at once.
    pub(crate) leads: AtomicBool,
    pub(crate) settings_changed: Notify,
}

/// Delivery and upkeep. Dropping it stops them as a crash would.
pub struct Background {
    stop: CancellationToken,
    sender: Option<AbortOnDropHandle<()>>,
    _upkeep: Vec<AbortOnDropHandle<()>>,
}

impl Background {
    /// Finishes the sends in progress and hands the leases over.
    pub async fn stop(self) {
        self.stop.cancel();
        if let Some(sender) = self.sender {
            let _ = sender.await;
        }
    }
}

impl Node {
    pub async fn open(
        store: Arc<dyn Store>,
        blobs: &BlobLocation,
        transport: Arc<dyn Transport>,
        config: Config,
    ) -> Result<Arc<Self>> {
        let entropy = Arc::new(Entropy::new(config.seed));
        let database = Arc::new(Database::new(store, entropy.clone()));
        let blobs = blobs.open(&database)?;
        if database.store.is_exclusive() {
            database.sweep_fences(true).await?;
        }
        open_format(&database, &*blobs).await?;
        let (metrics, hashing, leads, settings_changed) = Default::default();
        Ok(Arc::new(Self { config, metrics, database, blobs, transport, entropy, hashing, leads, settings_changed }))
    }

    pub fn start(self: &Arc<Self>) -> Background {
        let stop = CancellationToken::new();
        if !self.config.deliver {
            return Background { stop, sender: None, _upkeep: Vec::new() };
        }
        let sender = AbortOnDropHandle::new(tokio::spawn(delivery::run(self.clone(), stop.clone())));
        Background { stop, sender: Some(sender), _upkeep: upkeep::start(self) }
    }

    /// Random for each start.
    pub fn id(&self) -> u64 {
        self.database.gateway
    }

    /// Whether the metadata store answers.
    pub async fn probe(&self) -> Result<()> {
        self.database.read().await?.raw(&keys::format()).await.map(drop)
    }

    /// Takes a request's snapshot. The access key, bucket and object key that it seems to name are fetched together.
    pub async fn context(&self, request_id: String, named: [Option<&str>; 3]) -> Result<Context> {
        let rows = if self.database.store.is_exclusive() { Vec::new() } else { self.likely_rows(named) };
        Ok(Context::new(self.database.clone(), self.database.read_with(rows).await?, request_id))
    }

    fn likely_rows(&self, named: [Option<&str>; 3]) -> Vec<bucketbell_store::Key> {
        let [access_key, bucket, key] =
            named.map(|text| text.filter(|text| text.len() <= crate::objects::MAX_KEY_BYTES));
        let key_row = access_key.map(keys::access_key);
        let signer = key_row.as_ref().and_then(|row| self.database.last_seen::<AccessKey>(row));
        let tenant = signer.as_ref().map_or("", |signer| &signer.user.id.tenant);
        let bucket_row = bucket.and_then(|bucket| Name::of_bucket(bucket, tenant).ok()).map(|name| keys::bucket(&name));
        let seen = bucket_row.as_ref().and_then(|row| self.database.last_seen::<Bucket>(row));
        let head_row = seen.zip(key).map(|(bucket, key)| keys::head(bucket.id, key));
        [key_row, bucket_row, head_row].into_iter().flatten().collect()
    }
}

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use bucketbell_store::{Key, KeyRange, Timestamp, Transaction, Value};

use super::cache::DecodeCache;
use super::sealing::opened;
use crate::Result;
use crate::crypto::KeyRing;
use crate::model::Record;

/// A snapshot of the store, read as records.
#[derive(Clone)]
pub struct Reader(Arc<Snapshot>);

/// What all readers of one gateway share.
pub(super) struct Local {
    pub gateway: u64,
    pub ring: Arc<KeyRing>,
    pub cache: DecodeCache,
}

struct Snapshot {
    transaction: Arc<dyn Transaction>,
    local: Arc<Local>,
    prefetched: HashMap<Key, Option<Value>>,
}

impl Reader {
    /// Reads the rows in `prefetch` with one round trip.
    pub(super) async fn new(
        transaction: Arc<dyn Transaction>,
        local: Arc<Local>,
        mut prefetch: Vec<Key>,
    ) -> bucketbell_store::Result<Self> {
        let mut prefetched = HashMap::new();
        if !prefetch.is_empty() {
            prefetch.sort_unstable();
            prefetch.dedup();
            let values = transaction.get_many(&prefetch).await?;
            prefetched.extend(prefetch.into_iter().zip(values));
        }
        Ok(Self(Arc::new(Snapshot { transaction, local, prefetched })))
    }

    pub(super) fn transaction(&self) -> &dyn Transaction {
        &*self.0.transaction
    }

    pub fn started(&self) -> Timestamp {
        self.0.transaction.started()
    }

    /// Unix milliseconds, by the store's clock.
    pub fn now(&self) -> u64 {
        self.started().millis()
    }

    pub fn ring(&self) -> &KeyRing {
        &self.0.local.ring
    }

    pub fn gateway(&self) -> u64 {
        self.0.local.gateway
    }

    fn open(&self, key: &[u8], stored: Value) -> Value {
        opened(self.ring(), key, stored.into()).into_owned()
    }

    pub async fn raw(&self, key: &[u8]) -> Result<Option<Cow<'_, [u8]>>> {
        Ok(self.stored(key).await?.map(|stored| opened(self.ring(), key, stored)))
    }

    async fn stored(&self, key: &[u8]) -> Result<Option<Cow<'_, [u8]>>> {
        Ok(match self.0.prefetched.get(key) {
            Some(value) => value.as_deref().map(Cow::Borrowed),
            None => self.0.transaction.get(key).await?.map(Cow::Owned),
        })
    }

    pub async fn get<T: Record>(&self, key: &[u8]) -> Result<Option<T>> {
        self.raw(key).await?.map(|value| T::decode(&value)).transpose()
    }

    /// For rows that most requests read and few change.
    pub async fn get_shared<T: Record + Send + Sync + 'static>(&self, key: &[u8]) -> Result<Option<Arc<T>>> {
        self.stored(key).await?.map(|value| self.0.local.cache.decode(self.ring(), key, &value)).transpose()
    }

    pub async fn get_many_raw(&self, keys: &[Key]) -> Result<Vec<Option<Value>>> {
        let values = self.0.transaction.get_many(keys).await?;
        Ok(values.into_iter().zip(keys).map(|(stored, key)| Some(self.open(key, stored?))).collect())
    }

    pub async fn get_many<T: Record>(&self, keys: &[Key]) -> Result<Vec<Option<T>>> {
        let values = self.get_many_raw(keys).await?;
        values.into_iter().map(|value| value.map(|value| T::decode(&value)).transpose()).collect()
    }

    /// Those of `names` that have no row.
    pub(crate) async fn missing<N: Ord + Clone>(&self, names: &[N], key_of: fn(&N) -> Key) -> Result<BTreeSet<N>> {
        const ROWS_PER_READ: usize = 256;
        let mut missing = BTreeSet::new();
        for names in names.chunks(ROWS_PER_READ) {
            let rows = self.get_many_raw(&Vec::from_iter(names.iter().map(key_of))).await?;
            missing.extend(names.iter().zip(rows).filter(|(_, row)| row.is_none()).map(|(name, _)| name.clone()));
        }
        Ok(missing)
    }

    pub async fn scan_raw(&self, range: KeyRange, limit: usize) -> Result<Vec<(Key, Value)>> {
        let mut rows = self.scan_stored(range, limit).await?;
        rows.iter_mut().for_each(|(key, value)| *value = self.open(key, std::mem::take(value)));
        Ok(rows)
    }

    /// As [`Self::scan_raw`], but sealed rows stay sealed.
    pub async fn scan_stored(&self, range: KeyRange, limit: usize) -> Result<Vec<(Key, Value)>> {
        Ok(self.0.transaction.scan(range, limit).await?)
    }

    pub async fn scan_keys(&self, range: KeyRange, limit: usize) -> Result<Vec<Key>> {
        Ok(self.0.transaction.scan_keys(range, limit).await?)
    }

    pub async fn scan<T: Record>(&self, range: KeyRange, limit: usize) -> Result<Vec<(Key, T)>> {
        let rows = self.scan_raw(range, limit).await?;
        rows.into_iter().map(|(key, value)| Ok((key, T::decode(&value)?))).collect()
    }

    pub async fn first<T: Record>(&self, range: KeyRange) -> Result<Option<T>> {
        Ok(self.scan(range, 1).await?.pop().map(|(_, record)| record))
    }
}

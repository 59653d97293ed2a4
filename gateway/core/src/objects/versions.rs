//! Finding one key's versions. The current one is its head row, unless it is a delete marker; all others are version
//! rows, newest first. So without a head, the first version row is always a delete marker.

use crate::Result;
use crate::model::{Bucket, Version, VersionId};
use crate::storage::Reader;
use crate::storage::keys::{self, Table};

#[derive(Clone, Copy)]
pub struct Versions<'a> {
    pub reader: &'a Reader,
    pub bucket: &'a Bucket,
    pub key: &'a str,
}

pub struct Found {
    pub version: Version,
    pub is_head: bool,
}

impl Versions<'_> {
    pub async fn head(self) -> Result<Option<Version>> {
        self.reader.get(&keys::head(self.bucket.id, self.key)).await
    }

    /// The newest version rows.
    pub async fn archived(self, limit: usize) -> Result<Vec<Version>> {
        if self.bucket.versioning.is_none() {
            return Ok(Vec::new());
        }
        let rows = self.reader.scan(keys::below(keys::object(Table::Version, self.bucket.id, self.key)), limit).await?;
        Ok(rows.into_iter().map(|(_, version)| version).collect())
    }

    pub async fn archived_null(self) -> Result<Option<Version>> {
        if self.bucket.versioning.is_none() {
            return Ok(None);
        }
        let Some(sequence) = self.reader.get(&keys::null_version(self.bucket.id, self.key)).await? else {
            return Ok(None);
        };
        self.reader.get(&keys::version(self.bucket.id, self.key, sequence)).await
    }

    /// The named version, or else the latest, which may be a delete marker.
    pub async fn find(self, id: Option<VersionId>) -> Result<Option<Found>> {
        let named = |version: &Version| id.is_none_or(|id| version.summary.version_id() == id);
        if let Some(version) = self.head().await?.filter(named) {
            return Ok(Some(Found { version, is_head: true }));
        }
        let version = match id {
            None => self.archived(1).await?.pop(),
            Some(VersionId::Null) => self.archived_null().await?,
            Some(VersionId::At(sequence)) => {
                self.reader.get(&keys::version(self.bucket.id, self.key, sequence)).await?
            }
        };
        Ok(version.filter(named).map(|version| Found { version, is_head: false }))
    }
}

use std::collections::HashSet;

use futures::TryStreamExt;

use super::frame;
use crate::model::{BlobId, Body, Bucket, Manifest, Part, Version};
use crate::storage::keys::{self, Table};
use crate::storage::{Reader, Walk};
use crate::{Node, Result};

const MAX_NAMED: usize = 1000;
const BATCH: usize = 256;

#[derive(Debug, Default)]
pub struct Findings {
    pub versions: u64,
    pub blobs: u64,
    pub missing_count: u64,
    pub missing: Vec<String>,
    pub orphaned_count: u64,
    pub orphaned: Vec<String>,
}

struct Check<'a> {
    node: &'a Node,
    reader: Reader,
    unaccounted: HashSet<BlobId>,
    findings: Findings,
}

impl Node {
    /// Safe under traffic: blobs are listed first, and each had its intent before it existed, so the snapshot taken
    /// afterwards accounts for all that have not been collected since.
    pub async fn check(&self) -> Result<Findings> {
        let unaccounted: HashSet<BlobId> = self.blobs.list().try_collect().await?;
        let findings = Findings { blobs: unaccounted.len() as u64, ..Findings::default() };
        let mut check = Check { node: self, reader: self.database.read().await?, unaccounted, findings };
        let mut buckets = Walk::new(&check.reader, keys::all(Table::Bucket), 16).at_most(16);
        while let Some((_, bucket)) = buckets.next::<Bucket>().await? {
            check.bucket(&bucket).await?;
        }
        check.unfinished().await?;
        let Check { unaccounted, mut findings, .. } = check;
        for blob in unaccounted {
            if self.blobs.stored_size(blob).await?.is_some() {
                findings.orphaned_count += 1;
                findings.orphaned.extend((findings.orphaned.len() < MAX_NAMED).then(|| blob.to_string()));
            }
        }
        Ok(findings)
    }
}

impl Check<'_> {
    async fn bucket(&mut self, bucket: &Bucket) -> Result<()> {
        for table in [Table::Head, Table::Version] {
            let mut versions = Walk::new(&self.reader, keys::below(keys::object_prefix(table, bucket.id, "")), BATCH);
            while let Some((row, version)) = versions.next::<Version>().await? {
                self.findings.versions += 1;
                if !self.body_is_whole(&version).await? {
                    let (key, id) = (keys::object_key_of(row)?, version.summary.version_id());
                    self.report_missing(format!("{}/{key}?versionId={id}", bucket.name));
                }
            }
        }
        Ok(())
    }

    async fn body_is_whole(&mut self, version: &Version) -> Result<bool> {
        Ok(match version.body {
            Body::Empty => true,
            Body::Inline(id) => self.reader.raw(&keys::inline(id)).await?.is_some_and(|value| {
                frame::open(&id.to_bytes(), 0, value.into_owned().into(), version.summary.size).is_ok()
            }),
            Body::Blob(blob) => self.blob_is_whole(blob, version.summary.size).await?,
            Body::Segments(id) => {
                let Some(Manifest(segments)) = self.reader.get(&keys::manifest(id)).await? else { return Ok(false) };
                let mut whole = true;
                for segment in segments {
                    whole &= self.blob_is_whole(segment.blob, segment.size).await?;
                }
                whole
            }
        })
    }

    async fn blob_is_whole(&mut self, blob: BlobId, size: u64) -> Result<bool> {
        self.unaccounted.remove(&blob);
        Ok(self.node.blobs.stored_size(blob).await?.unwrap_or(0) == frame::stored_size(size))
    }

    async fn unfinished(&mut self) -> Result<()> {
        let mut parts = Walk::new(&self.reader, keys::all(Table::Part), BATCH);
        while let Some((_, Part { segment, .. })) = parts.next().await? {
            if !self.blob_is_whole(segment.blob, segment.size).await? {
                self.report_missing(format!("part {} of an unfinished upload, blob {}", segment.number, segment.blob));
            }
        }
        for table in [Table::Intent, Table::Garbage] {
            let mut rows = Walk::new(&self.reader, keys::all(table), BATCH);
            while let Some((key, ())) = rows.next().await? {
                self.unaccounted.remove(&keys::blob_of(&key)?);
            }
        }
        Ok(())
    }

    fn report_missing(&mut self, what: String) {
        self.findings.missing_count += 1;
        self.findings.missing.extend((self.findings.missing.len() < MAX_NAMED).then_some(what));
    }
}

//! A bucket to import, whose ids are not like ours.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bucketbell_core::buckets::BucketChange;
use bucketbell_core::import::{Connect, Marker, Opened, Setting, Source, SourcePage, SourceVersion};
use bucketbell_core::{Code, Result, ensure};
use bucketbell_settings::{Import, Task, Versioning};
use futures::{FutureExt, StreamExt, stream};
use md5::{Digest, Md5};

use crate::support::{Client, name};

pub const IMPORTED: &str = "imported";
const KEYS: u64 = 3;
const VERSIONS: u64 = 4;
const PAGE: usize = 5;

struct MemorySource;

pub fn connect() -> Connect {
    Box::new(|_| async { Ok(Arc::new(MemorySource) as Arc<dyn Source>) }.boxed())
}

pub fn import_task() -> Task {
    Task::Import(Box::new(Import { uid: "owner".into(), bucket: IMPORTED.into(), ..Import::default() }))
}

fn body_of(version: &SourceVersion) -> Vec<u8> {
    let mut body = version.id.clone().unwrap_or_default().into_bytes();
    body.resize(version.size as usize, 0);
    body
}

/// As they are listed. Two and two have the same date.
fn versions() -> Vec<SourceVersion> {
    let version = |(key, age): (u64, u64)| {
        let is_marker = age == key;
        let mut version = SourceVersion {
            key: format!("key-{key}"),
            id: Some(format!("theirs-{key}-{age}")),
            modified: 1_500_000_000_000 - age / 2,
            is_latest: age == 0,
            is_marker,
            size: if is_marker { 0 } else { [20, 33_000][age as usize % 2] },
            etag: String::new(),
        };
        version.etag = hex::encode(Md5::digest(body_of(&version)));
        version
    };
    (0..KEYS).flat_map(|key| (0..VERSIONS).map(move |age| (key, age))).map(version).collect()
}

#[async_trait]
impl Source for MemorySource {
    async fn settings(&self) -> Result<Vec<Setting>> {
        Ok(vec![Setting { name: "versioning", change: Ok(BucketChange::Versioning(Versioning::Enabled)) }])
    }

    async fn list(&self, after: Option<Marker>) -> Result<SourcePage> {
        let all = versions();
        let is_marked = |Marker { key, token }: &Marker, one: &SourceVersion| {
            one.key == *key && (token.is_none() || one.id == *token)
        };
        let start = after.and_then(|after| all.iter().rposition(|one| is_marked(&after, one))).map_or(0, |at| at + 1);
        let versions = Vec::from_iter(all.into_iter().skip(start).take(PAGE));
        let next = versions.get(PAGE - 1).map(|last| Marker { key: last.key.clone(), token: last.id.clone() });
        Ok(SourcePage { versions, next })
    }

    async fn open(&self, version: &SourceVersion) -> Result<Opened> {
        tokio::time::sleep(Duration::from_millis(150)).await;
        let bytes = stream::iter([Ok(body_of(version).into())]).boxed();
        Ok(Opened { new: Default::default(), checksum: None, is_encrypted: false, bytes })
    }

    async fn part_size(&self, _: &SourceVersion, _: u16) -> Result<Option<u64>> {
        Ok(None)
    }
}

/// Each version is there once, in its place, with its date, and under the id that it had.
pub async fn check_imported(client: &Client) -> Result<()> {
    let (here, there) = (client.versions(IMPORTED).await?, versions());
    ensure!(here.len() == there.len(), InternalError, "{} versions were imported", here.len());
    for (entry, source) in here.iter().zip(&there) {
        let (context, id) = (client.context().await?, source.id.as_deref().unwrap_or_default());
        let found = client.node.version_named(&context, &name(IMPORTED), &source.key, id).await?;
        let is_same = (found, entry.record.modified(), entry.record.is_marker())
            == (entry.record.version_id(), source.modified, source.is_marker)
            && (source.is_marker || client.get(IMPORTED, &source.key, Some(found)).await?.1 == body_of(source));
        if !is_same {
            return Err(Code::InternalError.because(format!("{source:?} was imported as {entry:?}")));
        }
    }
    Ok(())
}

//! The source of an import: a bucket of any S3 store.

mod client;
pub(super) mod pages;
mod settings;

use std::sync::Arc;

use async_trait::async_trait;
use bucketbell_core::Result;
use bucketbell_core::import::{Connect, Marker, Opened, Setting, Source, SourcePage, SourceVersion};
use bucketbell_core::model::{Algorithm, Retention};
use bucketbell_core::objects::NewObject;
use bucketbell_push::Push;
use bucketbell_settings::Import;
use futures::FutureExt;

use self::client::{Ask, Client, Refusal, fault, unreadable};
use super::documents::{lock, tagging};
use super::headers::stored_headers;
use crate::auth::checksum_header;
use crate::xml::Element;

struct RemoteBucket {
    client: Client,
    has_versions: bool,
    has_locks: bool,
}

pub fn connector(push: Arc<Push>) -> Connect {
    Box::new(move |import| RemoteBucket::connect(push.clone(), import).boxed())
}

impl RemoteBucket {
    async fn connect(push: Arc<Push>, import: Import) -> Result<Arc<dyn Source>> {
        let asks_for_region = import.region.is_none();
        let mut client = Client::new(&push, import).await?;
        let probe = Ask { query: vec![("max-keys", "1")], ..Ask::default() };
        let mut answer = client.send(&probe).await?;
        if let (Err(Refusal { region: Some(region), .. }), true) = (&answer, asks_for_region) {
            client.region.clone_from(region);
            answer = client.send(&probe).await?;
        }
        answer.map_err(|refusal| refusal.of("the bucket cannot be listed"))?.document("ListBucketResult").await?;
        let (has_versions, has_locks) =
            (settings::has_versions(&client).await?, settings::has(&client, "object-lock").await?);
        Ok(Arc::new(Self { client, has_versions, has_locks }))
    }

    fn ask_about<'a>(&self, version: &'a SourceVersion) -> Ask<'a> {
        let id = self.has_versions.then(|| ("versionId", version.id.as_deref().unwrap_or("null")));
        Ask { key: Some(&version.key), query: id.into_iter().collect(), ..Ask::default() }
    }

    /// Headers would leave a lock out without a word, if the keys may not read it.
    async fn part_of<T>(
        &self,
        version: &SourceVersion,
        query: &str,
        read: fn(&Element) -> Result<T>,
    ) -> Result<Option<T>> {
        let mut ask = self.ask_about(version);
        ask.query.push((query, ""));
        match self.client.send(&ask).await? {
            Ok(reply) => {
                let root = Element::parse_any(&reply.whole().await?).map_err(unreadable)?;
                (!root.children.is_empty()).then(|| read(&root)).transpose().map_err(unreadable)
            }
            Err(refusal) if refusal.means_none() => Ok(None),
            Err(refusal) => Err(refusal.of(&format!("its {query} cannot be read"))),
        }
    }
}

#[async_trait]
impl Source for RemoteBucket {
    async fn settings(&self) -> Result<Vec<Setting>> {
        let mut all = settings::all(&self.client).await?;
        // To keys that may not read tags, an object looks as if it had none.
        if let Some(sample) = self.list(None).await?.versions.iter().find(|version| !version.is_marker)
            && let Err(hidden) = self.part_of(sample, "tagging", |_| Ok(())).await
        {
            all.push(Setting { name: "objects' tags", change: Err(hidden.message.into_owned()) });
        }
        Ok(all)
    }

    async fn list(&self, after: Option<Marker>) -> Result<SourcePage> {
        let (key, token) =
            (after.as_ref().map(|after| after.key.as_str()), after.as_ref().and_then(|after| after.token.as_deref()));
        let (root, query) = match self.has_versions {
            true => ("ListVersionsResult", [("versions", Some("")), ("key-marker", key), ("version-id-marker", token)]),
            false => (
                "ListBucketResult",
                [
                    ("list-type", Some("2")),
                    ("start-after", key.filter(|_| token.is_none())),
                    ("continuation-token", token),
                ],
            ),
        };
        let query =
            query.into_iter().filter_map(|(name, value)| Some((name, value?))).chain([("encoding-type", "url")]);
        let reply = self.client.send(&Ask { query: query.collect(), ..Ask::default() }).await?;
        let reply = reply.map_err(|refusal| refusal.of("the bucket cannot be listed"))?;
        pages::read(&reply.document(root).await?).map_err(unreadable)
    }

    async fn open(&self, version: &SourceVersion) -> Result<Opened> {
        let mut new = NewObject::default();
        if self.has_locks {
            new.retention = self.part_of(version, "retention", lock::read_retention).await?.flatten();
            new.legal_hold = self.part_of(version, "legal-hold", lock::read_legal_hold).await?;
        }
        let ask = Ask { headers: vec![("x-amz-checksum-mode", "ENABLED")], ..self.ask_about(version) };
        let changed = || fault("it has changed at the source since it was listed: import again");
        let reply = self
            .client
            .send(&ask)
            .await?
            .map_err(|refusal| if refusal.status == 404 { changed() } else { refusal.into() })?;
        if reply.header("etag").is_some_and(|etag| !version.etag.is_empty() && etag.trim_matches('"') != version.etag) {
            return Err(changed());
        }
        if reply.header("x-amz-tagging-count").is_some_and(|count| count != "0") {
            new.tags = self.part_of(version, "tagging", tagging::read).await?.ok_or_else(changed)?;
        }
        lock_in_headers(&reply, &mut new)?;
        new.headers = stored_headers(&reply.headers);
        let checksum = Algorithm::ALL
            .into_iter()
            .find_map(|algorithm| Some((algorithm, reply.header(checksum_header(algorithm))?.to_owned())));
        // Under SSE-S3, AWS keeps the usual ETags. MinIO does only for an object of one piece.
        let is_encrypted = reply
            .header("x-amz-server-side-encryption")
            .is_some_and(|kind| kind != "AES256" || version.etag.contains('-'));
        Ok(Opened { new, checksum, is_encrypted, bytes: reply.bytes() })
    }

    async fn part_size(&self, version: &SourceVersion, number: u16) -> Result<Option<u64>> {
        let (number, mut ask) = (number.to_string(), Ask { is_head: true, ..self.ask_about(version) });
        ask.query.push(("partNumber", &number));
        // A server that does not know the query describes the whole object.
        let reply = self.client.send(&ask).await?.ok().filter(|reply| reply.header("x-amz-mp-parts-count").is_some());
        Ok(reply.and_then(|reply| reply.header("content-length")?.parse().ok()).filter(|size| *size < version.size))
    }
}

/// A bucket may hide its object lock. A version that shows one is then refused, unless the bucket here can keep it.
fn lock_in_headers(reply: &client::Reply, new: &mut NewObject) -> Result<()> {
    let mode = lock::MODES.into_iter().find(|(word, _)| reply.header("x-amz-object-lock-mode") == Some(word));
    let until =
        reply.header("x-amz-object-lock-retain-until-date").map(lock::retain_until).transpose().map_err(unreadable)?;
    new.retention = new.retention.or(mode.zip(until).map(|((_, mode), until)| Retention { mode, until }));
    new.legal_hold = (reply.header("x-amz-object-lock-legal-hold") == Some("ON")).then_some(true).or(new.legal_hold);
    Ok(())
}

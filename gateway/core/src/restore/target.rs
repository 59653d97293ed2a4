//! The store that is being filled. Its format row says who fills it, and keeps gateways out meanwhile.

use std::sync::Arc;
use std::time::Duration;

use bucketbell_store::{Key, Mutation, Store, StoreError, Timestamp};
use tokio::time::{Instant, sleep};

use super::RestoreOptions;
use crate::backup::Manifest;
use crate::blobs::{BlobStore, Marking};
use crate::entropy::Entropy;
use crate::identity::bind;
use crate::model::Record;
use crate::storage::{Database, FORMAT_VERSION, Format, Restoration, Stage, keys};
use crate::work::{CheckOptions, Progress, Work};
use crate::{Code, Result, ensure};

pub const WORKERS: u8 = 6;
const BEAT_EVERY: Duration = Duration::from_secs(2);
const SILENT_FOR: Duration = Duration::from_secs(10);
const COMMIT_DEADLINE: Duration = Duration::from_secs(60);
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

type Mutations = Vec<(Key, Mutation)>;

pub struct Target {
    pub database: Arc<Database>,
}

pub enum Claim {
    Taken {
        before: Option<Box<Format>>,
    },
    /// Another process is at it.
    Busy,
    Needless,
}

fn put(format: &Format) -> Result<(Key, Mutation)> {
    Ok((keys::format(), Mutation::Put(format.encode()?)))
}

impl Target {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { database: Arc::new(Database::new(store, Arc::new(Entropy::new(None)))) }
    }

    pub async fn format(&self) -> Result<Option<Format>> {
        Format::find(&self.database.read().await?).await
    }

    /// Commits what `plan` makes of the format row, as it is. That must be safe to do twice.
    async fn commit(&self, plan: impl Fn(Option<Format>, Timestamp) -> Result<Mutations>) -> Result<()> {
        let (deadline, mut failures) = (Instant::now() + COMMIT_DEADLINE, 0);
        loop {
            let attempt = async {
                let transaction = self.database.store.begin().await?;
                let format = transaction.get(&keys::format()).await?.map(|value| Format::decode(&value)).transpose();
                match format.and_then(|format| plan(format, transaction.started())) {
                    Ok(mutations) => transaction.commit(mutations).await.map(Ok),
                    Err(refusal) => Ok(Err(refusal)),
                }
            };
            match attempt.await {
                Ok(outcome) => return outcome,
                Err(error @ (StoreError::Full | StoreError::Corrupt(_))) => return Err(error.into()),
                Err(error) if Instant::now() >= deadline => return Err(error.into()),
                Err(_) => failures += 1,
            }
            sleep(self.database.entropy.backoff(failures, FIRST_PAUSE, LONGEST_PAUSE)).await;
        }
    }

    /// Splits the row, if this process still fills the store.
    fn ours(&self, format: Option<Format>) -> Result<(Format, Restoration)> {
        let is_ours =
            |restored: &Restoration| restored.restorer == self.database.gateway && restored.stage != Stage::Served;
        let split =
            format.and_then(|mut format| format.restored.take().filter(is_ours).map(|restored| (format, restored)));
        split.ok_or_else(|| Code::OperationAborted.because("another restore has taken this store over"))
    }

    async fn edit(
        &self,
        edit: impl Fn(&mut Format, &mut Restoration, Timestamp),
        more: &[(Key, Mutation)],
    ) -> Result<()> {
        self.commit(|format, now| {
            let (mut format, mut restored) = self.ours(format)?;
            edit(&mut format, &mut restored, now);
            Ok([put(&Format { restored: Some(restored), ..format })?].into_iter().chain(more.iter().cloned()).collect())
        })
        .await
    }

    /// No two commits of one worker may overlap.
    pub async fn write(&self, worker: u8, rows: Mutations) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let lock = (keys::restore_worker(worker), Mutation::Lock);
        self.commit(|format, _| self.ours(format).map(|_| rows.iter().chain([&lock]).cloned().collect())).await
    }

    /// It writes nothing unless the store and the place of blobs may both be used.
    pub async fn claim(&self, manifest: &Manifest, blobs: &dyn BlobStore, options: &RestoreOptions) -> Result<Claim> {
        let reader = self.database.read().await?;
        let before = Format::find(&reader).await?;
        let mut format = match before.clone() {
            Some(format) if options.only_if_empty && format.stage() != Stage::Filling => return Ok(Claim::Needless),
            Some(format) => self.check_may_go_on(&format, manifest).map(|()| format)?,
            None => {
                let is_empty = reader.scan_keys(keys::everything(), 1).await?.is_empty();
                ensure!(is_empty, InvalidArgument, "the store is not empty");
                self.new_format(manifest, blobs, options)
            }
        };
        let is_alive = |restored: &Restoration| reader.started().since(Timestamp(restored.seen)) < SILENT_FOR;
        if format.restored.as_ref().is_some_and(is_alive) && !self.database.store.is_exclusive() {
            return Ok(Claim::Busy);
        }
        let mut takes_over = false;
        if format.marker_seen {
            bind(&format, blobs).await?;
        } else if blobs.marker().await?.as_deref() != Some(format.marker()) {
            takes_over = options.blobs.is_taken().await?;
            ensure!(
                !takes_over || options.take_over_blobs,
                InvalidArgument,
                "another store has used this place of blobs, and the two would delete each other's. Name a new one, or \
                 stop that store for good and give --take-over-blobs"
            );
            format.blobs = blobs.describe();
        }
        // A gateway of format 1 knows nothing of restores, and must not start either.
        format.version = FORMAT_VERSION;
        if let Some(restored) = &mut format.restored {
            (restored.stage, restored.backup) = (Stage::Filling, manifest.backup.id.clone());
            (restored.restorer, restored.seen) = (self.database.gateway, reader.started().0);
            restored.bodies_of.take_if(|lineage| *lineage != manifest.lineage);
            restored.has_gaps |= !manifest.missing_blobs.is_empty();
            restored.took_over |= takes_over;
        }
        let expected = [before.as_ref().map(Format::encode).transpose()?, Some(format.encode()?)];
        let take = |found: Option<Format>, _| {
            ensure!(
                expected.contains(&found.as_ref().map(Format::encode).transpose()?),
                OperationAborted,
                "it has changed"
            );
            let workers = (0..WORKERS).map(|worker| (keys::restore_worker(worker), Mutation::Lock));
            Ok([put(&format)?].into_iter().chain(workers).collect())
        };
        drop(reader);
        match self.commit(take).await {
            Err(error) if error.code == Code::OperationAborted => Ok(Claim::Busy),
            taken => taken.map(|()| Claim::Taken { before: before.map(Box::new) }),
        }
    }

    fn check_may_go_on(&self, format: &Format, manifest: &Manifest) -> Result<()> {
        let id = &format.id;
        ensure!(
            format.stage() != Stage::Served,
            InvalidArgument,
            "the store is not empty: a gateway has served it as {id}"
        );
        let other = &manifest.backup.store_id;
        ensure!(
            id == other,
            InvalidArgument,
            "the store is not empty: it holds a restore of {id}, and this backup is of {other}"
        );
        ensure!(
            format.version > 1,
            InvalidArgument,
            "the store is not empty: it holds a restore of format 1, which may have been served"
        );
        Ok(())
    }

    fn new_format(&self, manifest: &Manifest, blobs: &dyn BlobStore, options: &RestoreOptions) -> Format {
        let (id, lineage) = (manifest.backup.store_id.clone(), format!("{:016x}", self.database.entropy.id()));
        // A gateway of format 1 expects the bare id.
        let marker = (manifest.store_format > 1 || options.take_over_blobs).then(|| format!("{id}-{lineage}"));
        let restored = Restoration {
            stage: Stage::Filling,
            backup: String::new(),
            lineage,
            bodies_of: Some(manifest.lineage.clone()),
            has_gaps: false,
            took_over: false,
            restorer: 0,
            seen: 0,
        };
        let (version, blobs, restored) = (FORMAT_VERSION, blobs.describe(), Some(restored));
        Format { version, id, blobs, blobs_marked: false, marker_seen: false, retagging: false, marker, restored }
    }

    /// Makes the place of blobs this store's, unless it is.
    pub async fn bind(&self, blobs: &dyn BlobStore) -> Result<()> {
        let (format, _) = self.ours(self.format().await?)?;
        if !format.marker_seen {
            blobs.replace_marker(format.marker()).await?;
            blobs.bind(format.marker(), Marking::Marked).await?;
            self.edit(|format, _, _| (format.blobs_marked, format.marker_seen) = (true, true), &[]).await?;
        }
        Ok(())
    }

    /// Keeps other restores waiting for as long as the work takes.
    pub async fn showing_life(&self, work: impl Future<Output = Result<()>>) -> Result<()> {
        let beat = async {
            loop {
                sleep(BEAT_EVERY).await;
                let show = |_: &mut Format, restored: &mut Restoration, now: Timestamp| {
                    restored.seen = if restored.stage == Stage::Filling { now.0 } else { 0 };
                };
                self.edit(show, &[]).await?;
            }
        };
        let outcome = tokio::select! {
            biased;
            outcome = Box::pin(work) => outcome,
            lost = beat => lost,
        };
        if outcome.as_ref().is_err_and(|error| !error.is_passing()) {
            let _ = self.edit(|_, restored, _| restored.seen = 0, &[]).await;
        }
        outcome
    }

    /// Lets gateways serve the store. An earlier restore into it may have left blobs that nothing names now, so it
    /// leaves them a check that deletes those. In a place that was another store's, that is for the user to decide.
    pub async fn finish(&self, manifest: &Manifest, follows_another: bool) -> Result<()> {
        let (_, restored) = self.ours(self.format().await?)?;
        let work = Work::Check { id: 0, options: CheckOptions { deep: false, delete_orphans: true } };
        let check = (work.row(), Mutation::Put(Progress::new(work, self.database.read().await?.now()).encode()?));
        let finish = |format: &mut Format, restored: &mut Restoration, _| {
            (format.version, format.retagging) = (manifest.store_format, manifest.retagging);
            (restored.stage, restored.seen, restored.bodies_of) = (Stage::Filled, 0, Some(manifest.lineage.clone()));
            restored.has_gaps = !manifest.missing_blobs.is_empty();
        };
        self.edit(finish, (follows_another && !restored.took_over).then_some(check).as_slice()).await
    }
}

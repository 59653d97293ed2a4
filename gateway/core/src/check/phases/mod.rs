//! One page of a check. The suspects and the names of what it finds are rows of its own, which commit with its cursor.

mod counts;

use std::time::Duration;

use bucketbell_store::{Key, Mutation, Value};
use serde::{Deserialize, Serialize};

use self::counts::Tally;
use super::bodies::{DeepCheck, Stored};
use super::{Checker, MAX_NAMED};
use crate::model::Record;
use crate::model::{BlobId, Bucket, BucketId, Name, Part};
use crate::objects::{Position, scan_versions};
use crate::storage::keys::{self, Note, Table};
use crate::work::CheckOptions;
use crate::work::Step;
use crate::{Code, Result};

const LISTED_PER_PAGE: usize = 2048;
const LISTED_PER_PAGE_IF_CRAMPED: usize = 64;
const ROWS_PER_PAGE: usize = 128;
/// A page takes no further body once it has this many blobs or, if it is to read them, bytes.
const BLOBS_PER_PAGE: usize = 256;
const BYTES_PER_PAGE: u64 = 64 << 20;
const FINDINGS_KEPT_FOR: Duration = Duration::from_secs(3600);

/// In order. Each holds where its next page begins.
#[derive(Clone, Serialize, Deserialize)]
pub enum Phase {
    Listing(Option<BlobId>),
    ReleasedBefore(Option<Key>),
    Intents(Option<Key>),
    Parts(Option<Key>),
    NextBucket(Option<Key>),
    Objects(BucketId, Name, Position),
    Garbage(Option<Key>),
    Released(Option<Key>),
    Counts(Option<Key>),
    Owners(Option<Tally>),
    Orphans(Option<Key>),
    /// It first rests for as long as the findings are kept.
    Clearing(Option<Key>),
}

impl Default for Phase {
    fn default() -> Self {
        Self::Listing(None)
    }
}

impl Phase {
    pub fn describe(&self) -> &'static str {
        match self {
            Self::Listing(_) | Self::ReleasedBefore(_) => "listing blobs",
            Self::Intents(_) | Self::Parts(_) => "checking uploads",
            Self::NextBucket(_) | Self::Objects(..) => "checking objects",
            Self::Counts(_) | Self::Owners(_) => "checking shared blobs",
            Self::Garbage(_) | Self::Released(_) | Self::Orphans(_) => "looking for orphans",
            Self::Clearing(_) => "finished",
        }
    }
}

/// Where a check stands, and what it has counted so far.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Cursor {
    pub phase: Phase,
    pub versions: u64,
    pub blobs: u64,
    pub settled: u64,
    pub missing: u64,
    pub orphaned: u64,
    pub deleted: u64,
    /// A row could not be read, so any suspect may belong to it.
    pub is_blind: bool,
    /// The disk had no room for a whole page of suspects.
    pub is_cramped: bool,
    pub caveat: Option<String>,
    pub is_cancelled: bool,
    /// The store's timestamp before the first page.
    #[serde(default)]
    pub began: u64,
    /// The disk had no room for notes of owners.
    #[serde(default)]
    pub skips_owners: bool,
}

impl Cursor {
    pub fn is_finished(&self) -> bool {
        matches!(self.phase, Phase::Clearing(_))
    }
}

struct Page<'a> {
    checker: &'a Checker,
    id: u64,
    options: CheckOptions,
    /// As it was before this page.
    start: Cursor,
    cursor: Cursor,
    step: Step<Cursor>,
}

impl Checker {
    pub(crate) async fn run_check(&self, id: u64, options: CheckOptions, at: Option<Cursor>) -> Result<Step<Cursor>> {
        let cursor = match at {
            Some(cursor) => cursor,
            None => Cursor { began: self.database.read().await?.started().0, ..Cursor::default() },
        };
        let mut page = Page { checker: self, id, options, start: cursor.clone(), cursor, step: Step::last() };
        let next = match page.cursor.phase.clone() {
            Phase::Listing(after) => page.list(after).await?,
            Phase::ReleasedBefore(from) => page.released_before(from).await?,
            Phase::Intents(from) => match page.clear_named_in(Table::Intent, from).await? {
                None => Phase::Parts(None),
                from => Phase::Intents(from),
            },
            Phase::Parts(from) => page.parts(from).await?,
            Phase::NextBucket(from) => page.next_bucket(from).await?,
            Phase::Objects(bucket, name, after) => page.objects(bucket, name, after).await?,
            Phase::Garbage(from) => match page.clear_named_in(Table::Garbage, from).await? {
                None => Phase::Released(None),
                from => Phase::Garbage(from),
            },
            Phase::Released(from) => match page.clear_named_in(Table::Released, from).await? {
                None => Phase::Counts(None),
                from => Phase::Released(from),
            },
            Phase::Counts(from) => page.counts(from).await?,
            Phase::Owners(after) => page.owners(after).await?,
            Phase::Orphans(from) => page.orphans(from).await?,
            Phase::Clearing(from) => {
                let step = Step::deleting(&self.database.read().await?, keys::all_notes(id), from).await?;
                let cursor = |from| Cursor { phase: Phase::Clearing(Some(from)), ..page.cursor.clone() };
                return Ok(step.map(|from| from.map(cursor)));
            }
        };
        Ok(Step { next: Some(Cursor { phase: next, ..page.cursor }), ..page.step })
    }
}

impl Page<'_> {
    fn clear(&mut self, blob: BlobId) {
        self.cursor.settled += 1;
        self.step.delete(keys::note(self.id, Note::Suspect, &blob.0));
    }

    fn name(&mut self, note: Note, number: u64, name: String) -> Result<()> {
        if number < MAX_NAMED {
            self.step.writes.push((keys::note(self.id, note, &number.to_be_bytes()), Mutation::Put(name.encode()?)));
        }
        Ok(())
    }

    fn report_missing(&mut self, name: String) -> Result<()> {
        self.cursor.missing += 1;
        self.name(Note::Missing, self.cursor.missing - 1, name)
    }

    fn report_unreadable(&mut self, name: String) -> Result<()> {
        self.cursor.is_blind = true;
        self.cursor.caveat = Some("a row is unreadable and may name any blob, so none is called an orphan".into());
        self.report_missing(name)
    }

    /// With where the next page begins.
    async fn rows(&self, table: Table, from: Option<Key>, limit: usize) -> Result<(Vec<(Key, Value)>, Option<Key>)> {
        let reader = self.checker.database.read().await?;
        let rows = reader.scan_raw(keys::resumed(keys::all(table), from), limit).await?;
        self.checker.database.vouch_for(&reader).await?;
        let next = keys::after_page(&rows, limit);
        Ok((rows, next))
    }

    async fn list(&mut self, after: Option<BlobId>) -> Result<Phase> {
        let limit = if self.cursor.is_cramped { LISTED_PER_PAGE_IF_CRAMPED } else { LISTED_PER_PAGE };
        let blobs = self.checker.blobs.store.list(after, limit).await?;
        let Some(last) = blobs.last() else { return Ok(Phase::ReleasedBefore(None)) };
        let caveat = Some("the disk had no room for the whole list of blobs, so there may be more orphans".into());
        self.step.without_room = Some(match self.cursor.is_cramped {
            false => Cursor { is_cramped: true, ..self.cursor.clone() },
            true => Cursor { phase: Phase::Intents(None), caveat, ..self.cursor.clone() },
        });
        for blob in &blobs {
            self.step.writes.push((keys::note(self.id, Note::Suspect, &blob.0), Mutation::Put(().encode()?)));
        }
        self.step.done = blobs.len() as u64;
        self.cursor.blobs += self.step.done;
        Ok(Phase::Listing(Some(*last)))
    }

    async fn clear_named_in(&mut self, table: Table, from: Option<Key>) -> Result<Option<Key>> {
        let (rows, next) = self.rows(table, from, ROWS_PER_PAGE).await?;
        self.step.done = rows.len() as u64;
        rows.iter().filter_map(|(row, _)| keys::blob_of(row).ok()).for_each(|blob| self.clear(blob));
        Ok(next)
    }

    fn is_full(&self, bodies: &[Stored]) -> bool {
        bodies.iter().map(|body| body.blobs().count()).sum::<usize>() >= BLOBS_PER_PAGE
            || (self.options.deep && bodies.iter().map(Stored::size).sum::<u64>() >= BYTES_PER_PAGE)
    }

    async fn verify(&mut self, bodies: Vec<Stored>) -> Result<()> {
        let shared = self.shared_among(bodies.iter().flat_map(Stored::blobs).collect()).await?;
        self.note_owners(bodies.iter().flat_map(|body| body.references_to(&shared)))?;
        let deep = self.options.deep.then_some(DeepCheck { id: self.id, shared });
        for (body, is_damaged) in bodies.iter().zip(Stored::find_damage(self.checker, &bodies, deep.as_ref()).await?) {
            body.blobs().for_each(|blob| self.clear(blob));
            if is_damaged {
                self.report_missing(body.name.clone())?;
            }
        }
        Ok(())
    }

    async fn parts(&mut self, from: Option<Key>) -> Result<Phase> {
        let ((rows, mut next), mut bodies) = (self.rows(Table::Part, from, ROWS_PER_PAGE).await?, Vec::new());
        for (row, value) in rows {
            if self.is_full(&bodies) {
                next = Some(row);
                break;
            }
            self.step.done += 1;
            match Part::decode(&value) {
                Ok(part) => bodies.push(Stored::of_part(row, part)),
                Err(_) => {
                    self.report_unreadable(format!("a part of an unfinished upload, row {}", hex::encode(row)))?
                }
            }
        }
        self.verify(bodies).await?;
        Ok(if next.is_some() { Phase::Parts(next) } else { Phase::NextBucket(None) })
    }

    async fn next_bucket(&mut self, from: Option<Key>) -> Result<Phase> {
        let (mut rows, next) = self.rows(Table::Bucket, from, 1).await?;
        let Some((row, value)) = rows.pop() else { return Ok(Phase::Garbage(None)) };
        let Ok(bucket) = Bucket::decode(&value) else {
            self.report_unreadable(format!("the settings of the bucket {}", keys::name_in(&row)))?;
            return Ok(Phase::NextBucket(next));
        };
        Ok(Phase::Objects(bucket.id, bucket.name, Position::before(bucket.id, "")))
    }

    async fn objects(&mut self, bucket: BucketId, name: Name, mut after: Position) -> Result<Phase> {
        let mut slice = self.checker.pace.slice();
        let reader = self.checker.database.read().await?;
        let page = scan_versions(&reader, bucket, &after, ROWS_PER_PAGE).await?;
        let (mut bodies, mut is_last) = (Vec::new(), page.len() < ROWS_PER_PAGE);
        for item in page {
            if self.is_full(&bodies) {
                is_last = false;
                break;
            }
            (self.step.done, self.cursor.versions) = (self.step.done + 1, self.cursor.versions + 1);
            match Stored::of_version(&reader, &name, &item).await? {
                Ok(body) => bodies.push(body),
                Err(unreadable) => self.report_unreadable(unreadable)?,
            }
            after = item.position;
            slice.rest_if_over().await;
        }
        self.checker.database.vouch_for(&reader).await?;
        drop(reader);
        self.verify(bodies).await?;
        Ok(match is_last {
            true => Phase::NextBucket(Some(keys::after(keys::bucket(&name)))),
            false => Phase::Objects(bucket, name, after),
        })
    }

    async fn orphans(&mut self, from: Option<Key>) -> Result<Phase> {
        let (checker, range) = (self.checker, keys::resumed(keys::notes(self.id, Note::Suspect), from));
        let limit = if self.cursor.is_blind { 0 } else { ROWS_PER_PAGE };
        let rows = checker.database.read().await?.scan_keys(range, limit).await?;
        let Some(last) = rows.last().cloned() else {
            self.step.rest = FINDINGS_KEPT_FOR;
            return Ok(Phase::Clearing(None));
        };
        if self.options.delete_orphans {
            checker.blobs.store.check_is_ours_alone(&checker.blobs.marker).await?;
        }
        for row in rows {
            let blob = keys::blob_of(&row)?;
            self.step.done += 1;
            self.clear(blob);
            // Otherwise it was garbage, and has been collected since it was listed.
            let exists = match checker.blobs.store.stored_size(blob).await {
                Err(error) if error.code == Code::InternalError => true,
                size => size?.is_some(),
            };
            if exists {
                self.cursor.orphaned += 1;
                self.name(Note::Orphaned, self.cursor.orphaned - 1, blob.to_string())?;
                self.delete_if_asked(blob).await;
            }
        }
        Ok(Phase::Orphans(Some(keys::after(last))))
    }

    async fn delete_if_asked(&mut self, blob: BlobId) {
        if self.options.delete_orphans {
            match self.checker.blobs.delete_blob(blob).await {
                Ok(()) => {
                    self.cursor.deleted += 1;
                    self.step.delete(keys::shared(blob));
                }
                Err(error) => {
                    self.cursor.caveat = Some(format!("the orphan {blob} cannot be deleted: {}", error.message))
                }
            }
        }
    }
}

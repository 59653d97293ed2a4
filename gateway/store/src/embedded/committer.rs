use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use redb::{Database, ReadableDatabase, ReadableTable};
use tokio::sync::{mpsc, oneshot};

use super::history::History;
use super::{CLOCK, Latest, ROWS, View, store_error};
use crate::{DiskSpace, Key, Mutation, Result, StoreError, Timestamp};

const CACHE_BYTES: usize = 24 << 20;
const MAX_GROUP: usize = 64;
const REOPEN_PAUSE: Duration = Duration::from_millis(500);
/// A commit that adds less than this is bookkeeping, such as a deletion's, and may use the disk's reserve.
const SMALL_COMMIT_BYTES: u64 = 1024;

pub struct CommitRequest {
    pub generation: u64,
    pub mutations: Vec<(Key, Mutation)>,
    pub reply: oneshot::Sender<Result<()>>,
}

pub struct Committer {
    file: PathBuf,
    database: Option<Database>,
    latest: Arc<Mutex<Latest>>,
    history: History,
    generation: u64,
}

impl Committer {
    pub fn open(file: &Path, latest: Arc<Mutex<Latest>>) -> Result<Self> {
        let mut committer =
            Self { file: file.to_owned(), database: None, latest, history: History::default(), generation: 0 };
        committer.open_database()?;
        Ok(committer)
    }

    fn open_database(&mut self) -> Result<()> {
        let database = Database::builder().set_cache_size(CACHE_BYTES).create(&self.file).map_err(store_error)?;
        let read = database.begin_read().map_err(store_error)?;
        match read.open_table(CLOCK) {
            Ok(table) => {
                let stored = Timestamp(table.get(()).map_err(store_error)?.map_or(0, |clock| clock.value()));
                let mut latest = self.latest.lock();
                latest.clock = latest.clock.max(stored);
            }
            Err(redb::TableError::TableDoesNotExist(_)) => self.write(&database, &[])?,
            Err(error) => return Err(store_error(error)),
        }
        self.publish(&database)?;
        self.database = Some(database);
        Ok(())
    }

    pub fn run(mut self, mut requests: mpsc::Receiver<CommitRequest>) {
        let mut group = Vec::new();
        while requests.blocking_recv_many(&mut group, MAX_GROUP) > 0 {
            self.commit_group(std::mem::take(&mut group));
            // redb refuses all work after an I/O error, until it is opened again.
            while self.database.is_none() && !requests.is_closed() {
                if let Err(error) = self.open_database() {
                    tracing::error!(%error, "cannot reopen the metadata store");
                    while let Ok(request) = requests.try_recv() {
                        let _ = request.reply.send(Err(error.clone()));
                    }
                    std::thread::sleep(REOPEN_PAUSE);
                }
            }
        }
        self.latest.lock().view = None;
    }

    fn commit_group(&mut self, group: Vec<CommitRequest>) {
        let Some(database) = self.database.take() else { return };
        let mut space = DiskSpace::at(&self.file).ok();
        let mut accepted = Vec::with_capacity(group.len());
        for request in group {
            match self.admit(&request, space.as_mut()) {
                Ok(()) => accepted.push(request),
                Err(error) => drop(request.reply.send(Err(error))),
            }
        }
        let outcome = match accepted.is_empty() {
            true => Ok(()),
            false => self.write(&database, &accepted).and_then(|()| self.publish(&database)),
        };
        match &outcome {
            Ok(()) => self.database = Some(database),
            Err(error) => {
                tracing::error!(%error, "a commit to the metadata store failed");
                self.latest.lock().view = None;
            }
        }
        for request in accepted {
            let _ = request.reply.send(outcome.clone().map_err(|error| StoreError::Unknown(error.to_string())));
        }
    }

    fn admit(&mut self, request: &CommitRequest, space: Option<&mut DiskSpace>) -> Result<()> {
        if request.mutations.iter().any(|(key, _)| self.history.written_since(key, request.generation)) {
            return Err(StoreError::Conflict);
        }
        if let Some(space) = space {
            take_space(space, &request.mutations)?;
        }
        for (key, _) in &request.mutations {
            self.history.record(key, self.generation + 1);
        }
        Ok(())
    }

    fn write(&self, database: &Database, requests: &[CommitRequest]) -> Result<()> {
        let mut write = database.begin_write().map_err(store_error)?;
        write.set_quick_repair(true);
        let mut rows = write.open_table(ROWS).map_err(store_error)?;
        for (key, mutation) in requests.iter().flat_map(|request| &request.mutations) {
            match mutation {
                Mutation::Put(value) => drop(rows.insert(key.as_slice(), value.as_slice()).map_err(store_error)?),
                Mutation::Delete => drop(rows.remove(key.as_slice()).map_err(store_error)?),
                Mutation::Lock => {}
            }
        }
        drop(rows);
        let clock = self.latest.lock().clock;
        write.open_table(CLOCK).map_err(store_error)?.insert((), clock.0).map_err(store_error)?;
        write.commit().map_err(store_error)
    }

    fn publish(&mut self, database: &Database) -> Result<()> {
        let rows = database.begin_read().map_err(store_error)?.open_table(ROWS).map_err(store_error)?;
        self.generation += 1;
        let replaced = self.latest.lock().view.replace(Arc::new(View { rows, generation: self.generation }));
        drop(replaced);
        Ok(())
    }
}

fn take_space(space: &mut DiskSpace, mutations: &[(Key, Mutation)]) -> Result<()> {
    let values = mutations.iter().map(|(_, mutation)| match mutation {
        Mutation::Put(value) => value.len() as u64,
        Mutation::Delete | Mutation::Lock => 0,
    });
    let (added, largest) = values.fold((0, 0), |(sum, largest), length| (sum + length, length.max(largest)));
    let deletes = mutations.iter().any(|(_, mutation)| *mutation == Mutation::Delete);
    let bookkeeping = added < SMALL_COMMIT_BYTES || (deletes && largest < SMALL_COMMIT_BYTES);
    let floor = if bookkeeping { space.reserve / 8 } else { space.reserve / 2 };
    // redb rounds a value up to a power of two.
    space.available = space.available.checked_sub(2 * added).filter(|left| *left >= floor).ok_or(StoreError::Full)?;
    Ok(())
}

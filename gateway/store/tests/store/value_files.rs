//! The files in which the embedded store keeps values apart: what they take, what they give back, and their damage.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bucketbell_store::{EmbeddedStore, Key, Mutation, Store, StoreError, Transaction};
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use crate::embedded_log::{Rows, refusal, reopen};
use crate::support::{put, read, write};

const TABLE: u8 = b'd';
const MIB: u64 = 1 << 20;

struct Modelled {
    store: EmbeddedStore,
    model: Rows,
    random: StdRng,
    file: PathBuf,
    _dir: TempDir,
}

fn key(number: u16) -> Key {
    [&[TABLE][..], &number.to_be_bytes()].concat()
}

fn value_files(store: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(store.with_added_extension("values")).into_iter().flatten();
    entries.map(|entry| entry.unwrap().path()).collect()
}

async fn rows_of(snapshot: &dyn Transaction) -> Rows {
    snapshot.scan(vec![TABLE]..vec![TABLE + 1], usize::MAX).await.unwrap().into_iter().collect()
}

async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    for _ in 0..1200 {
        if holds().await {
            return;
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    panic!("it never came about that {what}");
}

impl Modelled {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let file = dir.path().join("db");
        let store = EmbeddedStore::open(&file).unwrap();
        store.keep_apart(&[TABLE]);
        Self { store, model: Rows::new(), random: StdRng::seed_from_u64(1), file, _dir: dir }
    }

    /// Of sizes that stay in the tree, that pass through the log, and that go straight to a file.
    async fn put(&mut self, keys: impl IntoIterator<Item = Key>) {
        let mut mutations = Vec::new();
        for key in keys {
            let length = [24, 500, 5000, 17_000, 70_000][self.random.random_range(0..5)];
            let value = self.random.random::<[u8; 4]>().repeat(length / 4);
            mutations.push(put(&key, &value));
            self.model.insert(key, value);
        }
        write(&self.store, mutations).await;
    }

    async fn delete(&mut self, share: f64) {
        let doomed = self.model.extract_if(.., |_, _| self.random.random_bool(share));
        write(&self.store, doomed.map(|(key, _)| (key, Mutation::Delete)).collect()).await;
    }

    fn payload(&self) -> u64 {
        self.model.values().map(|value| value.len() as u64).sum()
    }

    fn on_disk(&self) -> u64 {
        value_files(&self.file).iter().filter_map(|file| Some(file.metadata().ok()?.len())).sum()
    }

    async fn verify(&self) {
        assert!(rows_of(&*self.store.begin().await.unwrap()).await == self.model);
    }

    async fn close(self) -> (PathBuf, TempDir) {
        let Self { store, file, _dir, .. } = self;
        drop(store);
        // The committer has the log, and the checkpointer the tree.
        let is_free = |path: PathBuf| fs::File::open(path).unwrap().try_lock().is_ok();
        eventually("the store was closed", async || {
            is_free(file.with_added_extension("log0")) && redb::Database::open(&file).is_ok()
        })
        .await;
        (file, _dir)
    }

    async fn restart(mut self) -> Self {
        self.store = reopen(self.store, &self.file).await;
        self.store.keep_apart(&[TABLE]);
        self
    }
}

#[tokio::test]
async fn deleted_values_give_their_space_back_once_no_snapshot_sees_them() {
    let mut store = Modelled::new();
    for first in (0..2000).step_by(20) {
        store.put((first..first + 20).map(key)).await;
    }
    let (full, old, old_model) = (store.on_disk(), store.store.begin().await.unwrap(), store.model.clone());
    assert!((30 * MIB..store.payload() * 21 / 20).contains(&full), "{full}");

    store.delete(0.7).await;
    eventually("the files were compacted while their rows changed", async || {
        let rewritten = store.model.keys().choose(&mut store.random).cloned();
        store.put(rewritten).await;
        store.store.value_usage().unwrap().size < full / 2
    })
    .await;
    store.verify().await;
    assert!(store.on_disk() >= full && rows_of(&*old).await == old_model);
    drop(old);
    eventually("they were removed", async || store.on_disk() < store.payload() * 13 / 10).await;

    let mut store = store.restart().await;
    store.verify().await;
    store.delete(1.0).await;
    eventually("an idle store removed the rest", async || value_files(&store.file).is_empty()).await;
    store.put((0..20).map(key)).await;
    store.restart().await.verify().await;
}

#[tokio::test]
async fn a_file_that_only_the_log_points_to_outlasts_a_start_and_a_stray_one_does_not() {
    let mut store = Modelled::new();
    store.put((0..20).map(key)).await;
    let stray = PathBuf::from(format!(
        "{}-0123456789abcdef",
        value_files(&store.file)[0].to_str().unwrap().rsplit_once('-').unwrap().0
    ));
    fs::write(&stray, [1; 9000]).unwrap();
    let store = store.restart().await;
    eventually("the stray file went", async || !stray.exists()).await;
    store.verify().await;
}

#[tokio::test]
async fn nothing_is_kept_apart_unasked() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("db");
    let store = EmbeddedStore::open(&file).unwrap();
    for number in 0..100 {
        write(&store, vec![put(&key(number), &[7; 100_000])]).await;
    }
    assert!(!file.with_added_extension("values").exists());
}

#[tokio::test]
async fn a_lost_file_loses_only_its_own_values_and_a_lost_folder_stops_the_start() {
    let (mut store, value) = (Modelled::new(), vec![7; 100_000]);
    write(&store.store, vec![put(&key(1), &value)]).await;
    let [first] = value_files(&store.file).try_into().unwrap();
    store = store.restart().await;
    write(&store.store, vec![put(&key(2), &value)]).await;
    fs::remove_file(first).unwrap();
    store = store.restart().await;
    assert!(matches!(store.store.begin().await.unwrap().get(&key(1)).await, Err(StoreError::Corrupt(_))));
    assert!(read(&store.store, &key(2)).await == Some(value));
    write(&store.store, vec![(key(1), Mutation::Delete)]).await;

    let (file, _dir) = store.close().await;
    fs::remove_dir_all(file.with_added_extension("values")).unwrap();
    assert!(refusal(&file).contains("db.values is missing"));
}

#[tokio::test]
async fn files_without_their_tree_or_with_another_are_refused_and_kept() {
    let [mut ours, mut theirs] = [Modelled::new(), Modelled::new()];
    ours.put((0..20).map(key)).await;
    theirs.put([key(0)]).await;
    let ((ours, _our_dir), (theirs, dir)) = (ours.close().await, theirs.close().await);
    let [file] = value_files(&ours).try_into().unwrap();
    let moved = theirs.with_added_extension("values").join(file.file_name().unwrap());
    fs::create_dir_all(moved.parent().unwrap()).unwrap();
    fs::rename(file, &moved).unwrap();
    assert!(refusal(&ours).contains("db.values is missing"));
    assert!(EmbeddedStore::open(&theirs).err().unwrap().to_string().contains("another store's"));
    ["db", "db.log0", "db.log1"].into_iter().for_each(|name| fs::remove_file(dir.path().join(name)).unwrap());
    assert!(refusal(&theirs).contains("its value files are there"));
    assert!(moved.exists() && !theirs.exists());
}

#[tokio::test]
async fn a_write_after_deletions_does_not_keep_a_quiet_store_from_compacting_nor_is_a_hard_link_emptied() {
    let (mut store, value) = (Modelled::new(), vec![7; 100_000]);
    store.put((0..200).map(key)).await;
    let (link, [first]) = (store.file.with_extension("link"), value_files(&store.file).try_into().unwrap());
    fs::hard_link(&first, &link).unwrap();
    let full = store.on_disk();
    store.delete(0.9).await;
    for number in 200..208 {
        write(&store.store, vec![put(&key(number), &value)]).await;
        tokio::time::sleep(Duration::from_millis(400)).await;
    }
    eventually("the file was compacted", async || !first.exists()).await;
    assert!(link.metadata().unwrap().len() >= full);
}

#[tokio::test]
async fn a_file_that_cannot_be_compacted_keeps_its_values_and_holds_up_no_other() {
    let mut store = Modelled::new();
    store.put((0..100).map(key)).await;
    let [damaged] = value_files(&store.file).try_into().unwrap();
    let mut bytes = fs::read(&damaged).unwrap();
    bytes[0] = 9;
    fs::write(&damaged, bytes).unwrap();
    let mut store = store.restart().await;
    store.put((100..200).map(key)).await;
    let before = value_files(&store.file);
    store.delete(0.5).await;
    eventually("the others went", async || before.iter().all(|file| *file == damaged || !file.exists())).await;
    assert!(damaged.exists());
    store.verify().await;
}

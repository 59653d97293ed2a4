//! What the embedded store keeps over restarts, and what it makes of a damaged log.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bucketbell_store::{EmbeddedStore, Key, Mutation, Store, StoreError, Transaction, Value};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use crate::support::{put, read, write};

pub type Rows = BTreeMap<Key, Value>;

pub async fn reopen(store: EmbeddedStore, file: &Path) -> EmbeddedStore {
    drop(store);
    for _ in 0..3000 {
        if let Ok(store) = EmbeddedStore::open(file) {
            return store;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    panic!("the file was never released");
}

#[tokio::test]
async fn a_store_has_one_user_and_keeps_its_rows_and_clock() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("db");
    let store = EmbeddedStore::open(&file).unwrap();
    let before = store.begin().await.unwrap().started();
    write(&store, vec![put(b"a", b"1")]).await;
    assert!(EmbeddedStore::open(&file).is_err());
    let store = reopen(store, &file).await;
    assert_eq!(read(&store, b"a").await, Some(b"1".to_vec()));
    assert!(store.begin().await.unwrap().started() > before);
}

async fn assert_holds(snapshot: &dyn Transaction, model: &Rows, random: &mut StdRng) {
    let (start, limit) = (vec![random.random()], random.random_range(0..40));
    let expected: Vec<_> = model.range(start.clone()..).take(limit).map(|(k, v)| (k.clone(), v.clone())).collect();
    assert!(snapshot.scan(start.clone()..vec![0xff; 2], limit).await.unwrap() == expected);
    assert!(snapshot.get(&start).await.unwrap().as_ref() == model.get(&start));
    assert!(snapshot.scan_keys(vec![]..vec![0xff; 2], 1000).await.unwrap().iter().eq(model.keys()));
}

#[tokio::test]
async fn snapshots_match_a_map_through_checkpoints_and_restarts() {
    match_a_map(&[]).await;
}

#[tokio::test]
async fn they_also_do_with_some_values_apart() {
    match_a_map(&Vec::from_iter((0..=u8::MAX).step_by(2))).await;
}

async fn match_a_map(tables_apart: &[u8]) {
    let (dir, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(1));
    let file = dir.path().join("db");
    let (mut store, mut model) = (EmbeddedStore::open(&file).unwrap(), Rows::new());
    for _ in 0..4 {
        assert!(store.keep_apart(tables_apart));
        let (old, old_model) = (store.begin().await.unwrap(), model.clone());
        // Each run fills the log several times.
        for _ in 0..random.random_range(100..200) {
            let mut mutations = BTreeMap::new();
            for _ in 0..random.random_range(1..20) {
                let mutation = match random.random_range(0..10) {
                    0 => Mutation::Lock,
                    1..5 => Mutation::Delete,
                    _ => Mutation::Put(vec![random.random(); random.random_range(1..50_000)]),
                };
                mutations.insert(vec![random.random()], mutation);
            }
            for (key, mutation) in mutations.clone() {
                match mutation {
                    Mutation::Put(value) => drop(model.insert(key, value)),
                    Mutation::Delete => drop(model.remove(&key)),
                    Mutation::Lock => {}
                }
            }
            write(&store, mutations.into_iter().collect()).await;
            assert_holds(&*store.begin().await.unwrap(), &model, &mut random).await;
            assert_holds(&*old, &old_model, &mut random).await;
        }
        drop(old);
        store = reopen(store, &file).await;
        let rows = store.begin().await.unwrap().scan(vec![]..vec![0xff; 2], 1000).await.unwrap();
        assert!(Rows::from_iter(rows) == model);
    }
}

#[tokio::test]
async fn a_commit_may_be_larger_than_the_log() {
    let dir = tempfile::tempdir().unwrap();
    let (file, large) = (dir.path().join("db"), vec![7; 5 << 20]);
    let store = EmbeddedStore::open(&file).unwrap();
    write(&store, vec![put(b"small", b"1")]).await;
    write(&store, vec![put(b"large", &large)]).await;
    let store = reopen(store, &file).await;
    assert!(read(&store, b"large").await == Some(large));
    assert_eq!(read(&store, b"small").await, Some(b"1".to_vec()));
}

/// The files as a crash would leave them after three commits.
async fn crashed() -> (TempDir, PathBuf) {
    let (live, copy) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let store = EmbeddedStore::open(&live.path().join("db")).unwrap();
    for word in [b"first!", b"second", b"third!"] {
        write(&store, vec![put(word, b"v")]).await;
    }
    for name in ["db", "db.log0", "db.log1"] {
        fs::copy(live.path().join(name), copy.path().join(name)).unwrap();
    }
    let file = copy.path().join("db");
    (copy, file)
}

fn damage_record(file: &Path, word: &[u8]) {
    for log in ["log0", "log1"].map(|extension| file.with_added_extension(extension)) {
        let mut bytes = fs::read(&log).unwrap();
        if let Some(place) = bytes[..1 << 16].windows(word.len()).position(|window| window == word) {
            bytes[place] ^= 1;
            fs::write(log, bytes).unwrap();
        }
    }
}

async fn keys(store: &EmbeddedStore) -> Vec<Key> {
    store.begin().await.unwrap().scan_keys(vec![]..vec![0xff], 10).await.unwrap()
}

#[tokio::test]
async fn a_torn_last_record_is_left_out_and_the_log_goes_on() {
    let (_dir, file) = crashed().await;
    damage_record(&file, b"third!");
    let store = EmbeddedStore::open(&file).unwrap();
    assert_eq!(keys(&store).await, [b"first!", b"second"]);
    write(&store, vec![(b"second".to_vec(), Mutation::Delete), put(b"fourth", b"v")]).await;
    assert_eq!(keys(&reopen(store, &file).await).await, [b"first!", b"fourth"]);
}

pub fn refusal(file: &Path) -> String {
    match EmbeddedStore::open(file) {
        Err(StoreError::Corrupt(cause)) => cause,
        other => panic!("not refused as damaged: {:?}", other.err()),
    }
}

#[tokio::test]
async fn a_gap_in_the_log_is_refused() {
    let (_dir, file) = crashed().await;
    damage_record(&file, b"second");
    assert_eq!(refusal(&file), "record 2 of its log is unreadable");
}

#[tokio::test]
async fn a_missing_log_is_refused_and_an_empty_one_gives_up_its_writes() {
    let (dir, file) = crashed().await;
    for log in ["db.log0", "db.log1"] {
        fs::remove_file(dir.path().join(log)).unwrap();
        assert!(refusal(&file).contains(log));
        fs::write(dir.path().join(log), b"").unwrap();
    }
    assert!(keys(&EmbeddedStore::open(&file).unwrap()).await.is_empty());
}

#[tokio::test]
async fn a_log_without_its_file_is_refused_and_kept() {
    let (dir, file) = crashed().await;
    fs::rename(&file, dir.path().join("aside")).unwrap();
    assert!(refusal(&file).contains("its log is there"));
    fs::rename(dir.path().join("aside"), &file).unwrap();
    assert_eq!(keys(&EmbeddedStore::open(&file).unwrap()).await.len(), 3);
}

#[tokio::test]
async fn reads_recover_from_an_io_error_without_a_commit() {
    let (dir, file) = crashed().await;
    let store = EmbeddedStore::open(&file).unwrap();
    write(&store, (0..100).map(|number| put(&[number], &[number; 3000])).collect()).await;
    // The first commit after a start moves the log into the file, and the second start empties the cache.
    let store = reopen(store, &file).await;
    write(&store, vec![put(b"later", b"v")]).await;
    let store = reopen(store, &file).await;

    let open_file = fs::File::options().write(true).open(&file).unwrap();
    fs::copy(&file, dir.path().join("intact")).unwrap();
    fs::rename(dir.path().join("intact"), &file).unwrap();
    open_file.set_len(0).unwrap();
    assert!(EmbeddedStore::open(&file).err().unwrap().to_string().contains("cannot lock its log"));
    let get = async || store.begin().await.unwrap().get(&[50]).await;
    assert!(matches!(get().await, Err(StoreError::Unavailable(_))));
    for _ in 0..3000 {
        if let Ok(value) = get().await {
            assert_eq!(value, Some(vec![50; 3000]));
            return assert_eq!(read(&store, b"later").await, Some(b"v".to_vec()));
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    panic!("the file was never reopened");
}

//! What every adapter must do. Each case gets an empty store.

use std::sync::Arc;

use bucketbell_store::{Key, Mutation, Store, StoreError};

pub fn put(key: &[u8], value: &[u8]) -> (Key, Mutation) {
    (key.to_vec(), Mutation::Put(value.to_vec()))
}

pub async fn write(store: &dyn Store, mutations: Vec<(Key, Mutation)>) {
    store.begin().await.unwrap().commit(mutations).await.unwrap();
}

pub async fn read(store: &dyn Store, key: &[u8]) -> Option<Vec<u8>> {
    store.begin().await.unwrap().get(key).await.unwrap()
}

async fn scan(store: &dyn Store, start: &[u8], end: &[u8], limit: usize) -> Vec<Key> {
    let (txn, range) = (store.begin().await.unwrap(), start.to_vec()..end.to_vec());
    let keys: Vec<_> = txn.scan(range.clone(), limit).await.unwrap().into_iter().map(|(key, _)| key).collect();
    assert_eq!(txn.scan_keys(range, limit).await.unwrap(), keys);
    keys
}

pub async fn reads_see_puts_and_deletes(store: Arc<dyn Store>) {
    write(&*store, vec![put(b"a", b"1"), put(b"b", b"2")]).await;
    write(&*store, vec![(b"a".to_vec(), Mutation::Delete), (b"b".to_vec(), Mutation::Lock)]).await;
    let keys = [b"b".to_vec(), b"a".to_vec(), b"never".to_vec(), b"b".to_vec()];
    let values = store.begin().await.unwrap().get_many(&keys).await.unwrap();
    assert_eq!(values, [Some(b"2".to_vec()), None, None, Some(b"2".to_vec())]);
}

pub async fn scans_are_ordered_and_half_open(store: Arc<dyn Store>) {
    let keys: [&[u8]; 6] = [b"\0", b"a", b"a\0", b"a\xff", b"b", b"\xff\xff"];
    write(&*store, keys.iter().rev().map(|key| put(key, b"v")).collect()).await;
    assert_eq!(scan(&*store, b"", b"\xff\xff\xff", 100).await, keys);
    assert_eq!(scan(&*store, b"a", b"b", 100).await, keys[1..4]);
    assert_eq!(scan(&*store, b"a", b"c", 2).await, keys[1..3]);
    assert!(scan(&*store, b"a", b"c", 0).await.is_empty());
    assert!(scan(&*store, b"a", b"a", 9).await.is_empty());
    assert!(scan(&*store, b"b", b"a", 9).await.is_empty());
}

pub async fn a_snapshot_does_not_move(store: Arc<dyn Store>) {
    write(&*store, vec![put(b"a", b"old")]).await;
    let before = store.begin().await.unwrap();
    write(&*store, vec![put(b"a", b"new"), put(b"b", b"new")]).await;
    let rows = before.scan(b"a".to_vec()..b"z".to_vec(), 9).await.unwrap();
    assert_eq!(rows, [(b"a".to_vec(), b"old".to_vec())]);
    assert!(store.begin().await.unwrap().started() > before.started());
}

pub async fn any_two_mutations_of_a_key_conflict(store: Arc<dyn Store>) {
    let kinds = [Mutation::Put(b"v".to_vec()), Mutation::Delete, Mutation::Lock];
    for (n, (first, second)) in kinds.iter().flat_map(|a| kinds.iter().map(move |b| (a, b))).enumerate() {
        let key = vec![b'k', n as u8];
        // Either may have started first.
        let (mut winner, mut loser) = (store.begin().await.unwrap(), store.begin().await.unwrap());
        if n % 2 == 0 {
            std::mem::swap(&mut winner, &mut loser);
        }
        winner.commit(vec![(key.clone(), first.clone())]).await.unwrap();
        let outcome = loser.commit(vec![put(b"before", b"x"), (key, second.clone()), put(b"zafter", b"x")]).await;
        assert_eq!(outcome, Err(StoreError::Conflict), "{first:?} then {second:?}");
    }
    assert_eq!(read(&*store, b"before").await, None);
    assert_eq!(read(&*store, b"zafter").await, None);
}

pub async fn reads_do_not_conflict(store: Arc<dyn Store>) {
    let reader = store.begin().await.unwrap();
    assert_eq!(reader.get(b"a").await.unwrap(), None);
    write(&*store, vec![put(b"a", b"1")]).await;
    assert_eq!(reader.commit(vec![put(b"b", b"1")]).await, Ok(()));
}

pub async fn a_dropped_transaction_leaves_nothing(store: Arc<dyn Store>) {
    let abandoned = store.begin().await.unwrap();
    abandoned.get(b"a").await.unwrap();
    drop(abandoned);
    write(&*store, Vec::new()).await;
    write(&*store, vec![put(b"a", b"1")]).await;
    assert_eq!(read(&*store, b"a").await, Some(b"1".to_vec()));
}

pub async fn a_reply_may_exceed_four_mebibytes(store: Arc<dyn Store>) {
    let value = vec![7; 1 << 20];
    for n in 0..6 {
        write(&*store, vec![put(&[b'k', n], &value)]).await;
    }
    let rows = store.begin().await.unwrap().scan(b"k".to_vec()..b"l".to_vec(), 9).await.unwrap();
    assert_eq!(rows.iter().filter(|(_, stored)| *stored == value).count(), 6);
}

pub async fn concurrent_increments_lose_nothing(store: Arc<dyn Store>) {
    async fn increment(store: &dyn Store) {
        for _ in 0..1000 {
            let txn = store.begin().await.unwrap();
            let next = [txn.get(b"a").await.unwrap().map_or(0, |value| value[0]) + 1];
            match txn.commit(vec![put(b"a", &next), put(b"z", &next)]).await {
                Err(StoreError::Conflict) => {}
                other => return other.unwrap(),
            }
        }
        panic!("an increment never won");
    }
    let workers = (0..4).map(|_| {
        let store = store.clone();
        tokio::spawn(async move {
            for _ in 0..10 {
                increment(&*store).await;
            }
        })
    });
    futures::future::try_join_all(workers).await.unwrap();
    assert_eq!((read(&*store, b"a").await, read(&*store, b"z").await), (Some(vec![40]), Some(vec![40])));
}

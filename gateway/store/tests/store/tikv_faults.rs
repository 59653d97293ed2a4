//! The TiKV client's traps, sprung through the stand-in's control port. Run them one at a time.

use std::sync::Arc;

use bucketbell_store::{Store, StoreError};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::contract::{put, read, write};

async fn control(method: &str, path: &str) -> String {
    let address =
        std::env::var("BUCKETBELL_TEST_PD_CONTROL").expect("BUCKETBELL_TEST_PD_CONTROL names the control port");
    let mut stream = tokio::net::TcpStream::connect(address).await.unwrap();
    stream.write_all(format!("{method} {path} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).await.unwrap();
    assert!(reply.starts_with("HTTP/1.0 200"), "{reply}");
    reply
}

/// A store whose keys `primary` and `secondary` are in different regions, and hold `old`.
async fn split_store() -> (Arc<dyn Store>, String) {
    let (store, prefix) = crate::tikv_with_prefix();
    control("DELETE", "/faults").await;
    control("POST", &format!("/split?key={prefix}%00r")).await;
    write(&*store, vec![put(b"primary", b"old"), put(b"secondary", b"old")]).await;
    assert_eq!(both(&*store).await, ["old", "old"]);
    (store, prefix)
}

async fn both(store: &dyn Store) -> [String; 2] {
    [read(store, b"secondary").await, read(store, b"primary").await]
        .map(|value| String::from_utf8(value.unwrap()).unwrap())
}

async fn commit_both(store: &dyn Store) -> Result<(), StoreError> {
    store.begin().await.unwrap().commit(vec![put(b"primary", b"new"), put(b"secondary", b"new")]).await
}

async fn commit_with_fault(store: &dyn Store, fault: &str) {
    control("POST", &format!("/faults?count=1000&{fault}")).await;
    let outcome = commit_both(store).await;
    control("DELETE", "/faults").await;
    assert!(matches!(outcome, Err(StoreError::Unknown(_))), "{outcome:?}");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the TiKV stand-in; e2e/run provides it"]
async fn a_lost_commit_reply_is_unknown_and_tears_nothing() {
    let (store, _) = split_store().await;
    commit_with_fault(&*store, "action=drop-reply&rpc=KvCommit").await;
    assert_eq!(both(&*store).await, ["new", "new"]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the TiKV stand-in; e2e/run provides it"]
async fn a_lost_commit_request_is_unknown_and_leaves_nothing() {
    let (store, _) = split_store().await;
    commit_with_fault(&*store, "action=drop-request&rpc=KvCommit").await;
    assert_eq!(both(&*store).await, ["old", "old"]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the TiKV stand-in; e2e/run provides it"]
async fn a_lock_whose_primary_was_never_written_is_cleared_by_readers() {
    let (store, _) = split_store().await;
    commit_with_fault(&*store, "action=drop-request&rpc=KvPrewrite&key=%00primary").await;
    assert_eq!(both(&*store).await, ["old", "old"]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the TiKV stand-in; e2e/run provides it"]
async fn a_lock_whose_primary_was_never_written_is_cleared_by_writers() {
    let (store, _) = split_store().await;
    commit_with_fault(&*store, "action=drop-request&rpc=KvPrewrite&key=%00primary").await;
    control("POST", "/advance?seconds=5").await;
    let first = commit_both(&*store).await;
    assert!(first.is_ok() || (first == Err(StoreError::Conflict) && commit_both(&*store).await.is_ok()), "{first:?}");
    assert_eq!(both(&*store).await, ["new", "new"]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the TiKV stand-in; e2e/run provides it"]
async fn a_commit_goes_on_when_its_caller_goes_away() {
    let (store, _) = split_store().await;
    control("POST", "/faults?action=hold-request&rpc=KvCommit&key=%00primary").await;
    let held = async { while !control("GET", "/faults").await.replace(' ', "").contains("\"held\":1") {} };
    tokio::select! {
        outcome = commit_both(&*store) => panic!("the commit was not held: {outcome:?}"),
        () = held => {}
    }
    control("DELETE", "/faults").await;
    assert_eq!(both(&*store).await, ["new", "new"]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the TiKV stand-in; e2e/run provides it"]
async fn a_frozen_or_cut_off_cluster_is_an_error_and_then_works_again() {
    let (store, _) = split_store().await;
    for (fault, cure) in [("/freeze", "/thaw"), ("/cut-off", "/restore")] {
        control("POST", fault).await;
        let outcome = store.begin().await.map(drop);
        control("POST", cure).await;
        assert!(matches!(outcome, Err(StoreError::Unavailable(_))), "{outcome:?}");
        assert_eq!(both(&*store).await, ["old", "old"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the TiKV stand-in; e2e/run provides it"]
async fn splits_and_leader_changes_are_followed() {
    let (store, prefix) = split_store().await;
    control("POST", &format!("/split?key={prefix}%00q")).await;
    control("POST", "/move-leaders").await;
    assert_eq!(commit_both(&*store).await, Ok(()));
    let rows = store.begin().await.unwrap().scan(b"a".to_vec()..b"z".to_vec(), 1).await.unwrap();
    assert_eq!(rows, [(b"primary".to_vec(), b"new".to_vec())]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the TiKV stand-in; e2e/run provides it"]
async fn collection_drops_old_versions_only() {
    let (store, _) = split_store().await;
    let before = store.begin().await.unwrap();
    commit_both(&*store).await.unwrap();
    assert_eq!(both(&*store).await, ["new", "new"]);
    store.collect_versions(store.begin().await.unwrap().started()).await.unwrap();
    assert_ne!(before.get(b"primary").await, Ok(Some(b"old".to_vec())));
    assert_eq!(both(&*store).await, ["new", "new"]);
}

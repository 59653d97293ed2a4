//! The TiKV client's traps, sprung through the stand-in's control port. Run them one at a time.

use std::sync::Arc;

use bucketbell_store::{Access, Mutation, Purpose, Store, StoreError};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::{put, read, write};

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

async fn commit_with_fault(store: &dyn Store, fault: &str) -> Result<(), StoreError> {
    control("POST", &format!("/faults?count=1000&{fault}")).await;
    let outcome = commit_both(store).await;
    control("DELETE", "/faults").await;
    outcome
}

/// Leaves a lock on `secondary`, as a gateway that dies after one of two prewrites does.
async fn abandon_a_lock(store: &dyn Store) {
    control("POST", "/faults?count=1000&action=drop-request&rpc=KvBatchRollback").await;
    let outcome = commit_with_fault(store, "action=drop-request&rpc=KvPrewrite&key=%00primary").await;
    assert!(matches!(outcome, Err(StoreError::Busy(_))), "{outcome:?}");
}

async fn calls(rpc: &str) -> usize {
    let all = control("GET", "/calls").await;
    all.split(&format!("\"{rpc}\":")).nth(1).map_or(0, |rest| rest[..rest.find([',', '}']).unwrap()].parse().unwrap())
}

async fn set_disks(state: &str) {
    for index in 0..3 {
        control("POST", &format!("/disk?index={index}&state={state}")).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the TiKV stand-in; e2e/run provides it"]
async fn a_lost_commit_reply_is_unknown_and_tears_nothing() {
    let (store, _) = split_store().await;
    let outcome = commit_with_fault(&*store, "action=drop-reply&rpc=KvCommit").await;
    assert!(matches!(outcome, Err(StoreError::Unknown(_))), "{outcome:?}");
    assert_eq!(both(&*store).await, ["new", "new"]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the TiKV stand-in; e2e/run provides it"]
async fn a_lost_commit_request_is_unknown_and_leaves_nothing() {
    let (store, _) = split_store().await;
    let outcome = commit_with_fault(&*store, "action=drop-request&rpc=KvCommit").await;
    assert!(matches!(outcome, Err(StoreError::Unknown(_))), "{outcome:?}");
    assert_eq!(both(&*store).await, ["old", "old"]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the TiKV stand-in; e2e/run provides it"]
async fn a_lock_whose_primary_was_never_written_is_cleared_by_readers() {
    let (store, _) = split_store().await;
    abandon_a_lock(&*store).await;
    assert_eq!(both(&*store).await, ["old", "old"]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the TiKV stand-in; e2e/run provides it"]
async fn a_lock_whose_primary_was_never_written_is_cleared_by_writers() {
    let (store, _) = split_store().await;
    abandon_a_lock(&*store).await;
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
async fn a_cluster_that_is_cut_off_is_an_error_and_then_works_again() {
    let (store, _) = split_store().await;
    control("POST", "/cut-off").await;
    let outcome = store.begin().await.map(drop);
    control("POST", "/restore").await;
    assert!(matches!(outcome, Err(StoreError::Unavailable(_))), "{outcome:?}");
    assert_eq!(both(&*store).await, ["old", "old"]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the TiKV stand-in; e2e/run provides it"]
async fn a_pd_that_answers_but_gives_no_timestamps_is_waited_for() {
    let (store, _) = split_store().await;
    control("POST", "/freeze").await;
    let thaw = async {
        tokio::time::sleep(std::time::Duration::from_secs(3)).await;
        control("POST", "/thaw").await
    };
    assert_eq!(tokio::join!(both(&*store), thaw).0, ["old", "old"]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the TiKV stand-in; e2e/run provides it"]
async fn a_busy_region_refuses_for_certain_leaves_no_lock_and_lets_a_hurried_commit_pass() {
    let (store, prefix) = split_store().await;
    control("POST", &format!("/busy?key={prefix}%00secondary")).await;
    let (refused, resolutions) = (commit_both(&*store).await, calls("KvCheckTxnStatus").await);
    assert!(matches!(refused, Err(StoreError::Busy(_))), "{refused:?}");
    assert!(!store.is_hindered(Access::Write, &mut [b"primary".to_vec()].iter()));
    assert!(!store.is_hindered(Access::Read, &mut [b"secondary".to_vec()].iter()));
    assert_eq!(both(&*store).await, ["old", "old"]);
    assert_eq!(calls("KvCheckTxnStatus").await, resolutions);

    let hurried = store.begin().await.unwrap();
    hurried.hurry();
    assert_eq!(hurried.commit(vec![put(b"secondary", b"new")]).await, Ok(()));
    control("DELETE", "/busy").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the TiKV stand-in; e2e/run provides it"]
async fn an_almost_full_cluster_takes_deletions_and_a_full_leader_makes_way() {
    let (store, _) = split_store().await;
    let commit_when_not_busy = async || loop {
        match commit_both(&*store).await {
            Err(StoreError::Busy(_)) => {}
            outcome => return outcome,
        }
    };
    for index in 0..3 {
        control("POST", &format!("/disk?index={index}&state=almost-full")).await;
        assert_eq!(commit_when_not_busy().await, Ok(()));
        set_disks("normal").await;
    }
    set_disks("almost-full").await;
    assert_eq!(commit_when_not_busy().await, Err(StoreError::Full));
    let deletion = vec![(b"primary".to_vec(), Mutation::Delete)];
    assert_eq!(store.begin().await.unwrap().commit_for(Purpose::Upkeep, deletion).await, Ok(()));
    set_disks("normal").await;
    assert_eq!(commit_both(&*store).await, Ok(()));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the TiKV stand-in; e2e/run provides it"]
async fn a_scan_asks_only_the_regions_that_hold_its_rows() {
    let (store, prefix) = crate::tikv_with_prefix();
    let keys = Vec::from_iter((0..50).map(|number| format!("key-{number:02}").into_bytes()));
    store.split_at(&keys).await.unwrap();
    for key in &keys {
        write(&*store, vec![put(key, b"v")]).await;
    }
    control("POST", &format!("/split?key={prefix}%00key-11a")).await;
    let (txn, range) = (store.begin().await.unwrap(), keys[10].clone()..b"z".to_vec());
    assert_eq!(txn.scan_keys(range.clone(), 3).await.unwrap(), keys[10..13]);
    let before = calls("KvScan").await;
    assert_eq!(txn.scan_keys(range, 3).await.unwrap(), keys[10..13]);
    assert_eq!(calls("KvScan").await - before, 4);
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
async fn a_snapshot_from_before_the_safepoint_is_an_error_whoever_moved_that() {
    let (store, (collector, _)) = (split_store().await.0, crate::tikv_with_prefix());
    for (collector, seconds) in [(&store, 0), (&collector, 600)] {
        let before = store.begin().await.unwrap();
        commit_both(&*store).await.unwrap();
        control("POST", &format!("/advance?seconds={seconds}")).await;
        collector.collect_versions(store.begin().await.unwrap().started()).await.unwrap();
        let too_old = Err(StoreError::Unavailable("a snapshot is older than TiKV's safepoint".into()));
        assert_eq!(before.get(b"primary").await.map(drop), too_old);
        assert_eq!(before.scan(b"a".to_vec()..b"z".to_vec(), 9).await.map(drop), too_old);
        assert_eq!(before.commit(vec![put(b"primary", b"stale")]).await, too_old);
        assert_eq!(both(&*store).await, ["new", "new"]);
    }
}

//! `check` names what is wrong and nothing else, whatever happens while it runs. Time is simulated.

use std::cell::Cell;
use std::time::Duration;

use bucketbell_core::blobs::{CheckOptions, CheckStatus};
use bucketbell_core::buckets::BucketChange;
use bucketbell_core::model::{Algorithm, ChecksumPlan};
use bucketbell_core::objects::{NewObject, Payload, WriteConditions};
use bucketbell_core::{Code, Config};
use bucketbell_settings::Versioning;
use bucketbell_store::Purpose;
use tokio::time::sleep;

use crate::memory_store::Cluster;
use crate::support::{Client, LARGE, SECOND, name, within};

const THOROUGH: CheckOptions = CheckOptions { deep: true, delete_orphans: true };
const ORPHAN: [u8; 16] = [0x77; 16];

fn plant_orphan(cluster: &mut Cluster) {
    cluster.write([b"B".as_slice(), &ORPHAN, &[0; 4]].concat(), Some(b"nobody's".to_vec()));
}

fn counts(status: &CheckStatus) -> (u64, u64, u64) {
    (status.findings.missing_count, status.findings.orphaned_count, status.orphans_deleted)
}

async fn append(client: &Client, key: &str, position: u64) {
    let (context, payload) = (client.context().await.unwrap(), Payload::of("ab".into()));
    let (new, conditions) = (NewObject::default(), WriteConditions::default());
    client.node.append_object(&context, (&name("plain"), key), position, &new, &conditions, payload).await.unwrap();
}

/// Moves references in every way that they can move.
async fn churn(client: &Client, round: u64) {
    let key = &format!("key-{:03}", round * 37 % 200);
    let newer = client.put("versioned", key, LARGE).await.unwrap();
    client.delete("versioned", key, Some(newer.version_id())).await.unwrap();
    client.put("plain", key, LARGE).await.unwrap();
    client.upload("plain", key, None, true).await.unwrap();
    append(client, "log", 2 * round).await;
    client.delete("plain", key, None).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn under_load_it_finds_the_one_orphan_and_misses_nothing() {
    let (client, _, cluster) = Client::in_memory(Config { blob_grace: Duration::ZERO, ..Config::default() }).await;
    for bucket in ["plain", "versioned"] {
        client.create_bucket(bucket).await.unwrap();
    }
    client.change("versioned", BucketChange::Versioning(Versioning::Enabled)).await.unwrap();
    for number in 0..200 {
        client.put("versioned", &format!("key-{number:03}"), LARGE).await.unwrap();
    }
    let (_background, finished) = (client.node.start(), Cell::new(false));
    let load = async {
        for round in (0..).take_while(|_| !finished.get()) {
            churn(&client, round).await;
        }
    };
    let checks = async {
        for _ in 0..4 {
            plant_orphan(&mut cluster.lock());
            let status = client.node.check_with(THOROUGH).await.unwrap();
            assert_eq!((counts(&status), status.findings.orphaned), ((0, 1, 1), vec![hex::encode(ORPHAN)]));
        }
        finished.set(true);
    };
    tokio::join!(load, checks);
}

#[tokio::test(start_paused = true)]
async fn a_pause_past_the_safepoint_at_any_moment_makes_no_live_blob_an_orphan() {
    for moment in 0..80 {
        let (client, _, cluster) = Client::in_memory(Config::default()).await;
        client.create_bucket("bucket").await.unwrap();
        client.put("bucket", "key", LARGE).await.unwrap();
        let interfere = async {
            sleep(Duration::from_millis(moment)).await;
            let mut cluster = cluster.lock();
            cluster.skew_millis += 3_600_000;
            cluster.rewrite_and_collect('o');
        };
        let (status, ()) = tokio::join!(client.node.check_with(THOROUGH), interfere);
        // After the last page, the jump also ends the hour for which the findings are kept.
        if let Ok(status) = status {
            assert_eq!((counts(&status), status.findings.versions), ((0, 0, 0), 1), "{moment}");
        }
        assert!(client.get("bucket", "key", None).await.is_ok(), "{moment}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_deep_check_finds_a_changed_byte_in_every_kind_of_body() {
    let (client, _, cluster) = Client::in_memory(Config::default()).await;
    client.create_bucket("plain").await.unwrap();
    let plan = ChecksumPlan::new(Algorithm::Crc32, None).ok();
    client.put("plain", "small", b"small").await.unwrap();
    client.put("plain", "empty", b"").await.unwrap();
    client.put("plain", "large", LARGE).await.unwrap();
    client.upload("plain", "multipart", plan, true).await.unwrap();
    client.upload("plain", "unfinished", plan, false).await.unwrap();
    for position in [0, 2, 4] {
        append(&client, "log", position).await;
    }
    assert_eq!(counts(&client.node.check_with(THOROUGH).await.unwrap()), (0, 0, 0));

    let bodies = ['B', 'D'].map(|table| cluster.lock().keys_in(table)).concat();
    assert_eq!(bodies.len(), 7);
    for row in bodies {
        let intact = cluster.lock().read(&row).unwrap();
        // With a frame's own CRC made to fit, only the checksums of the object tell.
        for reseal in [false, true] {
            let mut changed = intact.clone();
            changed[0] ^= 1;
            if reseal {
                let (owner, end) = (if row[0] == b'D' { &row[2..] } else { &row[1..17] }, changed.len() - 4);
                let crc = crc_fast::crc32_iscsi(&[owner, &[0; 8], &changed[..end]].concat());
                changed[end..].copy_from_slice(&crc.to_be_bytes());
            }
            cluster.lock().write(row.clone(), Some(changed));
            assert_eq!(client.node.check().await.unwrap().missing_count, u64::from(row[0] == b'D' && !reseal));
            assert_eq!(counts(&client.node.check_with(THOROUGH).await.unwrap()), (1, 0, 0));
        }
        cluster.lock().write(row, Some(intact));
    }
}

#[tokio::test(start_paused = true)]
async fn a_blob_of_an_unreadable_row_is_never_deleted() {
    for table in ['o', 'm', 'b', 'P'] {
        let (client, _, cluster) = Client::in_memory(Config::default()).await;
        client.create_bucket("bucket").await.unwrap();
        client.upload("bucket", "key", None, table != 'P').await.unwrap();
        let row = cluster.lock().keys_in(table).remove(0);
        cluster.lock().write(row, Some(b"\x09".to_vec()));
        let status = client.node.check_with(THOROUGH).await.unwrap();
        assert!(counts(&status) == (1, 0, 0) && status.caveat.unwrap().contains("unreadable"), "{table}");
        assert_eq!(cluster.lock().keys_in('B').len(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn on_a_full_disk_it_still_finds_what_is_missing_and_says_what_it_left_out() {
    let (client, _, cluster) = Client::in_memory(Config::default()).await;
    client.create_bucket("bucket").await.unwrap();
    client.put("bucket", "key", LARGE).await.unwrap();
    let chunk = cluster.lock().keys_in('B').remove(0);
    cluster.lock().write(chunk, None);
    plant_orphan(&mut cluster.lock());
    cluster.lock().full_for = Some(Purpose::Deletion);
    let status = client.node.check_with(THOROUGH).await.unwrap();
    assert!(counts(&status) == (1, 0, 0) && status.caveat.unwrap().contains("no room"));
}

#[tokio::test(start_paused = true)]
async fn its_rows_go_when_it_is_cancelled_or_an_hour_after_its_end() {
    let (client, _, cluster) = Client::in_memory(Config::default()).await;
    plant_orphan(&mut cluster.lock());
    let (cancelled, kept) =
        (client.node.start_check(THOROUGH).await.unwrap(), client.node.check_with(Default::default()));
    client.node.cancel_check(&cancelled).await.unwrap();
    let kept = kept.await.unwrap().job.id;
    let _background = client.node.start();
    sleep(60 * SECOND).await;
    assert_eq!(client.node.check_status(&cancelled).await.err().unwrap().code, Code::NoSuchJob);
    assert_eq!(counts(&client.node.check_status(&kept).await.unwrap()), (0, 1, 0));
    cluster.lock().skew_millis += 3_600_000;
    assert!(within(5 * SECOND, async || "JN".chars().all(|table| cluster.lock().keys_in(table).is_empty())).await);
    assert_eq!(cluster.lock().keys_in('B').len(), 1);
}

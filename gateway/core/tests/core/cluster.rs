//! What a shared store asks of the services: many gateways, regions in trouble, and deleted rows that stay in the way.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bucketbell_core::buckets::BucketChange;
use bucketbell_core::delivery::SendError;
use bucketbell_core::{Background, Code, Config, Node};
use bucketbell_settings::Versioning;
use bucketbell_store::Access;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use crate::memory_store::{Cluster, Connection};
use crate::queues::{fail, put_many, subscribe};
use crate::support::{Client, LARGE, Receiver, SECOND, another_gateway, name, within};

async fn start(cluster: &Arc<Mutex<Cluster>>, receiver: &Arc<Receiver>, count: usize) -> Vec<(Arc<Node>, Background)> {
    let mut gateways = Vec::new();
    for _ in 0..count {
        let node = another_gateway(&Connection::new(cluster), receiver, Config::default()).await;
        gateways.push((node.clone(), node.start()));
    }
    gateways
}

async fn backlog(client: &Client) -> u64 {
    client.node.queue_stats(&name("topic")).await.unwrap().backlog
}

#[tokio::test(start_paused = true)]
async fn forty_gateways_all_deliver_and_a_backlog_outlives_the_division_of_its_shards() {
    let (client, receiver, cluster) = Client::in_memory(Config::default()).await;
    subscribe(&client, "topic", &[]).await;
    fail(&receiver, "topic", Duration::ZERO, SendError::Unreachable("down".into()));
    let mut gateways = start(&cluster, &receiver, 2).await;
    put_many(&client, 1000, 1000).await;
    gateways.extend(start(&cluster, &receiver, 38).await);
    sleep(3 * SECOND).await;
    *receiver.behaviour.lock() = None;
    put_many(&client, 1000, 1000).await;
    assert!(within(60 * SECOND, async || backlog(&client).await == 0).await);
    assert!(gateways.iter().all(|(node, _)| node.metrics.push_ok.get() > 10));

    for (_, background) in gateways.drain(3..) {
        tokio::spawn(background.stop());
    }
    put_many(&client, 1000, 1000).await;
    assert!(within(10 * SECOND, async || backlog(&client).await == 0).await);
    assert_eq!(cluster.lock().keys_in('e').len(), 16);
    let mut arrivals = receiver.arrivals.lock().clone();
    arrivals.sort_by(|one, other| one.key.cmp(&other.key));
    assert_eq!((arrivals.len(), HashSet::<_>::from_iter(&arrivals).len()), (3000, 3000));
    assert!(arrivals.is_sorted_by_key(|arrival| (arrival.key.clone(), arrival.sequencer)));
}

#[tokio::test(start_paused = true)]
async fn the_limit_counts_events_that_no_sender_has_seen() {
    let config = Config { queue_limit: 200, deliver: false, ..Config::default() };
    let (client, receiver, cluster) = Client::in_memory(config).await;
    let _background = client.node.start();
    subscribe(&client, "topic", &[]).await;
    let mut stored = 0;
    while stored < 1000 && client.put("bucket", "key", b"x").await.is_ok() {
        stored += 1;
    }
    assert!((200..260).contains(&stored), "{stored}");
    assert_eq!(client.put("bucket", "key", b"x").await.unwrap_err().code, Code::SlowDown);

    let sender = Config { queue_limit: 200, ..Config::default() };
    let _sending = another_gateway(&Connection::new(&cluster), &receiver, sender).await.start();
    assert!(within(10 * SECOND, async || client.put("bucket", "key", b"x").await.is_ok()).await);
}

#[tokio::test(start_paused = true)]
async fn a_queue_that_a_burst_has_closed_opens_once_that_is_sent() {
    let (client, receiver, _) = Client::in_memory(Config { queue_limit: 16, ..Config::default() }).await;
    let _background = client.node.start();
    subscribe(&client, "topic", &[]).await;
    *receiver.behaviour.lock() = Some(Box::new(|_| (SECOND / 4, Ok(()))));
    let is_full = async || client.node.queue_stats(&name("topic")).await.unwrap().full;
    for _ in 0..5 {
        put_many(&client, 20, 20).await;
        sleep(SECOND / 5).await;
        assert!(is_full().await);
        sleep(SECOND / 3).await;
        assert!(!is_full().await);
    }
}

#[tokio::test(start_paused = true)]
async fn a_region_in_trouble_holds_up_only_those_who_need_it() {
    for refused in [Access::Write, Access::Read] {
        let (client, receiver, cluster) = Client::in_memory(Config::default()).await;
        let _background = client.node.start();
        subscribe(&client, "topic", &[]).await;
        client.create_bucket("versioned").await.unwrap();
        client.change("versioned", BucketChange::Versioning(Versioning::Enabled)).await.unwrap();
        let keys = Vec::from_iter((0..20).map(|number| number.to_string()));
        let overwrite = || futures::future::join_all(keys.iter().map(|key| client.put("versioned", key, b"x")));
        overwrite().await;
        // Only an overwrite in the versioned bucket needs this table.
        cluster.lock().refusing.insert(b'v', refused);
        let others = async {
            for round in 1..=10 {
                timeout(SECOND / 4, put_many(&client, 20, 20)).await.unwrap();
                sleep(SECOND / 4).await;
                assert_eq!(receiver.arrivals.lock().len(), 20 * round);
            }
        };
        let (refusals, ()) = tokio::join!(overwrite(), others);
        assert!(refusals.into_iter().all(|outcome| outcome.unwrap_err().code == Code::SlowDown));

        let recovery = async {
            sleep(15 * SECOND).await;
            cluster.lock().refusing.clear();
        };
        assert!(tokio::join!(overwrite(), recovery).0.iter().all(Result::is_ok));
        assert_eq!(client.versions("versioned").await.unwrap().len(), 40);
    }
}

#[tokio::test(start_paused = true)]
async fn delivery_goes_on_while_all_of_its_regions_are_busy() {
    let (client, receiver, cluster) = Client::in_memory(Config::default()).await;
    subscribe(&client, "topic", &[]).await;
    put_many(&client, 300, 300).await;
    cluster.lock().refusing.extend(b"cefqwy".map(|table| (table, Access::Write)));
    let _background = client.node.start();
    assert!(within(2 * SECOND, async || backlog(&client).await == 0).await);
    assert_eq!(receiver.attempts.lock().len(), 300);
}

#[tokio::test(start_paused = true)]
async fn the_collector_and_the_figures_do_not_step_over_the_same_deleted_rows_for_ever() {
    let (client, receiver, cluster) = Client::in_memory(Config { blob_grace: 2 * SECOND, ..Config::default() }).await;
    let _background = client.node.start();
    subscribe(&client, "topic", &[]).await;
    fail(&receiver, "topic", Duration::ZERO, SendError::Unreachable("down".into()));
    for _ in 0..100 {
        client.put("bucket", "key", LARGE).await.unwrap();
    }
    *receiver.behaviour.lock() = None;
    let watch_for = async |seconds| {
        for _ in 0..seconds {
            sleep(SECOND).await;
            client.node.all_queue_stats().await.unwrap();
        }
    };
    watch_for(70).await;
    fail(&receiver, "topic", Duration::ZERO, SendError::Unreachable("down".into()));
    client.put("bucket", "other", b"x").await.unwrap();
    watch_for(5).await;
    assert!(cluster.lock().stepped_over[&b'R'] >= 99);

    cluster.lock().stepped_over.clear();
    watch_for(10).await;
    let stepped_over = cluster.lock().stepped_over.clone();
    assert!(b"GIRy".iter().all(|table| stepped_over.get(table) < Some(&100)), "{stepped_over:?}");
    assert_eq!(client.node.queue_stats(&name("topic")).await.unwrap().oldest_age_millis.unwrap() / 1000, 15);
}

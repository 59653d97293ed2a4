//! Calls about the gateway, its store and its jobs.

use std::sync::Arc;
use std::time::Duration;

use bucketbell_admin::*;
use bucketbell_core::Result;
use bucketbell_core::blobs::CheckOptions;

use super::calls::{Routes, RoutesExt, bounded_wait};
use super::views;
use crate::gateway::Gateway;

pub fn routes() -> Routes {
    Routes::new()
        .answer(get_info)
        .answer(get_store)
        .answer(watch_changes)
        .answer(check)
        .answer(start_check)
        .answer(await_check)
        .answer(cancel_check)
        .answer(list_jobs)
}

async fn get_info(gateway: Arc<Gateway>, _: GetInfo) -> Result<GatewayInfo> {
    let config = &gateway.node.config;
    Ok(GatewayInfo {
        version: env!("CARGO_PKG_VERSION").into(),
        region: config.region.clone(),
        dialect: config.dialect.name().into(),
    })
}

async fn get_store(gateway: Arc<Gateway>, _: GetStore) -> Result<StoreInfo> {
    let node = &gateway.node;
    Ok(StoreInfo {
        id: node.store_id().into(),
        format: node.format_version().await?,
        holds_objects: node.holds_objects().await?,
        writes_paused: node.are_writes_paused().await?,
        restored_from: node.restored_from().map(Into::into),
    })
}

async fn watch_changes(gateway: Arc<Gateway>, call: WatchChanges) -> Result<Changes> {
    let cursor = call.cursor.and_then(|text| text.parse().ok());
    let waiting = gateway.node.changes(cursor, bounded_wait(call.wait_seconds));
    let page = match gateway.stopping.run_until_cancelled(waiting).await {
        Some(page) => page,
        // A long wait must not hold up the shutdown; a short one keeps the caller from spinning.
        None => gateway.node.changes(cursor, Duration::from_millis(200)).await,
    };
    Ok(views::changes(page?))
}

async fn check(gateway: Arc<Gateway>, _: Check) -> Result<CheckReport> {
    gateway.node.check().await.map(views::findings)
}

async fn start_check(gateway: Arc<Gateway>, call: StartCheck) -> Result<CheckProgress> {
    let id = gateway.node.start_check(CheckOptions { deep: call.deep, delete_orphans: call.delete_orphans }).await?;
    gateway.node.check_status(&id).await.map(views::check)
}

async fn await_check(gateway: Arc<Gateway>, call: AwaitCheck) -> Result<CheckProgress> {
    let wait = bounded_wait(call.wait_seconds);
    gateway.node.await_check(&call.id, wait).await.map(views::check)
}

async fn cancel_check(gateway: Arc<Gateway>, call: CancelCheck) -> Result<()> {
    gateway.node.cancel_check(&call.id).await
}

async fn list_jobs(gateway: Arc<Gateway>, call: ListJobs) -> Result<Page<JobInfo>> {
    let page = gateway.node.list_jobs(call.marker.as_deref()).await?;
    Ok(views::page(page, views::job, |job| job.id.clone()))
}

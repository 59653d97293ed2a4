//! The commands for notification rules and their backfills.

use anyhow::Context;
use bucketbell_admin::*;
use clap::{Args, Subcommand};
use indicatif::ProgressBar;
use serde_json::{Value, json};

use super::client::{NotFound, all_pages, follow};
use super::names::split_bucket;
use super::shapes;

#[derive(Args)]
pub struct BucketName {
    /// TENANT/BUCKET names the tenant too
    #[arg(long, env = "BUCKETBELL_BUCKET")]
    bucket: String,
    #[arg(long, env = "BUCKETBELL_TENANT", default_value = "")]
    tenant: String,
}

impl BucketName {
    /// The tenant and the bucket.
    fn split(self) -> (String, String) {
        let (tenant, bucket) = split_bucket(Some(self.tenant).filter(|tenant| !tenant.is_empty()), self.bucket);
        (tenant.unwrap_or_default(), bucket)
    }
}

#[derive(Subcommand)]
pub enum RuleCommand {
    /// List a bucket's rules
    List(BucketName),
    /// Show one rule
    Get {
        #[command(flatten)]
        bucket: BucketName,
        #[arg(long, env = "BUCKETBELL_NOTIFICATION_ID")]
        notification_id: String,
    },
    /// Announce the current objects that a rule matches, as if they had just been put
    Backfill {
        #[command(flatten)]
        bucket: BucketName,
        #[arg(long, env = "BUCKETBELL_NOTIFICATION_ID")]
        notification_id: String,
    },
    /// Show which rules match a key, why the others do not, and where its events are
    Trace {
        #[command(flatten)]
        bucket: BucketName,
        /// The object's key
        #[arg(long, env = "BUCKETBELL_OBJECT_KEY")]
        key: String,
        /// The change to try the rules on, such as ObjectRemoved:Delete [default: the key's latest]
        #[arg(long, env = "BUCKETBELL_EVENT", value_parser = traced_event)]
        event: Option<String>,
    },
    /// Remove one rule, or all
    Rm {
        #[command(flatten)]
        bucket: BucketName,
        #[arg(long, env = "BUCKETBELL_NOTIFICATION_ID")]
        notification_id: Option<String>,
    },
}

fn traced_event(name: &str) -> Result<String, String> {
    bucketbell_core::traced_event(name).map(Into::into).map_err(|error| error.message.to_string())
}

pub async fn run(client: &Client, command: RuleCommand) -> anyhow::Result<Value> {
    let rules = async |bucket: BucketName| {
        let (tenant, name) = bucket.split();
        client.call(&GetBucket { tenant, name }).await.map(|bucket| bucket.rules)
    };
    Ok(match command {
        RuleCommand::List(bucket) => {
            json!({"notifications": rules(bucket).await?.iter().map(shapes::rule).collect::<Vec<_>>()})
        }
        RuleCommand::Get { bucket, notification_id } => shapes::rule(
            rules(bucket).await?.iter().find(|info| info.rule.id == notification_id).ok_or(NotFound("rule"))?,
        ),
        RuleCommand::Backfill { bucket, notification_id: id } => {
            let (tenant, bucket) = bucket.split();
            let call =
                AwaitBackfill { tenant: tenant.clone(), bucket: bucket.clone(), id: id.clone(), wait_seconds: 0 };
            client.call(&StartBackfill { tenant, bucket, id, again: true }).await?;
            let job = client.call(&call).await?.map(|info| info.job).unwrap_or_default();
            follow_backfill(client, &job, AwaitBackfill { wait_seconds: 1, ..call }).await?
        }
        RuleCommand::Trace { bucket, key, event } => {
            let (tenant, bucket) = bucket.split();
            json!(client.call(&TraceKey { tenant, bucket, key, event }).await?)
        }
        RuleCommand::Rm { bucket, notification_id } => {
            let (tenant, bucket) = bucket.split();
            json!(client.call(&RemoveRule { tenant, bucket, id: notification_id, claimant: None }).await?)
        }
    })
}

/// The call that asks after the rule whose backfill is this job.
async fn backfill_of(client: &Client, job: &str) -> anyhow::Result<AwaitBackfill> {
    let buckets = all_pages(client, |marker| ListBuckets { tenant: None, marker }).await?;
    let in_bucket = |BucketInfo { tenant, name, rules, .. }| {
        let rule = rules.into_iter().find(|info| info.backfill.as_deref() == Some(job))?.rule;
        Some(AwaitBackfill { tenant, bucket: name, id: rule.id, wait_seconds: 1 })
    };
    Ok(buckets.into_iter().find_map(in_bucket).ok_or(NotFound("backfill"))?)
}

async fn follow_backfill(client: &Client, job: &str, call: AwaitBackfill) -> anyhow::Result<Value> {
    let is_last = |info: &Option<BackfillInfo>, bar: &ProgressBar| {
        let Some(BackfillInfo { announced, running: Some(job), .. }) = info else { return true };
        let state = match (job.state.as_str(), &job.last_error) {
            ("retrying", Some(error)) => error,
            ("waiting", _) => "waiting for the topic's backlog and dead letters to shrink",
            (state, _) => state,
        };
        bar.set_message(format!("{announced} objects announced: {state}"));
        bar.tick();
        false
    };
    let ended = follow(client, (job, call), ProgressBar::new_spinner(), is_last).await?;
    Ok(json!(ended.context("the backfill was cancelled, or its rule got another topic")?))
}

pub async fn wait_for_backfill(client: &Client, job: &str) -> anyhow::Result<Value> {
    follow_backfill(client, job, backfill_of(client, job).await?).await
}

pub async fn cancel_backfill(client: &Client, job: &str) -> anyhow::Result<Value> {
    let AwaitBackfill { tenant, bucket, id, .. } = backfill_of(client, job).await?;
    Ok(json!(client.call(&CancelBackfill { tenant, bucket, id }).await?))
}

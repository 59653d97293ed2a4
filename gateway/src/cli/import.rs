//! `bucketbell import`.

use std::path::PathBuf;

use anyhow::Context;
use bucketbell_admin::Client;
use bucketbell_admin::settings::{Import, Task};
use clap::Args;
use clap::builder::BoolishValueParser;

use super::client::variable;
use super::names::{UserName, UserParts};
use super::tasks;

#[derive(Args)]
pub struct ImportFlags {
    /// The source, as the gateway reaches it
    #[arg(long, env = "BUCKETBELL_FROM", hide_env_values = true, value_name = "http[s]://HOST/BUCKET")]
    from: String,
    /// The bucket here. It is created if the user does not have it
    #[arg(long, env = "BUCKETBELL_BUCKET")]
    bucket: String,
    #[command(flatten)]
    owner: UserName,
    /// The source's region [default: what the source says]
    #[arg(long, env = "BUCKETBELL_SOURCE_REGION", value_name = "NAME")]
    source_region: Option<String>,
    /// The authorities to trust for the source, in place of the gateway's system ones
    #[arg(long, env = "BUCKETBELL_SOURCE_CA", value_name = "FILE")]
    source_ca: Option<PathBuf>,
    /// Let the bucket's notification rules hear of each version
    #[arg(long, env = "BUCKETBELL_EVENTS", value_parser = BoolishValueParser::new())]
    events: bool,
}

pub async fn run(client: &Client, flags: ImportFlags) -> anyhow::Result<()> {
    let optional = |name: &str| variable(name).map(|text| text.trim().to_owned());
    let required = |name: &str| optional(name).with_context(|| format!("set {name} to the source's key"));
    let UserParts { tenant, uid } = flags.owner.split();
    let import = Import {
        from: flags.from,
        access_key: required("BUCKETBELL_SOURCE_ACCESS_KEY")?,
        secret_key: required("BUCKETBELL_SOURCE_SECRET_KEY")?.into(),
        session_token: optional("BUCKETBELL_SOURCE_SESSION_TOKEN").map(Into::into),
        region: flags.source_region,
        ca_pem: flags.source_ca.map(std::fs::read_to_string).transpose().context("cannot read --source-ca")?,
        tenant,
        uid,
        bucket: flags.bucket,
        events: flags.events,
    };
    tasks::start(client, Task::Import(Box::new(import))).await
}

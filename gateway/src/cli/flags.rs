use std::net::{IpAddr, SocketAddr};
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use bucketbell_core::backup::{Schedule, Times};
use bucketbell_core::blobs::BlobLocation;
use bucketbell_core::{Config, Dialect, RetryPolicy};
use bucketbell_push::{Guard, Kerberos, PushConfig};
use bucketbell_store::{TikvConfig, TikvTls};
use clap::builder::BoolishValueParser;
use clap::{ArgAction, Args, value_parser};
use ipnet::IpNet;

use super::console::ConsoleFlags;
use super::key_dir::RingFlags;
use crate::api::Api;

#[derive(Args)]
pub struct ServeFlags {
    /// Where S3, topics, STS and the admin API are served [default: 127.0.0.1:9000]
    #[arg(long, env = "BUCKETBELL_LISTEN", value_name = "ADDR")]
    pub listen: Option<SocketAddr>,
    /// Where /metrics, /healthz and /readyz are served
    #[arg(long, env = "BUCKETBELL_METRICS_LISTEN", default_value = "127.0.0.1:9001", value_name = "ADDR")]
    pub metrics_listen: SocketAddr,
    /// The APIs to serve
    #[arg(
        long,
        env = "BUCKETBELL_ENABLE_APIS",
        value_delimiter = ',',
        default_value = "s3,notifications,admin,sts,sqs",
        value_name = "APIS"
    )]
    pub enable_apis: Vec<Api>,
    /// The region in ARNs, records and ?location
    #[arg(long, env = "BUCKETBELL_REGION", default_value = "default", value_parser = plain_name)]
    region: String,
    /// Placement names that a bucket may ask for, besides default-placement
    #[arg(long, env = "BUCKETBELL_PLACEMENTS", value_delimiter = ',', value_parser = plain_name, value_name = "NAMES")]
    placements: Vec<String>,
    /// Give the root user these buckets at start-up, unless they exist
    #[arg(long, env = "BUCKETBELL_CREATE_BUCKETS", value_delimiter = ',', value_parser = bucket_name, value_name = "NAMES")]
    pub create_buckets: Vec<String>,
    /// Serve BUCKET.DOMAIN as well as DOMAIN/BUCKET
    #[arg(long, env = "BUCKETBELL_DOMAIN", value_delimiter = ',', value_parser = plain_name, value_name = "DOMAINS")]
    pub domain: Vec<String>,
    /// Serve HTTPS with this PEM chain, reloaded when it changes
    #[arg(long, env = "BUCKETBELL_TLS_CERT", requires = "tls_key", value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
    /// The PEM key of --tls-cert
    #[arg(long, env = "BUCKETBELL_TLS_KEY", requires = "tls_cert", value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
    /// Count a request as HTTPS if X-Forwarded-Proto or Forwarded says so; only where all come through a proxy
    #[arg(long, env = "BUCKETBELL_TRUST_FORWARDED_HTTPS", value_parser = BoolishValueParser::new())]
    pub trust_forwarded_https: bool,
    /// Write a line of JSON for each request to this file, or with - to the standard output
    #[arg(long, env = "BUCKETBELL_AUDIT_LOG", value_name = "PATH")]
    audit_log: Option<std::ffi::OsString>,
    /// After SIGTERM, fail /readyz and go on serving for this long
    #[arg(long, env = "BUCKETBELL_SHUTDOWN_DELAY_SECONDS", default_value_t = 0, value_name = "N")]
    pub shutdown_delay_seconds: u32,
    #[command(flatten)]
    pub console: ConsoleFlags,
    #[command(flatten)]
    pub store: StoreFlags,
    #[command(flatten)]
    storage: StorageFlags,
    #[command(flatten)]
    backups: BackupFlags,
    #[command(flatten)]
    pub ring: RingFlags,
    #[command(flatten)]
    events: EventFlags,
    #[command(flatten)]
    pub limits: LimitFlags,
}

#[derive(Args)]
pub struct ClusterFlags {
    /// Keep metadata in the TiKV cluster of these PD servers
    #[arg(long, env = "BUCKETBELL_PD", value_delimiter = ',', value_name = "HOST:PORT,...")]
    pd: Vec<String>,
    /// The CA of PD and TiKV, for mutual TLS
    #[arg(long, env = "BUCKETBELL_PD_CA", requires_all = ["pd_cert", "pd_key"], value_name = "FILE")]
    pd_ca: Option<PathBuf>,
    /// The gateway's certificate towards PD and TiKV
    #[arg(long, env = "BUCKETBELL_PD_CERT", requires_all = ["pd_ca", "pd_key"], value_name = "FILE")]
    pd_cert: Option<PathBuf>,
    /// The key of --pd-cert
    #[arg(long, env = "BUCKETBELL_PD_KEY", requires_all = ["pd_ca", "pd_cert"], value_name = "FILE")]
    pd_key: Option<PathBuf>,
}

impl ClusterFlags {
    pub fn tikv(&self, prefix: &str) -> Option<TikvConfig> {
        let pd: Vec<_> =
            self.pd.iter().map(|address| address.trim().to_owned()).filter(|address| !address.is_empty()).collect();
        let files = self.pd_ca.clone().zip(self.pd_cert.clone()).zip(self.pd_key.clone());
        let tls = files.map(|((ca, cert), key)| TikvTls { ca, cert, key });
        (!pd.is_empty()).then(|| TikvConfig { pd, prefix: prefix.to_owned(), tls })
    }
}

#[derive(Args)]
#[command(next_help_heading = "Storage")]
pub struct StoreFlags {
    /// Holds the embedded store, the blobs and generated root keys
    #[arg(long, env = "BUCKETBELL_DATA_DIR", default_value = "bucketbell-data", value_name = "DIR")]
    pub data_dir: PathBuf,
    #[command(flatten)]
    cluster: ClusterFlags,
    /// Keeps this store's keys apart from others in the cluster
    #[arg(long, env = "BUCKETBELL_PD_PREFIX", default_value = "bucketbell", value_parser = plain_name, value_name = "NAME")]
    pd_prefix: String,
    /// Where object bytes go: a directory, `store`, or an s3://, gs:// or az:// URL [default: DATA_DIR/blobs, or store with --pd]
    #[arg(long, env = "BUCKETBELL_BLOBS", hide_env_values = true, value_name = "PLACE")]
    blobs: Option<BlobLocation>,
    /// Use only the store with this id, and never an empty one; `bucketbell store info` shows it
    #[arg(long, env = "BUCKETBELL_STORE_ID", value_name = "ID")]
    store_id: Option<String>,
}

impl StoreFlags {
    pub fn tikv(&self) -> Option<TikvConfig> {
        self.cluster.tikv(&self.pd_prefix)
    }

    pub fn store_id(&self) -> Option<&str> {
        self.store_id.as_deref().map(str::trim).filter(|id| !id.is_empty())
    }

    pub fn blobs(&self) -> BlobLocation {
        let default = || {
            if self.tikv().is_some() {
                BlobLocation::Store
            } else {
                BlobLocation::Directory(self.data_dir.join("blobs"))
            }
        };
        self.blobs.clone().unwrap_or_else(default)
    }
}

#[derive(Args)]
#[command(next_help_heading = "Backups")]
struct BackupFlags {
    /// Back up by schedule to this directory, or s3://, gs:// or az:// URL
    #[arg(long, env = "BUCKETBELL_BACKUP_TO", hide_env_values = true, value_name = "PLACE")]
    backup_to: Option<String>,
    /// When, as a cron expression in UTC. The first backup is made at once
    #[arg(
        long,
        env = "BUCKETBELL_BACKUP_SCHEDULE",
        default_value = "0 3 * * *",
        requires = "backup_to",
        value_name = "CRON"
    )]
    backup_schedule: Times,
    /// How many of the newest backups stay [default: all]
    #[arg(long, env = "BUCKETBELL_BACKUP_KEEP", requires = "backup_to", value_parser = value_parser!(u32).range(1..), value_name = "N")]
    backup_keep: Option<u32>,
}

#[derive(Args)]
#[command(next_help_heading = "Storage")]
struct StorageFlags {
    /// Advance the whole cluster's GC safepoint; set false where TiDB or others share it
    #[arg(long, env = "BUCKETBELL_TIKV_GC", default_value_t = true, action = ArgAction::Set, value_name = "BOOL")]
    tikv_gc: bool,
    /// How long a replaced object's bytes stay for downloads in progress
    #[arg(long, env = "BUCKETBELL_BLOB_GRACE_SECONDS", default_value_t = 3600, value_name = "N")]
    blob_grace_seconds: u32,
    /// Leave an older store in its format, so that a rollback stays possible
    #[arg(long, env = "BUCKETBELL_KEEP_FORMAT", value_parser = BoolishValueParser::new())]
    keep_format: bool,
    /// The length of a day in lifecycle rules, for tests
    #[arg(long, env = "BUCKETBELL_LIFECYCLE_DAY_SECONDS", default_value_t = 86400, value_parser = value_parser!(u32).range(1..), value_name = "N")]
    lifecycle_day_seconds: u32,
}

#[derive(Args)]
#[command(next_help_heading = "Events")]
struct EventFlags {
    /// Whom to follow where they differ, as in PUT ?notification: ceph or aws
    #[arg(long, env = "BUCKETBELL_DIALECT", default_value = "ceph")]
    dialect: Dialect,
    /// Take and show topics with credentials, and take SSE-C's keys and the console's sign-ins, over plain HTTP too
    #[arg(long, env = "BUCKETBELL_ALLOW_CLEARTEXT_SECRETS", value_parser = BoolishValueParser::new())]
    allow_cleartext_secrets: bool,
    /// Addresses that events may go to, even if link-local or in --endpoint-deny
    #[arg(long, env = "BUCKETBELL_ENDPOINT_ALLOW", value_delimiter = ',', value_parser = network, value_name = "CIDRS")]
    endpoint_allow: Vec<IpNet>,
    /// Addresses that events may not go to, besides link-local ones
    #[arg(long, env = "BUCKETBELL_ENDPOINT_DENY", value_delimiter = ',', value_parser = network, value_name = "CIDRS")]
    endpoint_deny: Vec<IpNet>,
    /// The only folder that a topic's ca-location may point into
    #[arg(long, env = "BUCKETBELL_CA_DIR", value_name = "DIR")]
    ca_dir: Option<PathBuf>,
    /// The keytab for Kafka's GSSAPI mechanism
    #[arg(long, env = "BUCKETBELL_KERBEROS_KEYTAB", requires = "kerberos_principal", value_name = "FILE")]
    kerberos_keytab: Option<PathBuf>,
    /// The principal that all GSSAPI topics send as
    #[arg(long, env = "BUCKETBELL_KERBEROS_PRINCIPAL", requires = "kerberos_keytab", value_name = "NAME")]
    kerberos_principal: Option<String>,
    /// Events that a topic may hold, dead letters included, before writes get 503
    #[arg(long, env = "BUCKETBELL_QUEUE_LIMIT", default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1..), value_name = "N")]
    queue_limit: u64,
    /// The default time_to_live of topics; 0 is for ever
    #[arg(long, env = "BUCKETBELL_TOPIC_TIME_TO_LIVE", default_value_t = 0, value_name = "SECONDS")]
    topic_time_to_live: u32,
    /// The default max_retries of topics; 0 is no limit
    #[arg(long, env = "BUCKETBELL_TOPIC_MAX_RETRIES", default_value_t = 0, value_name = "N")]
    topic_max_retries: u32,
    /// The default retry_sleep_duration of topics [default: a backoff up to 30 s]
    #[arg(long, env = "BUCKETBELL_TOPIC_RETRY_SLEEP_DURATION", value_name = "SECONDS")]
    topic_retry_sleep_duration: Option<u32>,
    /// With false, queue events but leave sending and jobs to other gateways
    #[arg(long, env = "BUCKETBELL_DELIVER", default_value_t = true, action = ArgAction::Set, value_name = "BOOL")]
    deliver: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Limits")]
pub struct LimitFlags {
    /// Open connections, shared fairly among tenants; more get 503
    #[arg(long, env = "BUCKETBELL_MAX_CONNECTIONS", default_value_t = 1024, value_parser = value_parser!(u32).range(1..), value_name = "N")]
    pub max_connections: u32,
    /// Uploads and downloads over 64 KiB at one time; more wait five seconds, then get 503 [default: 128, or 256 with remote blobs]
    #[arg(long, env = "BUCKETBELL_MAX_TRANSFERS", value_parser = value_parser!(u32).range(16..), value_name = "N")]
    max_transfers: Option<u32>,
    /// Time to send a request's headers, and to keep an idle connection
    #[arg(long, env = "BUCKETBELL_HEADER_TIMEOUT_SECONDS", default_value_t = 60, value_parser = value_parser!(u32).range(1..), value_name = "N")]
    pub header_timeout_seconds: u32,
    /// Time that an upload or download may make no progress
    #[arg(long, env = "BUCKETBELL_BODY_TIMEOUT_SECONDS", default_value_t = 60, value_parser = value_parser!(u32).range(1..), value_name = "N")]
    pub body_timeout_seconds: u32,
}

pub fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}

/// A gateway has another working directory than the command that names a place to it.
pub fn absolute_place(text: &str) -> anyhow::Result<String> {
    if text.contains("://") || text.is_empty() {
        return Ok(text.to_owned());
    }
    let mut plain = PathBuf::new();
    for part in std::path::absolute(text)?.components() {
        if part == Component::ParentDir {
            plain = plain.canonicalize().unwrap_or(plain);
            plain.pop();
        } else {
            plain.push(part);
        }
    }
    Ok(plain.to_string_lossy().into_owned())
}

/// Empty for a stray comma, or a variable that is set to nothing.
fn bucket_name(text: &str) -> Result<String, String> {
    let name = bucketbell_core::model::Name::new("", text.trim());
    match name.check_as_bucket() {
        Err(error) if !name.name.is_empty() => Err(error.message.into_owned()),
        _ => Ok(name.name),
    }
}

fn plain_name(text: &str) -> Result<String, &'static str> {
    let plain = (1..=253).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    if plain { Ok(text.to_owned()) } else { Err("must be letters, digits, dots, hyphens and underscores") }
}

fn network(text: &str) -> Result<IpNet, &'static str> {
    text.trim()
        .parse()
        .or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| "must be an address or a CIDR range")
}

impl ServeFlags {
    pub fn config(&self) -> anyhow::Result<Config> {
        let events = &self.events;
        Ok(Config {
            region: self.region.clone(),
            placements: self.placements.clone(),
            dialect: events.dialect,
            allow_cleartext_secrets: events.allow_cleartext_secrets,
            queue_limit: events.queue_limit,
            retry: RetryPolicy {
                time_to_live: Some(events.topic_time_to_live),
                max_retries: Some(events.topic_max_retries),
                sleep: events.topic_retry_sleep_duration,
            },
            lifecycle_day: seconds(self.storage.lifecycle_day_seconds),
            blob_grace: seconds(self.storage.blob_grace_seconds),
            collect_versions: self.storage.tikv_gc,
            deliver: events.deliver,
            keep_format: self.storage.keep_format,
            ring: self.ring.load()?,
            host_name: rustix::system::uname().nodename().to_string_lossy().into(),
            seed: None,
        })
    }

    pub fn push_config(&self) -> PushConfig {
        let events = &self.events;
        let kerberos = events.kerberos_keytab.clone().zip(events.kerberos_principal.clone());
        PushConfig {
            guard: Guard { allow: events.endpoint_allow.clone(), deny: events.endpoint_deny.clone() },
            ca_dir: events.ca_dir.clone(),
            kerberos: kerberos.map(|(keytab, principal)| Kerberos { keytab, principal }),
        }
    }

    /// A variable that is set to nothing names none.
    pub fn audit_log(&self) -> Option<&Path> {
        self.audit_log.as_deref().filter(|place| !place.is_empty()).map(Path::new)
    }

    pub fn max_transfers(&self) -> u32 {
        // A transfer with remote blobs takes several slots.
        self.limits.max_transfers.unwrap_or(if matches!(self.store.blobs(), BlobLocation::Remote(_)) {
            256
        } else {
            128
        })
    }

    pub fn schedule(&self) -> anyhow::Result<Option<Schedule>> {
        let BackupFlags { backup_to, backup_schedule, backup_keep } = &self.backups;
        let Some(place) = backup_to.as_deref().filter(|place| !place.is_empty()) else { return Ok(None) };
        Ok(Some(Schedule {
            place: absolute_place(place)?.parse()?,
            times: backup_schedule.clone(),
            keep: *backup_keep,
        }))
    }
}

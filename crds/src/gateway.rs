use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::Toleration;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    Backup, BackupSummary, Dialect, Encryption, EncryptionSummary, Issuer, NameRef, NamespaceQuota, NamespaceUsage,
    Progress, Restore,
};

/// With `external`, a gateway that runs elsewhere. Otherwise the operator runs one in its own namespace, where the
/// Secrets and claims named here must be: on TiKV with `tikv`, else as one pod on the embedded store.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "bucketbell.io",
    version = "v1alpha1",
    kind = "ObjectGateway",
    shortname = "ogw",
    scale(
        spec_replicas_path = ".spec.replicas",
        status_replicas_path = ".status.replicas",
        label_selector_path = ".status.selector"
    ),
    status = "ObjectGatewayStatus",
    doc = "An S3 gateway that Buckets and Topics live in. Deleting it keeps its data and its root Secret.",
    printcolumn(name = "Store", type_ = "string", json_path = ".status.store"),
    printcolumn(name = "Pods", type_ = "integer", json_path = ".status.readyReplicas"),
    printcolumn(name = "Endpoint", type_ = "string", json_path = ".status.endpoint")
)]
#[serde(rename_all = "camelCase", default)]
pub struct ObjectGatewaySpec {
    /// A gateway that runs elsewhere.
    pub external: Option<ExternalGateway>,
    /// The URL that Secrets give to clients, in place of the Service's address or `external.endpoint`.
    pub advertised_endpoint: Option<String>,
    /// Namespaces that may use the gateway, besides those of `namespaceSelector`. With neither, all may.
    pub allowed_namespaces: Option<Vec<String>>,
    /// Selects namespaces that may use the gateway, by label.
    pub namespace_selector: Option<LabelSelector>,
    /// What each namespace may hold. It also holds for named tenants that are no namespace.
    pub namespace_quota: Option<NamespaceQuota>,
    /// OpenID Connect issuers besides the cluster's own, which needs no entry.
    pub issuers: Option<Vec<Issuer>>,
    /// Whether buckets, topics and rules made over REST appear as resources; true if omitted.
    pub mirror: Option<bool>,
    /// The most mirrors of one kind in one namespace; 200 if omitted.
    pub mirror_limit: Option<u32>,
    /// The `status.storeId` of a store to leave on purpose. While a store holds objects, no other is served without it.
    pub abandon_store: Option<String>,
    /// Whether a change of the pods is first tried in a pod that serves nothing; true if omitted. A change of the store
    /// always is.
    pub trial: Option<bool>,
    /// The number of pods; 1 if omitted. More need `tikv`. A HorizontalPodAutoscaler on the Deployment overrides it,
    /// unless it is 0.
    pub replicas: Option<u16>,
    /// The image; if omitted, the operator's `--gateway-image`.
    pub image: Option<String>,
    /// When the image is pulled.
    pub image_pull_policy: Option<String>,
    /// Secrets for pulling the image.
    pub image_pull_secrets: Option<Vec<NameRef>>,
    /// The CPU and memory of each pod.
    pub resources: Option<Resources>,
    /// Labels that a node must have.
    pub node_selector: Option<BTreeMap<String, String>>,
    /// Taints that the pods tolerate.
    pub tolerations: Option<Vec<Toleration>>,
    /// The pods' affinity, as in a Pod's spec.
    #[schemars(schema_with = "any_object")]
    pub affinity: Option<serde_json::Map<String, serde_json::Value>>,
    /// Whether the pods run as user and group 65532; true if omitted. Turn it off where the platform assigns ids, as
    /// OpenShift does.
    pub fixed_user_id: Option<bool>,
    /// The pods' priority class.
    pub priority_class_name: Option<String>,
    /// The pods' service account, for workload identity with `blobs.url`.
    pub service_account_name: Option<String>,
    /// Further labels of the pods.
    pub pod_labels: Option<BTreeMap<String, String>>,
    /// Further annotations of the pods.
    pub pod_annotations: Option<BTreeMap<String, String>>,
    /// Further environment variables. Every flag of the gateway has one.
    pub env: Option<BTreeMap<String, String>>,
    /// Keeps metadata in TiKV. Changing the store moves no data, and may need `abandonStore`.
    pub tikv: Option<Tikv>,
    /// The volume of the embedded store.
    pub embedded: Option<Embedded>,
    /// Where the bytes of larger objects go; if omitted, the embedded store's volume, or TiKV. The store records the
    /// choice, and pods that disagree with it do not start.
    pub blobs: Option<Blobs>,
    /// Encrypts secrets, and the objects that ask for it. Once it is in use, pods do not start without it.
    pub encryption: Option<Encryption>,
    /// Backs the store up by schedule.
    pub backup: Option<Backup>,
    /// Fills the store from a backup whenever a pod finds it empty. Remove it once the `Restored` condition shows.
    pub restore: Option<Restore>,
    /// Leaves a store of an earlier release in its format, so that a rollback stays possible; false if omitted.
    pub keep_format: Option<bool>,
    /// Whether the pods write a line of JSON for each request to their standard output; false if omitted.
    pub audit_log: Option<bool>,
    /// Whether the pods serve the console, behind the Service `console-bucketbell-<name>` on port 9003; false if omitted.
    pub console: Option<bool>,
    /// Serves HTTPS.
    pub tls: Option<Tls>,
    /// The Service `bucketbell-<name>`, on port 9000.
    pub service: Option<ServiceOptions>,
    /// Whose rules `PUT ?notification` follows; `ceph` if omitted.
    pub dialect: Option<Dialect>,
    /// The region in ARNs and Secrets; `default` if omitted.
    pub region: Option<String>,
    /// The placements that buckets may name.
    pub placements: Option<Vec<String>>,
    /// Domains under which a host name selects a bucket.
    pub domains: Option<Vec<String>>,
    /// Limits and defaults of delivery.
    pub notifications: Option<Notifications>,
}

/// A gateway that the operator does not run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ExternalGateway {
    /// Its `http://` or `https://` URL, without a path.
    pub endpoint: String,
    /// A Secret with the root keys as `AWS_ACCESS_KEY_ID` and `AWS_SECRET_ACCESS_KEY`.
    pub credentials_ref: SecretRef,
    /// A Secret with the CA to trust as `ca.crt`. Clients' Secrets get a copy.
    pub ca_ref: Option<SecretRef>,
}

/// Names a Secret of any namespace.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct SecretRef {
    /// The Secret's namespace.
    pub namespace: String,
    /// The Secret's name.
    pub name: String,
}

/// Quantities by resource name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Resources {
    /// What the scheduler reserves.
    pub requests: Option<BTreeMap<String, IntOrString>>,
    /// What a pod may not exceed.
    pub limits: Option<BTreeMap<String, IntOrString>>,
}

/// A TiKV cluster.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tikv {
    /// PD's addresses, as `host:port`.
    pub pd: Vec<String>,
    /// The prefix of every key, which lets stores share a cluster; `bucketbell` if omitted.
    pub prefix: Option<String>,
    /// A Secret with `ca.crt`, `tls.crt` and `tls.key`, for mutual TLS to PD and TiKV. Changing it rolls the pods.
    pub tls_secret_ref: Option<NameRef>,
    /// Whether the gateways advance TiKV's GC safepoint; true if omitted. Turn it off where a TiDB shares the cluster.
    pub gc: Option<bool>,
}

/// The embedded store's volume.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Embedded {
    /// The size of the claim `bucketbell-<name>-data`; 10Gi if omitted. It grows where the storage class allows.
    pub size: Option<String>,
    /// The storage class of a new claim; the cluster's default if omitted.
    pub storage_class_name: Option<String>,
    /// An existing PersistentVolumeClaim to use instead.
    pub claim_name: Option<String>,
}

/// Exactly one of `store`, `claimName` and `url`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Blobs {
    /// As chunks in the metadata store.
    pub store: Option<bool>,
    /// On this PersistentVolumeClaim, which must be ReadWriteMany with `tikv`.
    pub claim_name: Option<String>,
    /// In another object store: `s3://bucket/prefix`, `gs://…` or `az://…`.
    pub url: Option<String>,
    /// A Secret with that store's `AWS_*`, `GOOGLE_*` or `AZURE_*` variables. Changing it rolls the pods.
    pub credentials_ref: Option<NameRef>,
}

/// The gateway's certificate.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tls {
    /// A Secret with `tls.crt`, `tls.key` and, for a private CA, `ca.crt`. The certificate must name
    /// `bucketbell-<name>.<namespace>.svc`; if it names the Service's address too, clients are given that.
    pub secret_ref: NameRef,
    /// The authorities that the operator and clients trust, in place of that Secret's `ca.crt`. While a CA rotates, it
    /// holds both the old and the new one.
    pub ca_bundle_ref: Option<CaBundleRef>,
}

/// Names a file of PEM certificates.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct CaBundleRef {
    /// What holds the file; `ConfigMap` if omitted.
    pub kind: Option<CaBundleKind>,
    /// That object's name.
    pub name: String,
    /// The file's key; `ca.crt` if omitted.
    pub key: Option<String>,
}

/// What can hold a CA bundle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[allow(missing_docs)]
pub enum CaBundleKind {
    #[default]
    ConfigMap,
    Secret,
}

/// Options of the Service.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ServiceOptions {
    /// The Service's type.
    #[serde(rename = "type")]
    pub type_: Option<String>,
    /// A fixed address, which a certificate can name in advance.
    #[serde(rename = "clusterIP")]
    pub cluster_ip: Option<String>,
    /// Whether it has addresses of both families; as the cluster decides if omitted.
    #[serde(rename = "ipFamilyPolicy")]
    pub ip_family_policy: Option<String>,
    /// Its address families. Clients' Secrets get the address of the first.
    #[serde(rename = "ipFamilies")]
    pub ip_families: Option<Vec<String>>,
    /// The Service's annotations.
    pub annotations: Option<BTreeMap<String, String>>,
}

/// Gateway-wide settings of delivery.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Notifications {
    /// Exceptions to `endpointDeny` and to the ban on link-local addresses. Alone it restricts nothing: to permit only
    /// these CIDRs, also deny `0.0.0.0/0` and `::/0`.
    pub endpoint_allow: Option<Vec<String>>,
    /// CIDRs that topics may not send to.
    pub endpoint_deny: Option<Vec<String>>,
    /// Lets SNS calls carry passwords, S3 calls the keys of SSE-C, and the console secret keys, over plain HTTP.
    pub allow_cleartext_secrets: Option<bool>,
    /// The events that a topic may hold before writes are refused.
    pub queue_limit: Option<u32>,
    /// The default of a topic's `timeToLiveSeconds`.
    pub time_to_live_seconds: Option<u32>,
    /// The default of a topic's `maxRetries`.
    pub max_retries: Option<u32>,
    /// The default of a topic's `retrySleepSeconds`.
    pub retry_sleep_seconds: Option<u32>,
    /// A Secret mounted at `/etc/bucketbell/ca`, whose files a topic's `caLocation` may name.
    pub ca_secret_ref: Option<NameRef>,
    /// The gateway's identity for Kafka's GSSAPI. Every topic that asks for that mechanism uses it.
    pub kerberos: Option<Kerberos>,
}

/// A Kerberos identity.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Kerberos {
    /// The principal.
    pub principal: String,
    /// A Secret with `krb5.conf` and `krb5.keytab`.
    pub secret_ref: NameRef,
}

/// The gateway as the operator last saw it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct ObjectGatewayStatus {
    /// The conditions.
    #[serde(flatten)]
    pub progress: Progress,
    /// `Embedded`, `TiKV` or `External`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub store: Option<String>,
    /// The id of the store in use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub store_id: Option<String>,
    /// Where `mirrorLimit` leaves things without a mirror; the first hundred.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unmirrored: Vec<Unmirrored>,
    /// Which of `namespaceQuota` and `issuers` the manifest has set in the gateway.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub enforced: Vec<String>,
    /// With `namespaceQuota`: the 200 namespaces that are nearest to a limit, some seconds ago.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub namespaces: Vec<NamespaceUsage>,
    /// How the backups of `spec.backup` fare.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<BackupSummary>,
    /// Which keys of `spec.encryption` are in use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encryption: Option<EncryptionSummary>,
    /// The pods that exist.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replicas: Option<i32>,
    /// The pods' label selector.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<String>,
    /// The URL that clients are given.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<String>,
    /// The Secret with the root keys.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub root_secret_ref: Option<SecretRef>,
    /// The pods that are ready.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ready_replicas: Option<i32>,
    /// The gateway's version.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<String>,
    /// The gateway's region.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub region: Option<String>,
    /// The gateway's dialect.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dialect: Option<String>,
}

/// Things of one kind and namespace that have no mirror.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Unmirrored {
    /// Their namespace.
    pub namespace: String,
    /// The kind that their mirrors would have.
    pub kind: String,
    /// How many there are.
    pub count: u64,
}

/// Kubernetes' own schema of the field is as long as the rest of this one. The Deployment judges it instead.
fn any_object(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
    schemars::json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
}

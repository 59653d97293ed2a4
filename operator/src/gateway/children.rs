//! Brings a gateway's Kubernetes objects in line with its plan.

use std::collections::BTreeMap;
use std::fmt::Debug;

use bucketbell_crds::NameRef;
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::Deployment;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Secret, Service};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::api::{DeleteParams, ObjectMeta, Patch, PatchParams, PostParams};
use kube::{Api, Resource, ResourceExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::plan::{self, GATEWAY_LABEL, Plan};
use crate::cache::name_of;
use crate::context::{Context, MANAGER};
use crate::events;
use crate::outcome::Failure;
use crate::secrets::{self, ACCESS_KEY, CA, SECRET_KEY};

trait Child:
    Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + Serialize + DeserializeOwned
{
}
impl<K> Child for K where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + Serialize + DeserializeOwned
{
}

pub struct Running {
    pub root: Secret,
    pub certificate: Option<Secret>,
    pub service: Service,
    pub deployment: Deployment,
}

pub async fn apply(context: &Context, plan: &Plan<'_>) -> Result<Running, Failure> {
    let spec = &plan.gateway.spec;
    // The Service comes first, so that a certificate can be issued for its address.
    let service = put(context, plan, plan.service()).await?;
    let root = root_secret(context, plan).await?;
    let certificate = read(context, spec.tls.as_ref().map(|tls| &tls.secret_ref), &["tls.crt", "tls.key"]).await?;
    let pd_ref = spec.tikv.as_ref().and_then(|tikv| tikv.tls_secret_ref.as_ref());
    let pd = read(context, pd_ref, &[CA, "tls.crt", "tls.key"]).await?;
    let blobs = read(context, spec.blobs.as_ref().and_then(|blobs| blobs.credentials_ref.as_ref()), &[]).await?;
    if let Some(notifications) = &spec.notifications {
        read(context, notifications.ca_secret_ref.as_ref(), &[]).await?;
        let kerberos = notifications.kerberos.as_ref().map(|kerberos| &kerberos.secret_ref);
        read(context, kerberos, &["krb5.conf", "krb5.keytab"]).await?;
    }
    if let Some(claim) = plan.data_claim() {
        data_claim(context, plan, claim).await?;
    }
    // A gateway reads these only when it starts. The root keys among them keep the digest from being guessed.
    let read_once =
        [Some(&root), pd.as_ref(), blobs.as_ref()].map(|secret| json!(secret.map(|it| &it.data)).to_string());
    let deployment = put(context, plan, plan.deployment(&secrets::digest(read_once, 16))).await?;
    match plan.disruption_budget() {
        Some(budget) => drop(put::<PodDisruptionBudget>(context, plan, budget).await?),
        None => delete::<PodDisruptionBudget>(context, plan).await?,
    }
    Ok(Running { root, certificate, service, deployment })
}

/// For a gateway that has become external. Its volume and root Secret stay.
pub async fn remove(context: &Context, plan: &Plan<'_>) -> Result<(), Failure> {
    delete::<Deployment>(context, plan).await?;
    delete::<Service>(context, plan).await?;
    delete::<PodDisruptionBudget>(context, plan).await
}

fn api<K: Child>(context: &Context) -> Api<K> {
    Api::namespaced(context.client.clone(), &context.options.namespace)
}

fn is_ours(child: &impl Child, plan: &Plan) -> bool {
    child.labels().get(GATEWAY_LABEL).is_some_and(|gateway| gateway == name_of(plan.gateway))
}

async fn put<K: Child>(context: &Context, plan: &Plan<'_>, wanted: Value) -> Result<K, Failure> {
    let name = plan.name();
    match api::<K>(context).get_opt(&name).await? {
        Some(live) if !is_ours(&live, plan) => {
            Err(Failure::stalled("NameTaken", format!("{} {name} exists and is not this gateway's", K::kind(&()))))
        }
        Some(live) if plan::covers(&json!(live), &wanted) => Ok(live),
        _ => Ok(api(context).patch(&name, &PatchParams::apply(MANAGER).force(), &Patch::Apply(wanted)).await?),
    }
}

async fn delete<K: Child>(context: &Context, plan: &Plan<'_>) -> Result<(), Failure> {
    if api::<K>(context).get_opt(&plan.name()).await?.is_some_and(|live| is_ours(&live, plan)) {
        api::<K>(context).delete(&plan.name(), &DeleteParams::background()).await?;
    }
    Ok(())
}

async fn read(context: &Context, reference: Option<&NameRef>, keys: &[&str]) -> Result<Option<Secret>, Failure> {
    let Some(NameRef { name }) = reference else { return Ok(None) };
    let secret = secrets::read(context, &context.options.namespace, name).await?;
    match keys.iter().find(|&&key| secret.data.as_ref().is_none_or(|data| !data.contains_key(key))) {
        Some(key) => Err(Failure::waiting("SecretIncomplete", format!("Secret {name} has no key {key}"))),
        None => Ok(Some(secret)),
    }
}

/// One that exists is used as it is, whoever made it.
async fn root_secret(context: &Context, plan: &Plan<'_>) -> Result<Secret, Failure> {
    if let Some(existing) = api(context).get_opt(&plan.root_name()).await? {
        return Ok(existing);
    }
    let keys = [(ACCESS_KEY, secrets::random_text(20).to_uppercase()), (SECRET_KEY, secrets::random_text(40))];
    let secret = Secret {
        metadata: ObjectMeta { name: Some(plan.root_name()), labels: Some(plan.labels()), ..Default::default() },
        string_data: Some(BTreeMap::from(keys.map(|(name, value)| (name.into(), value)))),
        ..Default::default()
    };
    Ok(api(context).create(&PostParams::default(), &secret).await?)
}

/// Only the size of a claim can change, and only one that the spec gives is enforced.
async fn data_claim(context: &Context, plan: &Plan<'_>, wanted: Value) -> Result<(), Failure> {
    let (api, name) = (api::<PersistentVolumeClaim>(context), plan.data_claim_name());
    let size = json!({"spec": {"resources": wanted["spec"]["resources"]}});
    let has_size = plan.gateway.spec.embedded.as_ref().is_some_and(|embedded| embedded.size.is_some());
    match api.get_opt(&name).await? {
        None => {
            let claim = serde_json::from_value(wanted).map_err(kube::Error::SerdeError)?;
            api.create(&PostParams::default(), &claim).await?;
        }
        Some(live) if has_size && !plan::covers(&json!(live), &size) => {
            // The gateway works at its old size, so a refusal must not keep it from starting.
            if let Err(error) = api.patch(&name, &PatchParams::default(), &Patch::Merge(size)).await {
                let note = format!("The claim {name} keeps its size: {}", Failure::from(error));
                events::warning(context, plan.gateway, "ResizeRefused", &note).await;
            }
        }
        Some(_) => {}
    }
    Ok(())
}

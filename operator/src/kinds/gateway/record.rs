//! What is remembered of a gateway: its store, and where it last answered.
//!
//! It is a Secret and not the status, since pods read it, it holds the root keys, and it outlasts an uninstall and a
//! restore from a backup.

use std::collections::BTreeMap;

use bucketbell_admin::StoreInfo;
use bucketbell_crds::ObjectGatewaySpec;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use kube::api::{Patch, PatchParams, PostParams};
use serde_json::{Value, json};

use super::children::api;
use super::plan::{Plan, STORE_ID_KEY};
use crate::machinery::context::Context;
use crate::machinery::link::Target;
use crate::machinery::outcome::Failure;
use crate::machinery::secrets;

const STORE_KEY: &str = "store";
const TARGET_KEY: &str = "target";
const UID_KEY: &str = "gateway-uid";

pub struct Record {
    pub store: Option<StoreInfo>,
    pub target: Option<Target>,
    stored: Option<Secret>,
}

impl Record {
    pub async fn read(context: &Context, plan: &Plan<'_>) -> Result<Self, Failure> {
        let stored = api::<Secret>(context).get_opt(&plan.record_name()).await?;
        let uid = plan.gateway.uid().unwrap_or_default();
        let usable = stored.as_ref().filter(|secret| !secrets::has_other_owner(secret, &uid));
        let text = |key| usable.and_then(|secret| secrets::value(secret, key));
        let store = text(STORE_KEY).and_then(|text| serde_json::from_str(text).ok());
        let in_status = plan.gateway.status.as_ref().and_then(|status| status.store_id.clone());
        let store = store.or(in_status.filter(|_| stored.is_none()).map(|id| StoreInfo {
            id,
            format: 1,
            holds_objects: true,
            ..StoreInfo::default()
        }));
        // An earlier gateway's address may be someone else's by now.
        let target = text(TARGET_KEY).filter(|_| text(UID_KEY) == Some(&uid));
        Ok(Self { store, target: target.and_then(|text| serde_json::from_str(text).ok()), stored })
    }

    pub fn may_leave(&self, spec: &ObjectGatewaySpec) -> bool {
        self.store.as_ref().is_none_or(|store| !store.holds_objects || spec.abandon_store.as_ref() == Some(&store.id))
    }

    /// `finding` says how another store has shown.
    pub fn check_may_leave(&self, spec: &ObjectGatewaySpec, finding: &str) -> Result<(), Failure> {
        let Some(StoreInfo { id, .. }) = self.store.as_ref().filter(|_| !self.may_leave(spec)) else { return Ok(()) };
        let message = format!(
            "the store in use, {id}, holds objects, so no other is served. Bring it back, restore it with spec.restore, or leave its objects behind \
             on purpose by setting spec.abandonStore (with Helm, gateway.abandonStore) to {id}. Found: {finding}"
        );
        Err(Failure::stalled("StoreChanged", message))
    }

    /// Writes nothing unless it has changed. An external gateway's record goes with it, and so does the copy of its keys.
    pub async fn save(&mut self, context: &Context, plan: &Plan<'_>, is_external: bool) -> Result<(), Failure> {
        let entries = BTreeMap::from([
            (STORE_ID_KEY, self.store.as_ref().map(|store| store.id.clone())),
            (STORE_KEY, self.store.as_ref().map(|store| json!(store).to_string())),
            (TARGET_KEY, self.target.as_ref().map(|target| json!(target).to_string())),
            (UID_KEY, self.target.as_ref().and(plan.gateway.uid())),
        ]);
        let owners = Vec::from_iter(plan.owner().filter(|_| is_external));
        let stored = |key| self.stored.as_ref().and_then(|secret| secrets::value(secret, key));
        if entries.iter().all(|(key, value)| stored(key) == value.as_deref())
            && self.stored.as_ref().is_none_or(|secret| secret.owner_references() == owners)
        {
            return Ok(());
        }
        let (api, name) = (api::<Secret>(context), plan.record_name());
        let data = entries.iter().map(|(key, value)| ((*key).to_owned(), json!(value.as_deref().map(secrets::bytes))));
        let mut secret = json!({
            "metadata": {"name": name, "labels": plan.labels(), "ownerReferences": owners},
            "data": Value::from_iter(data),
        });
        self.stored = Some(match &self.stored {
            Some(stored) => {
                secret["metadata"]["resourceVersion"] = json!(stored.resource_version());
                api.patch(&name, &PatchParams::default(), &Patch::Merge(secret)).await?
            }
            None => {
                let secret = serde_json::from_value(super::plan::pruned(secret)).map_err(kube::Error::SerdeError)?;
                api.create(&PostParams::default(), &secret).await?
            }
        });
        Ok(())
    }
}

//! The user of a Bucket or Topic, and the Secret that hands its keys to pods.

mod plan;

use std::collections::BTreeMap;
use std::time::Duration;

use bucketbell_admin::{CreateKey, CreateUser, GetUser, RemoveKey, UserInfo};
use bucketbell_crds::{Access, ROTATE_KEYS_ANNOTATION};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use k8s_openapi::jiff::Timestamp;
use kube::api::{ObjectMeta, Patch, PatchParams, PostParams};
use kube::{Api, ResourceExt};
use serde_json::json;

use crate::cache::{name_of, namespace_of};
use crate::claims::{self, Claiming};
use crate::context::{Context, MANAGED_BY, MANAGER};
use crate::events;
use crate::link::Link;
use crate::outcome::{Failure, Outcome, found};
use crate::secrets::{self, ACCESS_KEY, CA, SECRET_KEY};
use crate::status::format_time;

/// On the Secret, so that it is written together with the new keys.
const ROTATED_AT: &str = "bucketbell.io/keys-rotated-at";
const DEFAULT_OVERLAP_SECONDS: u32 = 3600;

/// A user that has its current key.
pub struct Grant<'a, K> {
    context: &'a Context,
    link: &'a Link,
    owner: &'a K,
    secret_name: String,
    access_key: String,
    user: UserInfo,
}

impl<'a, K: Claiming> Grant<'a, K> {
    pub async fn prepare(context: &'a Context, link: &'a Link, owner: &'a K, suffix: &str) -> Result<Self, Failure> {
        let (claim, tenant) = (owner.claim(), namespace_of(owner).to_owned());
        let secret_name = format!("{}{suffix}", name_of(owner));
        let rotation = owner.annotations().get(ROTATE_KEYS_ANNOTATION).map_or("", String::as_str);
        let access_key = plan::access_key(&owner.uid().unwrap_or_default(), rotation);

        // If the gateway has lost the key, it gets the published one back, and running pods carry on.
        let published = context.secrets.get(&tenant, &secret_name);
        let published = published.as_deref().filter(|secret| secrets::value(secret, ACCESS_KEY) == Some(&access_key));
        let secret_key = published.and_then(|secret| secrets::value(secret, SECRET_KEY)).map(Into::into);

        let (uid, key) = (claim.uid.clone(), Some(access_key.clone()));
        let user = match found(link.admin.call(&GetUser { tenant: tenant.clone(), uid: uid.clone() }).await)? {
            Some(user) if plan::is_newest(&user.keys, &access_key) => user,
            Some(_) => link.admin.call(&CreateKey { tenant, uid, subuser: None, access_key: key, secret_key }).await?,
            None => {
                let (display_name, email) = (claims::display_name(context, &claim), String::new());
                link.admin.call(&CreateUser { tenant, uid, display_name, email, access_key: key, secret_key }).await?
            }
        };
        Ok(Self { context, link, owner, secret_name, access_key, user })
    }

    /// Writes the Secret, and only then revokes the keys that it replaces.
    pub async fn publish(&self, extra: &[(&str, &str)], overlap_seconds: Option<u32>, status: &mut Access) -> Outcome {
        let (tenant, uid, now) = (namespace_of(self.owner), self.owner.claim().uid, Timestamp::now());
        let existing = self.context.secrets.get(tenant, &self.secret_name);
        let published_key = existing.as_deref().and_then(|secret| secrets::value(secret, ACCESS_KEY));
        let is_rotation = published_key.is_some_and(|key| key != self.access_key) && self.user.keys.len() > 1;
        let recorded = existing.as_ref().and_then(|secret| secret.annotations().get(ROTATED_AT)?.parse().ok());
        let rotated = recorded.filter(|_| !is_rotation).unwrap_or(now);

        self.write(self.secret(extra, rotated)?, existing.as_deref()).await?;
        status.secret_name = Some(self.secret_name.clone());
        status.principal = Some(format!("arn:aws:iam::{tenant}:user/{uid}"));

        let overlap = Duration::from_secs(overlap_seconds.unwrap_or(DEFAULT_OVERLAP_SECONDS).into());
        if is_rotation {
            let note = format!("Secret {} has new keys; the old ones work for {overlap:?} more", self.secret_name);
            events::normal(self.context, self.owner, "KeysRotated", &note).await;
        }
        let retirement = plan::retire(&self.user.keys, &self.access_key, rotated, overlap, now);
        for access_key in retirement.revoke {
            self.link.admin.call(&RemoveKey { tenant: tenant.into(), uid: uid.clone(), access_key }).await?;
        }
        status.previous_keys_expire = retirement.next.map(format_time);
        Ok(retirement.next.map(|end| end.duration_since(now).unsigned_abs()))
    }

    fn secret(&self, extra: &[(&str, &str)], rotated: Timestamp) -> Result<Secret, Failure> {
        let key = self.user.keys.iter().find(|key| key.access_key == self.access_key).ok_or(Failure::Behind)?;
        let common = [
            (ACCESS_KEY, key.access_key.as_str()),
            (SECRET_KEY, key.secret_key.expose()),
            ("AWS_ENDPOINT_URL", &self.link.target.client_url),
            ("AWS_REGION", &self.link.region),
            ("AWS_DEFAULT_REGION", &self.link.region),
        ];
        let entries =
            common.into_iter().chain(extra.iter().copied()).chain(self.link.target.ca.as_deref().map(|ca| (CA, ca)));
        let owner = self.owner.owner_ref(&()).map(|owner| OwnerReference { controller: Some(true), ..owner });
        Ok(Secret {
            metadata: ObjectMeta {
                name: Some(self.secret_name.clone()),
                labels: Some(BTreeMap::from([(MANAGED_BY.into(), MANAGER.into())])),
                annotations: Some(BTreeMap::from([(ROTATED_AT.into(), format_time(rotated))])),
                owner_references: Some(owner.into_iter().collect()),
                ..Default::default()
            },
            data: Some(entries.map(|(name, value)| (name.into(), ByteString(value.into()))).collect()),
            ..Default::default()
        })
    }

    /// Not a server-side apply, which would take over a Secret that someone else made under this name.
    async fn write(&self, wanted: Secret, existing: Option<&Secret>) -> Result<(), Failure> {
        let api = Api::<Secret>::namespaced(self.context.client.clone(), namespace_of(self.owner));
        let written = match existing {
            Some(existing) if is_current(existing, &wanted) => return Ok(()),
            Some(existing) => {
                let mut patch = json!(wanted);
                patch["metadata"]["resourceVersion"] = json!(existing.resource_version());
                patch["data"][CA] = json!(wanted.data.as_ref().and_then(|data| data.get(CA)));
                api.patch(&self.secret_name, &PatchParams::default(), &Patch::Merge(patch)).await?
            }
            None => match api.create(&PostParams::default(), &wanted).await {
                Err(kube::Error::Api(status)) if status.code == 409 => {
                    let other = api.get_metadata(&self.secret_name).await?;
                    if other.labels().get(MANAGED_BY).is_some_and(|manager| manager == MANAGER) {
                        return Err(Failure::Behind);
                    }
                    // Without its label, the operator's own Secret is missing from the cache.
                    if wanted.owner_references().iter().any(|owner| other.owner_references().contains(owner)) {
                        let label = Patch::Merge(json!({"metadata": {"labels": wanted.labels()}}));
                        api.patch_metadata(&self.secret_name, &PatchParams::default(), &label).await?;
                        return Err(Failure::Behind);
                    }
                    let message = format!("Secret {} exists and is not the operator's", self.secret_name);
                    return Err(Failure::stalled("SecretConflict", message));
                }
                created => created?,
            },
        };
        self.context.secrets.catch_up(&written).await;
        Ok(())
    }
}

/// Entries and annotations that others added do not count.
fn is_current(existing: &Secret, wanted: &Secret) -> bool {
    let names = wanted.data.iter().flatten().map(|(name, _)| name.as_str());
    names.chain([CA]).all(|name| secrets::value(existing, name) == secrets::value(wanted, name))
        && existing.annotations().get(ROTATED_AT) == wanted.annotations().get(ROTATED_AT)
        && wanted.owner_references().iter().all(|owner| existing.owner_references().contains(owner))
}

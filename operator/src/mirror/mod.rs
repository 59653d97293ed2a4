//! Keeps one mirror for each bucket, topic and rule that no manifest manages. Each kind's reconciler fills in the status.

mod plan;

use std::sync::Arc;
use std::time::Duration;

use bucketbell_admin::{BucketInfo, ListBuckets, ListTopics};
use bucketbell_crds::{Bucket, BucketNotification, NameRef, ObjectGateway, Topic, TopicRef};
use bucketbell_settings::Claim;
use futures::{StreamExt, stream};
use kube::ResourceExt;
use kube::api::{DeleteParams, PostParams, Preconditions};
use kube::core::object::HasSpec;
use serde::Serialize;
use tokio::time::{Instant, sleep, timeout};

pub use self::plan::{BUCKET_ANNOTATION, is_mirror, name};
use crate::cache::{name_of, namespace_of};
use crate::claims::{self, Claiming, Namespaced};
use crate::context::Context;
use crate::controller::{Reconcile, backoff};
use crate::link::{self, Link};
use crate::outcome::Failure;
use crate::pending::Pending;
use crate::{bucket, notification, topic};

const CONCURRENCY: usize = 8;
const MAX_RETRY: Duration = Duration::from_secs(30);
/// After this long without a failure, the backoff starts again.
const CALM: Duration = Duration::from_secs(5);
const STEP_TIMEOUT: Duration = Duration::from_secs(300);

/// What to compare with its mirrors. A bucket includes its rules.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Scope {
    Everything,
    Tenant(String),
    Bucket { tenant: String, name: String },
    Topic { tenant: String, name: String },
}

pub async fn run(context: &Context, link: &Link) {
    let failed = Pending::default();
    let compare = async {
        loop {
            let batch = link.mirrors.take().await;
            let Some(gateway) = context.gateways.get("", &link.gateway) else { continue };
            let mirrors = Mirrors { context, link, gateway };
            let steps = stream::iter(batch).for_each_concurrent(CONCURRENCY, |scope| async {
                match timeout(STEP_TIMEOUT, mirrors.compare(&scope)).await.unwrap_or(Err(Failure::Behind)) {
                    Ok(()) => {}
                    Err(Failure::Behind) => failed.add(scope),
                    Err(failure) => {
                        tracing::warn!(gateway = link.gateway, ?scope, %failure, "cannot mirror");
                        if !matches!(failure, Failure::Stalled { .. }) {
                            failed.add(scope);
                        }
                    }
                }
            });
            steps.await;
        }
    };
    let retry = async {
        let mut rounds = 0;
        loop {
            let idle_since = Instant::now();
            let scopes = failed.take().await;
            rounds = if idle_since.elapsed() > CALM { 1 } else { rounds + 1 };
            sleep(backoff(rounds, MAX_RETRY)).await;
            scopes.into_iter().for_each(|scope| link.mirrors.add(scope));
        }
    };
    let resync = async {
        loop {
            sleep(context.options.resync).await;
            link.mirrors.add(Scope::Everything);
        }
    };
    tokio::join!(compare, retry, resync);
}

struct Mirrors<'a> {
    context: &'a Context,
    link: &'a Link,
    gateway: Arc<ObjectGateway>,
}

impl Mirrors<'_> {
    async fn compare(&self, scope: &Scope) -> Result<(), Failure> {
        match scope {
            Scope::Everything => self.enumerate(None).await,
            Scope::Tenant(tenant) => self.enumerate(Some(tenant)).await,
            Scope::Bucket { tenant, name } => self.compare_bucket(tenant, name).await,
            Scope::Topic { tenant, name } => self.compare_topic(tenant, name).await,
        }
    }

    /// Queues every original that may need a mirror, and the original of every mirror.
    async fn enumerate(&self, only: Option<&str>) -> Result<(), Failure> {
        let add_bucket = |tenant: &str, name: &str| {
            self.link.mirrors.add(Scope::Bucket { tenant: tenant.into(), name: name.into() })
        };
        let add_topic =
            |tenant: &str, name: &str| self.link.mirrors.add(Scope::Topic { tenant: tenant.into(), name: name.into() });
        let mut call = ListBuckets { tenant: only.map(Into::into), marker: None };
        loop {
            let page = self.link.admin.call(&call).await?;
            page.items
                .iter()
                .filter(|live| !self.is_all_managed(live))
                .for_each(|live| add_bucket(&live.tenant, &live.name));
            let Some(next) = page.next else { break };
            call.marker = Some(next);
        }
        let mut call = ListTopics { tenant: only.map(Into::into), marker: None };
        loop {
            let page = self.link.admin.call(&call).await?;
            let unmanaged = page
                .items
                .iter()
                .filter(|live| self.manifest::<Topic>(&live.tenant, &live.name, &live.claim).is_none());
            unmanaged.for_each(|live| add_topic(&live.tenant, &live.name));
            let Some(next) = page.next else { break };
            call.marker = Some(next);
        }
        for mirror in self.existing::<Bucket>(only) {
            add_bucket(namespace_of(&*mirror), mirror.bucket_name());
        }
        for mirror in self.existing::<Topic>(only) {
            add_topic(namespace_of(&*mirror), mirror.topic_name());
        }
        for mirror in self.existing::<BucketNotification>(only) {
            notification::home(&mirror).inspect(|(_, bucket)| add_bucket(namespace_of(&*mirror), bucket));
        }
        Ok(())
    }

    async fn compare_bucket(&self, tenant: &str, name: &str) -> Result<(), Failure> {
        let live = bucket::observe(self.link, tenant, name).await?;
        let manifest = live.as_ref().and_then(|live| self.manifest::<Bucket>(tenant, name, &live.claim));
        if let (Some(claim), None) = (live.as_ref().and_then(|live| live.claim.as_ref()), &manifest) {
            claims::release_if_abandoned::<Bucket>(self.context, self.link, tenant, name, claim).await?;
        }
        let live = live.filter(|_| self.shows(tenant));
        let mirror = plan::bucket(&self.gateway, tenant, name);
        let bucket_ref = NameRef { name: manifest.as_deref().unwrap_or(&mirror).name_any() };
        self.keep(mirror, live.is_some() && manifest.is_none()).await?;

        let rules =
            live.iter().flat_map(|live| &live.rules).filter(|live| !self.has_rule_manifest(tenant, &live.claimant));
        let wanted: Vec<_> = rules
            .map(|live| {
                let topic_ref = self.topic_ref(tenant, &live.rule.topic);
                plan::rule(&self.gateway, (tenant, name, &live.rule.id), bucket_ref.clone(), topic_ref)
            })
            .collect();
        let home = Some((self.link.gateway.clone(), name.to_owned()));
        for mirror in self.existing::<BucketNotification>(Some(tenant)) {
            if notification::home(&mirror) == home && wanted.iter().all(|it| name_of(it) != name_of(&*mirror)) {
                self.keep((*mirror).clone(), false).await?;
            }
        }
        // One rule that Kubernetes refuses must not hide the others.
        let mut outcome = Ok(());
        for mirror in wanted {
            outcome = outcome.and(self.keep(mirror, true).await);
        }
        outcome
    }

    async fn compare_topic(&self, tenant: &str, name: &str) -> Result<(), Failure> {
        let live = topic::observe(self.link, tenant, name).await?;
        let unmanaged = live.filter(|live| self.manifest::<Topic>(tenant, name, &live.claim).is_none());
        if let Some(claim) = unmanaged.as_ref().and_then(|live| live.claim.as_ref()) {
            claims::release_if_abandoned::<Topic>(self.context, self.link, tenant, name, claim).await?;
        }
        // The mirrors of its rules refer to it by a name that changes when it is adopted or released.
        for rule in self.existing::<BucketNotification>(Some(tenant)) {
            let arn = rule.status.as_ref().and_then(|status| status.topic_arn.as_deref());
            if let Some((_, bucket)) = notification::home(&rule)
                && arn.is_none_or(|arn| plan::split_arn(arn) == (tenant, name))
            {
                self.link.mirrors.add(Scope::Bucket { tenant: tenant.into(), name: bucket });
            }
        }
        self.keep(plan::topic(&self.gateway, tenant, name), unmanaged.is_some() && self.shows(tenant)).await
    }

    fn shows(&self, tenant: &str) -> bool {
        let namespace = self.context.namespaces.get("", tenant);
        self.gateway.spec.mirror != Some(false)
            && self.context.namespace_is_active(tenant)
            && namespace.is_some_and(|namespace| link::admits(&self.gateway.spec, &namespace.metadata))
    }

    fn manifest<K: Claiming>(&self, tenant: &str, name: &str, claim: &Option<Claim>) -> Option<Arc<K>> {
        let holder = claims::holder::<K>(&claim.as_ref()?.claimant, tenant)?;
        K::cache(self.context)
            .get(tenant, holder)
            .filter(|manifest| manifest.claimed_name() == name && !manifest.is_mirror())
    }

    fn has_rule_manifest(&self, tenant: &str, claimant: &Option<String>) -> bool {
        let holder = claimant.as_ref().and_then(|claimant| claims::holder::<BucketNotification>(claimant, tenant));
        holder.and_then(|name| self.context.rules.get(tenant, name)).is_some_and(|manifest| !manifest.is_mirror())
    }

    fn is_all_managed(&self, live: &BucketInfo) -> bool {
        self.manifest::<Bucket>(&live.tenant, &live.name, &live.claim).is_some()
            && live.rules.iter().all(|rule| self.has_rule_manifest(&live.tenant, &rule.claimant))
    }

    /// Another tenant's topic goes by its mirror's name, which tells nothing of that namespace's manifests.
    fn topic_ref(&self, tenant: &str, arn: &str) -> TopicRef {
        let (owner, name) = plan::split_arn(arn);
        let manifests = self.context.topics.matching(|topic| {
            (namespace_of(topic), topic.topic_name(), topic.gateway()) == (tenant, name, &self.link.gateway)
                && owner == tenant
                && !topic.is_mirror()
        });
        TopicRef {
            name: manifests
                .iter()
                .map(|topic| topic.name_any())
                .min()
                .unwrap_or_else(|| plan::name(&self.link.gateway, &[name])),
            namespace: (owner != tenant && plan::could_be_namespace(owner)).then(|| owner.into()),
        }
    }

    fn existing<K: Reconcile>(&self, tenant: Option<&str>) -> Vec<Arc<K>> {
        K::cache(self.context).matching(|object| {
            object.owner_references().iter().any(|owner| owner.name == self.link.gateway)
                && tenant.is_none_or(|tenant| namespace_of(object) == tenant)
                && object.is_mirror()
        })
    }

    /// Creates, resets or deletes one mirror. A manifest under its name is never touched.
    async fn keep<K>(&self, mirror: K, is_wanted: bool) -> Result<(), Failure>
    where
        K: Namespaced + Serialize + HasSpec<Spec: Clone + PartialEq>,
    {
        let (cache, api) = (K::cache(self.context), mirror.api(self.context));
        let written = match cache.get(namespace_of(&mirror), name_of(&mirror)) {
            None if is_wanted => api.create(&PostParams::default(), &mirror).await?,
            Some(old) if old.is_mirror() && is_wanted && old.spec() != mirror.spec() => {
                let mut reset = (*old).clone();
                *reset.spec_mut() = mirror.spec().clone();
                api.replace(name_of(&mirror), &PostParams::default(), &reset).await?
            }
            Some(old) if old.is_mirror() && !is_wanted && old.meta().deletion_timestamp.is_none() => {
                // Whoever has just removed its label has made it a manifest.
                let unchanged = Preconditions { uid: old.uid(), resource_version: old.resource_version() };
                return match api.delete(name_of(&mirror), &DeleteParams::default().preconditions(unchanged)).await {
                    Err(kube::Error::Api(status)) if status.code == 404 => Ok(()),
                    deleted => Ok(deleted.map(drop)?),
                };
            }
            _ => return Ok(()),
        };
        cache.catch_up(&written).await;
        Ok(())
    }
}

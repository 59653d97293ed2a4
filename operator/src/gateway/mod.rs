//! Reconciles ObjectGateways: runs their pods, unless they are external, and keeps a link to each.

mod children;
mod plan;
mod pod;
mod target;

use std::sync::Arc;
use std::time::Duration;

use bucketbell_admin::{Client, GetInfo};
use bucketbell_crds::{ObjectGateway, ObjectGatewayStatus, Progress, SecretRef};
use kube::{Api, ResourceExt};

pub use self::plan::GATEWAY_LABEL;
use self::plan::Plan;
use crate::cache::{Cache, name_of};
use crate::context::Context;
use crate::controller::Reconcile;
use crate::feed;
use crate::link::{Link, Target};
use crate::outcome::{Failure, Outcome};

const PROBE_TIMEOUT: Duration = Duration::from_secs(5);

impl Reconcile for ObjectGateway {
    /// Every resource of a gateway waits for this, and there are few gateways.
    const MAX_RETRY: Duration = Duration::from_secs(4);

    fn cache(context: &Context) -> &Cache<Self> {
        &context.gateways
    }

    fn api(&self, context: &Context) -> Api<Self> {
        Api::all(context.client.clone())
    }

    fn progress(status: &mut ObjectGatewayStatus) -> &mut Progress {
        &mut status.progress
    }

    fn needs_finalizer(&self) -> bool {
        false
    }

    async fn converge(&self, context: &Arc<Context>, status: &mut ObjectGatewayStatus) -> Outcome {
        match run(self, context, status).await {
            Ok((target, rollout)) => {
                status.endpoint = Some(target.client_url.clone());
                let connected = connect(self, context, target, status).await;
                if let Err(failure) = &connected {
                    context.links.set(name_of(self), Some(Err(failure.to_string())));
                }
                rollout.and(connected).map(|()| None)
            }
            Err(failure) => {
                // A bad edit leaves the running pods alone, and so the link to them.
                if context.links.open(name_of(self)).is_none() {
                    context.links.set(name_of(self), Some(Err(failure.to_string())));
                }
                Err(failure)
            }
        }
    }
}

pub fn may_read_secret(context: &Context, gateway: &ObjectGateway, namespace: &str, name: &str) -> bool {
    match &gateway.spec.external {
        Some(external) => {
            let mut references = external.ca_ref.iter().chain([&external.credentials_ref]);
            references.any(|secret| secret.namespace == namespace && secret.name == name)
        }
        None => namespace == context.options.namespace,
    }
}

/// Returns where the gateway is, and how far its pods have come.
async fn run(
    gateway: &ObjectGateway,
    context: &Context,
    status: &mut ObjectGatewayStatus,
) -> Result<(Target, Result<(), Failure>), Failure> {
    let (spec, namespace) = (&gateway.spec, &context.options.namespace);
    let plan = Plan { gateway, default_image: &context.options.gateway_image };
    if let Some(external) = &spec.external {
        if status.store.as_deref().is_some_and(|store| store != "External") {
            children::remove(context, &plan).await?;
        }
        status.store = Some("External".into());
        status.root_secret_ref = Some(external.credentials_ref.clone());
        status.ready_replicas = None;
        return Ok((target::external(context, external, spec.advertised_endpoint.as_deref()).await?, Ok(())));
    }
    status.store = Some(if spec.tikv.is_some() { "TiKV" } else { "Embedded" }.into());
    status.root_secret_ref = Some(SecretRef { namespace: namespace.clone(), name: plan.root_name() });
    let running = children::apply(context, &plan).await?;
    status.ready_replicas = Some(running.deployment.status.as_ref().and_then(|it| it.ready_replicas).unwrap_or(0));
    Ok((target::managed(&plan, namespace, &running)?, plan::rollout(&running.deployment)))
}

/// Checks that the gateway answers to the root keys, and opens a link unless the open one is still right.
async fn connect(
    gateway: &ObjectGateway,
    context: &Arc<Context>,
    target: Target,
    status: &mut ObjectGatewayStatus,
) -> Result<(), Failure> {
    let open = context.links.open(name_of(gateway));
    let open = open.filter(|link| link.target == target && link.gateway_uid == gateway.metadata.uid);
    let admin = match &open {
        Some(link) => link.admin.clone(),
        None => Client::new(
            &target.admin_url,
            &target.access_key,
            &target.secret_key,
            target.ca.as_deref().map(str::as_bytes),
        )?,
    };
    let info = admin.clone().with_timeout(PROBE_TIMEOUT).call(&GetInfo {}).await.map_err(|error| {
        // Whatever the gateway says, it can change without an edit here.
        let failure = Failure::from(error);
        Failure::Transient { reason: failure.reason(), message: failure.to_string() }
    })?;
    if open.is_none_or(|link| link.region != info.region) {
        let link = Arc::new(Link {
            gateway: gateway.name_any(),
            gateway_uid: gateway.uid(),
            target,
            region: info.region.clone(),
            admin,
            mirrors: Default::default(),
            closed: Default::default(),
        });
        context.links.set(name_of(gateway), Some(Ok(link.clone())));
        feed::start(context.clone(), link);
    }
    (status.version, status.region, status.dialect) = (Some(info.version), Some(info.region), Some(info.dialect));
    Ok(())
}

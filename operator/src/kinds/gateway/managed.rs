//! Runs a gateway's pods. Nothing that serves is touched before the whole spec has been found to work.

use bucketbell_admin::exit::OTHER_STORE;
use bucketbell_crds::ObjectGatewayStatus;
use k8s_openapi::api::apps::v1::Deployment;
use k8s_openapi::api::autoscaling::v2::HorizontalPodAutoscaler;
use k8s_openapi::api::core::v1::Service;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::ResourceExt;
use kube::api::{DeleteParams, ListParams};
use serde_json::{Value, json};

use super::children::{self, api};
use super::plan::{self, GATEWAY_LABEL, Plan, STORE_LABEL};
use super::record::Record;
use super::symptom::{self, Symptom};
use super::trial::{self, Verdict};
use super::{inputs, target, volume};
use crate::machinery::cache::name_of;
use crate::machinery::context::Context;
use crate::machinery::events;
use crate::machinery::link::Target;
use crate::machinery::outcome::Failure;

/// Where the spec puts a gateway.
pub struct Placed {
    pub target: Target,
    /// How far its pods have come.
    pub rollout: Result<(), Failure>,
}

pub async fn run(
    context: &Context,
    plan: &Plan<'_>,
    record: &mut Record,
    status: &mut ObjectGatewayStatus,
) -> Result<Placed, Failure> {
    let live = children::get::<Deployment>(context, plan, &plan.name()).await?;
    count_pods(live.as_ref(), status);
    status.selector = Some(selector_of(plan));
    if live.as_ref().is_some_and(|live| live.metadata.deletion_timestamp.is_some()) {
        return Err(old_pods_stop());
    }

    let service = service_to_be(context, plan, live.as_ref()).await?;
    let inputs = inputs::read(context, plan).await?;
    let target = target::managed(plan, &context.options.namespace, &service, &inputs)?;
    volume::provide(context, plan, record, status).await?;
    let mut wanted = plan.deployment(&inputs.secrets_digest, plan::has_ipv6(&service));
    if let Some(live) = &live {
        leave_replicas_to_autoscaler(context, plan, live, &mut wanted).await?;
        if let Verdict::OtherStore(finding) = trial::judge(context, plan, record, live, &wanted).await? {
            return Err(change_store(context, plan, record, &finding).await?);
        }
    } else if record.may_leave(&plan.gateway.spec) {
        // No pod is left on the old store, so the new ones may serve whichever they find.
        (record.store, record.target) = (None, None);
        status.version = None;
        record.save(context, plan, false).await?;
    }

    let deployment = children::put::<Deployment>(context, plan, &wanted).await?;
    // The rollout may have ended since `live` was read, and Ready must not stand beside older counts.
    count_pods(Some(&deployment), status);
    children::put::<Service>(context, plan, &plan.service()).await?;
    match plan.has_console() {
        true => drop(children::put::<Service>(context, plan, &plan.console_service()).await?),
        false => children::delete::<Service>(context, plan, &plan.console_name()).await?,
    }
    children::delete::<Deployment>(context, plan, &plan.trial_name()).await?;
    match plan.disruption_budget() {
        Some(budget) => drop(children::put::<PodDisruptionBudget>(context, plan, &budget).await?),
        None => children::delete::<PodDisruptionBudget>(context, plan, &plan.name()).await?,
    }
    let rollout = match plan::rollout(&deployment) {
        Ok(()) => Ok(()),
        Err(unfinished) => Err(explain(context, plan, record, unfinished).await?),
    };
    Ok(Placed { target, rollout })
}

fn count_pods(deployment: Option<&Deployment>, status: &mut ObjectGatewayStatus) {
    let counts = deployment.and_then(|deployment| deployment.status.as_ref());
    status.replicas = Some(counts.and_then(|counts| counts.replicas).unwrap_or(0));
    status.ready_replicas = Some(counts.and_then(|counts| counts.ready_replicas).unwrap_or(0));
}

fn selector_of(plan: &Plan) -> String {
    format!("{GATEWAY_LABEL}={}", name_of(plan.gateway))
}

fn old_pods_stop() -> Failure {
    Failure::waiting("RollingOut", "the old pods are stopping")
}

/// A missing Service is made at once, so that a certificate can be issued for its address.
async fn service_to_be(context: &Context, plan: &Plan<'_>, pods: Option<&Deployment>) -> Result<Service, Failure> {
    let (name, mut wanted) = (plan.name(), plan.service());
    if let Some(live) = children::get::<Service>(context, plan, &name).await? {
        // A restore drops both the owner and the address, and an address cannot be changed.
        let address = &wanted["spec"]["clusterIP"];
        if !live.owner_references().is_empty() || address.is_null() || json!(live)["spec"]["clusterIP"] == *address {
            return children::rehearse(context, plan, &wanted).await;
        }
        let mut twin = wanted.clone();
        twin["metadata"]["name"] = plan.trial_name().into();
        children::rehearse::<Service>(context, plan, &twin).await?;
        children::delete::<Service>(context, plan, &name).await?;
    }
    // The spec may name a store that these pods will never be moved to.
    if let Some(store) = json!(pods)["spec"]["template"]["metadata"]["labels"].get(STORE_LABEL) {
        wanted["spec"]["selector"][STORE_LABEL] = store.clone();
    }
    children::put(context, plan, &wanted).await
}

/// An autoscaler can only name something of its own namespace, which an ObjectGateway is not.
async fn leave_replicas_to_autoscaler(
    context: &Context,
    plan: &Plan<'_>,
    live: &Deployment,
    wanted: &mut Value,
) -> Result<(), Failure> {
    let replicas = live.spec.as_ref().and_then(|spec| spec.replicas).unwrap_or(1);
    let spec = &plan.gateway.spec;
    if spec.tikv.is_none() || spec.replicas == Some(0) || replicas == 0 || wanted["spec"]["replicas"] == replicas {
        return Ok(());
    }
    let autoscalers = api::<HorizontalPodAutoscaler>(context).list(&ListParams::default()).await?;
    let mut targets = autoscalers.into_iter().filter_map(|autoscaler| Some(autoscaler.spec?.scale_target_ref));
    if targets.any(|target| target.kind == "Deployment" && target.name == plan.name()) {
        wanted["spec"]["replicas"] = replicas.into();
    }
    Ok(())
}

/// Stops every pod before any starts on another store, since a rolling update would serve both at once.
async fn change_store(context: &Context, plan: &Plan<'_>, record: &Record, finding: &str) -> Result<Failure, Failure> {
    if let Err(refusal) = record.check_may_leave(&plan.gateway.spec, finding) {
        return Ok(refusal);
    }
    api::<Deployment>(context).delete(&plan.name(), &DeleteParams::foreground()).await?;
    if let Some(store) = &record.store {
        let content = if store.holds_objects { "with its objects" } else { "which is empty" };
        let note = format!("Leaving the store {}, {content}: {finding}", store.id);
        events::warning(context, plan.gateway, "StoreAbandoned", &note).await;
    }
    Ok(old_pods_stop())
}

/// Adds what the pods say to why a rollout is unfinished.
async fn explain(context: &Context, plan: &Plan<'_>, record: &Record, unfinished: Failure) -> Result<Failure, Failure> {
    let symptoms = symptom::of_pods(context, &selector_of(plan)).await?;
    for symptom in symptoms.iter().filter(|_| record.store.is_some()) {
        if let Symptom::Exited { status, output } = symptom
            && *status == i32::from(OTHER_STORE)
        {
            return change_store(context, plan, record, output).await;
        }
    }
    Ok(match symptoms.first() {
        Some(symptom) => unfinished.and_because(symptom),
        None => unfinished,
    })
}

//! Tries a new pod template in a pod that runs `bucketbell preflight`, before any pod that serves makes way for it.

use bucketbell_admin::exit::{BAD_USAGE, OTHER_STORE, OTHER_STORE_AND_BLOBS};
use k8s_openapi::api::apps::v1::Deployment;
use serde_json::{Value, json};

use super::children;
use super::plan::{self, Plan, TRIAL_LABEL};
use super::pod::Places;
use super::record::Record;
use super::symptom::{self, Symptom};
use crate::machinery::cache::name_of;
use crate::machinery::context::{Context, MANAGED_BY, MANAGER};
use crate::machinery::digest::digest;
use crate::machinery::outcome::Failure;

/// Tells this trial's pod from that of the one before.
const ROUND_LABEL: &str = "bucketbell.io/trial";
const UNKNOWN: &str = "unknown";
const FAILED: &str = "TrialFailed";

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Passed,
    /// With how that has shown.
    OtherStore(String),
}

/// Whether the Deployment may become `wanted`. It fails while the trial runs, and if that has failed.
pub async fn judge(
    context: &Context,
    plan: &Plan<'_>,
    record: &Record,
    live: &Deployment,
    wanted: &Value,
) -> Result<Verdict, Failure> {
    let (spec, template) = (&plan.gateway.spec, &wanted["spec"]["template"]);
    if plan::has_template_of(live, wanted) {
        return Ok(Verdict::Passed);
    }
    let (before, after) = (Places::of(&json!(live)["spec"]["template"]), Places::of(template));
    let is_serving = live.status.as_ref().and_then(|status| status.ready_replicas).unwrap_or(0) > 0;
    // A pod that is away for a moment still has to be able to come back.
    let has_served =
        is_serving || record.store.is_some() || plan.gateway.status.as_ref().is_some_and(|it| it.version.is_some());
    let is_in_use = has_served && live.spec.as_ref().is_some_and(|spec| spec.replicas != Some(0));
    let moves = before.metadata != after.metadata;
    if moves && record.store.is_none() {
        if !has_served || spec.abandon_store.as_deref() == Some(UNKNOWN) {
            return Ok(Verdict::OtherStore("the spec names another place".into()));
        }
        let message = format!(
            "the pods have not told which store they use. Change its place once status.storeId shows, or leave it on \
             purpose by setting spec.abandonStore to {UNKNOWN}"
        );
        return Err(Failure::stalled("StoreChanged", message));
    }
    if !moves && is_in_use && before.blobs != after.blobs {
        let message = "the store refuses another place of blobs; to follow files that you move, scale to 0 first";
        return Err(Failure::stalled("Invalid", message));
    }
    if !moves && (!is_in_use || spec.trial == Some(false)) {
        return Ok(Verdict::Passed);
    }

    children::rehearse::<Deployment>(context, plan, wanted).await?;
    let round = digest([template.to_string(), json!(record.store.as_ref().map(|store| &store.id)).to_string()], 16);
    // An edited Deployment would wait for the last trial's pod, and go on telling of its troubles.
    let earlier = children::get::<Deployment>(context, plan, &plan.trial_name()).await?;
    if earlier.is_some_and(|earlier| json!(earlier)["spec"]["selector"]["matchLabels"][ROUND_LABEL] != round) {
        children::delete::<Deployment>(context, plan, &plan.trial_name()).await?;
    }
    let trial = children::put::<Deployment>(context, plan, &deployment(plan, template.clone(), &round, moves)).await?;
    let symptom = symptom::of_pods(context, &format!("{ROUND_LABEL}={round}")).await?.pop();
    if let Some(Symptom::Exited { status, output }) = &symptom
        && *status == i32::from(OTHER_STORE_AND_BLOBS)
    {
        record.check_may_leave(spec, output)?;
    }
    verdict(
        symptom.or_else(|| plan::refusal(&trial).map(Symptom::CannotStart)),
        record.store.as_ref().map(|it| it.format),
        moves,
    )
}

fn verdict(symptom: Option<Symptom>, format: Option<u32>, moves: bool) -> Result<Verdict, Failure> {
    let untouched = "the change is not applied";
    match symptom {
        Some(Symptom::Exited { status: 0, .. }) => Ok(Verdict::Passed),
        Some(Symptom::Exited { status, output }) if status == i32::from(OTHER_STORE) => Ok(Verdict::OtherStore(output)),
        // An image of format 1 has no such command.
        Some(Symptom::Exited { status, output })
            if status == i32::from(BAD_USAGE) && output.contains("'preflight'") =>
        {
            match format {
                Some(_) if moves => Ok(Verdict::OtherStore("the image is too old to tell stores apart".into())),
                Some(2..) => {
                    Err(Failure::stalled(FAILED, format!("{untouched}: the image is older than the store's format")))
                }
                _ => Ok(Verdict::Passed),
            }
        }
        Some(exit @ Symptom::Exited { .. }) => {
            Err(Failure::stalled(FAILED, format!("{untouched}: in its trial, {exit}")))
        }
        Some(stuck) => Err(Failure::waiting("TrialPending", format!("{untouched} yet: in its trial, {stuck}"))),
        None => Err(Failure::waiting("RollingOut", "a pod is trying the change")),
    }
}

/// No selector of the gateway's matches its pod, which never gets ready either.
fn deployment(plan: &Plan, mut template: Value, round: &str, opens_store: bool) -> Value {
    let selector = json!({TRIAL_LABEL: name_of(plan.gateway), ROUND_LABEL: round});
    let mut labels = plan.gateway.spec.pod_labels.clone().unwrap_or_default();
    labels.retain(|name, _| !plan.labels().contains_key(name));
    let own = [
        ("app.kubernetes.io/name", "bucketbell"),
        ("app.kubernetes.io/component", "trial"),
        (MANAGED_BY, MANAGER),
        (TRIAL_LABEL, name_of(plan.gateway)),
        (ROUND_LABEL, round),
    ];
    labels.extend(own.map(|(name, value)| (name.into(), value.into())));
    template["metadata"]["labels"] = json!(labels);

    let pod = &mut template["spec"];
    pod["terminationGracePeriodSeconds"] = 1.into();
    // A trial writes nothing.
    pod.as_object_mut().map(|pod| pod.remove("initContainers"));
    // It would have to avoid the very pods that it stands in for.
    pod["affinity"].as_object_mut().map(|affinity| affinity.remove("podAntiAffinity"));
    pod["containers"][0]["command"] = json!(["bucketbell", "preflight", (!opens_store).then_some("--skip-store")]);
    for volume in pod["volumes"].as_array_mut().into_iter().flatten() {
        // Only one node at a time may have these.
        if !opens_store && volume["persistentVolumeClaim"].is_object() {
            *volume = json!({"name": volume["name"], "emptyDir": {"sizeLimit": "1Mi"}});
        }
    }
    let spec = json!({
        "replicas": 1,
        "selector": {"matchLabels": selector},
        "template": template,
    });
    plan.trial(spec)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_clean_exit_or_an_old_image_that_knows_the_format_passes() {
        let old = "error: unrecognized subcommand 'preflight'";
        for (status, output, format, moves, expected) in [
            (0, "ok", Some(2), true, "passed"),
            (116, "expected the store", Some(2), true, "other store"),
            (1, "no certificate", Some(2), false, FAILED),
            (22, "invalid value", Some(1), false, FAILED),
            (22, old, Some(1), false, "passed"),
            (22, old, None, false, "passed"),
            (22, old, Some(2), false, FAILED),
            (22, old, Some(1), true, "other store"),
        ] {
            let outcome = match verdict(Some(Symptom::Exited { status, output: output.into() }), format, moves) {
                Ok(Verdict::Passed) => "passed",
                Ok(Verdict::OtherStore(_)) => "other store",
                Err(failure) => failure.reason(),
            };
            assert_eq!(outcome, expected, "{status} {output} {format:?} {moves}");
        }
    }
}

//! The embedded store's volume claim.

use bucketbell_crds::ObjectGatewayStatus;
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::api::{Patch, PatchParams, PostParams};
use serde_json::json;

use super::children::api;
use super::plan::{self, Plan};
use super::record::Record;
use crate::machinery::context::Context;
use crate::machinery::events;
use crate::machinery::outcome::Failure;
use crate::machinery::status::Stamp;

const RESIZE_REFUSED: &str = "ResizeRefused";

/// Makes the claim, if it is the operator's to make. Only its size can change, and only one that the spec gives is
/// enforced.
pub async fn provide(
    context: &Context,
    plan: &Plan<'_>,
    record: &Record,
    status: &mut ObjectGatewayStatus,
) -> Result<(), Failure> {
    let (api, name, stamp) = (api::<PersistentVolumeClaim>(context), plan.data_claim_name(), Stamp::of(plan.gateway));
    let conditions = &mut status.progress.conditions;
    conditions.retain(|it| it.type_ != RESIZE_REFUSED || it.observed_generation == stamp.generation);
    let was_refused = conditions.iter().any(|it| it.type_ == RESIZE_REFUSED);
    let Some(wanted) = plan.data_claim() else { return Ok(()) };
    let Some(live) = api.get_opt(&name).await? else {
        if plan.gateway.spec.restore.is_none() {
            // An empty claim would take the name of one that is about to be brought back.
            record
                .check_may_leave(&plan.gateway.spec, &format!("the claim {name} does not exist, and would be empty"))?;
        }
        let claim = serde_json::from_value(wanted).map_err(kube::Error::SerdeError)?;
        return Ok(api.create(&PostParams::default(), &claim).await.map(drop)?);
    };
    let size = json!({"spec": {"resources": wanted["spec"]["resources"]}});
    let has_size = plan.gateway.spec.embedded.as_ref().is_some_and(|embedded| embedded.size.is_some());
    if !has_size || plan::covers(&json!(live), &size) {
        conditions.retain(|it| it.type_ != RESIZE_REFUSED);
    } else if !was_refused && live.status.is_some_and(|status| status.phase.as_deref() == Some("Bound")) {
        match api.patch(&name, &PatchParams::default(), &Patch::Merge(size)).await {
            // The gateway works at its old size, so a refusal must not keep it from starting.
            Err(kube::Error::Api(refusal)) if matches!(refusal.code, 403 | 422) => {
                let note = format!("The claim {name} keeps its size until the spec is edited: {}", refusal.message);
                events::warning(context, plan.gateway, RESIZE_REFUSED, &note).await;
                stamp.set(&mut status.progress, RESIZE_REFUSED, Some(true), RESIZE_REFUSED, &note);
            }
            patched => drop(patched?),
        }
    }
    Ok(())
}

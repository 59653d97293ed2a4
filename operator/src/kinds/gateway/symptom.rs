//! Why a pod does not serve.

use bucketbell_admin::exit::OTHER_STORE;
use k8s_openapi::api::core::v1::{Pod, PodStatus};
use kube::api::ListParams;

use super::children::api;
use super::pod::{CONTAINER, RESTORE_CONTAINER};
use crate::machinery::context::Context;
use crate::machinery::outcome::Failure;

const MAX_PODS: u32 = 100;
const MAX_LINES: usize = 3;

#[derive(Debug, PartialEq)]
pub enum Symptom {
    /// With the end of what it printed.
    Exited {
        status: i32,
        output: String,
    },
    CannotStart(String),
}

impl std::fmt::Display for Symptom {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Exited { status, output } => write!(f, "a pod ended with status {status}: {output}"),
            Self::CannotStart(cause) => write!(f, "a pod cannot start: {cause}"),
        }
    }
}

pub async fn of_pods(context: &Context, selector: &str) -> Result<Vec<Symptom>, Failure> {
    let pods = api::<Pod>(context).list(&ListParams::default().labels(selector).limit(MAX_PODS)).await?;
    let staying = pods.into_iter().filter(|pod| pod.metadata.deletion_timestamp.is_none());
    Ok(staying.filter_map(|pod| of(pod.status?)).collect())
}

fn of(pod: PodStatus) -> Option<Symptom> {
    let restoring =
        pod.init_container_statuses.into_iter().flatten().find(|it| it.name == RESTORE_CONTAINER && !it.ready);
    let Some(container) =
        restoring.or_else(|| pod.container_statuses.into_iter().flatten().find(|it| it.name == CONTAINER))
    else {
        let scheduled = pod.conditions.into_iter().flatten().find(|it| it.type_ == "PodScheduled");
        return scheduled.filter(|it| it.status == "False")?.message.map(Symptom::CannotStart);
    };
    if container.ready {
        return None;
    }
    let (now, before) = (container.state.unwrap_or_default(), container.last_state.unwrap_or_default());
    // One that runs again may have found its store by now.
    let before = before.terminated.filter(|end| now.running.is_none() || end.exit_code != i32::from(OTHER_STORE));
    if let Some(end) = now.terminated.or(before) {
        let text = end.message.or(end.reason).unwrap_or_default();
        let lines: Vec<_> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        // After bad usage, the last lines are only help.
        let usage_error = lines.iter().find(|line| line.starts_with("error:")).map(|line| (*line).to_owned());
        let output = usage_error.unwrap_or_else(|| lines[lines.len().saturating_sub(MAX_LINES)..].join(" "));
        return Some(Symptom::Exited { status: end.exit_code, output });
    }
    now.waiting?.message.map(Symptom::CannotStart)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    fn with_container(mut container: Value) -> Option<Symptom> {
        container["name"] = CONTAINER.into();
        let sidecar = json!({"name": "mesh", "state": {"terminated": {"exitCode": 9}}});
        of(from_value(json!({"containerStatuses": [sidecar, container]})).unwrap())
    }

    #[test]
    fn the_latest_end_of_a_container_that_is_not_ready_tells() {
        let ended = |status| json!({"terminated": {"exitCode": status, "message": "a\nb\n\nc\nd\n"}});
        let exited = |status| Some(Symptom::Exited { status, output: "b c d".into() });
        assert_eq!(with_container(json!({"state": ended(0), "lastState": ended(1)})), exited(0));
        assert_eq!(
            with_container(json!({"state": {"waiting": {"message": "back-off"}}, "lastState": ended(1)})),
            exited(1)
        );
        assert_eq!(with_container(json!({"ready": true, "lastState": ended(1)})), None);
        assert_eq!(with_container(json!({"state": {"waiting": {"reason": "ContainerCreating"}}})), None);
        let misused = json!({"state": {"terminated": {"exitCode": 22, "message": "error: no\nUsage:\na\nb\nc"}}});
        assert_eq!(with_container(misused), Some(Symptom::Exited { status: 22, output: "error: no".into() }));
        let unpulled = json!({"state": {"waiting": {"message": "no such image"}}});
        assert_eq!(with_container(unpulled), Some(Symptom::CannotStart("no such image".into())));
    }
}

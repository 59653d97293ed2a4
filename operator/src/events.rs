//! Kubernetes Events. Each is logged too, and one that cannot be published fails nothing.

use bucketbell_admin::Applied;
use kube::Resource;
use kube::runtime::events::{Event, EventType};

use crate::cache::{Cached, name_of, namespace_of};
use crate::context::Context;
use crate::status::clip;

const MAX_ACTION_BYTES: usize = 128;

pub async fn normal(context: &Context, object: &impl Cached, reason: &str, note: &str) {
    publish(context, object, EventType::Normal, reason, note).await;
}

pub async fn warning(context: &Context, object: &impl Cached, reason: &str, note: &str) {
    publish(context, object, EventType::Warning, reason, note).await;
}

/// Tells of an apply that took something over, or that undid a change made elsewhere.
pub async fn applied<K: Cached, T>(context: &Context, object: &K, applied: &Applied<T>, was_applied: bool) {
    let note = if !applied.created && applied.changed.iter().any(|field| field == "claim") {
        return normal(context, object, "Adopted", "It existed already; this manifest now manages it").await;
    } else if was_applied && applied.created {
        "It was missing from the gateway, and was created again".into()
    } else if was_applied && !applied.changed.is_empty() {
        format!("Undid a change made outside the manifest: {}", applied.changed.join(", "))
    } else {
        return;
    };
    context.metrics.count_correction(&K::kind(&()));
    warning(context, object, "DriftCorrected", &note).await;
}

async fn publish(context: &Context, object: &impl Cached, type_: EventType, reason: &str, note: &str) {
    tracing::info!(reason, note);
    let mut regarding = object.object_ref(&());
    let mut secondary = None;
    let mut note = note.to_owned();
    // A terminating namespace takes no Events. Those about a Namespace are kept in `default`, which outlasts it.
    if let Some(namespace) = context.namespaces.get("", namespace_of(object))
        && namespace.metadata.deletion_timestamp.is_some()
    {
        note = format!("{} {}: {note}", regarding.kind.as_deref().unwrap_or_default(), name_of(object));
        secondary = Some(std::mem::replace(&mut regarding, namespace.object_ref(&())));
    }
    // The recorder merges Events with the same action and keeps the first note, so different notes need their own.
    let action = note[..note.floor_char_boundary(MAX_ACTION_BYTES)].to_owned();
    let event = Event { type_, reason: reason.into(), note: Some(clip(&note).into()), action, secondary };
    if let Err(error) = context.recorder.publish(&event, &regarding).await {
        tracing::warn!(%error, "cannot publish an Event");
    }
}

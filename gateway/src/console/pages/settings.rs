//! A bucket's settings and rules, as far as the caller may read them.

use std::collections::BTreeSet;
use std::sync::Arc;

use bucketbell_core::Result;
use bucketbell_core::access::Action;
use bucketbell_core::buckets::declared_settings;
use bucketbell_core::model::{Bucket, Name, Rule};
use bucketbell_settings::{BucketSettings, KeyFilter, Quota};
use maud::{Markup, html};
use serde::Serialize;
use serde_json::Value;

use super::bucket_frame::BucketFrame;
use crate::console::layout::{Section, page};
use crate::console::link::Link;
use crate::console::visit::Visit;
use crate::console::widgets::{Tone, badge, date, empty, fact, json, notice, text};
use crate::console::words;
use crate::http::Response;

/// As a manifest would have it.
fn value_of(setting: Option<impl Serialize>) -> Markup {
    match serde_json::to_value(setting).unwrap_or_default() {
        Value::Null => html! { span.quiet { "Not set" } },
        Value::String(word) => text(word),
        Value::Object(fields) if fields.is_empty() => html! { "On" },
        Value::Object(fields) if fields.values().all(Value::is_string) => html! {
            @for (name, value) in &fields { div { (text(name)) " = " (text(value.as_str().unwrap_or_default())) } }
        },
        nested => html! { details { summary { "Show" } (json(&nested)) } },
    }
}

fn limits(quota: Quota) -> Markup {
    let all = [quota.max_size.map(words::size), quota.max_objects.map(|most| words::counted(most, "object"))];
    let all = Vec::from_iter(all.into_iter().flatten());
    html! { (value_of((!all.is_empty()).then(|| all.join(", ")))) @if quota.disabled { " (not enforced)" } }
}

fn settings(frame: &BucketFrame) -> Markup {
    let bucket: &Bucket = &frame.bucket;
    let BucketSettings { versioning, acl, policy, object_lock, lifecycle, cors, tags, .. } = declared_settings(bucket);
    let policy = policy.map(|text| serde_json::from_str(&text).unwrap_or(Value::String(text)));
    let acl = if acl.is_some() { value_of(acl) } else { value_of(Some(&bucket.grants)) };
    let encryption = Some(&bucket.encryption).filter(|encryption| !encryption.is_unset());
    let all = [
        ("Versioning", "versioning", Action::GetBucketVersioning, value_of(versioning)),
        ("Object lock", "objectLock", Action::GetBucketObjectLockConfiguration, value_of(object_lock)),
        ("Encryption", "encryption", Action::GetEncryptionConfiguration, value_of(encryption)),
        ("Quota", "quota", Action::ListBucket, limits(bucket.quota)),
        ("ACL", "acl", Action::GetBucketAcl, acl),
        ("Policy", "policy", Action::GetBucketPolicy, value_of(policy)),
        ("Public access block", "", Action::GetBucketPublicAccessBlock, value_of(bucket.public_access_block)),
        ("Lifecycle", "lifecycle", Action::GetLifecycleConfiguration, value_of(lifecycle)),
        ("CORS", "cors", Action::GetBucketCORS, value_of(cors)),
        ("Tags", "tags", Action::GetBucketTagging, value_of(tags)),
    ];
    let tenants_quota = frame.figures.as_ref().and_then(|figures| figures.tenants_quota);
    html! {
        dl.facts {
            @if frame.shows(Action::GetBucketAcl) {
                (fact("Owner", text(&bucket.owner.id)))
                (fact("Created", date(bucket.created)))
            }
            @for (label, field, action, value) in all {
                @if frame.shows(action) {
                    (fact(label, html! {
                        div.setting {
                            div { (value) } @if bucket.enforced.contains(field) { (badge(Tone::Warn, "manifest")) }
                        }
                    }))
                } @else {
                    (fact(label, html! { span.quiet { "Not readable with these keys" } }))
                }
            }
            @if let Some(quota) = tenants_quota.filter(Quota::limits_usage) {
                (fact("Tenant's quota", limits(quota)))
            }
        }
    }
}

fn rule_row(visit: &Visit, Rule { definition, topic, claimant, .. }: &Rule, gone: &BTreeSet<Name>) -> Markup {
    let (filter, KeyFilter { prefix, suffix, regex }) = (&definition.filter, &definition.filter.key);
    let on_key = [("prefix", prefix), ("suffix", suffix), ("regex", regex)];
    html! {
        tr {
            td { (text(&definition.id)) @if claimant.is_some() { " " (badge(Tone::Warn, "manifest")) } }
            td {
                @for event in &definition.events { div { (event) } }
                @for (name, value) in on_key.iter().filter(|(_, value)| !value.is_empty()) {
                    div.quiet { (name) " " code { (text(value)) } }
                }
                @for (name, value) in &filter.metadata { div.quiet { (text(name)) " = " code { (text(value)) } } }
                @for (name, value) in &filter.tags { div.quiet { "tag " (text(name)) " = " code { (text(value)) } } }
            }
            td {
                @if gone.contains(topic) {
                    (text(visit.short(topic))) " " (badge(Tone::Bad, "does not exist"))
                } @else {
                    a href=(Link::topic("/topic", topic)) { (text(visit.short(topic))) }
                }
            }
        }
    }
}

async fn rules(visit: &Visit, all: &[Rule]) -> Result<Markup> {
    if all.is_empty() {
        return Ok(empty("The bucket has no rules, so it sends no events."));
    }
    let gone = visit.node().missing_topics(all.iter().map(|rule| rule.topic.clone()).collect()).await?;
    Ok(html! {
        table.stacked {
            thead { tr { th { "Rule" } th { "Matches" } th { "Topic" } } }
            tbody { @for rule in all { (rule_row(visit, rule, &gone)) } }
        }
    })
}

pub async fn show(visit: Arc<Visit>) -> Result<Response> {
    let frame = BucketFrame::load(&visit).await?;
    let claim = frame.bucket.claim.as_ref().filter(|_| frame.shows(Action::GetBucketAcl));
    let content = html! {
        (frame.heading("Settings"))
        @if let Some(claim) = claim {
            (notice(Tone::Plain, html! {
                code { (text(&claim.claimant)) } " manages this bucket. What is marked " (badge(Tone::Warn, "manifest"))
                " is put back if it is changed over S3."
            }))
        }
        section.card #settings { h2 { "Settings" } (settings(&frame)) }
        @if frame.shows_rules() {
            section.card #rules { h2 { "Notification rules" } (rules(&visit, &frame.bucket.rules).await?) }
        }
    };
    Ok(page(&visit, Section::Buckets, &frame.title(), content))
}

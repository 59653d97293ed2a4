//! Where is my event? It shows what `bucketbell notification trace` prints.

use std::sync::Arc;

use bucketbell_core::Result;
use bucketbell_core::model::Name;
use bucketbell_settings::{EventState, KeyTrace, RuleTrace, TRACED_EVENTS, TracedEvent, Verdict};
use maud::{Markup, html};

use crate::console::layout::{Section, page};
use crate::console::link::{Link, encoded};
use crate::console::routes::refused;
use crate::console::visit::Visit;
use crate::console::widgets::{Tone, badge, empty, iso_date, notice, refusal, text};
use crate::console::words;
use crate::http::{Response, status_of};

fn form(visit: &Visit, key: &str) -> Markup {
    let bucket = visit.name_in("bucket").map(|name| visit.short(&name));
    // A field would lose a key's line breaks, so such a key goes beside it, and counts while the field is empty.
    let fits_field = !key.contains(['\r', '\n']);
    html! {
        form.card.query action="/trace" {
            label {
                "Bucket" input name="bucket" required value=[&bucket] autofocus[bucket.is_none()] autocapitalize="none";
            }
            label.grow {
                "Key" @if fits_field {
                    input name="key" required value=(key) autofocus[bucket.is_some() && key.is_empty()]
                        autocapitalize="none";
                } @else {
                    input name="key" placeholder=(words::visible(key)) autocapitalize="none";
                }
            }
            @if !fits_field { input type="hidden" name="encoded-key" value=(encoded(key)); }
            label { "Change"
                select name="event" {
                    option value="" { "The latest" }
                    @for event in TRACED_EVENTS { option selected[event == visit.parameter("event")] { (event) } }
                }
            }
            button.primary { "Trace" }
        }
    }
}

fn topic_link(visit: &Visit, tenant: &str, name: &str) -> Markup {
    let topic = Name::new(tenant, name);
    html! { a href=(Link::topic("/topic", &topic)) { (text(visit.short(&topic))) } }
}

fn rule(visit: &Visit, RuleTrace { id, tenant, topic, verdict, reasons, warnings }: &RuleTrace) -> Markup {
    let verdict = match verdict {
        Verdict::Matches => badge(Tone::Good, "matches"),
        Verdict::Depends => badge(Tone::Warn, "depends"),
        Verdict::DoesNotMatch => badge(Tone::Plain, "no match"),
    };
    html! {
        li.verdict {
            (verdict)
            div {
                strong { (text(id)) } span.quiet { " to " } (topic_link(visit, tenant, topic))
                @for reason in reasons { div.quiet { (text(reason)) } }
                @for warning in warnings { div.error { (text(warning)) } }
            }
        }
    }
}

fn event(visit: &Visit, traced: &TracedEvent) -> Markup {
    let (tone, label) = match traced.state {
        EventState::Waiting => (Tone::Plain, "waiting"),
        EventState::Retrying => (Tone::Warn, "retrying"),
        EventState::Received => (Tone::Plain, "received"),
        EventState::Dead => (Tone::Bad, "dead"),
        EventState::Delivered => (Tone::Good, "delivered"),
        EventState::Lost => (Tone::Bad, "lost"),
    };
    html! {
        li.verdict {
            (badge(tone, label))
            div {
                strong { (traced.event) } span.quiet { " to " } (topic_link(visit, &traced.tenant, &traced.topic))
                div.quiet {
                    (iso_date(&traced.time)) " · rule " (text(&traced.rule))
                    @if traced.attempts > 0 { " · " (words::counted(traced.attempts.into(), "attempt")) }
                    @match traced.due_in_seconds {
                        Some(0) => " · due now",
                        Some(seconds) => { " · due again in " (words::duration(seconds * 1000)) },
                        None => {},
                    }
                }
                @if let Some(answer) = &traced.answer { div.error { (text(answer)) } }
            }
        }
    }
}

fn findings(visit: &Visit, trace: &KeyTrace) -> Markup {
    let mut rules = Vec::from_iter(&trace.rules);
    rules.sort_by_key(|rule| rule.verdict as u8);
    html! {
        section.card #events {
            h2 { "Its events" }
            @if !trace.complete {
                (notice(Tone::Warn, html! { "There are too many events or dead letters to look at all of them." }))
            }
            @if trace.events.is_empty() {
                (empty("None is waiting, retrying or dead, and none is among the last sends. \
                        A persistent topic keeps an event until it is delivered or purged, or the topic is deleted."))
            }
            ul.events { @for traced in trace.events.iter().rev() { (event(visit, traced)) } }
        }
        section.card #rules {
            h2 { "Rules, tried on " (trace.event) }
            p.quiet {
                @match &trace.modified {
                    Some(modified) => {
                        "The key was last written at " (iso_date(modified))
                        " UTC. A rule that was added since has sent nothing for that."
                    },
                    None => "The key has no object that you may read. Unless it has events, a PUT is assumed.",
                }
            }
            @if rules.is_empty() { (empty("The bucket has no rules, so it sends no events.")) }
            ul.events { @for traced in rules { (rule(visit, traced)) } }
        }
    }
}

async fn trace(visit: &Visit, key: &str) -> Result<KeyTrace> {
    visit.check_rules_are_served()?;
    let caller = Some(&visit.context).filter(|_| !visit.is_admin());
    visit.node().trace_key(caller, &visit.bucket_name()?, key, visit.head.query.filled("event")).await
}

pub async fn show(visit: Arc<Visit>) -> Result<Response> {
    let key = visit.head.key.as_deref().unwrap_or_default();
    let outcome = if key.is_empty() { None } else { Some(trace(&visit, key).await) };
    let content = html! {
        h1 { "Where is my event?" }
        (form(&visit, key))
        @match &outcome {
            Some(Ok(trace)) => (findings(&visit, trace)),
            Some(Err(error)) => div role="alert" { (refusal(error)) },
            None => p.quiet {
                "Name an object, to see which rules match it, why the others do not, and what has become of its events."
            },
        }
    };
    let mut response = page(&visit, Section::Trace, "Trace", content);
    let Some(Err(error)) = outcome else { return Ok(response) };
    *response.status_mut() = status_of(error.code);
    Ok(refused(response, error))
}

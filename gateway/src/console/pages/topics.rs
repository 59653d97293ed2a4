//! The list of topics and queues, and who may see one.

use std::sync::Arc;

use bucketbell_core::delivery::QueueStats;
use bucketbell_core::model::Topic;
use bucketbell_core::topics::{TopicRight, masked};
use bucketbell_core::{Code, Result};
use maud::{Markup, html};

use crate::api::Api;
use crate::console::layout::{Section, page};
use crate::console::link::{Link, qualified};
use crate::console::visit::Visit;
use crate::console::widgets::{Tone, badge, empty, live_switch, pager, text};
use crate::console::words;
use crate::http::Response;

fn api_of(topic: &Topic) -> Api {
    if topic.is_queue() { Api::Sqs } else { Api::Notifications }
}

/// The one that the URL names, if the caller has that right.
pub async fn named_topic(visit: &Visit, right: TopicRight) -> Result<Arc<Topic>> {
    let name = visit.name_in("topic").ok_or_else(|| Code::InvalidArgument.because("the URL names no topic"))?;
    visit.trail.note("target", &name.to_string());
    if visit.is_admin() {
        return visit.node().topic_by_name(&name).await;
    }
    let topic = visit.node().topic_for(&visit.context, &name, right).await?;
    visit.gateway().check_enabled(api_of(&topic)).map(|()| topic)
}

pub fn has_right(visit: &Visit, topic: &Topic, right: TopicRight) -> bool {
    visit.is_admin() || right.check(&visit.context, topic).is_ok()
}

pub fn state(topic: &Topic, stats: &QueueStats, has_last_send_failed: bool) -> Markup {
    let keeps_nothing = topic.settings().is_ok_and(|settings| !settings.persistent);
    match stats {
        QueueStats { full: true, .. } => badge(Tone::Bad, "full"),
        QueueStats { failing: true, .. } => badge(Tone::Bad, "failing"),
        _ if keeps_nothing && has_last_send_failed => badge(Tone::Bad, "losing events"),
        QueueStats { dead_letters: 1.., .. } => badge(Tone::Warn, "dead letters"),
        _ if keeps_nothing => badge(Tone::Plain, "not persistent"),
        _ => badge(Tone::Good, "ok"),
    }
}

fn row(visit: &Visit, topic: &Topic, stats: &QueueStats) -> Markup {
    html! {
        tr {
            td { a href=(Link::topic("/topic", &topic.name)) { (text(visit.short(&topic.name))) } }
            td.wide.quiet {
                @if topic.is_queue() {
                    "SQS queue"
                } @else {
                    (text(masked(&topic.attributes).remove("push-endpoint").unwrap_or_default()))
                }
            }
            td { (state(topic, stats, visit.node().has_last_send_failed(topic))) }
            td.number { (words::count(stats.backlog)) }
            td.number.wide { (stats.oldest_age_millis.map(words::duration).unwrap_or_default()) }
            td.number.wide { (words::count(stats.dead_letters)) }
        }
    }
}

pub async fn show(visit: Arc<Visit>) -> Result<Response> {
    let (node, after) = (visit.node(), visit.name_in("after"));
    let shown = match visit.is_admin() {
        true => node.all_topics(None, after.as_ref()).await?,
        false => node.inspectable_topics(&visit.context, after.as_ref()).await?,
    };
    let next = shown.continues_after().map(|last| Link::to("/topics").with("after", qualified(&last.name)));
    let mut items = shown.items;
    items.retain(|topic| visit.is_admin() || visit.gateway().apis.contains(&api_of(topic)));
    let (all_stats, idle) = (node.all_queue_stats().await?, QueueStats::default());
    let content = html! {
        div.heading { h1 { "Topics and queues" } (live_switch()) }
        div #topics data-live {
            @if !items.is_empty() {
                section.card { table {
                    thead { tr {
                        th { "Name" } th.wide { "Endpoint" } th { "State" } th.number { "Backlog" }
                        th.number.wide { "Oldest" } th.number.wide { "Dead letters" }
                    } }
                    tbody { @for topic in &items { (row(&visit, topic, all_stats.get(&topic.name).unwrap_or(&idle))) } }
                } }
            } @else if super::first_event::is_offered(&visit) && after.is_none() {
                (super::first_event::invitation())
            } @else {
                section.card { (empty("No topic or queue is listed for these keys.")) }
            }
        }
        (pager(after.map(|_| Link::to("/topics")), next))
    };
    Ok(page(&visit, Section::Topics, "Topics and queues", content))
}

//! One topic or queue: its figures, its recent sends, and the events that it holds.

use std::sync::Arc;

use bucketbell_core::delivery::{QueueStats, Queued};
use bucketbell_core::journal::{Activity, Send};
use bucketbell_core::model::{Name, Topic};
use bucketbell_core::topics::{TopicRight, masked};
use bucketbell_core::{Page, Result};
use maud::{Markup, html};

use super::dead_letters::ALL;
use super::topics::{has_right, named_topic, state};
use crate::console::chart::charts;
use crate::console::layout::{Section, page};
use crate::console::link::Link;
use crate::console::visit::Visit;
use crate::console::widgets::{
    Tone, badge, button, date, empty, fact, json, live_switch, notice, pager, risky_button, text, tile,
};
use crate::console::words;
use crate::http::Response;

const DEAD_LETTERS_PER_PAGE: usize = 20;
const WAITING_SHOWN: usize = 10;
const SENDS_SHOWN: usize = 20;

struct View<'a> {
    visit: &'a Visit,
    topic: &'a Topic,
    stats: QueueStats,
}

impl View<'_> {
    fn link(&self, path: &'static str) -> Link {
        Link::topic(path, &self.topic.name)
    }

    fn shows_first_event(&self) -> bool {
        self.visit.parameter("done") == "first-event"
    }

    /// `id` keeps the keyboard's place while the page refreshes.
    fn object(&self, id: String, bucket: &Name, key: &str) -> Markup {
        html! {
            a id=(id) href=(Link::object("/trace", bucket, key)) title="Trace this key" {
                (text(format!("{}/{key}", self.visit.short(bucket))))
            }
        }
    }

    fn figures(&self, activity: &Activity) -> Markup {
        let QueueStats { backlog, dead_letters, oldest_age_millis, last_error, .. } = &self.stats;
        // The store keeps an error only for as long as it keeps its event.
        let remembered = || activity.sends.iter().find_map(|send| Some((send.ended, send.error.clone()?)));
        html! {
            dl.tiles {
                (tile("State", state(self.topic, &self.stats, activity.has_last_send_failed())))
                (tile("Backlog", html! { (words::count(*backlog)) }))
                (tile("Oldest", html! { (oldest_age_millis.map_or("–".into(), words::duration)) }))
                (tile("Dead letters", html! { (words::count(*dead_letters)) }))
            }
            @if let Some((at, error)) = last_error.clone().or_else(remembered) {
                (notice(if last_error.is_some() { Tone::Bad } else { Tone::Plain }, html! {
                    strong { "Last error" } ", at " (date(at)) ": " (text(error))
                }))
            }
            div.charts { (charts(activity, *backlog, self.visit.context.now())) }
        }
    }

    fn send_row(&self, Send { ended, id, event, bucket, key, error, .. }: &Send) -> Markup {
        html! {
            tr {
                td { (date(*ended)) }
                td { (event) }
                td { (self.object(format!("send-{id}-{ended}"), bucket, key)) }
                td {
                    @match error {
                        Some(error) => { (badge(Tone::Bad, "failed")) " " (text(error)) },
                        None => {
                            (badge(Tone::Good, "delivered")) " " span.quiet {
                                "after " (words::duration(ended.saturating_sub(id.millis())))
                            }
                        },
                    }
                }
            }
        }
    }

    fn sends(&self, activity: &Activity) -> Markup {
        html! {
            h2 { "Deliveries" }
            @if activity.sends.is_empty() {
                @if self.topic.is_queue() {
                    (empty("No consumer has deleted a message lately."))
                } @else {
                    (empty("Nothing has been sent lately."))
                }
            } @else {
                table.stacked {
                    thead { tr { th { "Time" } th { "Event" } th { "Object" } th { "Outcome" } } }
                    tbody { @for send in activity.sends.iter().take(SENDS_SHOWN) { (self.send_row(send)) } }
                }
            }
        }
    }

    fn event(&self, queued: &Queued, is_open: bool, buttons: Markup) -> Markup {
        let Queued { id, attempts, last_error, record, event } = queued;
        html! {
            li {
                div.event {
                    div {
                        @if event.key.is_empty() {
                            "Test message"
                        } @else {
                            (self.object(format!("event-{id}"), &event.bucket, &event.key))
                        }
                    }
                    div.buttons { (buttons) }
                }
                div.quiet {
                    (event.name) " · " (date(event.id.millis()))
                    @if *attempts > 0 { " · " (words::counted((*attempts).into(), "attempt")) }
                }
                @if let Some(error) = last_error { div.error { (text(error)) } }
                details id={ "record-" (id) } open[is_open] {
                    summary id={ "summary-" (id) } { "Record" }
                    (json(&serde_json::from_slice::<serde_json::Value>(record).unwrap_or_default()))
                }
            }
        }
    }

    async fn waiting(&self) -> Result<Markup> {
        let oldest = self.visit.node().dump_queue(&self.topic.name, false, None, WAITING_SHOWN).await?;
        Ok(html! {
            h2 {
                "Waiting" @if self.stats.backlog > WAITING_SHOWN as u64 {
                    span.quiet { " · the oldest " (WAITING_SHOWN) }
                }
            }
            @if oldest.is_empty() { (empty("No event is waiting.")) }
            ul.events {
                @for (index, queued) in oldest.iter().enumerate() {
                    (self.event(queued, self.shows_first_event() && index == 0, Markup::default()))
                }
            }
        })
    }

    fn buttons(&self, id: &str) -> Markup {
        let (replay, purge, question) = match id {
            ALL => ("Replay all", "Purge all", "Purge all dead letters? They will never be delivered."),
            _ => ("Replay", "Purge", "Purge this dead letter? It will never be delivered."),
        };
        html! {
            @if has_right(self.visit, self.topic, TopicRight::Replay) {
                (button(self.link("/topic/replay").with("id", id), replay))
            }
            @if has_right(self.visit, self.topic, TopicRight::Purge) {
                (risky_button(self.link("/topic/purge").with("id", id), purge, question))
            }
        }
    }

    async fn dead_letters(&self) -> Result<Markup> {
        let after = self.visit.head.query.filled("after");
        let letters = self.visit.node().dump_queue(&self.topic.name, true, after, DEAD_LETTERS_PER_PAGE + 1).await?;
        let shown = Page::cut(letters, DEAD_LETTERS_PER_PAGE);
        let next = shown.continues_after().map(|last| self.link("/topic").with("after", &last.id));
        Ok(html! {
            div.heading {
                h2 { "Dead letters" } @if self.stats.dead_letters > 0 { div.buttons { (self.buttons(ALL)) } }
            }
            @if shown.items.is_empty() { (empty("No event has run out of retries or time.")) }
            ul.events { @for letter in &shown.items { (self.event(letter, false, self.buttons(&letter.id))) } }
            (pager(after.map(|_| self.link("/topic")), next))
        })
    }

    fn settings(&self) -> Markup {
        html! {
            h2 { "Settings" }
            dl.facts {
                (fact("ARN", html! { code { (self.topic.arn(&self.visit.node().config.region)) } }))
                (fact("Owner", text(&self.topic.owner)))
                @if let Some(claim) = &self.topic.claim { (fact("Manifest", text(&claim.claimant))) }
                @for (name, value) in masked(&self.topic.attributes) {
                    // Ceph keeps that parameter of the request, and so do we.
                    @if name != "Version" { (fact(name, text(value))) }
                }
            }
        }
    }
}

pub async fn show(visit: Arc<Visit>) -> Result<Response> {
    let topic = &*named_topic(&visit, TopicRight::Inspect).await?;
    let (stats, activity) =
        futures::try_join!(visit.node().queue_stats(&topic.name), visit.node().topic_activity(topic))?;
    let (view, title) = (View { visit: &visit, topic, stats }, visit.short(&topic.name));
    let is_persistent = topic.settings().is_ok_and(|settings| settings.persistent);
    let content = html! {
        div.heading {
            h1 { (text(&title)) " " (badge(Tone::Plain, if topic.is_queue() { "queue" } else { "topic" })) }
            (live_switch())
        }
        @if view.shows_first_event() {
            p { a.button href=(Link::folder(&topic.name, "")) { "Upload more to that bucket" } }
        }
        div #figures data-live { (view.figures(&activity)) }
        @if has_right(&visit, topic, TopicRight::ReadEvents) {
            @if is_persistent || view.stats.backlog + view.stats.dead_letters > 0 {
                div.columns {
                    section.card #waiting data-live { (view.waiting().await?) }
                    section.card #dead-letters data-live { (view.dead_letters().await?) }
                }
            }
            section.card #deliveries data-live { (view.sends(&activity)) }
        }
        section.card { (view.settings()) }
    };
    Ok(page(&visit, Section::Topics, &title, content))
}

//! Pieces that several pages share. `maud` escapes every value.

use bucketbell_core::{Error, time};
use maud::{Markup, html};

use super::link::Link;
use super::words;

#[derive(Clone, Copy)]
pub enum Tone {
    Good,
    Warn,
    Bad,
    Plain,
}

impl Tone {
    fn class(self) -> &'static str {
        match self {
            Self::Good => "good",
            Self::Warn => "warn",
            Self::Bad => "bad",
            Self::Plain => "plain",
        }
    }
}

/// What a user or an endpoint wrote.
pub fn text(text: impl ToString) -> Markup {
    html! { bdi { (words::visible_name(&text.to_string())) } }
}

pub fn badge(tone: Tone, label: &str) -> Markup {
    html! { span class={ "badge " (tone.class()) } { (label) } }
}

pub fn notice(tone: Tone, content: Markup) -> Markup {
    html! { div class={ "notice " (tone.class()) } { (content) } }
}

pub fn refusal(error: &Error) -> Markup {
    notice(Tone::Bad, html! { strong { (error.code.name()) ": " } (text(&error.message)) })
}

pub fn date(millis: u64) -> Markup {
    html! { time datetime=(time::iso(millis)) title="UTC" { (words::date(millis)) } }
}

pub fn iso_date(text: &str) -> Markup {
    html! { @if let Some(millis) = time::parse_iso(text) { (date(millis)) } }
}

/// `amount`, and how much of its limit that is.
pub fn gauge(amount: u64, limit: Option<u64>, in_words: fn(u64) -> String) -> Markup {
    html! {
        span.gauge {
            span { (in_words(amount)) @if let Some(limit) = limit { span.quiet { " of " (in_words(limit)) } } }
            @if let Some(limit) = limit {
                @let percent = (u128::from(amount) * 100).checked_div(limit.into()).unwrap_or(100).min(100);
                meter value=(percent) max="100" low="80" high="95" optimum="0" aria-label="Per cent used" {}
            }
        }
    }
}

pub fn tile(label: &str, value: Markup) -> Markup {
    html! { div.tile { dt { (label) } dd { (value) } } }
}

pub fn fact(label: impl ToString, value: Markup) -> Markup {
    html! { div { dt { (text(label)) } dd { (value) } } }
}

pub fn empty(message: &str) -> Markup {
    html! { p.empty { (message) } }
}

pub fn json(value: &impl serde::Serialize) -> Markup {
    let pretty = serde_json::to_string_pretty(value).unwrap_or_default();
    html! { pre { @for line in pretty.lines() { (words::visible(line)) "\n" } } }
}

pub fn button(action: Link, label: &str) -> Markup {
    html! { form.inline method="post" action=(action) { button { (label) } } }
}

/// For what cannot be undone.
pub fn risky_button(action: Link, label: &str, question: &str) -> Markup {
    html! { form.inline method="post" action=(action) data-confirm=(question) { button.risky { (label) } } }
}

/// `first` is left out on the first page.
pub fn pager(first: Option<Link>, next: Option<Link>) -> Markup {
    html! {
        @if first.is_some() || next.is_some() {
            nav.pager aria-label="Pages" {
                @if let Some(first) = first { a.button href=(first) { "First page" } }
                @if let Some(next) = next { a.button href=(next) rel="next" { "Next page" } }
            }
        }
    }
}

/// Stops and resumes the refreshing of the elements that have `data-live`.
pub fn live_switch() -> Markup {
    html! { label.switch { input #live type="checkbox" checked; "Live" } }
}

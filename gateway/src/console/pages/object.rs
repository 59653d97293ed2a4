//! One key: a version's details, and all its versions.

use std::sync::Arc;

use bucketbell_core::access::Action;
use bucketbell_core::model::{RingMode, Summary, Under, VersionId};
use bucketbell_core::objects::{Entry, ListQuery, Object};
use bucketbell_core::{Code, Page, Result};
use bucketbell_settings::Versioning;
use http::Method;
use maud::{Markup, html};

use super::bucket_frame::{BucketFrame, head, named_version, or_refusal};
use crate::console::layout::{Done, Section, page};
use crate::console::link::{Link, encoded};
use crate::console::s3_calls::S3Call;
use crate::console::visit::Visit;
use crate::console::widgets::{Tone, badge, button, date, empty, fact, notice, pager, refusal, risky_button, text};
use crate::console::words;
use crate::http::Response;
use crate::s3::{self, Operation};

const VERSIONS_PER_PAGE: usize = 50;

struct Key<'a> {
    visit: &'a Visit,
    frame: BucketFrame<'a>,
    key: &'a str,
    /// The one that the URL names.
    version: Option<VersionId>,
}

impl Key<'_> {
    fn link(&self, path: &'static str, version: Option<VersionId>) -> Link {
        Link::object(path, &self.frame.name, self.key).with_some("versionId", version)
    }

    fn permits(&self, action: Action) -> bool {
        self.frame.permits(action, Some(self.key))
    }

    fn actions(&self) -> Markup {
        let question = match self.frame.bucket.versioning {
            Some(Versioning::Enabled) => "Delete this object? Its versions are kept.",
            _ => "Delete this object for good?",
        };
        html! {
            div.actions {
                a.button.primary href=(self.link("/download", self.version)) { "Download" }
                (super::share::form(self.link("/object/share", self.version)))
                @if self.version.is_none() && self.permits(Action::DeleteObject) {
                    (risky_button(self.link("/object/delete", None), "Delete", question))
                }
            }
        }
    }

    async fn details(&self, object: &Object) -> Result<Markup> {
        let (node, context, version) = (self.visit.node(), &self.visit.context, &object.version);
        let (summary, properties, may) =
            (&version.summary, &version.properties, |action| node.may(context, object, self.key, action));
        let tagging =
            or_refusal(node.object(context, &self.frame.name, self.key, self.version, Action::GetObjectTagging).await)?;
        Ok(html! {
            (self.actions())
            div.columns {
                section.card {
                    h2 { "Details" }
                    dl.facts {
                        (fact("Size", html! {
                            (words::size(summary.size)) @if summary.size >= 1024 {
                                span.quiet { " (" (words::counted(summary.size, "byte")) ")" }
                            }
                        }))
                        (fact("Modified", date(summary.modified())))
                        (fact("ETag", html! { code { (summary.etag) } }))
                        @if let Some(id) = object.version_id() { (fact("Version", html! { code { (id) } })) }
                        (fact("Encrypted", html! {
                            @match version.encryption.as_ref().map(|envelope| &envelope.under) {
                                None => "No",
                                Some(Under::Ring(RingMode::KmsByName, key)) => { "With the key " (text(&key.id)) },
                                Some(_) => "Yes",
                            }
                        }))
                        @if let Some(retention) = properties.retention.filter(|_| may(Action::GetObjectRetention)) {
                            (fact("Retained until", date(retention.until)))
                        }
                        @if properties.legal_hold == Some(true) && may(Action::GetObjectLegalHold) {
                            (fact("Legal hold", html! { "On" }))
                        }
                    }
                }
                section.card {
                    h2 { "Metadata" }
                    @if properties.headers.is_empty() { p.quiet { "None" } }
                    dl.facts { @for (name, value) in &properties.headers { (fact(name, text(value.text()))) } }
                    h2 { "Tags" }
                    @match tagging.as_ref().map(|object| &object.version.properties.tags) {
                        Ok(tags) if tags.is_empty() => p.quiet { "None" },
                        Ok(tags) => dl.facts { @for (name, value) in tags { (fact(name, text(value))) } },
                        Err(_) => p.quiet { "These keys may not read them." },
                    }
                }
            }
        })
    }

    fn version_row(&self, Entry { record, is_latest, .. }: &Entry<Summary>) -> Markup {
        let id = record.version_id();
        html! {
            tr {
                td {
                    @if record.is_marker() {
                        (date(record.modified()))
                    } @else {
                        a href=(self.link("/object", Some(id))) { (date(record.modified())) }
                    }
                    " " @if *is_latest { (badge(Tone::Good, "current")) }
                }
                td.wide { code { (id) } }
                td.number {
                    @if record.is_marker() { (badge(Tone::Plain, "deleted")) } @else { (words::size(record.size)) }
                }
                td { div.buttons {
                    @if !is_latest && !record.is_marker() && self.permits(Action::PutObject) {
                        @if self.frame.bucket.versioning == Some(Versioning::Enabled) {
                            (button(self.link("/object/restore", Some(id)), "Restore"))
                        } @else {
                            @let question = "Versioning is suspended, so this replaces the version null. Go on?";
                            (risky_button(self.link("/object/restore", Some(id)), "Restore", question))
                        }
                    }
                    @if self.permits(Action::DeleteObjectVersion) {
                        (risky_button(
                            self.link("/object/delete", Some(id)), "Delete for good", "Delete this version for good?"
                        ))
                    }
                } }
            }
        }
    }

    /// `None` if there are none that the caller may list.
    async fn versions(&self) -> Result<Option<Markup>> {
        if self.frame.bucket.versioning.is_none() {
            return Ok(None);
        }
        let after_id = self.visit.head.query.filled("after").map(str::to_owned);
        let after = after_id.as_ref().map(|_| self.key.to_owned()).unwrap_or_default();
        let (first, limit) = (after_id.as_ref().map(|_| self.link("/object", None)), VERSIONS_PER_PAGE + 1);
        let query = ListQuery { prefix: self.key.into(), delimiter: "/".into(), after, after_id, limit };
        let call =
            S3Call::new(self.visit, Method::GET, Operation::ListObjectVersions).with_parameter("prefix", self.key);
        let context = call.with_parameter("delimiter", "/").with_parameter("max-keys", limit).context().await?;
        let Ok(mut listing) = or_refusal(self.visit.node().list_versions(&context, &self.frame.name, &query).await)?
        else {
            return Ok(None);
        };
        listing.entries.retain(|entry| entry.key == self.key);
        let shown = Page::cut(listing.entries, VERSIONS_PER_PAGE);
        let next =
            shown.continues_after().map(|last| self.link("/object", None).with("after", last.record.version_id()));
        Ok((!shown.items.is_empty()).then(|| html! {
            section.card #versions {
                h2 { "Versions" }
                table {
                    thead {
                        tr {
                            th { "Written" } th.wide { "Version" } th.number { "Size" } th { span.hidden { "Actions" } }
                        }
                    }
                    tbody { @for entry in &shown.items { (self.version_row(entry)) } }
                }
                (pager(first, next))
            }
        }))
    }
}

pub async fn show(visit: Arc<Visit>) -> Result<Response> {
    let (frame, version) = (BucketFrame::load(&visit).await?, named_version(&visit).await?);
    let key = Key { visit: &visit, frame, key: visit.key()?, version };
    let (versions, (folder, file)) = (key.versions().await?, words::folder_and_file(key.key));
    let details = match head(&visit, version).await {
        Ok(object) => key.details(&object).await?,
        Err(error) if error.code == Code::NoSuchKey && versions.is_some() => {
            html! { section.card { (empty("This object has been deleted. Restore a version to bring it back.")) } }
        }
        Err(error) if error.code == Code::AccessDenied && versions.is_some() => refusal(&error),
        Err(error) => return Err(error),
    };
    let content = html! {
        (key.frame.breadcrumbs(folder))
        div.heading {
            h1 { (text(if file.is_empty() { key.key } else { file })) }
            @if key.frame.shows_rules() {
                a.button href=(key.link("/trace", None)) { "Trace its events" }
            }
        }
        @if version.is_some() {
            (notice(Tone::Plain, html! {
                "This is one version. " a href=(key.link("/object", None)) { "See the current one" }
            }))
        }
        (details)
        (versions.unwrap_or_default())
    };
    Ok(page(&visit, Section::Buckets, key.key, content))
}

pub async fn delete(visit: Arc<Visit>) -> Result<Response> {
    S3Call::new(&visit, Method::DELETE, Operation::DeleteObject).passing_parameters(&["versionId"]).send().await?;
    let (name, key) = (visit.bucket_name()?, visit.key()?);
    let rest = Key { visit: &visit, frame: BucketFrame::load(&visit).await?, key, version: None }.versions().await?;
    let folder = Link::folder(&name, words::folder_and_file(key).0);
    Ok(Done::Deleted.at(if rest.is_some() { Link::object("/object", &name, key) } else { folder }))
}

/// By a copy, so that the bucket's consumers get an event.
pub async fn restore(visit: Arc<Visit>) -> Result<Response> {
    let (name, key) = (visit.bucket_name()?, visit.key()?);
    let source = format!(
        "/{}/{}?versionId={}",
        encoded(&visit.short(&name)),
        encoded(key),
        encoded(visit.parameter("versionId"))
    );
    let version = head(&visit, named_version(&visit).await?).await?.version;
    let copy = S3Call::new(&visit, Method::PUT, Operation::CopyObject).with_header("x-amz-copy-source", source);
    let asked_again = s3::labels_of(&version.properties).chain(s3::headers_that_ask_for(version.encryption.as_ref()));
    asked_again.fold(copy, |copy, (name, value)| copy.with_header(name, value)).send().await?;
    Ok(Done::Restored.at(Link::object("/object", &name, key)))
}

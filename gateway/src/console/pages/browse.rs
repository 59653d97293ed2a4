//! One folder of a bucket, a page at a time.

use std::collections::BTreeSet;
use std::sync::Arc;

use bucketbell_core::access::Action;
use bucketbell_core::model::Summary;
use bucketbell_core::objects::{DeleteRequest, Entry, ListQuery, Listing};
use bucketbell_core::{Result, ensure};
use bucketbell_settings::Versioning;
use http::Method;
use maud::{Markup, html};

use super::bucket_frame::{BucketFrame, or_refusal};
use crate::console::layout::{Done, Section, page};
use crate::console::link::{Link, encoded, qualified};
use crate::console::s3_calls::S3Call;
use crate::console::visit::Visit;
use crate::console::widgets::{Tone, badge, date, empty, pager, refusal, text};
use crate::console::words;
use crate::http::{Response, percent_decoded};
use crate::s3::Operation;

const KEYS_PER_PAGE: usize = 100;
/// A page of the longest keys, each encoded by the page and again by the browser.
const MAX_SELECTION_BYTES: usize = KEYS_PER_PAGE * 5200;

struct Folder<'a> {
    frame: BucketFrame<'a>,
    /// Empty, or up to a `/`.
    path: &'a str,
    /// What the names in it must start with.
    start: &'a str,
    shows_deleted: bool,
}

impl Folder<'_> {
    async fn list(&self, visit: &Visit) -> Result<Listing<Summary>> {
        let (prefix, after) = (format!("{}{}", self.path, self.start), visit.parameter("after").into());
        let operation = if self.shows_deleted { Operation::ListObjectVersions } else { Operation::ListObjectsV2 };
        let call = S3Call::new(visit, Method::GET, operation).with_parameter("prefix", &prefix);
        let context = call.with_parameter("delimiter", "/").with_parameter("max-keys", KEYS_PER_PAGE).context().await?;
        let query = ListQuery { prefix, delimiter: "/".into(), after, after_id: None, limit: KEYS_PER_PAGE };
        match self.shows_deleted {
            true => visit.node().list_versions(&context, &self.frame.name, &query).await,
            false => visit.node().list_objects(&context, &self.frame.name, &query).await,
        }
    }

    fn link(&self, shows_deleted: bool) -> Link {
        let link = Link::folder(&self.frame.name, self.path).with("start", self.start);
        link.with_some("deleted", shows_deleted.then_some("shown"))
    }

    fn toolbar(&self) -> Markup {
        html! {
            div.toolbar {
                (self.frame.breadcrumbs(self.path))
                form.row role="search" action="/bucket" {
                    input type="hidden" name="bucket" value=(qualified(&self.frame.name));
                    input type="hidden" name="encoded-prefix" value=(encoded(self.path));
                    @if self.shows_deleted { input type="hidden" name="deleted" value="shown"; }
                    input type="search" name="start" value=(self.start) placeholder="Name starts with"
                        aria-label="Name starts with";
                    button { "Find" }
                }
                @if self.frame.shows_versions() {
                    a.button href=(self.link(!self.shows_deleted)) {
                        @if self.shows_deleted { "Hide deleted" } @else { "Show deleted" }
                    }
                }
            }
        }
    }

    fn uploader(&self) -> Markup {
        html! {
            section.drop #uploader data-url=(Link::bucket("/upload", &self.frame.name))
                data-folder=(encoded(self.path)) aria-label="Upload" {
                p { "Drop files or folders here, or " button #choose type="button" { "Choose files" } }
                input #files type="file" multiple hidden;
                ul #uploads aria-live="polite" {}
            }
        }
    }

    fn object_row(&self, Entry { key, record, .. }: &Entry<Summary>, may_select: bool) -> Markup {
        let shown =
            Some(&key[self.path.len()..]).filter(|name| !name.is_empty()).unwrap_or("(this folder's own object)");
        html! {
            tr {
                @if may_select {
                    td.tick {
                        @if !record.is_marker() {
                            input type="checkbox" name="key" value=(encoded(key))
                                aria-label={ "Select " (words::visible(shown)) };
                        }
                    }
                }
                td { a.file href=(Link::object("/object", &self.frame.name, key)) { (text(shown)) } }
                td.number {
                    @if record.is_marker() { (badge(Tone::Plain, "deleted")) } @else { (words::size(record.size)) }
                }
                td.wide { (date(record.modified())) }
            }
        }
    }

    fn table(&self, listing: &Listing<Summary>) -> Markup {
        let latest = Vec::from_iter(listing.entries.iter().filter(|entry| entry.is_latest));
        let may_select = latest.iter().any(|entry| self.frame.permits(Action::DeleteObject, Some(&entry.key)));
        let question = match self.frame.bucket.versioning {
            Some(Versioning::Enabled) => "Delete the selected objects? Their versions are kept.",
            _ => "Delete the selected objects for good?",
        };
        let deleted = self.shows_deleted.then_some("shown");
        let action = Link::bucket("/bucket/delete-objects", &self.frame.name).with("prefix", self.path);
        html! {
            form method="post" action=(action) data-confirm=(question) {
                table.listing {
                    thead { tr {
                        @if may_select { th.tick { input type="checkbox" data-select-all aria-label="Select all"; } }
                        th { "Name" } th.number { "Size" } th.wide { "Modified" }
                    } }
                    tbody {
                        @for prefix in &listing.prefixes {
                            @let link = Link::folder(&self.frame.name, prefix).with_some("deleted", deleted);
                            tr {
                                @if may_select { td.tick {} }
                                td { a.folder href=(link) { (text(&prefix[self.path.len()..])) } } td {} td.wide {}
                            }
                        }
                        @for entry in latest { (self.object_row(entry, may_select)) }
                    }
                }
                @if may_select { div.selection { button.risky { "Delete selected" } } }
            }
        }
    }

    /// Where a role that cannot list this folder may read or write.
    async fn granted_prefixes(&self, visit: &Visit) -> Result<BTreeSet<String>> {
        let Some(user) = visit.context.user().filter(|user| user.id.tenant == self.frame.name.tenant) else {
            return Ok(BTreeSet::new());
        };
        let grants = visit.node().user(&user.id).await?.role.map(|role| role.settings().grants).unwrap_or_default();
        let on_bucket = grants.into_iter().filter(|grant| grant.bucket == self.frame.name.name);
        Ok(on_bucket.flat_map(|grant| grant.prefixes).collect())
    }
}

pub async fn show(visit: Arc<Visit>) -> Result<Response> {
    // The search form sends its folder encoded, since a field's line breaks would not come back as they were.
    let of_form = percent_decoded(visit.parameter("encoded-prefix"))?;
    let prefix = format!("{}{of_form}{}", visit.parameter("prefix"), visit.parameter("start"));
    let ((path, start), shows_deleted) = (words::folder_and_file(&prefix), !visit.parameter("deleted").is_empty());
    let folder = Folder { frame: BucketFrame::load(&visit).await?, path, start, shows_deleted };
    let listing = match or_refusal(folder.list(&visit).await)? {
        Ok(listing) if listing.entries.is_empty() && listing.prefixes.is_empty() => {
            empty(if start.is_empty() { "There are no objects here." } else { "No name starts with that." })
        }
        Ok(listing) => {
            let first = folder.link(shows_deleted);
            let next = listing.next.as_ref().map(|(after, _)| first.clone().with("after", after));
            html! { (folder.table(&listing)) (pager(visit.head.query.filled("after").map(|_| first), next)) }
        }
        Err(error) => html! {
            (refusal(&error))
            @if visit.is_admin() { p.quiet { "As over S3, root reads no objects of other users." } }
            @for granted in folder.granted_prefixes(&visit).await?.iter().filter(|granted| **granted != prefix) {
                p { "These keys are good for " a href=(Link::folder(&folder.frame.name, granted)) { (text(granted)) } }
            }
        },
    };
    let content = html! {
        (folder.frame.heading("Objects"))
        (folder.toolbar())
        @if folder.frame.permits(Action::PutObject, Some(&format!("{prefix}file"))) { (folder.uploader()) }
        section.card #listing data-refresh aria-label="Objects" { (listing) }
    };
    Ok(page(&visit, Section::Buckets, &format!("{}/{path}", folder.frame.title()), content))
}

pub async fn delete(visit: Arc<Visit>) -> Result<Response> {
    let (name, length) = (visit.bucket_name()?, visit.head.content_length());
    visit.context.release_snapshot();
    let transfers = visit.gateway().transfers_of(&visit.head, &visit.context, &visit.caller);
    let _slots = transfers.for_document(length, MAX_SELECTION_BYTES).await?;
    let request =
        |(_, key): &(String, String)| Ok(DeleteRequest { key: percent_decoded(key)?.into(), ..Default::default() });
    let requests = visit.form(MAX_SELECTION_BYTES).await?.0.iter().map(request).collect::<Result<Vec<_>>>()?;
    ensure!(!requests.is_empty(), InvalidArgument, "no object was selected");
    let outcomes = visit.node().delete_objects(&visit.context, &name, &requests).await?;
    let mut failures = Vec::new();
    for (request, outcome) in requests.iter().zip(outcomes) {
        visit.trail.note_deletion(&request.key, None, outcome.as_ref().err().map(|error| error.code));
        failures.extend(outcome.err().map(|error| (&request.key, error)));
    }
    let Some((key, error)) = failures.first() else {
        return Ok(Done::Deleted.at(Link::folder(&name, visit.parameter("prefix"))));
    };
    let (kept, all) = (failures.len(), requests.len());
    Err(error.code.because(format!("{kept} of {all} were not deleted: {}. The first is {key:?}", error.message)))
}

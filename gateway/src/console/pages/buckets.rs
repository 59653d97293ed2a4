//! The start page: the caller's buckets, or for root those of every tenant.

use std::sync::Arc;

use bucketbell_core::model::{Bucket, Name, UserId};
use bucketbell_core::usage::BucketStats;
use bucketbell_core::{Page, Result};
use futures::future::try_join_all;
use maud::{Markup, html};

use crate::api::Api;
use crate::console::layout::{Section, page, redirect};
use crate::console::link::{Link, qualified};
use crate::console::visit::Visit;
use crate::console::widgets::{date, empty, gauge, pager, text};
use crate::console::words;
use crate::http::Response;

const BUCKETS_PER_PAGE: usize = 100;

async fn listed(visit: &Visit) -> Result<Page<BucketStats>> {
    let (node, after) = (visit.node(), visit.name_in("after"));
    if visit.is_admin() {
        let mut page = node.all_bucket_stats(visit.head.query.filled("tenant"), after.as_ref()).await?;
        page.more |= page.items.len() > BUCKETS_PER_PAGE;
        page.items.truncate(BUCKETS_PER_PAGE);
        return Ok(page);
    }
    visit.gateway().check_enabled(Api::S3)?;
    let after = after.unwrap_or_default().name;
    let Page { items, more } = node.own_buckets_as(&visit.context, "", &after, BUCKETS_PER_PAGE, Some).await?;
    let with_usage = async |bucket: Bucket| {
        let (figures, Bucket { id, name, owner, created, .. }) =
            (node.bucket_figures(&visit.context, &bucket).await?, bucket);
        let unknown = BucketStats { id, name, owner: owner.id, created, quota: Default::default(), usage: None };
        Result::Ok(figures.map_or(unknown, |figures| figures.stats))
    };
    Ok(Page { items: try_join_all(items.into_iter().map(with_usage)).await?, more })
}

fn table(visit: &Visit, buckets: &[BucketStats]) -> Markup {
    html! {
        table {
            thead { tr { th { "Name" } th { "Size" } th.wide { "Objects" } th.wide { "Owner" } th.wide { "Created" } } }
            tbody {
                @for BucketStats { name, owner, created, quota, usage, .. } in buckets {
                    @let is_anothers = visit.is_admin() && *owner != UserId::root();
                    @let path = if is_anothers { "/bucket/settings" } else { "/bucket" };
                    tr {
                        td { a href=(Link::bucket(path, name)) { (text(visit.short(name))) } }
                        td {
                            @if let Some(usage) = usage { (gauge(usage.bytes, quota.enforced().max_size, words::size)) }
                        }
                        td.wide {
                            @if let Some(usage) = usage {
                                (gauge(usage.objects, quota.enforced().max_objects, words::count))
                            }
                        }
                        td.wide { (text(&owner.uid)) }
                        td.wide { (date(*created)) }
                    }
                }
            }
        }
    }
}

pub async fn show(visit: Arc<Visit>) -> Result<Response> {
    let shown = listed(&visit).await?;
    let (first, is_first) =
        (Link::to("/").with("tenant", visit.parameter("tenant")), visit.parameter("after").is_empty());
    let next = shown.continues_after().map(|last| first.clone().with("after", qualified(&last.name)));
    let content = html! {
        div.heading {
            h1 { "Buckets" }
            @if visit.may_create() {
                form.row method="post" action="/bucket/create" {
                    input name="name" required minlength="3" maxlength="63" placeholder="Name"
                        aria-label="Name of a new bucket" autocapitalize="none";
                    button { "Create bucket" }
                }
            }
        }
        @if !shown.items.is_empty() {
            section.card { (table(&visit, &shown.items)) }
        } @else if super::first_event::is_offered(&visit) && is_first {
            (super::first_event::invitation())
        } @else {
            section.card { (empty("No bucket is listed for these keys.")) }
        }
        (pager((!is_first).then_some(first), next))
    };
    Ok(page(&visit, Section::Buckets, "Buckets", content))
}

pub async fn create(visit: Arc<Visit>) -> Result<Response> {
    visit.gateway().check_enabled(Api::S3)?;
    let name = Name::new(visit.context.tenant(), visit.fields().await?.get("name").unwrap_or_default().trim());
    visit.trail.note("bucket", &name.to_string());
    visit.node().create_bucket(&visit.context, &name, Default::default()).await?;
    Ok(redirect(Link::folder(&name, "")))
}

//! What the pages about one bucket and its objects share.

use std::sync::Arc;

use bucketbell_core::access::Action;
use bucketbell_core::buckets::BucketFigures;
use bucketbell_core::model::{Bucket, Name, VersionId};
use bucketbell_core::objects::{Object, ReadRequest};
use bucketbell_core::{Code, Result};
use maud::{Markup, html};

use crate::console::layout::tabs;
use crate::console::link::Link;
use crate::console::visit::Visit;
use crate::console::widgets::{gauge, text, tile};
use crate::console::words;

pub struct BucketFrame<'a> {
    visit: &'a Visit,
    pub name: Name,
    /// Show of it only what the caller may see.
    pub bucket: Arc<Bucket>,
    pub figures: Option<BucketFigures>,
}

impl<'a> BucketFrame<'a> {
    /// As over S3, anyone who has signed in can learn that a bucket exists.
    pub async fn load(visit: &'a Visit) -> Result<Self> {
        let (node, name) = (visit.node(), visit.bucket_name()?);
        let bucket = node.bucket_by_name(&name).await?;
        let figures = match visit.is_admin() {
            true => Some(BucketFigures { stats: node.bucket_stats(&name).await?, tenants_quota: None }),
            false => node.bucket_figures(&visit.context, &bucket).await?,
        };
        Ok(Self { visit, name, bucket, figures })
    }

    pub fn permits(&self, action: Action, key: Option<&str>) -> bool {
        self.visit.node().permits(&self.visit.context, &self.bucket, action, key)
    }

    /// Root reads every bucket's settings through the admin API.
    pub fn shows(&self, action: Action) -> bool {
        self.visit.is_admin() || self.permits(action, None)
    }

    pub fn shows_rules(&self) -> bool {
        self.shows(Action::GetBucketNotification) && self.visit.check_rules_are_served().is_ok()
    }

    pub fn shows_versions(&self) -> bool {
        self.bucket.versioning.is_some() && self.shows(Action::GetBucketVersioning)
    }

    pub fn title(&self) -> String {
        self.visit.short(&self.name)
    }

    pub fn heading(&self, tab: &str) -> Markup {
        let mut all =
            vec![("Objects", Link::folder(&self.name, "")), ("Settings", Link::bucket("/bucket/settings", &self.name))];
        let lists_uploads = self.permits(Action::ListBucketMultipartUploads, None);
        all.extend(lists_uploads.then(|| ("Uploads", Link::bucket("/bucket/uploads", &self.name))));
        all.extend(self.shows_rules().then(|| ("Trace a key", Link::bucket("/trace", &self.name))));
        let counted = if self.shows_versions() { "Versions" } else { "Objects" };
        let figures =
            self.figures.as_ref().and_then(|figures| Some((figures.stats.usage?, figures.stats.quota.enforced())));
        html! {
            div.heading {
                h1 { (text(self.title())) }
                @if let Some((usage, quota)) = figures {
                    dl.figures #usage data-refresh {
                        (tile("Size", gauge(usage.bytes, quota.max_size, words::size)))
                        (tile(counted, gauge(usage.objects, quota.max_objects, words::count)))
                    }
                }
            }
            (tabs("Bucket", tab, &all))
        }
    }

    /// Links to the bucket and to each folder of `path`.
    pub fn breadcrumbs(&self, path: &str) -> Markup {
        let ends = Vec::from_iter(path.match_indices('/').map(|(at, _)| at + 1));
        html! {
            nav.crumbs aria-label="Folders" {
                a href=(Link::folder(&self.name, "")) { (text(&self.name.name)) "/" }
                @for (start, end) in [0].iter().chain(&ends).zip(&ends) {
                    a href=(Link::folder(&self.name, &path[..*end])) { (text(&path[*start..*end])) }
                }
            }
        }
    }
}

/// Keeps a refusal for the page to show, and passes other errors on.
pub fn or_refusal<T>(outcome: Result<T>) -> Result<Result<T>> {
    match outcome {
        Err(error) if error.code != Code::AccessDenied => Err(error),
        outcome => Ok(outcome),
    }
}

pub async fn named_version(visit: &Visit) -> Result<Option<VersionId>> {
    let Some(id) = visit.head.query.filled("versionId") else { return Ok(None) };
    visit.node().version_named(&visit.context, &visit.bucket_name()?, visit.key()?, id).await.map(Some)
}

/// As HeadObject would give it.
pub async fn head(visit: &Visit, version: Option<VersionId>) -> Result<Object> {
    let request = ReadRequest { version, headers_only: true, ..ReadRequest::default() };
    Ok(visit.node().read_object(&visit.context, &visit.bucket_name()?, visit.key()?, &request).await?.object)
}

//! A bucket's unfinished uploads, whose parts count against its quota.

use std::sync::Arc;

use bucketbell_core::Result;
use bucketbell_core::access::Action;
use bucketbell_core::model::Upload;
use bucketbell_core::objects::{Entry, ListQuery};
use http::Method;
use maud::{Markup, html};

use super::bucket_frame::BucketFrame;
use crate::console::layout::{Done, Section, page};
use crate::console::link::Link;
use crate::console::s3_calls::S3Call;
use crate::console::visit::Visit;
use crate::console::widgets::{date, empty, pager, risky_button, text};
use crate::http::Response;
use crate::s3::Operation;

const UPLOADS_PER_PAGE: usize = 100;

fn row(frame: &BucketFrame, Entry { key, record, .. }: &Entry<Upload>) -> Markup {
    let abort = Link::object("/bucket/abort-upload", &frame.name, key).with("uploadId", record.id);
    html! {
        tr {
            td { (text(key)) }
            td { (date(record.initiated)) }
            td.wide { (text(&record.initiator.id.uid)) }
            td { div.buttons {
                @if frame.permits(Action::AbortMultipartUpload, Some(key)) {
                    (risky_button(abort, "Abort", "Abort this upload? If it is still running, it fails."))
                }
            } }
        }
    }
}

pub async fn show(visit: Arc<Visit>) -> Result<Response> {
    let frame = BucketFrame::load(&visit).await?;
    let (after, after_id) = (visit.parameter("after").into(), visit.head.query.filled("after-id").map(str::to_owned));
    let query = ListQuery { after, after_id, limit: UPLOADS_PER_PAGE, ..ListQuery::default() };
    let context = S3Call::new(&visit, Method::GET, Operation::ListMultipartUploads).context().await?;
    let listing = visit.node().list_uploads(&context, &frame.name, &query).await?;
    let first = Link::bucket("/bucket/uploads", &frame.name);
    let next = listing.next.map(|(key, id)| first.clone().with("after", key).with_some("after-id", id));
    let content = html! {
        (frame.heading("Uploads"))
        section.card #unfinished {
            h2 { "Unfinished uploads" }
            @if listing.entries.is_empty() { (empty("No upload in parts is unfinished.")) } @else {
                p.quiet { "Their parts count towards the bucket's size." }
                table {
                    thead { tr { th { "Key" } th { "Begun" } th.wide { "By" } th { span.hidden { "Actions" } } } }
                    tbody { @for entry in &listing.entries { (row(&frame, entry)) } }
                }
            }
            (pager((!query.after.is_empty()).then_some(first), next))
        }
    };
    Ok(page(&visit, Section::Buckets, &frame.title(), content))
}

pub async fn abort(visit: Arc<Visit>) -> Result<Response> {
    let call = S3Call::new(&visit, Method::DELETE, Operation::AbortMultipartUpload);
    call.with_parameter("uploadId", visit.parameter("uploadId")).send().await?;
    Ok(Done::Removed.at(Link::bucket("/bucket/uploads", &visit.bucket_name()?)))
}

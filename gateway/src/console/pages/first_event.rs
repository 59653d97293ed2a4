//! A bucket, a queue, a rule and an object in one step, for someone who has no other tool.

use std::sync::Arc;

use bucketbell_core::access::Action;
use bucketbell_core::buckets::{RuleRequest, RulesRequest};
use bucketbell_core::model::{HeaderText, Name};
use bucketbell_core::objects::{NewObject, Payload};
use bucketbell_core::{Code, Result};
use bytes::Bytes;
use futures::StreamExt;
use maud::{Markup, html};
use sha2::{Digest, Sha256};

use crate::api::Api;
use crate::console::layout::Done;
use crate::console::link::Link;
use crate::console::visit::Visit;
use crate::http::Response;

const NAME: &str = "first-event";
const GREETING: Bytes = Bytes::from_static(b"Hello from Bucketbell.\n");
const NEEDED: [Api; 3] = [Api::S3, Api::Sqs, Api::Notifications];

pub fn is_offered(visit: &Visit) -> bool {
    visit.may_create() && NEEDED.iter().all(|api| visit.gateway().apis.contains(api))
}

/// The plain name, unless a colleague has taken that.
async fn name_for(visit: &Visit) -> Result<Name> {
    let plain = Name::new(visit.context.tenant(), NAME);
    let owner = match visit.node().bucket_by_name(&plain).await {
        Err(error) if error.code == Code::NoSuchBucket => return Ok(plain),
        found => found?.owner.id.clone(),
    };
    Ok(match visit.context.user().filter(|user| user.id != owner) {
        Some(user) => Name::new(&plain.tenant, &format!("{NAME}-{}", hex::encode(&Sha256::digest(&user.id.uid)[..4]))),
        None => plain,
    })
}

pub fn invitation() -> Markup {
    html! {
        section.card.invitation {
            h2 { "Nothing here yet" }
            p { "This makes a bucket, a queue and a rule between them. Then it puts an object." }
            form method="post" action="/first-event" { button.primary { "See a first event" } }
        }
    }
}

/// It can be repeated, and replaces nothing.
pub async fn make(visit: Arc<Visit>) -> Result<Response> {
    NEEDED.into_iter().try_for_each(|api| visit.gateway().check_enabled(api))?;
    let (node, name) = (visit.node(), name_for(&visit).await?);
    visit.trail.note("bucket", &name.to_string());
    node.create_bucket(&visit.context, &name, Default::default()).await?;
    node.create_queue(&visit.context, &name.name, &Default::default(), &Default::default()).await?;
    // Each step needs a snapshot that has what the last one made.
    let context = visit.new_context().await?;
    if node.bucket(&context, &name, Action::GetBucketNotification).await?.rules.is_empty() {
        let (topic, events) = (name.queue_arn(&node.config.region), ["s3:ObjectCreated:*", "s3:ObjectRemoved:*"]);
        let rule =
            RuleRequest { id: Some(NAME.into()), topic, events: events.map(Into::into).into(), ..Default::default() };
        node.put_rules(&context, &name, RulesRequest { rules: vec![rule], skip_test_event: true }).await?;
    }
    let context = visit.new_context().await?;
    let new =
        NewObject { headers: vec![("content-type".into(), HeaderText(b"text/plain".into()))], ..Default::default() };
    let (bytes, length) = (futures::stream::iter([Ok(GREETING)]).boxed(), Some(GREETING.len() as u64));
    let (key, payload) = (format!("hello-{}.txt", context.now()), Payload { bytes, length, md5: None, checksum: None });
    node.put_object(&context, &name, &key, &new, &Default::default(), payload).await?;
    Ok(Done::FirstEvent.at(Link::topic("/topic", &name)))
}

//! What a page is given: its request, and who has signed in.

use std::ops::Deref;
use std::sync::Arc;

use bucketbell_core::access::Context;
use bucketbell_core::backup::Place;
use bucketbell_core::blobs::ByteStream;
use bucketbell_core::model::Name;
use bucketbell_core::{Code, Named, Node, Result, ensure};
use futures::StreamExt;
use parking_lot::Mutex;

use super::cookie::{Cookie, Ticket};
use super::guard;
use super::link::qualified;
use crate::api::Api;
use crate::audit::Trail;
use crate::auth::{note_peer, note_signature, v4};
use crate::gateway::Gateway;
use crate::http::{Caller, Head, Party, Query, collect};

#[derive(Default)]
pub struct Options {
    /// Of the S3 port, for shared links. Without it, they name the console's host.
    pub s3_url: Option<String>,
    pub s3_port: u16,
    pub has_tls: bool,
    /// Where scheduled backups go.
    pub backups: Option<Place>,
    /// Whether the root keys are in the data directory.
    pub has_key_file: bool,
}

pub struct Console {
    pub gateway: Arc<Gateway>,
    pub options: Options,
    pub cookie: Cookie,
}

/// A request, whoever it is from. Its head has the `bucket` and `key` of its query.
pub struct Arrival {
    pub console: Arc<Console>,
    pub head: Head,
    pub body: Mutex<Option<ByteStream>>,
    pub caller: Arc<Caller>,
    pub trail: Trail,
    pub request_id: String,
}

impl Arrival {
    pub fn gateway(&self) -> &Gateway {
        &self.console.gateway
    }

    pub fn node(&self) -> &Node {
        &self.console.gateway.node
    }

    pub fn check_channel(&self) -> Result<()> {
        guard::check_channel(&self.head, self.node().config.allow_cleartext_secrets)
    }

    /// Empty if it is absent.
    pub fn parameter(&self, name: &str) -> &str {
        self.head.query.get(name).unwrap_or_default()
    }

    pub fn take_body(&self) -> ByteStream {
        self.body.lock().take().unwrap_or_else(|| futures::stream::empty().boxed())
    }

    pub async fn form(&self, most_bytes: usize) -> Result<Query> {
        let body = collect(self.take_body(), most_bytes).await?;
        Query::parse(str::from_utf8(&body).map_err(|_| Code::InvalidArgument.because("the form is not UTF-8"))?)
    }

    /// Signed in as that key, if it exists and `is_proven` by its secret and the time.
    pub async fn context_of(&self, access_key: &str, is_proven: impl Fn(&str, u64) -> bool) -> Result<Option<Context>> {
        let Head { bucket, key, peer, .. } = &self.head;
        let named = Named { access_key: Some(access_key), bucket: bucket.as_deref(), key: key.as_deref() };
        let mut context = self.node().begin_request(self.request_id.clone(), named).await?;
        let credential = match self.node().credential(&context, access_key, None).await {
            Err(error) if error.code == Code::InvalidAccessKeyId => return Ok(None),
            found => found?,
        };
        self.trail.note_claim(access_key, Some(credential.user()));
        if !is_proven(credential.secret(), context.now()) {
            return Ok(None);
        }
        context.sign_in(credential);
        note_peer(&mut context.facts, peer);
        // To a policy, the console is a client that signs its headers.
        note_signature(&mut context.facts, v4::ALGORITHM, "REST-HEADER");
        context.facts.values.push(("s3:x-amz-content-sha256".into(), v4::UNSIGNED_PAYLOAD.into()));
        self.trail.note_signer(&context, &self.head);
        Ok(Some(context))
    }

    async fn context_of_ticket(&self, ticket: &Ticket) -> Result<Option<Context>> {
        self.context_of(&ticket.access_key, |secret, now| ticket.is_good(secret, now)).await
    }
}

/// A request of someone who has signed in.
pub struct Visit {
    arrival: Arc<Arrival>,
    ticket: Ticket,
    pub context: Context,
}

impl Deref for Visit {
    type Target = Arrival;

    fn deref(&self) -> &Arrival {
        &self.arrival
    }
}

impl Visit {
    pub async fn begin(arrival: Arc<Arrival>) -> Result<Option<Self>> {
        arrival.check_channel()?;
        let Some(ticket) = arrival.console.cookie.read(&arrival.head)? else { return Ok(None) };
        let Some(mut context) = arrival.context_of_ticket(&ticket).await? else { return Ok(None) };
        context
            .facts
            .values
            .extend(arrival.head.owned_header("user-agent").map(|agent| ("aws:useragent".into(), agent)));
        arrival.caller.seat_as(if context.is_root() { Party::Admin } else { Party::of(&context) }).await?;
        Ok(Some(Self { arrival, ticket, context }))
    }

    /// One that knows nothing of the request's headers, for an operation that has facts of its own.
    pub async fn new_context(&self) -> Result<Context> {
        let revoked = || Code::AccessDenied.because("the key has been revoked");
        self.context_of_ticket(&self.ticket).await?.ok_or_else(revoked)
    }

    /// Whether the admin API would answer this caller on this gateway.
    pub fn is_admin(&self) -> bool {
        self.context.is_root() && self.gateway().apis.contains(&Api::Admin)
    }

    pub fn require_admin(&self) -> Result<()> {
        ensure!(self.context.is_root(), AccessDenied, "this page is for the root keys only");
        self.gateway().check_enabled(Api::Admin)
    }

    /// Rules and traces belong to the notification API, or for root to the admin API.
    pub fn check_rules_are_served(&self) -> Result<()> {
        if self.is_admin() { Ok(()) } else { self.gateway().check_enabled(Api::Notifications) }
    }

    pub fn bucket_name(&self) -> Result<Name> {
        self.gateway().check_enabled(Api::S3)?;
        self.context.bucket_name(self.parameter("bucket").trim())
    }

    pub fn key(&self) -> Result<&str> {
        self.head.key.as_deref().ok_or_else(|| Code::InvalidArgument.because("the URL names no key"))
    }

    /// Reads `tenant:name`, or a name in the caller's tenant.
    pub fn name_in(&self, parameter: &str) -> Option<Name> {
        let text = self.head.query.filled(parameter)?;
        let (tenant, name) = text.split_once(':').unwrap_or((self.context.tenant(), text));
        Some(Name::new(tenant, name))
    }

    /// Without its tenant, where that is the caller's.
    pub fn short(&self, name: &Name) -> String {
        if name.tenant == self.context.tenant() { name.name.clone() } else { qualified(name) }
    }

    /// Whether pages offer to create a bucket or a topic. A role owns neither.
    pub fn may_create(&self) -> bool {
        self.context.signer.as_ref().is_some_and(|key| !key.is_of_role)
    }

    /// A small form. The store is not kept waiting for it.
    pub async fn fields(&self) -> Result<Query> {
        self.context.release_snapshot();
        self.form(MAX_FORM_BYTES).await
    }
}

pub const MAX_FORM_BYTES: usize = 8 << 10;

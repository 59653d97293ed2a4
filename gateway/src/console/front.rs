//! A request's way through the console: the guard, its page, and what is noted of it.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use bucketbell_core::{Code, Result};
use futures::{StreamExt, TryStreamExt};
use http::Method;
use http::request::Parts;
use hyper::body::{Body, Incoming};
use tokio_util::sync::CancellationToken;

use super::cookie::Cookie;
use super::routes::{Operation, Refusal, refuse};
use super::visit::{Arrival, Console, Options};
use super::{guard, pages};
use crate::api::Api;
use crate::audit::{Trail, log_refusal};
use crate::gateway::Gateway;
use crate::http::{
    Caller, Head, Peer, Query, RawBody, Response, ResponseBody, ResponseExt, Server, answer_by, new_request_id,
    percent_decoded,
};

/// Serves the console's port until `stop`.
pub async fn run(gateway: Arc<Gateway>, options: Options, server: Server, stop: CancellationToken) {
    let (journal, cookie) = (gateway.node.keep_journal(), Cookie::of_store(gateway.node.store_id()));
    let (console, routes) = (Arc::new(Console { gateway, options, cookie }), pages::routes());
    let serve = move |request, peer, caller| handle(console.clone(), routes.clone(), request, peer, caller);
    tokio::select! {
        () = server.run(stop, serve) => {}
        () = journal => {}
    }
}

/// A form's fields lose line breaks, so a form may send the key percent-encoded once more.
fn read_query(text: &str) -> Result<(Query, Option<String>)> {
    let query = Query::parse(text)?;
    let key = match query.filled("key") {
        Some(key) => Some(key.to_owned()),
        None => query.filled("encoded-key").map(percent_decoded).transpose()?.map(Cow::into_owned),
    };
    Ok((query, key))
}

/// Also gives why the query cannot be read.
fn read_head(Parts { method, uri, headers, .. }: Parts, peer: Peer) -> (Head, Result<()>) {
    let ((query, key), outcome) = match read_query(uri.query().unwrap_or_default()) {
        Ok(read) => (read, Ok(())),
        Err(error) => (Default::default(), Err(error)),
    };
    let bucket = query.filled("bucket").map(str::to_owned);
    (Head { method, uri, headers, query, peer, bucket, key, virtual_hosted: false }, outcome)
}

async fn handle(
    console: Arc<Console>,
    routes: Router,
    request: http::Request<Incoming>,
    peer: Peer,
    caller: Arc<Caller>,
) -> Response {
    let (began, gateway, (parts, incoming)) = (Instant::now(), console.gateway.clone(), request.into_parts());
    let request_id = new_request_id();
    let (body, withheld) = RawBody::new(incoming, &parts.headers, gateway.body_timeout);
    let (mut head, url) = read_head(parts, peer);
    head.peer.secure |= gateway.trust_forwarded_https && head.was_forwarded_from_https();
    let trail = Trail::begin(gateway.audit_log.as_ref(), &head, Api::Console, &request_id);
    let (body, has_body) = (Some(trail.counting(body.into_stream())).into(), head.method != Method::HEAD);
    let arrival = Arc::new(Arrival { console, head, body, caller, trail, request_id: request_id.clone() });

    let mut response = match url.and_then(|()| guard::check_origin(&arrival.head)) {
        Ok(()) => route(&routes, &arrival).await,
        Err(error) => refuse(None, error),
    };
    guard::protect(&mut response);
    response.set("x-amz-request-id", &request_id);
    response.set_some("connection", (gateway.stopping.is_cancelled() || withheld.is_set()).then_some("close"));
    let operation = response.extensions_mut().remove().map_or("Unknown", |Operation(name)| name);
    let error = response.extensions_mut().remove().map(|Refusal(error)| error);
    error.iter().for_each(|error| log_refusal(operation, &request_id, error));
    gateway.metrics.record(operation, response.status(), began.elapsed());
    arrival.trail.note_operation(Api::Console, operation);
    match Arc::into_inner(arrival) {
        Some(Arrival { trail, .. }) => trail.end(response, error.map(|error| error.code), has_body),
        None => response,
    }
}

async fn route(routes: &Router, arrival: &Arc<Arrival>) -> Response {
    let mut request = http::Request::new(axum::body::Body::empty());
    (*request.method_mut(), *request.uri_mut()) = (arrival.head.method.clone(), arrival.head.uri.clone());
    request.extensions_mut().insert(arrival.clone());
    answer_by(routes, request).await.map(|body| match body {
        // As a stream, a download's bytes are counted while they are sent.
        ResponseBody::Routed(body) if body.size_hint().exact().is_none() => {
            let bytes = body.into_data_stream().map_err(|error| Code::InternalError.because(error.to_string()));
            ResponseBody::Stream(bytes.boxed())
        }
        whole => whole,
    })
}

/// For fuzzing. It must not panic.
#[cfg(any(test, feature = "fuzzing"))]
pub fn read_as_request(head: &Head) {
    let _ = guard::check_origin(head);
    assert!(Cookie::of_store("store").read(head).ok().flatten().is_none_or(|ticket| !ticket.is_good("secret", 0)));
    for (_, text) in &head.query.0 {
        let next = super::link::Link::local(text).to_string();
        assert!(next.starts_with('/') && !next[1..].starts_with(['/', '\\']));
        assert!(!super::words::visible(text).contains(char::is_control));
    }
}

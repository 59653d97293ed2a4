//! Webhooks. Only a 2xx status acknowledges, and redirects are not followed.

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bucketbell_core::delivery::{Message, SendError};
use bucketbell_core::topics::Endpoint;
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE, USER_AGENT};
use http::{Request, Uri};
use http_body_util::{BodyExt, Full, Limited};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::dns::Name;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::{CONNECT_TIMEOUT, PushConfig, describe, trust};

/// Under the five seconds after which common servers close an idle connection.
const KEEP_ALIVE: Duration = Duration::from_secs(4);
const MAX_REPLY_BYTES: usize = 64 << 10;
const REPLY_TIMEOUT: Duration = Duration::from_secs(1);
/// What the CloudEvents HTTP binding encodes, besides all that is not ASCII.
const CLOUDEVENT_ENCODED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'%');

pub struct Webhook {
    client: Client<HttpsConnector<HttpConnector<GuardedResolver>>, Full<Bytes>>,
    uri: Uri,
    authorization: Option<String>,
}

impl crate::pool::Client for Webhook {}

impl Webhook {
    pub fn new(endpoint: &Endpoint, url: &str, config: &Arc<PushConfig>) -> Result<Self, String> {
        // The connector does not ask its resolver about a literal address.
        endpoint
            .servers
            .iter()
            .filter_map(|(host, _)| host.parse().ok())
            .try_for_each(|address| config.guard.check(address))?;
        let mut tcp = HttpConnector::new_with_resolver(GuardedResolver(config.clone()));
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let tls = trust::client_config(endpoint.tls.as_ref(), config.ca_dir.as_deref())?;
        let connector =
            HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1().wrap_connector(tcp);
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(KEEP_ALIVE)
            .build(connector);
        let login =
            endpoint.credentials.as_ref().map(|login| format!("{}:{}", login.user.expose(), login.password.expose()));
        let uri = url.parse().map_err(|error| format!("the push-endpoint cannot be used: {error}"))?;
        Ok(Self { client, uri, authorization: login.map(|login| format!("Basic {}", BASE64_STANDARD.encode(login))) })
    }

    pub async fn post(&self, message: Message) -> Result<(), SendError> {
        let mut request =
            Request::post(&self.uri).header(CONTENT_TYPE, "application/json").header(USER_AGENT, "bucketbell");
        if let Some(authorization) = &self.authorization {
            request = request.header(AUTHORIZATION, authorization);
        }
        for (name, value) in &message.cloudevent {
            request = request.header(format!("ce-{name}"), utf8_percent_encode(value, CLOUDEVENT_ENCODED).to_string());
        }
        let request = request.body(Full::new(message.body)).map_err(|error| SendError::Rejected(error.to_string()))?;
        let response = self.client.request(request).await.map_err(|error| match error.is_connect() {
            true => SendError::Unreachable(describe(&error)),
            false => SendError::Rejected(describe(&error)),
        })?;
        let status = response.status();
        // Read only so that the connection can be used again.
        let _ =
            tokio::time::timeout(REPLY_TIMEOUT, Limited::new(response.into_body(), MAX_REPLY_BYTES).collect()).await;
        if status.is_success() {
            Ok(())
        } else {
            Err(SendError::Rejected(format!("the endpoint answered HTTP {status}")))
        }
    }
}

/// The addresses that it checks are the ones that get connected to, so a name cannot change in between.
#[derive(Clone)]
struct GuardedResolver(Arc<PushConfig>);

impl tower_service::Service<Name> for GuardedResolver {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = String;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, String>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), String>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        let config = self.0.clone();
        Box::pin(async move { config.guard.resolve(name.as_str(), 0).await.map(Vec::into_iter) })
    }
}

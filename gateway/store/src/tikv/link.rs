//! A gRPC connection to one server, for messages that are encoded already.

use std::error::Error;
use std::path::Path;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use futures::Stream;
use tokio::time::timeout;
use tonic::client::Grpc;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Identity};
use tonic::{Code, Request, Status, Streaming};

use super::config::TikvTls;
use crate::StoreError;

pub const MAX_MESSAGE_BYTES: usize = 256 << 20;
/// A server that takes longer over a trivial call counts as lost.
pub const SILENCE: Duration = Duration::from_millis(1500);
const HEALTH: &str = "/grpc.health.v1.Health/Check";

#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    #[error("no answer within {0:?}")]
    Silent(Duration),
    #[error("{0}")]
    Unreachable(String),
    /// The server is there.
    #[error("{1}")]
    Refused(Code, String),
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        // Only a status that was made on this side has a source.
        match status.source() {
            Some(cause) => Self::unreachable(cause),
            None => Self::Refused(status.code(), status.message().to_owned()),
        }
    }
}

impl From<prost::DecodeError> for Failure {
    fn from(error: prost::DecodeError) -> Self {
        Self::Refused(Code::Internal, error.to_string())
    }
}

impl From<Failure> for StoreError {
    fn from(failure: Failure) -> Self {
        Self::Unavailable(failure.to_string())
    }
}

impl Failure {
    fn unreachable(error: &dyn Error) -> Self {
        error.source().map_or_else(|| Self::Unreachable(error.to_string()), Self::unreachable)
    }
}

pub async fn within<T>(deadline: Duration, call: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    timeout(deadline, call).await.unwrap_or(Err(Failure::Silent(deadline)))
}

#[derive(Clone)]
pub struct Link(Channel);

impl Link {
    /// Connects, and makes sure that a gRPC server answers. A wrong set-up of TLS is named.
    pub async fn open(address: &str, tls: Option<&TikvTls>) -> Result<Self, Failure> {
        let link = Self::lazy(address, tls.map(load).transpose()?)?;
        match link.ping().await {
            Ok(()) => Ok(link),
            Err(Failure::Unreachable(cause)) => Err(Failure::Unreachable(explain(address, tls.is_some(), cause).await)),
            Err(silent) => Err(silent),
        }
    }

    fn lazy(address: &str, tls: Option<ClientTlsConfig>) -> Result<Self, Failure> {
        let invalid =
            |error: &dyn Error| Failure::Unreachable(format!("cannot connect to it: {}", Failure::unreachable(error)));
        let scheme = if tls.is_some() { "https" } else { "http" };
        let endpoint = Channel::from_shared(format!("{scheme}://{}", without_scheme(address)));
        let mut endpoint = endpoint.map_err(|error| invalid(&error))?.tcp_keepalive(Some(Duration::from_secs(10)));
        if let Some(tls) = tls {
            let name = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
            endpoint = endpoint.tls_config(tls.domain_name(name)).map_err(|error| invalid(&error))?;
        }
        Ok(Self(endpoint.connect_timeout(SILENCE).connect_lazy()))
    }

    /// A refusal is an answer too.
    pub async fn ping(&self) -> Result<(), Failure> {
        match within(SILENCE, self.call(PathAndQuery::from_static(HEALTH), Bytes::new())).await {
            Ok(_) | Err(Failure::Refused(..)) => Ok(()),
            Err(failure) => Err(failure),
        }
    }

    async fn ready(&self) -> Result<Grpc<Channel>, Failure> {
        let mut client = Grpc::new(self.0.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES);
        client.ready().await.map_err(|error| Failure::unreachable(&error))?;
        Ok(client)
    }

    pub async fn call(&self, method: PathAndQuery, request: Bytes) -> Result<Bytes, Failure> {
        Ok(self.ready().await?.unary(Request::new(request), method, Verbatim).await?.into_inner())
    }

    /// Returns only once the server has answered the first request.
    pub async fn stream(
        &self,
        method: PathAndQuery,
        requests: impl Stream<Item = Bytes> + Send + 'static,
    ) -> Result<Streaming<Bytes>, Failure> {
        Ok(self.ready().await?.streaming(Request::new(requests), method, Verbatim).await?.into_inner())
    }
}

pub fn without_scheme(address: &str) -> &str {
    address.split_once("://").map_or(address, |(_, rest)| rest)
}

fn load(tls: &TikvTls) -> Result<ClientTlsConfig, Failure> {
    let read = |path: &Path| {
        std::fs::read(path).map_err(|error| Failure::Unreachable(format!("cannot read {}: {error}", path.display())))
    };
    let identity = Identity::from_pem(read(&tls.cert)?, read(&tls.key)?);
    Ok(ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read(&tls.ca)?)).identity(identity))
}

/// A server that expects the other of TLS and plaintext only hangs up, so it is tried that way too.
async fn explain(address: &str, used_tls: bool, cause: String) -> String {
    const BAD_CERTIFICATE: &str = "invalid peer certificate";
    if cause.contains("NotValidForName") {
        return "its TLS certificate does not name this address".into();
    } else if cause.contains("UnknownIssuer") || cause.contains("BadSignature") {
        return "its TLS certificate is not signed by the CA that was given".into();
    } else if cause.contains(BAD_CERTIFICATE) || timeout(SILENCE, is_listening(address)).await != Ok(true) {
        return cause;
    }
    let other_way = async { Link::lazy(address, (!used_tls).then(ClientTlsConfig::new))?.ping().await };
    match other_way.await {
        Ok(()) if used_tls => "it speaks no TLS, but certificates were given".into(),
        Err(_) if used_tls => format!("it seems to refuse the client's TLS certificate ({cause})"),
        Err(failure) if failure.to_string().contains(BAD_CERTIFICATE) => {
            "it speaks TLS, but no certificates were given".into()
        }
        _ => cause,
    }
}

async fn is_listening(address: &str) -> bool {
    tokio::net::TcpStream::connect(without_scheme(address)).await.is_ok()
}

/// The codec that changes nothing.
pub struct Verbatim;

impl Codec for Verbatim {
    type Encode = Bytes;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Verbatim {
    type Item = Bytes;
    type Error = Status;

    fn encode(&mut self, message: Bytes, into: &mut EncodeBuf<'_>) -> Result<(), Status> {
        into.put_slice(&message);
        Ok(())
    }
}

impl Decoder for Verbatim {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, from: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(from.copy_to_bytes(from.remaining())))
    }
}

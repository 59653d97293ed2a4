//! A gRPC server on loopback that `tikv-client` takes for a PD with one member, and for every store.
//!
//! Behind it are connections that carry the gateway's certificate, so it answers only to a random password. The client
//! sends that with each call, as the user part of the relay's address.

mod kv;
mod pd;
mod timestamps;

use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::server::conn::Http;
use hyper::service::service_fn;
use hyper::{Body, Request, Response};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tonic::body::BoxBody;
use tonic::server::Grpc;
use tonic::{Status, Streaming};

use super::cluster::Cluster;
use super::link::{Failure, MAX_MESSAGE_BYTES, Verbatim};
use super::pd::RETRY_PAUSE;

/// The client needs three, and a few more while it replaces them.
const MAX_CONNECTIONS: usize = 64;
/// A connection that has not given the password by then is closed.
const LOGIN_DEADLINE: Duration = Duration::from_secs(5);

pub struct Relay {
    /// With the password.
    pub address: Arc<str>,
    _server: AbortOnDropHandle<()>,
}

#[derive(Clone)]
struct Service {
    address: Arc<str>,
    cluster: Arc<Cluster>,
}

impl Relay {
    pub async fn start(cluster: Arc<Cluster>) -> io::Result<Self> {
        let listener =
            TcpListener::bind(&[(Ipv4Addr::LOCALHOST, 0).into(), (Ipv6Addr::LOCALHOST, 0).into()][..]).await?;
        let address: Arc<str> = format!("{:032x}@{}", rand::random::<u128>(), listener.local_addr()?).into();
        let server = tokio::spawn(Service { address: address.clone(), cluster }.accept(listener));
        Ok(Self { address, _server: AbortOnDropHandle::new(server) })
    }
}

impl Service {
    async fn accept(self, listener: TcpListener) {
        let mut connections = JoinSet::new();
        loop {
            let accepted = listener.accept().await;
            while connections.try_join_next().is_some() {}
            match accepted {
                Ok((stream, _)) if connections.len() < MAX_CONNECTIONS => {
                    _ = connections.spawn(self.clone().serve(stream))
                }
                _ => sleep(RETRY_PAUSE).await,
            }
        }
    }

    async fn serve(self, stream: TcpStream) {
        let _ = stream.set_nodelay(true);
        let logged_in = &CancellationToken::new();
        let answer = service_fn(|request: Request<Body>| {
            let service = self.is_addressed_by(&request).then(|| self.clone()).inspect(|_| logged_in.cancel());
            async move {
                Ok::<_, Infallible>(match service {
                    Some(service) => service.answer(request).await,
                    None => Status::unauthenticated("this port is for the gateway itself").to_http(),
                })
            }
        });
        let stays_anonymous = async { logged_in.run_until_cancelled(sleep(LOGIN_DEADLINE)).await };
        tokio::select! {
            _ = Http::new().http2_only(true).serve_connection(stream, answer) => {}
            Some(()) = stays_anonymous => {}
        }
    }

    /// It takes as long wherever the two differ.
    fn is_addressed_by(&self, request: &Request<Body>) -> bool {
        let named = request.uri().authority().map_or("", |authority| authority.as_str());
        let difference = named.bytes().zip(self.address.bytes()).fold(0, |all, (one, other)| all | (one ^ other));
        named.len() == self.address.len() && difference == 0
    }

    async fn answer(self, request: Request<Body>) -> Response<BoxBody> {
        let mut grpc = Grpc::new(Verbatim).max_decoding_message_size(MAX_MESSAGE_BYTES);
        let Some(path) = request.uri().path_and_query().cloned() else { return Status::unimplemented("").to_http() };
        let Self { address, cluster } = &self;
        if path == "/pdpb.PD/Tso" {
            let stream = |requests: tonic::Request<Streaming<Bytes>>| {
                std::future::ready(Ok(tonic::Response::new(timestamps::answer(cluster.clone(), requests.into_inner()))))
            };
            return grpc.streaming(tower::service_fn(stream), request).await;
        }
        let call = |request: tonic::Request<Bytes>| async {
            let reply = match path.path().strip_prefix("/pdpb.PD/") {
                Some(method) => pd::answer(cluster, address, method, request.into_inner()).await,
                None if path.path().starts_with(kv::SERVICE) => kv::answer(cluster, &path, request.into_inner()).await,
                None => return Err(Status::unimplemented("")),
            };
            reply.map(tonic::Response::new).map_err(|failure: Failure| Status::unavailable(failure.to_string()))
        };
        grpc.unary(tower::service_fn(call), request).await
    }
}

#[cfg(test)]
mod tests {
    use tonic::Code;

    use super::*;
    use crate::TikvConfig;
    use crate::tikv::link::Link;
    use crate::tikv::pd::{Pd, path};

    #[tokio::test]
    async fn it_answers_only_to_its_password() {
        let pd = Pd::new(TikvConfig { pd: Vec::new(), prefix: String::new(), tls: None });
        let relay = Relay::start(Arc::new(Cluster::new(1, Arc::new(pd)))).await.unwrap();
        let ask = async |address: &str| {
            Link::open(address, None).await.unwrap().call(path("GetMembers").unwrap(), Bytes::new()).await
        };
        assert!(ask(&relay.address).await.is_ok());
        let (_, port) = relay.address.split_once('@').unwrap();
        for address in [port, &format!("{:032x}@{port}", 0)] {
            assert!(matches!(ask(address).await, Err(Failure::Refused(Code::Unauthenticated, _))));
        }
    }
}

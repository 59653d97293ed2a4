use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_io_timeout::TimeoutStream;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::{Peer, Response};

const BACKLOG: u32 = 4096;
/// Bounds a request's headers, and what one connection buffers.
const BUFFER_BYTES: usize = 128 << 10;
const MAX_HEADERS: usize = 256;
const DRAIN_DEADLINE: Duration = Duration::from_secs(20);
const REFUSAL_DEADLINE: Duration = Duration::from_secs(1);
const MAX_REFUSALS: usize = 256;
const TOO_MANY: &str = "<Error><Code>SlowDown</Code><Message>the gateway has as many connections as --max-connections allows</Message></Error>";

#[derive(Clone, Copy)]
pub struct Limits {
    pub connections: usize,
    /// Also how long an idle connection is kept.
    pub header_timeout: Duration,
    pub write_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self { connections: 256, header_timeout: Duration::from_secs(60), write_timeout: Duration::from_secs(60) }
    }
}

pub struct Server {
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    limits: Limits,
    pub address: SocketAddr,
}

impl Server {
    pub fn bind(address: SocketAddr, tls: Option<TlsAcceptor>, limits: Limits) -> anyhow::Result<Self> {
        let listen = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            socket.listen(BACKLOG)
        };
        let listener = listen().with_context(|| format!("cannot listen on {address}"))?;
        Ok(Self { address: listener.local_addr()?, listener, tls, limits })
    }

    pub fn url(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }

    /// After `stop`, it lets the requests in progress finish.
    pub async fn run<H, F>(self, stop: CancellationToken, handle: H)
    where
        H: Fn(http::Request<Incoming>, Peer) -> F + Clone + Send + 'static,
        F: Future<Output = Response> + Send + 'static,
    {
        let (connections, limits) = (TaskTracker::new(), self.limits);
        let (slots, refusals) = (Arc::new(Semaphore::new(limits.connections)), Arc::new(Semaphore::new(MAX_REFUSALS)));
        while let Some(accepted) = stop.run_until_cancelled(self.listener.accept()).await {
            let (stream, address) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let slot = slots.clone().try_acquire_owned().map_err(|_| refusals.clone().try_acquire_owned());
            if let Err(Err(_)) = slot {
                continue;
            }
            let (tls, handle, stop) = (self.tls.clone(), handle.clone(), stop.child_token());
            let peer = Peer { address: address.ip(), secure: tls.is_some() };
            connections.spawn(async move {
                let Some(io) = open(stream, tls, limits).await else { return };
                match &slot {
                    Ok(_) => serve(io, limits, stop, move |request| handle(request, peer)).await,
                    Err(_) => drop(timeout(REFUSAL_DEADLINE, turn_away(io)).await),
                }
            });
        }
        drop(self.listener);
        connections.close();
        if timeout(DRAIN_DEADLINE, connections.wait()).await.is_err() {
            tracing::warn!(connections = connections.len(), "stopping with requests unfinished");
        }
    }
}

trait Io: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

async fn open(stream: TcpStream, tls: Option<TlsAcceptor>, limits: Limits) -> Option<Box<dyn Io>> {
    stream.set_nodelay(true).ok()?;
    let mut stream = TimeoutStream::new(stream);
    stream.set_write_timeout(Some(limits.write_timeout));
    let stream = Box::pin(stream);
    Some(match tls {
        Some(tls) => Box::new(timeout(limits.header_timeout, tls.accept(stream)).await.ok()?.ok()?),
        None => Box::new(stream),
    })
}

async fn serve<F>(
    io: Box<dyn Io>,
    limits: Limits,
    stop: CancellationToken,
    handle: impl Fn(http::Request<Incoming>) -> F,
) where
    F: Future<Output = Response>,
{
    let service = service_fn(move |request| {
        let response = handle(request);
        async move { Ok::<_, Infallible>(response.await) }
    });
    let mut builder = http1::Builder::new();
    // With `half_close`, a request runs to its end when its client goes away: a committed write still sends its events.
    builder.half_close(true).timer(TokioTimer::new()).header_read_timeout(limits.header_timeout);
    builder.max_buf_size(BUFFER_BYTES).max_headers(MAX_HEADERS);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(io), service));
    if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}

async fn turn_away(mut io: Box<dyn Io>) -> std::io::Result<u64> {
    let head = "HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-type: application/xml";
    io.write_all(format!("{head}\r\ncontent-length: {}\r\n\r\n{TOO_MANY}", TOO_MANY.len()).as_bytes()).await?;
    io.shutdown().await?;
    // Closing with the request unread would reset the connection before the client has read the reply.
    tokio::io::copy(&mut io, &mut tokio::io::sink()).await
}

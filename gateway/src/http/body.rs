use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bucketbell_core::blobs::ByteStream;
use bucketbell_core::{Code, Result, ensure};
use bytes::Bytes;
use futures::{FutureExt, StreamExt, TryStreamExt};
use http::HeaderMap;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use tokio::time::timeout;

const WHOLE_BODY_DEADLINE: Duration = Duration::from_secs(60);
const DRAIN_FOR: Duration = Duration::from_secs(5);
const DRAIN_BYTES: usize = 64 << 20;

/// A request's body as it comes off the connection.
pub struct RawBody {
    incoming: Option<Incoming>,
    idle_timeout: Duration,
    withheld: Withheld,
}

/// Set while the client waits for `100 Continue`, which an empty body never gets. After a reply at that point, clients
/// misread whatever comes next on the connection.
#[derive(Clone)]
pub struct Withheld(Option<Arc<AtomicBool>>);

impl Withheld {
    pub fn is_set(&self) -> bool {
        self.0.as_ref().is_some_and(|flag| flag.load(Ordering::Relaxed))
    }
}

impl RawBody {
    pub fn new(incoming: Incoming, headers: &HeaderMap, idle_timeout: Duration) -> (Self, Withheld) {
        let incoming = Some(incoming).filter(|incoming| !incoming.is_end_stream());
        let expects = headers
            .get(http::header::EXPECT)
            .is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"));
        let withheld = Withheld(expects.then(|| Arc::new(AtomicBool::new(true))));
        (Self { incoming, idle_timeout, withheld: withheld.clone() }, withheld)
    }

    async fn next(&mut self) -> Result<Option<Bytes>> {
        while let Some(incoming) = &mut self.incoming {
            self.withheld.0.iter().for_each(|flag| flag.store(false, Ordering::Relaxed));
            let frame = match incoming.frame().now_or_never() {
                Some(frame) => Ok(frame),
                None => timeout(self.idle_timeout, incoming.frame()).await,
            };
            if incoming.is_end_stream() || !matches!(frame, Ok(Some(Ok(_)))) {
                self.incoming = None;
            }
            let frame = frame
                .map_err(|_| Code::RequestTimeout.because(format!("the body stalled for {:?}", self.idle_timeout)))?;
            let frame = frame
                .transpose()
                .map_err(|_| Code::IncompleteBody.because("the body ended before its declared length"))?;
            if let Some(data) = frame.and_then(|frame| frame.into_data().ok()) {
                return Ok(Some(data));
            }
        }
        Ok(None)
    }

    pub fn into_stream(self) -> ByteStream {
        if self.incoming.is_none() {
            return futures::stream::empty().boxed();
        }
        futures::stream::try_unfold(self, |mut body| async move { Ok(body.next().await?.map(|data| (data, body))) })
            .boxed()
    }
}

impl Drop for RawBody {
    /// A client that is still sending would get a reset instead of our reply.
    fn drop(&mut self) {
        let Some(mut incoming) = self.incoming.take().filter(|_| !self.withheld.is_set()) else { return };
        tokio::spawn(timeout(DRAIN_FOR, async move {
            let mut drained = 0;
            while drained < DRAIN_BYTES
                && let Some(Ok(frame)) = incoming.frame().await
            {
                drained += frame.data_ref().map_or(0, Bytes::len);
            }
        }));
    }
}

/// A body that is held in memory has a deadline for the whole of it, so that it cannot be trickled.
pub async fn promptly<T>(reading: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| Code::RequestTimeout.because(format!("the body did not arrive within {WHOLE_BODY_DEADLINE:?}"));
    timeout(WHOLE_BODY_DEADLINE, reading).await.map_err(late)?
}

pub async fn collect(mut bytes: ByteStream, limit: usize) -> Result<Bytes> {
    promptly(async move {
        let mut all = Vec::new();
        while let Some(more) = bytes.try_next().await? {
            ensure!(
                all.len() + more.len() <= limit,
                MaxMessageLengthExceeded,
                "this request's body has up to {limit} bytes"
            );
            all.extend_from_slice(&more);
        }
        Ok(all.into())
    })
    .await
}

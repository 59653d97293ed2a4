//! The client's stream of timestamps, which outlives PD's leaders.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use prost::Message;
use tokio::sync::mpsc;
use tokio::time::sleep;
use tonic::{Code, Status, Streaming};

use crate::Timestamp;
use crate::tikv::cluster::Cluster;
use crate::tikv::link::{Failure, SILENCE, within};
use crate::tikv::pd::{Leader, RETRY_PAUSE, path};
use crate::tikv::proto::pd::{Moment, Timestamps};

/// The client asks for up to 64 in a request, and PD has 262,144 in a millisecond.
const REQUESTS_AT_ONCE: usize = 256;

struct Oracle {
    cluster: Arc<Cluster>,
    open: Option<OpenStream>,
}

struct OpenStream {
    leader: Arc<Leader>,
    requests: mpsc::Sender<Bytes>,
    replies: Streaming<Bytes>,
}

/// Requests that come while PD is being asked share its next call.
pub fn answer(cluster: Arc<Cluster>, requests: Streaming<Bytes>) -> impl Stream<Item = Result<Bytes, Status>> {
    let requests = requests.ready_chunks(REQUESTS_AT_ONCE);
    let batches = stream::unfold((Oracle { cluster, open: None }, requests), async |(mut oracle, mut requests)| {
        let count = |request: Result<Bytes, Status>| Some(Timestamps::decode(request.ok()?).ok()?.count);
        let counts: Vec<u32> = requests.next().await?.into_iter().map(count).collect::<Option<_>>()?;
        let last = oracle.take(counts.iter().sum()).await;
        Some((stream::iter(share_out(last, counts)), (oracle, requests)))
    });
    batches.flatten().map(|reply| reply.encode_to_vec().into()).map(Ok)
}

/// A reply names the last of its timestamps.
fn share_out(Moment { physical, logical }: Moment, counts: Vec<u32>) -> impl Iterator<Item = Timestamps> {
    let mut logical = logical.wrapping_sub(counts.iter().copied().map(i64::from).sum());
    counts.into_iter().map(move |count| {
        logical = logical.wrapping_add(count.into());
        Timestamps { count, last: Some(Moment { physical, logical }) }
    })
}

impl Oracle {
    /// It tries for as long as the client keeps its stream. Those who wait for it have deadlines of their own.
    async fn take(&mut self, count: u32) -> Moment {
        let pd = self.cluster.pd.clone();
        loop {
            let Some(leader) = pd.leader().await else {
                sleep(RETRY_PAUSE).await;
                continue;
            };
            match within(SILENCE, self.ask(&leader, count)).await {
                Ok(last) => {
                    pd.on_answer();
                    self.cluster.now.fetch_max(Timestamp::from_millis(last.physical as u64).0, Ordering::Relaxed);
                    return last;
                }
                Err(failure) => {
                    pd.on_failure(&leader, &failure);
                    // Its machine may have had a store too, which nobody would call before the election has ended.
                    self.cluster.stores.examine_all();
                }
            }
        }
    }

    /// A stream that fails is dropped, so no late reply can pass for that of the next request.
    async fn ask(&mut self, leader: &Arc<Leader>, count: u32) -> Result<Moment, Failure> {
        let request = leader.with_header(&Timestamps { count, last: None }.encode_to_vec())?;
        let mut open = match self.open.take().filter(|open| Arc::ptr_eq(&open.leader, leader)) {
            Some(open) => {
                let _ = open.requests.send(request).await;
                open
            }
            None => {
                let (requests, mut later) = mpsc::channel(1);
                let all = stream::iter([request]).chain(stream::poll_fn(move |context| later.poll_recv(context)));
                OpenStream { leader: leader.clone(), requests, replies: leader.link.stream(path("Tso")?, all).await? }
            }
        };
        let reply = Timestamps::decode(open.replies.message().await?.unwrap_or_default())?;
        let last = reply.last.filter(|_| reply.count == count);
        let last = last.ok_or_else(|| Failure::Refused(Code::Unavailable, "it gave no timestamps".into()))?;
        self.open = Some(open);
        Ok(last)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_request_gets_its_own_run_of_a_shared_reply() {
        let replies = share_out(Moment { physical: 7, logical: 16 }, vec![2, 1, 3]);
        let runs: Vec<_> = replies.map(|reply| (reply.count, reply.last.unwrap().logical)).collect();
        assert_eq!(runs, [(2, 12), (1, 13), (3, 16)]);
    }
}

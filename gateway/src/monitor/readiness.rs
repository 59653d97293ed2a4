//! Whether a load balancer should send requests here.

use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::gateway::Gateway;

/// Longer than the adapter takes to give up on a PD that is away, and shorter than the operator's probe waits.
const STORE_DEADLINE: Duration = Duration::from_millis(2500);
/// Requests wait out an election, which all gateways see at once. Turning unready would only have them refused.
const LONGEST_ELECTION: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Readiness {
    last_answer: Mutex<Option<Instant>>,
}

impl Readiness {
    pub async fn of(&self, gateway: &Gateway) -> (StatusCode, String) {
        let unready = |cause: &str| (StatusCode::SERVICE_UNAVAILABLE, format!("{cause}\n"));
        if gateway.stopping.is_cancelled() {
            return unready("stopping");
        }
        let outcome = timeout(STORE_DEADLINE, gateway.node.probe()).await;
        let mut last_answer = self.last_answer.lock();
        match outcome {
            Ok(Ok(())) => *last_answer = Some(Instant::now()),
            Ok(Err(error)) => {
                *last_answer = None;
                return unready(&error.message);
            }
            Err(_) if last_answer.is_some_and(|time| time.elapsed() < LONGEST_ELECTION) => {}
            Err(_) => return unready("the metadata store does not answer"),
        }
        (StatusCode::OK, "ok\n".into())
    }
}

//! Work that keeps a snapshot or a transfer open cannot stop after each page. So it runs beside its job, whose pages
//! only look at it. It is given up once nobody looks any more, as when the job has passed to another gateway.

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use bucketbell_settings::TaskReport;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::work::Meter;
use crate::{Code, Result};

const LOOK_FOR: Duration = Duration::from_secs(1);
/// Outlasts an election.
const GIVEN_UP_AFTER: Duration = Duration::from_secs(30);

type Outcome = Result<TaskReport>;

#[derive(Default)]
pub struct Runs(Mutex<BTreeMap<u64, Run>>);

struct Run {
    meter: Arc<Meter>,
    looked_at: Arc<Mutex<Instant>>,
    /// It is kept, since the job may fail to store it at the first attempt.
    outcome: watch::Receiver<Option<Outcome>>,
    _task: AbortOnDropHandle<()>,
}

impl Run {
    fn spawn(meter: Arc<Meter>, work: BoxFuture<'static, Outcome>) -> Self {
        let (looked_at, (report, outcome)) = (Arc::new(Mutex::new(Instant::now())), watch::channel(None));
        let watched = looked_at.clone();
        let forgotten = async move {
            while watched.lock().elapsed() < GIVEN_UP_AFTER {
                sleep(LOOK_FOR).await;
            }
        };
        let run = async move {
            tokio::select! {
                biased;
                () = forgotten => {}
                outcome = AssertUnwindSafe(work).catch_unwind() => {
                    report.send_replace(Some(outcome.unwrap_or_else(|_| Err(Code::InternalError.because("it panicked")))));
                }
            }
        };
        Self { meter, looked_at, outcome, _task: AbortOnDropHandle::new(tokio::spawn(run)) }
    }
}

impl Runs {
    /// Begins the run unless it is under way here, and waits a moment for its end.
    pub async fn look(
        &self,
        id: u64,
        begin: impl FnOnce(Arc<Meter>) -> BoxFuture<'static, Outcome>,
    ) -> (Arc<Meter>, Option<Outcome>) {
        let (meter, mut outcome) = {
            let mut runs = self.0.lock();
            runs.retain(|_, run| run.looked_at.lock().elapsed() < GIVEN_UP_AFTER);
            let run = runs.entry(id).or_insert_with(|| {
                let meter = Arc::<Meter>::default();
                Run::spawn(meter.clone(), begin(meter))
            });
            *run.looked_at.lock() = Instant::now();
            (run.meter.clone(), run.outcome.clone())
        };
        let ended = timeout(LOOK_FOR, outcome.wait_for(Option::is_some)).await.map(|ended| ended.ok()?.clone());
        if ended == Ok(None) {
            // It had just been given up. The next look begins it again.
            self.give_up(id);
        }
        (meter, ended.ok().flatten())
    }

    pub fn give_up(&self, id: u64) {
        self.0.lock().remove(&id);
    }
}

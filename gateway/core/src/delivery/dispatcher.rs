//! The loop around the machine. Each round records what has happened, then reads and starts what is next.
//! Its memory is only a copy of the store: after any fault it is thrown away, at the cost of some repeats.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::{JoinError, JoinSet};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::lookout::Lookout;
use super::machine::{BUSY_TICK, Clock, Look, Machine, SendReport};
use super::{Queues, courier, leases, outbox, recording, resume};
use crate::Result;
use crate::events::Sender;
use crate::storage::{Fences, keys};

const RESTART_PAUSE: Duration = Duration::from_millis(500);
const HANDOVER_DEADLINE: Duration = Duration::from_secs(12);

struct Dispatcher<'a> {
    queues: &'a Queues,
    sender: &'a Arc<Sender>,
    stop: &'a CancellationToken,
    machine: Machine,
    sends: JoinSet<SendReport>,
    /// Only on a shared store.
    lookout: Option<&'a Lookout>,
}

pub async fn run(queues: Arc<Queues>, sender: Arc<Sender>, stop: CancellationToken) {
    let lookout = (!queues.database.store.is_exclusive()).then(|| Lookout::start(queues.clone()));
    while !stop.is_cancelled() {
        let machine = Machine::new(queues.config.retry, queues.database.entropy.clone(), Instant::now());
        let (sends, lookout) = (JoinSet::new(), lookout.as_ref());
        let dispatcher = Dispatcher { queues: &queues, sender: &sender, stop: &stop, machine, sends, lookout };
        if let Err(error) = dispatcher.serve().await {
            queues.metrics.delivery_shards.set(0);
            tracing::warn!(error = ?error.to_string(), "delivery starts over");
            stop.run_until_cancelled(sleep(RESTART_PAUSE)).await;
        }
    }
}

impl Dispatcher<'_> {
    async fn serve(mut self) -> Result<()> {
        while !self.stop.is_cancelled() {
            recording::record(self.queues, &mut self.machine, self.stop).await?;
            if self.machine.timers.is_rebalance_due(Instant::now()) {
                self.rebalance(false).await?;
            }
            resume::reschedule(&self.queues.database, &mut self.machine).await?;
            self.read().await?;
            self.start_sends();
            self.wait(self.machine.rest(self.steady_millis(), Instant::now()), self.stop).await?;
        }
        timeout(HANDOVER_DEADLINE, self.hand_over()).await.unwrap_or(Ok(()))
    }

    async fn hand_over(&mut self) -> Result<()> {
        while !self.machine.shards.is_empty() {
            recording::record(self.queues, &mut self.machine, self.stop).await?;
            self.rebalance(true).await?;
            self.wait(BUSY_TICK, &CancellationToken::new()).await?;
        }
        Ok(())
    }

    /// The time of the retry schedule.
    fn steady_millis(&self) -> u64 {
        self.queues.database.steady(self.machine.clock().store_millis)
    }

    async fn rebalance(&mut self, is_stopping: bool) -> Result<()> {
        let gained = leases::rebalance(&self.queues.database, &mut self.machine, is_stopping).await?;
        if !gained.is_empty() {
            resume::find_backlogs(&self.queues.database, &mut self.machine, &gained).await?;
        }
        self.machine.timers.on_rebalanced(self.machine.shards.is_empty(), Instant::now());
        self.queues.metrics.delivery_shards.set(self.machine.shards.count() as i64);
        self.lookout.inspect(|lookout| lookout.watch_for(self.machine.shards.news()));
        Ok(())
    }

    async fn read(&mut self) -> Result<()> {
        let (database, began) = (&self.queues.database, Instant::now());
        let rung = database.doorbell.take();
        let Some(look) = self.machine.begin_round(rung, self.steady_millis(), began) else { return Ok(()) };
        self.queues.metrics.delivery_rounds.inc();
        let watermark = self.lookout.map(Lookout::watermark);
        let topic_rows = self.machine.topic_names().filter(|_| look == Look::AtEverything);
        let reader = database.read_with(topic_rows.map(|(_, name)| keys::topic(name)).collect()).await?;
        let clock = Clock { store_millis: reader.now(), read_at: Instant::now() };
        let watermark = match watermark {
            Some(watermark) => watermark,
            None => Fences::read(&reader).await?.watermark(),
        };
        self.machine.on_snapshot(look, clock, began);
        if look == Look::AtEverything {
            let topics: Vec<_> = self.machine.topic_names().map(|(id, name)| (id, name.clone())).collect();
            for (id, name) in topics {
                resume::read_topic(&reader, &mut self.machine, id, &name).await?;
            }
        }
        // The backlog first: a probe should go to the event that has waited longest.
        for topic in self.machine.topics_to_visit(self.steady_millis(), Instant::now()) {
            resume::visit(database, &reader, &mut self.machine, topic).await?;
        }
        outbox::read(&reader, &mut self.machine, watermark).await?;
        self.machine.end_round(Instant::now());
        Ok(())
    }

    fn start_sends(&mut self) {
        for start in self.machine.take_starts() {
            self.sends.spawn(courier::send(self.sender.clone(), start));
        }
    }

    async fn wait(&mut self, rest: Duration, stop: &CancellationToken) -> Result<()> {
        if rest.is_zero() {
            tokio::task::yield_now().await;
        } else {
            tokio::select! {
                biased;
                Some(ended) = self.sends.join_next() => self.on_send_ended(ended)?,
                () = self.queues.database.doorbell.rung.notified() => {}
                () = stop.cancelled() => {}
                () = sleep(rest) => {}
            }
        }
        while let Some(ended) = self.sends.try_join_next() {
            self.on_send_ended(ended)?;
        }
        self.start_sends();
        Ok(())
    }

    fn on_send_ended(&mut self, ended: std::result::Result<SendReport, JoinError>) -> Result<()> {
        let report = ended?;
        self.machine.on_report(report, Instant::now());
        Ok(())
    }
}

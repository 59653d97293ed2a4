//! When the loop looks at the store without being woken.

use std::time::Duration;

use tokio::time::Instant;

const TICK: Duration = Duration::from_millis(100);
/// How often other gateways' commits are looked for with one scan, while there have lately been some.
pub const BUSY_TICK: Duration = Duration::from_millis(10);
const BUSY_FOR: Duration = Duration::from_secs(2);
const REBALANCE_EVERY: Duration = Duration::from_millis(400);
/// With many gateways, all together then read the signs of life a hundred times a second.
const REBALANCE_PAUSE_PER_GATEWAY: Duration = Duration::from_millis(10);
/// A commit whose outcome was unknown can have left this gateway's name on any lease.
const REBALANCES_PER_SURVEY: u32 = 16;
/// A commit can ring no bell and leave no mark, if its gateway died or its fence has gone since.
const RESCAN_EVERY: Duration = Duration::from_secs(2);

/// How often to look for what other gateways have queued.
pub struct Polling {
    busy_until: Instant,
}

impl Polling {
    pub fn new(now: Instant) -> Self {
        Self { busy_until: now }
    }

    pub fn on_news(&mut self, now: Instant) {
        self.busy_until = now + BUSY_FOR;
    }

    /// A look costs a timestamp and its scans. The calls in a second are the same for any number of those.
    pub fn pause(&self, scans: usize, now: Instant) -> Duration {
        if now < self.busy_until { BUSY_TICK * (1 + scans as u32) / 2 } else { TICK }
    }
}

pub struct Timers {
    began: Instant,
    pub(super) polling: Polling,
    last_poll: Instant,
    next_rebalance: Instant,
    next_rescan: Instant,
    rebalances: u32,
    gateways: u32,
}

impl Timers {
    pub(super) fn new(now: Instant) -> Self {
        let polling = Polling::new(now);
        Self { began: now, polling, last_poll: now, next_rebalance: now, next_rescan: now, rebalances: 0, gateways: 0 }
    }

    /// `scans` is what a poll takes, or `None` if the loop does not poll.
    pub(super) fn rest(&self, scans: Option<usize>, now: Instant) -> Duration {
        scans.map_or(TICK, |scans| (self.last_poll + self.polling.pause(scans, now)).saturating_duration_since(now))
    }

    pub(super) fn on_poll(&mut self, now: Instant) {
        self.last_poll = now;
    }

    pub(super) fn is_rescan_due(&self, now: Instant) -> bool {
        now >= self.next_rescan
    }

    pub fn is_rebalance_due(&self, now: Instant) -> bool {
        now >= self.next_rebalance
    }

    /// Whether the next rebalance is to read every lease.
    pub fn is_survey_due(&self) -> bool {
        self.rebalances.is_multiple_of(REBALANCES_PER_SURVEY)
    }

    pub fn on_leases(&mut self, gateways: usize) {
        (self.rebalances, self.gateways) = (self.rebalances.wrapping_add(1), gateways as u32);
    }

    pub fn on_rebalanced(&mut self, holds_nothing: bool, now: Instant) {
        // A new gateway counts for nothing until its first sign of life has committed.
        let is_new = holds_nothing && now < self.began + REBALANCE_EVERY;
        let pause = REBALANCE_EVERY.max(REBALANCE_PAUSE_PER_GATEWAY * self.gateways);
        self.next_rebalance = if is_new { now } else { now + pause };
    }

    pub(super) fn on_rescan(&mut self, now: Instant) {
        self.next_rescan = now + RESCAN_EVERY;
    }
}

//! What the probers share with the tasks that talk to the master.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tracing::warn;

use super::{
    canary::CanaryGate,
    result_buffer::{BufferedResult, ResultBuffer},
};
use crate::{
    engine::{
        history::latency::{Rollup, Rollups},
        verdict::RoundRequest,
    },
    model::{Health, ItemKey},
};

const STRAIN_LASTS: Duration = Duration::from_secs(60);

/// Work for a task, and the bell that wakes it.
#[derive(Default)]
pub struct Signalled<T> {
    pub value: Mutex<T>,
    pub notify: Notify,
}

pub struct ProbeQueues {
    /// Its bell rings only for news. A result that repeats the last one can wait for company.
    pub results: Signalled<ResultBuffer>,
    /// One for each lane.
    pub(super) rounds: Vec<Signalled<BTreeMap<ItemKey, RoundRequest>>>,
    /// The canaries that should be probed at once, by lane. The bell is that of the rounds.
    pub(super) hurried: Vec<Mutex<BTreeSet<ItemKey>>>,
    /// Of the probes that passed since a voter last saved them.
    pub latencies: Mutex<Rollups>,
    sight: Mutex<CanaryGate>,
    strained_at: Mutex<Option<Instant>>,
}

impl ProbeQueues {
    pub fn new(lanes: usize) -> Self {
        let rounds = std::iter::repeat_with(Signalled::default).take(lanes).collect();
        let hurried = std::iter::repeat_with(Mutex::default).take(lanes).collect();
        Self {
            results: Signalled::default(),
            rounds,
            hurried,
            latencies: Mutex::default(),
            sight: Mutex::default(),
            strained_at: Mutex::default(),
        }
    }

    pub fn request_rounds(&self, calls: Vec<RoundRequest>) {
        for call in calls {
            let tray = &self.rounds[self.shard_of(call.check)];
            tray.value.lock().insert(call.check, call);
            tray.notify.notify_one();
        }
    }

    /// Whether this node has lately had to skip a probe, or to disown one.
    pub fn is_overloaded(&self, now: Instant) -> bool {
        self.strained_at.lock().is_some_and(|at| now - at < STRAIN_LASTS)
    }

    pub(super) fn shard_of(&self, key: ItemKey) -> usize {
        key.0 as usize % self.rounds.len()
    }

    pub fn is_blind(&self) -> bool {
        self.sight.lock().is_blind()
    }

    /// A check has changed, and its results so far are void.
    pub(super) fn forget(&self, key: ItemKey, is_canary: bool) {
        self.results.value.lock().forget(key);
        self.latencies.lock().remove(&key);
        self.pass_on(self.sight.lock().assign(key, is_canary));
    }

    pub(super) fn submit(&self, key: ItemKey, finding: BufferedResult) {
        if matches!(finding.result.outcome.health(), Health::Up | Health::Degraded) {
            self.latencies.lock().entry(key).or_default().merge(Rollup::of(finding.result.details.total_us));
        }
        let mut sight = self.sight.lock();
        let is_change = self.results.value.lock().is_change(key, &finding);
        let (ready, needs_canaries) = sight.gate(key, finding, is_change);
        self.pass_on(ready);
        for canary in sight.canaries().take_while(|_| needs_canaries) {
            if self.hurried[self.shard_of(canary)].lock().insert(canary) {
                self.rounds[self.shard_of(canary)].notify.notify_one();
            }
        }
    }

    fn pass_on(&self, ready: Vec<(ItemKey, BufferedResult)>) {
        for (key, finding) in ready {
            let mut findings = self.results.value.lock();
            if findings.is_news(key, &finding) {
                self.results.notify.notify_one();
            }
            findings.add(key, finding);
        }
    }

    pub(super) fn note_overload(&self, now: Instant) {
        if !self.is_overloaded(now) {
            warn!("this node cannot keep up with its probes, and abstains on some; it needs more CPU or open files");
        }
        *self.strained_at.lock() = Some(now);
    }
}

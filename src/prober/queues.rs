//! What the probers share with the tasks that talk to the master.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tracing::warn;

use super::{
    canary::Sight,
    result_buffer::{Finding, Findings},
};
use crate::{
    engine::{
        history::latency::{Rollup, Rollups},
        verdict::RoundCall,
    },
    model::{Health, Key},
};

const STRAIN_LASTS: Duration = Duration::from_secs(60);

/// Work for a task, and the bell that wakes it.
#[derive(Default)]
pub struct Signalled<T> {
    pub value: Mutex<T>,
    pub bell: Notify,
}

pub struct Trays {
    /// Its bell rings only for news. A result that repeats the last one can wait for company.
    pub findings: Signalled<Findings>,
    /// One for each lane.
    pub(super) rounds: Vec<Signalled<BTreeMap<Key, RoundCall>>>,
    /// The canaries that should be probed at once, by lane. The bell is that of the rounds.
    pub(super) hurried: Vec<Mutex<BTreeSet<Key>>>,
    /// Of the probes that passed since a voter last saved them.
    pub latencies: Mutex<Rollups>,
    sight: Mutex<Sight>,
    strained_at: Mutex<Option<Instant>>,
}

impl Trays {
    pub fn new(lanes: usize) -> Self {
        let rounds = std::iter::repeat_with(Signalled::default).take(lanes).collect();
        let hurried = std::iter::repeat_with(Mutex::default).take(lanes).collect();
        Self {
            findings: Signalled::default(),
            rounds,
            hurried,
            latencies: Mutex::default(),
            sight: Mutex::default(),
            strained_at: Mutex::default(),
        }
    }

    pub fn take_rounds(&self, calls: Vec<RoundCall>) {
        for call in calls {
            let tray = &self.rounds[self.lane_of(call.check)];
            tray.value.lock().insert(call.check, call);
            tray.bell.notify_one();
        }
    }

    /// Whether this node has lately had to skip a probe, or to disown one.
    pub fn is_strained(&self, now: Instant) -> bool {
        self.strained_at.lock().is_some_and(|at| now - at < STRAIN_LASTS)
    }

    pub(super) fn lane_of(&self, key: Key) -> usize {
        key.0 as usize % self.rounds.len()
    }

    pub fn is_blind(&self) -> bool {
        self.sight.lock().is_blind()
    }

    /// A check has changed, and its results so far are void.
    pub(super) fn forget(&self, key: Key, is_canary: bool) {
        self.findings.value.lock().forget(key);
        self.latencies.lock().remove(&key);
        self.pass_on(self.sight.lock().assign(key, is_canary));
    }

    pub(super) fn file(&self, key: Key, finding: Finding) {
        if matches!(finding.seen.outcome.health(), Health::Up | Health::Degraded) {
            self.latencies.lock().entry(key).or_default().absorb(Rollup::of(finding.seen.evidence.total_us));
        }
        let mut sight = self.sight.lock();
        let is_change = self.findings.value.lock().is_change(key, &finding);
        let (ready, needs_canaries) = sight.sift(key, finding, is_change);
        self.pass_on(ready);
        for canary in sight.canaries().take_while(|_| needs_canaries) {
            if self.hurried[self.lane_of(canary)].lock().insert(canary) {
                self.rounds[self.lane_of(canary)].bell.notify_one();
            }
        }
    }

    fn pass_on(&self, ready: Vec<(Key, Finding)>) {
        for (key, finding) in ready {
            let mut findings = self.findings.value.lock();
            if findings.is_news(key, &finding) {
                self.findings.bell.notify_one();
            }
            findings.add(key, finding);
        }
    }

    pub(super) fn note_strain(&self, now: Instant) {
        if !self.is_strained(now) {
            warn!("this node cannot keep up with its probes, and abstains on some; it needs more CPU or open files");
        }
        *self.strained_at.lock() = Some(now);
    }
}

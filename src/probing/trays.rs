//! What the probers share with the tasks that talk to the master.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tracing::warn;

use super::findings::{Finding, Findings};
use crate::{model::Key, verdict::RoundCall};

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
    strained_at: Mutex<Option<Instant>>,
}

impl Trays {
    pub fn new(lanes: usize) -> Self {
        let rounds = std::iter::repeat_with(Signalled::default).take(lanes).collect();
        Self { findings: Signalled::default(), rounds, strained_at: Mutex::default() }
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

    pub(super) fn file(&self, key: Key, finding: Finding) {
        if self.findings.value.lock().add(key, finding) {
            self.findings.bell.notify_one();
        }
    }

    pub(super) fn note_strain(&self, now: Instant) {
        if !self.is_strained(now) {
            warn!("this node cannot keep up with its probes, and abstains on some; it needs more CPU or open files");
        }
        *self.strained_at.lock() = Some(now);
    }
}

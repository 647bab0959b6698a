//! Runs the probes that a schedule or a master calls for, a bounded number at a time. Voters and probe nodes share it.

mod findings;

use std::{
    collections::{BTreeMap, BTreeSet},
    panic::AssertUnwindSafe,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tokio::{sync::Notify, task::JoinSet};

use self::findings::Finding;
pub use self::findings::Findings;
use crate::{
    clock,
    model::{Check, Key, Outcome},
    schedule::{Schedule, Turn},
    state::Entry,
    verdict::RoundCall,
};

/// Probes start in small batches, as waking for each one costs more than the probe.
const LEAST_SLEEP: Duration = Duration::from_millis(20);
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

/// Work for a task, and the bell that wakes it.
#[derive(Default)]
pub struct Signalled<T> {
    pub value: Mutex<T>,
    pub bell: Notify,
}

impl<T> Signalled<T> {
    fn update(&self, change: impl FnOnce(&mut T)) {
        change(&mut self.value.lock());
        self.bell.notify_one();
    }
}

/// What a [`Prober`] shares with the tasks that talk to the master.
#[derive(Default)]
pub struct Trays {
    pub findings: Signalled<Findings>,
    rounds: Signalled<BTreeMap<Key, RoundCall>>,
}

impl Trays {
    pub fn take_rounds(&self, calls: Vec<RoundCall>) {
        self.rounds.update(|rounds| rounds.extend(calls.into_iter().map(|call| (call.check, call))));
    }
}

type Probe = Box<dyn Fn(Arc<Check>) -> BoxFuture<'static, Outcome> + Send + Sync>;

pub struct Prober {
    pub schedule: Schedule,
    probe: Probe,
    most_probes: usize,
    trays: Arc<Trays>,
    checks: BTreeMap<Key, Entry<Check>>,
    running: JoinSet<(Key, Finding)>,
    /// The revisions whose regular probe is under way. A slow one is not joined by another.
    busy: BTreeSet<(Key, u64)>,
}

impl Prober {
    pub fn new(probe: Probe, most_probes: usize, turn: Turn, trays: Arc<Trays>) -> Self {
        let (checks, running, busy) = Default::default();
        Self { schedule: Schedule::new(turn), probe, most_probes, trays, checks, running, busy }
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.checks.keys().copied()
    }

    /// Starts, changes or ends the probing of one check.
    pub fn assign(&mut self, key: Key, wanted: Option<&Entry<Check>>) {
        if wanted.map(|check| check.revision) == self.checks.get(&key).map(|check| check.revision) {
            return;
        }
        self.trays.findings.value.lock().forget(key);
        if let Some(check) = wanted {
            self.schedule.put(key, check.item.interval.0, clock::now());
            self.checks.insert(key, check.clone());
        } else {
            self.schedule.remove(key);
            self.checks.remove(&key);
        }
    }

    /// Starts what is due, and waits for the next thing to do. It may be cancelled.
    pub async fn work(&mut self) {
        let now = clock::now();
        self.start_what_is_due(now);
        let due = self.schedule.next_due().filter(|_| self.has_room()).unwrap_or(now + LONGEST_SLEEP);
        tokio::select! {
            biased;
            Some(Ok((key, finding))) = self.running.join_next() => self.finish(key, finding),
            () = self.trays.rounds.bell.notified() => {}
            () = clock::sleep_until(due.max(now + LEAST_SLEEP)) => {}
        }
    }

    fn has_room(&self) -> bool {
        self.running.len() < self.most_probes
    }

    /// Rounds go first: an alert is waiting on them.
    fn start_what_is_due(&mut self, now: Instant) {
        while self.has_room() {
            let call = self.trays.rounds.value.lock().pop_first().map(|(_, call)| call);
            let Some(key) = call.map(|call| call.check).or_else(|| self.schedule.pop_due(now)) else { return };
            let Some(Entry { item, revision }) = self.checks.get(&key).cloned() else { continue };
            if !call.map_or_else(|| self.busy.insert((key, revision)), |call| call.revision == revision) {
                continue;
            }
            let (probe, round) = (AssertUnwindSafe((self.probe)(item)), call.map(|call| call.round));
            self.running.spawn(async move {
                let outcome = probe.catch_unwind().await.unwrap_or_else(|_| Outcome::abstain("the probe crashed"));
                (key, Finding { revision, outcome, round, started: now, ended: clock::now() })
            });
        }
    }

    fn finish(&mut self, key: Key, finding: Finding) {
        if finding.round.is_none() {
            self.busy.remove(&(key, finding.revision));
        }
        if self.checks.get(&key).is_some_and(|check| check.revision == finding.revision) {
            self.trays.findings.update(|findings| findings.add(key, finding));
        }
    }
}

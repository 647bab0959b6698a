//! Runs the probes that a schedule or a master calls for, a bounded number at a time. Voters and probe nodes share it.

mod findings;
#[cfg(test)]
mod tests;
mod threads;
mod trays;

use std::{
    collections::BTreeMap,
    panic::AssertUnwindSafe,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::task::JoinSet;

use self::findings::Finding;
pub use self::{
    threads::ProbeThreads,
    trays::{Signalled, Trays},
};
use crate::{
    clock,
    model::{Check, Key, Outcome},
    schedule::{Schedule, Turn},
    state::Entry,
};

/// Probes start in batches, as waking for each one costs more than the probe.
const BATCH_EVERY: Duration = Duration::from_millis(50);
const LONGEST_SLEEP: Duration = Duration::from_secs(60);
/// While probes are under way, the prober wakes this often to learn whether it is being held up.
const WATCH_EVERY: Duration = Duration::from_millis(250);
const TOLERATED_DELAY: Duration = Duration::from_millis(100);

type Probe = Box<dyn Fn(Arc<Check>) -> BoxFuture<'static, Outcome> + Send + Sync>;

pub struct Prober {
    pub schedule: Schedule,
    probe: Probe,
    most_probes: usize,
    trays: Arc<Trays>,
    /// Which share of the checks is this prober's.
    lane: usize,
    checks: BTreeMap<Key, Assignment>,
    /// Each with the value of `lost` at its start.
    running: JoinSet<(Key, Finding, Duration)>,
    next_batch: Instant,
    meant_to_wake: Instant,
    /// All the time for which this thread could not attend to its probes.
    lost: Duration,
}

struct Assignment {
    check: Entry<Check>,
    /// A slow probe is not joined by a regular one.
    under_way: u16,
    timed_out: bool,
}

impl Prober {
    pub fn new(probe: Probe, most_probes: usize, turn: Turn, trays: Arc<Trays>, lane: usize) -> Self {
        let ((checks, running, lost), now) = (Default::default(), clock::now());
        let schedule = Schedule::new(turn);
        Self { schedule, probe, most_probes, trays, lane, checks, running, next_batch: now, meant_to_wake: now, lost }
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.checks.keys().copied()
    }

    /// Starts, changes or ends the probing of one check, if it is in this lane.
    pub fn assign(&mut self, key: Key, wanted: Option<&Entry<Check>>) {
        let held = self.checks.get(&key).map(|held| held.check.revision);
        if self.trays.lane_of(key) != self.lane || wanted.map(|check| check.revision) == held {
            return;
        }
        self.trays.findings.value.lock().forget(key);
        if let Some(check) = wanted {
            self.schedule.put(key, check.item.interval.0, clock::now());
            self.checks.insert(key, Assignment { check: check.clone(), under_way: 0, timed_out: false });
        } else {
            self.schedule.remove(key);
            self.checks.remove(&key);
        }
    }

    /// Starts what is due, and waits for the next thing to do. It may be cancelled.
    pub async fn work(&mut self) {
        let now = self.note_delay();
        self.start_rounds(now);
        if now >= self.next_batch {
            self.start_batch(now);
        }
        let latest = now + if self.running.is_empty() { LONGEST_SLEEP } else { WATCH_EVERY };
        self.meant_to_wake = self.schedule.next_due().map_or(latest, |due| due.max(self.next_batch).min(latest));
        tokio::select! {
            biased;
            Some(Ok(ended)) = self.running.join_next() => {
                self.note_delay();
                self.finish(ended);
                while let Some(Ok(ended)) = self.running.try_join_next() {
                    self.finish(ended);
                }
            }
            () = self.trays.rounds[self.lane].bell.notified() => {}
            () = clock::sleep_until(self.meant_to_wake) => {}
        }
    }

    fn note_delay(&mut self) -> Instant {
        let now = clock::now();
        let delay = now.saturating_duration_since(self.meant_to_wake);
        if delay > TOLERATED_DELAY {
            self.lost += delay;
            self.meant_to_wake = now;
        }
        now
    }

    /// An alert is waiting on each, so they queue for a place. The last eighth is kept for checks that answer.
    fn start_rounds(&mut self, now: Instant) {
        while self.running.len() < self.most_probes / 8 * 7 {
            let Some((key, call)) = self.trays.rounds[self.lane].value.lock().pop_first() else { return };
            if self.checks.get(&key).is_some_and(|held| held.check.revision == call.revision) {
                self.start(key, Some(call.round), now);
            }
        }
    }

    fn start_batch(&mut self, now: Instant) {
        while let Some(key) = self.schedule.pop_due(now) {
            self.next_batch = now + BATCH_EVERY;
            let Some(held) = self.checks.get(&key).filter(|held| held.under_way == 0) else { continue };
            // Targets that hang must not take the places of those that answer. Their last result stands meanwhile.
            if held.timed_out && self.running.len() >= self.most_probes / 4 * 3 {
                self.trays.note_strain(now);
            } else if self.running.len() < self.most_probes {
                self.start(key, None, now);
            } else {
                let outcome = Outcome::abstain("this node has as many probes under way as it has sockets for");
                let finding = Finding { revision: held.check.revision, outcome, round: None, started: now, ended: now };
                self.trays.note_strain(now);
                self.trays.file(key, finding);
            }
        }
    }

    fn start(&mut self, key: Key, round: Option<u64>, started: Instant) {
        let Some(held) = self.checks.get_mut(&key) else { return };
        held.under_way += 1;
        let (probe, revision, lost) = ((self.probe)(held.check.item.clone()), held.check.revision, self.lost);
        self.running.spawn(async move {
            let outcome =
                AssertUnwindSafe(probe).catch_unwind().await.unwrap_or_else(|_| Outcome::abstain("the probe crashed"));
            (key, Finding { revision, outcome, round, started, ended: clock::now() }, lost)
        });
    }

    fn finish(&mut self, (key, mut finding, lost_before): (Key, Finding, Duration)) {
        let Some(held) = self.checks.get_mut(&key).filter(|held| held.check.revision == finding.revision) else {
            return;
        };
        let timeout = held.check.item.timeout.0;
        held.under_way = held.under_way.saturating_sub(1);
        held.timed_out = finding.outcome != Outcome::Pass && finding.ended - finding.started >= timeout;
        if held.timed_out && self.lost - lost_before > timeout / 4 {
            finding.outcome = Outcome::abstain("this node fell behind, so the timeout says nothing about the target");
            self.trays.note_strain(finding.ended);
        }
        self.trays.file(key, finding);
    }
}

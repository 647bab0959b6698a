//! Runs the probes that the schedule or the master calls for, a bounded number at a time.

use std::{
    collections::{BTreeMap, BTreeSet},
    convert::Infallible,
    panic::AssertUnwindSafe,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use tokio::task::JoinSet;

use super::{Node, reporter::Finding};
use crate::{
    clock,
    model::{Check, Key, Outcome},
    protocol::status::Cursor,
    schedule::{Schedule, Turn},
    state::Entry,
    verdict::RoundCall,
};

/// Probes start in small batches, as waking for each one costs more than the probe.
const LEAST_SLEEP: Duration = Duration::from_millis(20);
const TURN_LIFE: Duration = Duration::from_secs(1);

struct Prober {
    node: Arc<Node>,
    cursor: Cursor,
    checks: BTreeMap<Key, Entry<Check>>,
    schedule: Schedule,
    running: JoinSet<(Key, Finding)>,
    /// The revisions whose regular probe is under way. A slow one is not joined by another.
    busy: BTreeSet<(Key, u64)>,
}

impl Node {
    pub(super) async fn run_probes(self: Arc<Self>) -> Infallible {
        let (mut changes, schedule) = (self.replica.subscribe(), Schedule::new(self.turn()));
        let (cursor, checks, running, busy) = Default::default();
        let mut prober = Prober { node: self.clone(), cursor, checks, schedule, running, busy };
        loop {
            let now = clock::now();
            if now - prober.schedule.turn.at >= TURN_LIFE {
                prober.schedule.turn = self.turn();
            }
            prober.follow_config(now);
            prober.start_what_is_due(now);
            let due = prober.schedule.next_due().filter(|_| prober.has_room()).unwrap_or(now + TURN_LIFE * 60);
            tokio::select! {
                biased;
                Some(Ok((key, finding))) = prober.running.join_next() => prober.finish(key, finding),
                _ = changes.changed() => {}
                () = self.rounds.bell.notified() => {}
                () = clock::sleep_until(due.max(now + LEAST_SLEEP)) => {}
            }
        }
    }

    pub(super) fn take_rounds(&self, calls: Vec<RoundCall>) {
        self.rounds.update(|rounds| rounds.extend(calls.into_iter().map(|call| (call.check, call))));
    }

    fn turn(&self) -> Turn {
        let (voters, master, now) = (self.live_voters(), self.master(), clock::now());
        let heard = master.and_then(|master| self.neighbours.lock().liveness.live(master, now).cloned());
        let master_millis = match heard {
            Some(contact) => contact.pulse.clock.as_millisecond() + (now - contact.heard).as_millis() as i64,
            None => self.world.wall_clock().as_millisecond(),
        };
        let rank = voters.iter().position(|peer| peer.raft_id == self.me).unwrap_or(0);
        Turn { rank, nodes: voters.len(), master_millis, at: now }
    }
}

impl Prober {
    fn follow_config(&mut self, now: Instant) {
        let (state, touched) = self.node.replica.follow(&mut self.cursor);
        for key in touched.keys(&state, self.checks.keys().copied()) {
            let wanted = state.config.checks.get(key).filter(|check| !check.item.disabled);
            if wanted.map(|check| check.revision) == self.checks.get(&key).map(|check| check.revision) {
                continue;
            }
            self.node.findings.value.lock().forget(key);
            if let Some(check) = wanted {
                self.schedule.put(key, check.item.interval.0, now);
                self.checks.insert(key, check.clone());
            } else {
                self.schedule.remove(key);
                self.checks.remove(&key);
            }
        }
    }

    fn has_room(&self) -> bool {
        self.running.len() < self.node.profile.most_probes
    }

    /// Rounds go first: an alert is waiting on them.
    fn start_what_is_due(&mut self, now: Instant) {
        while self.has_room() {
            let call = self.node.rounds.value.lock().pop_first().map(|(_, call)| call);
            let Some(key) = call.map(|call| call.check).or_else(|| self.schedule.pop_due(now)) else { return };
            let Some(Entry { item, revision }) = self.checks.get(&key).cloned() else { continue };
            if !call.map_or_else(|| self.busy.insert((key, revision)), |call| call.revision == revision) {
                continue;
            }
            let (probe, round) = (AssertUnwindSafe(self.node.world.probe(item)), call.map(|call| call.round));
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
            self.node.findings.update(|findings| findings.add(key, finding));
        }
    }
}

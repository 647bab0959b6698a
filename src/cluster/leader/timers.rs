//! The master's errands that follow from the time of day: timers, silences, and waiting on parents.

use std::{collections::BTreeMap, convert::Infallible, time::Instant};

use jiff::Timestamp;
use tokio::time::{sleep, timeout};

use super::COMMIT_TIMEOUT;
use crate::{
    cluster::{Node, SLOW_TICK, TICK},
    engine::{
        membership::clocks::{JumpDetector, MAX_SKEW},
        outbox::LogicalTime,
        state::{Command, Proposal, State},
    },
    model::{FeatureLevel, Health, ItemKey, WindowCache},
    os::clock,
};

impl Node {
    pub async fn run_errands(&self) -> Infallible {
        let (mut changes, mut asked, mut judged) = (self.replica.subscribe(), BTreeMap::new(), None);
        let mut last_tick = None;
        let mut windows = WindowCache::default();
        let mut cluster_clock = JumpDetector::default();
        let mut last_record = self.replica.read().timers.wall_clock();
        loop {
            let time = self.cluster_time();
            let latest_record = self.replica.read().timers.wall_clock();
            // A record since the last reading may have the new time already, and must not be followed by the old.
            let is_log_quiet = std::mem::replace(&mut last_record, latest_record) == latest_record;
            if let Some(jump) = cluster_clock.observe(time, clock::now())
                && is_log_quiet
            {
                self.record_clock_set_back(time - jump).await;
            }
            if self.leader_term().is_some() {
                // A fallen parent may hold thousands, and each record would have them all looked at.
                let tick = Some(self.uptime().as_millis() / TICK.as_millis());
                let looks_at_holds = std::mem::replace(&mut last_tick, tick) != tick || asked.is_empty();
                let moment = Some((self.replica.read().config.version, self.uptime().as_secs()));
                let silences = (std::mem::replace(&mut judged, moment) != moment)
                    .then(|| self.judge_silences(&mut windows))
                    .flatten();
                let is_due = self.replica.read().timers.needs_review(self.cluster_time());
                for command in [
                    silences,
                    self.unrecorded_gap(),
                    looks_at_holds.then(|| self.cleared_children(&mut asked)).flatten(),
                    is_due.then_some(Command::FireTimers),
                ]
                .into_iter()
                .flatten()
                {
                    if self.consensus.propose(self.proposal(command), COMMIT_TIMEOUT).await.is_err() {
                        sleep(TICK).await;
                    }
                }
            }
            let _ = timeout(self.until_tick(if asked.is_empty() { SLOW_TICK } else { TICK }), changes.changed()).await;
        }
    }

    /// Records what the clock showed before it was set back. `apply` can then compute the size of the jump on an idle log too.
    pub async fn record_clock_set_back(&self, old_reading: Timestamp) {
        if old_reading.duration_since(self.cluster_time()) > MAX_SKEW && self.level() >= FeatureLevel::V2 {
            for at in [old_reading, self.cluster_time()] {
                let _ = self.consensus.propose(Proposal { at, command: Command::FireTimers }, COMMIT_TIMEOUT).await;
            }
        }
    }

    pub fn change_of_silences(&self) -> Option<Command> {
        self.judge_silences(&mut WindowCache::default())
    }

    fn judge_silences(&self, windows: &mut WindowCache) -> Option<Command> {
        let (wall, state) = (self.cluster_time(), self.replica.read());
        let active = state.silences_active_at(wall, windows);
        (active != state.active_silences).then_some(Command::SetActiveSilences(active))
    }

    fn unrecorded_gap(&self) -> Option<Command> {
        self.watch.lock().latest_gap.filter(|_| self.has_quorum())?;
        let others = self.candidates().into_iter().map(|voter| voter.heartbeat.gap);
        let now = self.cluster_time().as_millisecond();
        let gap = self.watch.lock().shared_gap(others).filter(|gap| gap.to <= now)?;
        (!self.replica.read().history.contains_gap(gap)).then_some(Command::MonitoringGap(gap))
    }

    /// Calls the rounds that held checks wait for. `asked` remembers for which hold, and when, that was done.
    fn cleared_children(&self, asked: &mut BTreeMap<ItemKey, (LogicalTime, Instant)>) -> Option<Command> {
        let holds = open_holds(&self.replica.read());
        asked.retain(|child, (until, _)| holds.get(child).is_some_and(|hold| hold.until == *until));
        if holds.is_empty() {
            return None;
        }
        let now = clock::now();
        let mut cleared = Vec::new();
        self.on_bench(|bench| {
            for (child, hold) in holds {
                let (_, since) = *asked.entry(child).or_insert_with(|| {
                    hold.awaited.iter().for_each(|key| bench.tally.request_urgent_round(*key, now));
                    self.bench.notify.notify_one();
                    (hold.until, now)
                });
                if hold.may_clear
                    && hold.awaited.iter().all(|parent| bench.tally.has_passed_round_since(*parent, since))
                {
                    cleared.push(child);
                }
            }
        });
        (!cleared.is_empty()).then_some(Command::ReleaseInhibitions(cleared))
    }
}

/// What a check whose notification is held back waits for.
struct OpenHold {
    until: LogicalTime,
    /// The checks that need a fresh round.
    awaited: Vec<ItemKey>,
    /// Whether the hold ends once those rounds find nothing down.
    may_clear: bool,
}

fn open_holds(state: &State) -> BTreeMap<ItemKey, OpenHold> {
    // Thousands of checks may share one parent.
    let mut can_suppress = BTreeMap::new();
    let mut holds = BTreeMap::new();
    for (&child, hold) in &state.inhibitions {
        let mut open = OpenHold { until: hold.until, awaited: vec![child], may_clear: false };
        if hold.awaits_dependencies {
            let mut parents = state.config.checks.all_dependencies(child);
            parents.retain(|parent| *can_suppress.entry(*parent).or_insert_with(|| state.can_inhibit(*parent)));
            open.may_clear = parents.iter().all(|parent| state.health(*parent) != Health::Down);
            open.awaited = if open.may_clear { parents } else { Vec::new() };
        }
        holds.insert(child, open);
    }
    holds
}

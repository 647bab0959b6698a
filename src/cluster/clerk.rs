//! The master's errands that follow from the time of day: timers, silences, and waiting on parents.

use std::{
    collections::{BTreeMap, BTreeSet},
    convert::Infallible,
    time::Instant,
};

use tokio::time::{sleep, timeout};

use super::{Node, SLOW_TICK, TICK, office::COMMIT_PATIENCE};
use crate::{
    clock,
    model::{Health, Key},
    outbox::Moment,
    state::Command,
};

impl Node {
    pub(super) async fn run_errands(&self) -> Infallible {
        let (mut changes, mut asked, mut judged) = (self.replica.subscribe(), BTreeMap::new(), None);
        let mut last_tick = None;
        loop {
            if self.master_term().is_some() {
                // A fallen parent may hold thousands, and each record would have them all looked at.
                let tick = Some(self.uptime().as_millis() / TICK.as_millis());
                let looks_at_holds = std::mem::replace(&mut last_tick, tick) != tick || asked.is_empty();
                let moment = Some((self.replica.read().config.version, self.uptime().as_secs()));
                let silences =
                    (std::mem::replace(&mut judged, moment) != moment).then(|| self.change_of_silences()).flatten();
                let is_due = self.replica.read().timers.need_attention(self.world.wall_clock());
                for command in [
                    silences,
                    self.unrecorded_gap(),
                    looks_at_holds.then(|| self.cleared_children(&mut asked)).flatten(),
                    is_due.then_some(Command::Review),
                ]
                .into_iter()
                .flatten()
                {
                    if self.consensus.propose(self.proposal(command), COMMIT_PATIENCE).await.is_err() {
                        sleep(TICK).await;
                    }
                }
            }
            let _ = timeout(self.until_tick(if asked.is_empty() { SLOW_TICK } else { TICK }), changes.changed()).await;
        }
    }

    pub(super) fn change_of_silences(&self) -> Option<Command> {
        let (wall, state) = (self.world.wall_clock(), self.replica.read());
        let active: BTreeSet<Key> =
            state.config.silences.iter().filter(|(_, it)| it.is_active(wall)).map(|(key, _)| key).collect();
        (active != state.active_silences).then_some(Command::Silences(active))
    }

    fn unrecorded_gap(&self) -> Option<Command> {
        self.watch.lock().latest_gap.filter(|_| self.has_quorum())?;
        let others = self.candidates().into_iter().map(|voter| voter.pulse.gap);
        let gap = self.watch.lock().shared_gap(others)?;
        (!self.replica.read().history.knows_gap(gap)).then_some(Command::Unwatched(gap))
    }

    /// Calls the rounds that held checks wait for. `asked` remembers for which hold, and when, that was done.
    fn cleared_children(&self, asked: &mut BTreeMap<Key, (Moment, Instant)>) -> Option<Command> {
        let (holds, now) = (self.replica.read().holds.clone(), clock::now());
        asked.retain(|child, (until, _)| holds.get(child).is_some_and(|hold| hold.until == *until));
        let mut cleared = Vec::new();
        for (child, hold) in holds {
            let mut awaited =
                if hold.awaits_parents { self.replica.read().config.checks.ancestors(child) } else { vec![child] };
            awaited.retain(|parent| !hold.awaits_parents || self.replica.read().can_suppress(*parent));
            let is_fallen =
                hold.awaits_parents && awaited.iter().any(|parent| self.replica.read().health(*parent) == Health::Down);
            awaited.retain(|_| !is_fallen);
            self.on_bench(|bench| {
                let (_, since) = *asked.entry(child).or_insert_with(|| {
                    awaited.iter().for_each(|key| bench.tally.doubt(*key, now));
                    self.bench.bell.notify_one();
                    (hold.until, now)
                });
                if hold.awaits_parents
                    && !is_fallen
                    && awaited.iter().all(|parent| bench.tally.is_clear(*parent, since))
                {
                    cleared.push(child);
                }
            });
        }
        (!cleared.is_empty()).then_some(Command::Cleared(cleared))
    }
}

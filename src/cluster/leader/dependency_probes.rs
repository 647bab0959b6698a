//! Probes the dependencies of a check whose notification waits for them.

use std::{collections::BTreeMap, time::Instant};

use crate::{
    engine::{outbox::LogicalTime, state::State, verdict::Evaluator},
    model::{Health, ItemKey},
};

/// What the inhibition of one check waits for.
pub struct PendingInhibition {
    /// When it expires. This also tells it apart from an earlier inhibition of the same check.
    until: LogicalTime,
    /// The checks that need a fresh confirmation round.
    awaited: Vec<ItemKey>,
    /// Whether it is released as soon as those rounds find nothing down.
    may_release: bool,
}

/// The result of [`InhibitionRounds::advance`].
#[derive(Default)]
pub struct Progress {
    pub has_requested_rounds: bool,
    /// The checks whose dependencies have all passed, and which can be notified now.
    pub released: Vec<ItemKey>,
}

/// For each inhibited check: the inhibition for which rounds were requested, and when that was done.
#[derive(Default)]
pub struct InhibitionRounds(BTreeMap<ItemKey, (LogicalTime, Instant)>);

impl InhibitionRounds {
    pub fn is_waiting(&self) -> bool {
        !self.0.is_empty()
    }

    /// The inhibitions in `state`. Forgets the rounds of those that have ended.
    pub fn pending(&mut self, state: &State) -> BTreeMap<ItemKey, PendingInhibition> {
        // This is cached, because thousands of checks may share one dependency.
        let mut can_inhibit = BTreeMap::new();
        let mut pending = BTreeMap::new();
        for (&check, inhibition) in &state.inhibitions {
            let mut awaited = vec![check];
            let mut may_release = false;
            if inhibition.awaits_dependencies {
                let mut dependencies = state.config.checks.all_dependencies(check);
                dependencies.retain(|key| *can_inhibit.entry(*key).or_insert_with(|| state.can_inhibit(*key)));
                may_release = dependencies.iter().all(|key| state.health(*key) != Health::Down);
                awaited = if may_release { dependencies } else { Vec::new() };
            }
            pending.insert(check, PendingInhibition { until: inhibition.until, awaited, may_release });
        }
        self.0.retain(|check, (until, _)| pending.get(check).is_some_and(|inhibition| inhibition.until == *until));
        pending
    }

    /// Requests the rounds of new inhibitions, and finds those whose rounds have passed.
    pub fn advance(
        &mut self,
        pending: BTreeMap<ItemKey, PendingInhibition>,
        evaluator: &mut Evaluator,
        now: Instant,
    ) -> Progress {
        let mut progress = Progress::default();
        for (check, inhibition) in pending {
            let (_, requested_at) = *self.0.entry(check).or_insert_with(|| {
                for key in &inhibition.awaited {
                    evaluator.request_urgent_round(*key, now);
                }
                progress.has_requested_rounds = true;
                (inhibition.until, now)
            });
            let has_passed = |key: &ItemKey| evaluator.has_passed_round_since(*key, requested_at);
            if inhibition.may_release && inhibition.awaited.iter().all(has_passed) {
                progress.released.push(check);
            }
        }
        progress
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::{
            fixtures::{WALL_CLOCK, check_key, decide, state, view},
            leader::evaluation::Evaluation,
            raft::ChangedChecks,
        },
        engine::state::Mutation,
        fixtures::{alert, check},
        model::Check,
    };

    #[test]
    fn a_failing_check_requests_one_round_of_its_dependency_and_waits_for_it() {
        let shop = Check { depends_on: vec!["database".into()], ..check("shop") };
        let mut state = state([
            Mutation::AddAlert(alert("chat").into()),
            Mutation::AddCheck(check("database").into()),
            Mutation::AddCheck(shop.into()),
        ]);
        decide(&mut state, "database", Health::Up);
        decide(&mut state, "shop", Health::Down);
        let view = view();
        let mut evaluation = Evaluation::new(1, &view);
        evaluation.update_checks(&state, ChangedChecks::All, view.now, WALL_CLOCK);

        let mut rounds = InhibitionRounds::default();
        let pending = rounds.pending(&state);
        assert_eq!(pending[&check_key(&state, "shop")].awaited, [check_key(&state, "database")]);
        let first = rounds.advance(pending, &mut evaluation.evaluator, view.now);
        assert!(first.has_requested_rounds && first.released.is_empty());

        let pending = rounds.pending(&state);
        assert!(!rounds.advance(pending, &mut evaluation.evaluator, view.now).has_requested_rounds);
    }
}

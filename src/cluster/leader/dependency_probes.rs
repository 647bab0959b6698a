//! Probes the dependencies of a check whose notification waits for them.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use crate::{
    engine::{outbox::LogicalTime, state::State, verdict::Evaluator},
    model::{FeatureLevel, Health, ItemKey},
};

/// What the inhibition of one check waits for.
pub struct PendingInhibition {
    /// When it expires. This also tells it apart from an earlier inhibition of the same check.
    until: LogicalTime,
    /// The checks that need a fresh confirmation round.
    awaited: Vec<ItemKey>,
    release: Release,
}

/// When an inhibition ends before it expires.
enum Release {
    Never,
    /// When the rounds of the dependencies have found none of them down.
    OnceDependenciesPass,
    /// When the check itself still fails, this long after a dependency has recovered.
    IfFailingAfter(Duration),
}

/// The result of [`InhibitionRounds::advance`].
#[derive(Default)]
pub struct Progress {
    pub has_requested_rounds: bool,
    /// The checks whose failures are their own, and which can be notified now.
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
            let (awaited, release) = if inhibition.awaits_dependencies {
                let mut dependencies = state.config.checks.all_dependencies(check);
                dependencies.retain(|key| *can_inhibit.entry(*key).or_insert_with(|| state.can_inhibit(*key)));
                if dependencies.iter().any(|key| state.health(*key) == Health::Down) {
                    (Vec::new(), Release::Never)
                } else {
                    (dependencies, Release::OnceDependenciesPass)
                }
            } else {
                (vec![check], release_after_recovery(state, check))
            };
            pending.insert(check, PendingInhibition { until: inhibition.until, awaited, release });
        }
        self.0.retain(|check, (until, _)| pending.get(check).is_some_and(|inhibition| inhibition.until == *until));
        pending
    }

    /// The checks of which [`Self::advance`] will request a round. They must be evaluated by then, even if quiet.
    pub fn newly_awaited(&self, pending: &BTreeMap<ItemKey, PendingInhibition>) -> Vec<ItemKey> {
        let new = pending.iter().filter(|(check, _)| !self.0.contains_key(check));
        new.flat_map(|(_, inhibition)| inhibition.awaited.iter().copied()).collect()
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
            let is_released = match inhibition.release {
                Release::Never => false,
                Release::OnceDependenciesPass => inhibition.awaited.iter().all(has_passed),
                Release::IfFailingAfter(wait) => {
                    now >= requested_at + wait && evaluator.has_failed_since(check, requested_at, now)
                }
            };
            if is_released {
                progress.released.push(check);
            }
        }
        progress
    }
}

/// The rule for a check whose dependency has just recovered. It gets the time that a clean recovery takes.
fn release_after_recovery(state: &State, key: ItemKey) -> Release {
    match state.config.checks.get(key) {
        Some(entry) if state.level >= FeatureLevel::V2 => {
            Release::IfFailingAfter(entry.item.time_for_rounds(entry.item.options.success_threshold))
        }
        _ => Release::Never,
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
        engine::{
            state::Mutation,
            verdict::{Reporter, ResultReport},
        },
        fixtures::{alert, check},
        model::{Check, Outcome},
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

    #[test]
    fn after_its_dependency_recovers_a_check_is_released_only_if_it_still_fails() {
        for (outcome, is_released) in [(Outcome::fail("status 500"), true), (Outcome::Pass, false)] {
            let shop = Check { depends_on: vec!["database".into()], ..check("shop") };
            let mut state = state([
                Mutation::AddAlert(alert("chat").into()),
                Mutation::AddCheck(check("database").into()),
                Mutation::AddCheck(shop.into()),
            ]);
            state.level = FeatureLevel::V2;
            for (name, health) in [("database", Health::Down), ("shop", Health::Down), ("database", Health::Up)] {
                decide(&mut state, name, health);
            }
            let view = view();
            let mut evaluation = Evaluation::new(1, &view);
            evaluation.update_checks(&state, ChangedChecks::All, view.now, WALL_CLOCK);
            let evaluator = &mut evaluation.evaluator;
            let mut rounds = InhibitionRounds::default();
            let mut released_after = |seconds, evaluator: &mut Evaluator| {
                let pending = rounds.pending(&state);
                rounds.advance(pending, evaluator, view.now + Duration::from_secs(seconds)).released
            };
            released_after(0, evaluator);

            let key = check_key(&state, "shop");
            let revision = state.config.checks.get(key).unwrap().revision;
            for peer in &view.members.peers {
                let reporter = Reporter { node: peer.node_id.clone(), location: Default::default(), is_member: true };
                let outcome = outcome.clone();
                let report =
                    ResultReport { check: key, revision, outcome, details: Default::default(), age_ms: 0, round: None };
                evaluator.record_result(&reporter, report, view.now + Duration::from_secs(1));
            }
            assert_eq!(released_after(26, evaluator), []);
            assert_eq!(released_after(27, evaluator) == [key], is_released);
        }
    }
}

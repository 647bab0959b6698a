//! Looks for problems of qu itself, and commits those that last, so that they are notified like outages.

use std::{
    collections::{BTreeMap, BTreeSet},
    convert::Infallible,
    sync::Arc,
    time::Duration,
};

use tracing::warn;

use super::{
    Leader,
    dissent::{DissentProblems, DissentReporter},
    operator_health, probe_nodes,
};
use crate::{
    cluster::{SLOW_TICK, context::Context, view::ClusterView},
    engine::{
        membership::{clocks::describe_skew, commits::STALL_TIMEOUT},
        self_monitoring::{Problem, ProblemKind, SelfMonitor},
        state::{Command, State},
    },
    model::{Check, FeatureLevel, Health, ItemKey, Location, text::comma_list},
    protocol::status::Cursor,
};

const CHECKS_REVIEWED_PER_TICK: usize = 25_000;
const MAX_NAMED_CHECKS: usize = 10;

/// The task that collects the current problems, and debounces them with a [`SelfMonitor`].
pub struct ProblemDetector {
    /// How long a problem must last before it is notified.
    delay: Duration,
    monitor: SelfMonitor,
    dissent: DissentReporter,
    summary: CheckSummary,
}

/// Facts that need a pass over every check. They are cached until a check or a verdict changes.
#[derive(Default)]
struct CheckSummary {
    cursor: Option<Cursor>,
    named_locations: BTreeSet<Location>,
    managed_namespaces: Vec<String>,
    are_all_known: bool,
}

impl CheckSummary {
    fn refresh(&mut self, context: &Context) {
        let cursor = Some(context.replica.cursor());
        if self.cursor == cursor {
            return;
        }
        let state = context.replica.read();
        let is_known =
            |(key, check): (ItemKey, &Arc<Check>)| !check.is_probed() || state.health(key) != Health::Unknown;
        *self = Self {
            cursor,
            named_locations: probe_nodes::named_locations(&state.config),
            managed_namespaces: operator_health::distinct_namespaces(&state.config),
            are_all_known: state.config.checks.iter().all(is_known),
        };
    }
}

/// What the leader knows about problems, apart from its view and the replicated state.
#[derive(Default)]
struct ProblemInputs {
    uncovered_locations: BTreeSet<Location>,
    /// Whether every probed check has a verdict other than unknown.
    are_all_known: bool,
    delivery_failures: Vec<(ItemKey, String)>,
    /// How this node's own clock has jumped recently.
    own_clock_jump: Option<String>,
    /// The first problem of the operator. An invalid resource is not one: its own status tells its author.
    operator_problem: Option<String>,
    dissent: DissentProblems,
}

impl ProblemDetector {
    pub fn new(delay: Duration) -> Self {
        Self {
            delay,
            monitor: SelfMonitor::new(delay),
            dissent: DissentReporter::new(delay),
            summary: CheckSummary::default(),
        }
    }

    pub async fn run(mut self, context: &Context, leader: &Leader) -> Infallible {
        loop {
            // A pass may read every check, so there are only about twelve in each delay, and fewer with very many
            // checks.
            let for_size = (context.replica.read().config.checks.len() / CHECKS_REVIEWED_PER_TICK) as u32;
            context.ticker.wait(SLOW_TICK * (self.delay.as_secs() as u32 / 12).max(for_size).max(1)).await;
            if context.leader_term().is_none() {
                self.monitor = SelfMonitor::new(self.delay);
            } else if let Some(command) = self.pass(context, leader) {
                let _ = context.propose(command).await;
            }
        }
    }

    fn pass(&mut self, context: &Context, leader: &Leader) -> Option<Command> {
        let view = context.view();
        let probe_nodes = probe_nodes::statuses(context, leader);
        self.summary.refresh(context);
        let operator_problem = operator_health::local_with(context, || self.summary.managed_namespaces.clone())
            .problems
            .into_iter()
            .next();
        let mut evaluation = leader.evaluation(context);
        let dissent = self.dissent.review(&mut evaluation.evaluator, &view, &context.replica.read());
        drop(evaluation);
        let state = context.replica.read();
        let inputs = ProblemInputs {
            uncovered_locations: probe_nodes::without_live_node(&view, &self.summary.named_locations, &probe_nodes),
            are_all_known: self.summary.are_all_known,
            delivery_failures: leader.delivery_failures(),
            own_clock_jump: context.own.clock_jumps.read(|jumps| jumps.describe_recent_jump(view.now)),
            operator_problem,
            dissent,
        };
        self.tick(&view, &state, inputs)
    }

    /// The command that raises and clears problems, if any has lasted long enough or has ended.
    fn tick(&mut self, view: &ClusterView, state: &State, inputs: ProblemInputs) -> Option<Command> {
        let raised: Vec<ProblemKind> = state.problems.raised().map(|problem| problem.kind.clone()).collect();
        let mut present = canary_problems(view);
        present.extend(member_problems(view));
        present.extend(location_problems(view, state, &inputs.uncovered_locations));
        present.extend(channel_problems(state, inputs.delivery_failures, &raised));
        present.extend(clock_problems(view, inputs.own_clock_jump));
        present.extend(
            inputs
                .operator_problem
                .map(|detail| Problem::new(ProblemKind::Operator, "Kubernetes resources are not synced", detail)),
        );
        present.extend(inputs.dissent.present);
        let is_raised = raised.contains(&ProblemKind::UnknownChecks);
        if inputs.are_all_known {
            self.monitor.long_unknown(std::iter::empty(), |_| Duration::ZERO, is_raised, view.now);
        } else {
            present.extend(self.unknown_checks_problem(view, state, &inputs.uncovered_locations, is_raised));
        }
        present.retain(|problem| problem.kind.level() <= state.level);

        let (mut raised, cleared) = self.monitor.debounce(present, raised, view.now);
        for Problem { title, detail, .. } in &raised {
            warn!(problem = %title, %detail, "qu has a problem");
        }
        raised.extend(inputs.dissent.changed);
        if raised.is_empty() && cleared.is_empty() {
            return None;
        }
        Some(Command::UpdateProblems { raised, cleared })
    }

    /// Reports checks that stay unknown, except where failing canaries or an uncovered location already explain that.
    ///
    /// A domain check whose registry gives no date is unknown by design, and nothing in qu needs repair.
    fn unknown_checks_problem(
        &mut self,
        view: &ClusterView,
        state: &State,
        uncovered: &BTreeSet<Location>,
        is_raised: bool,
    ) -> Option<Problem> {
        let is_explained_by_canaries = !is_raised && view.canary_failures().is_majority;
        let is_explained = |check: &Check| {
            is_explained_by_canaries
                || (!check.locations.is_empty() && check.locations.iter().all(|location| uncovered.contains(location)))
        };
        let time = view.cluster_time();
        let probed = state.config.checks.iter().filter(|(_, check)| check.is_probed() && !is_explained(check));
        let unknown = probed
            .map(|(key, _)| key)
            .filter(|key| state.health(*key) == Health::Unknown && state.grace_left(*key, time).is_zero())
            .filter(|key| !state.verdicts.get(key).is_some_and(|verdict| verdict.reason.is_about_registry()));
        // A check that was added with many others is first probed in its slot, which can be an interval away.
        let first_wait = |key: ItemKey| match state.config.checks.get(key) {
            Some(entry) if !state.verdicts.contains_key(&key) => entry.item.probe_interval(),
            _ => Duration::ZERO,
        };
        let stuck = self.monitor.long_unknown(unknown, first_wait, is_raised, view.now);
        if stuck.is_empty() {
            return None;
        }
        let checks = stuck.iter().take(MAX_NAMED_CHECKS).filter_map(|key| state.config.checks.get(*key));
        Some(Problem::new(
            ProblemKind::UnknownChecks,
            "checks stay unknown",
            format!("no node has a result for {}: {}", stuck.len(), comma_list(checks.map(|it| &it.item.name))),
        ))
    }
}

/// One problem if most nodes fail every canary, and otherwise one for each node that does.
fn canary_problems(view: &ClusterView) -> Vec<Problem> {
    let failures = view.canary_failures();
    if failures.is_majority {
        return vec![Problem::new(
            ProblemKind::CanariesFailing,
            "every canary fails",
            format!("no canary passes on {}; check DNS and outbound access there", comma_list(failures.nodes)),
        )];
    }
    let problems = failures.nodes.into_iter().map(|node| {
        Problem::new(
            ProblemKind::CanariesFailingOn(node.clone()),
            format!("node {node} fails every canary"),
            "it abstains on failures until a canary passes",
        )
    });
    problems.collect()
}

fn member_problems(view: &ClusterView) -> Vec<Problem> {
    let mut problems = Vec::new();
    for peer in view.members.peers.iter().filter(|peer| !view.is_live(peer.raft_id)) {
        problems.push(Problem::new(
            ProblemKind::DeadPeer(peer.node_id.clone()),
            format!("node {} is not responding", peer.node_id),
            format!(
                "{} of {} members are live; bring it back, or `qu node remove` it",
                view.live_members().len(),
                view.members.peers.len()
            ),
        ));
    }
    // A stalled disk is reported as a dead peer: the node cannot help to commit, and release 0.4.0 has no better kind.
    for (node, _) in view.write_times().into_iter().filter(|(_, time)| *time >= STALL_TIMEOUT) {
        problems.push(Problem::new(
            ProblemKind::DeadPeer(node.clone()),
            format!("the disk of node {node} has stalled"),
            "its writes do not finish, so qu tolerates one failure less",
        ));
    }
    problems
}

/// One problem for each location without a live node.
///
/// The tenants who name it are the ones to act if it is a typo, or if it is their own.
fn location_problems(view: &ClusterView, state: &State, uncovered: &BTreeSet<Location>) -> Vec<Problem> {
    let known = probe_nodes::known_locations(view, state);
    let problem = |location: &Location| {
        let is_known = known.contains(location);
        let mut naming = state.config.checks.iter().filter(|(_, check)| check.locations.contains(location));
        let is_for_tenants = state.level >= FeatureLevel::V2
            && (!is_known || location.namespace().is_some())
            && naming.all(|(_, check)| check.managed_by.is_some());
        let kind = if is_for_tenants { ProblemKind::TenantLocation } else { ProblemKind::Location };
        let detail = if is_for_tenants && !is_known {
            "checks name this location, but qu knows of none with this name; `kubectl get uptimechecks` shows them \
             as not ready"
        } else {
            "checks name this location, but none of its nodes is live"
        };
        Problem::new(kind(location.clone()), format!("no node probes from {location}"), detail)
    };
    uncovered.iter().map(problem).collect()
}

fn channel_problems(state: &State, failures: Vec<(ItemKey, String)>, raised: &[ProblemKind]) -> Vec<Problem> {
    let mut failures: BTreeMap<ItemKey, String> = failures.into_iter().collect();
    // A new leader has not seen the channel fail yet, so its problem lasts while it has pending notifications.
    for key in state.outbox.alerts_with_pending().filter(|key| raised.contains(&ProblemKind::Channel(*key))) {
        failures.entry(key).or_default();
    }
    let problems = failures.into_iter().filter_map(|(key, detail)| {
        let title = format!("alert {} is failing", state.config.alerts.get(key)?.item.name);
        Some(Problem::new(ProblemKind::Channel(key), title, detail))
    });
    problems.collect()
}

/// One problem for each clock that disagrees with the cluster's, and for this node's own if it has just jumped.
pub fn clock_problems(view: &ClusterView, mut own_jump: Option<String>) -> Vec<Problem> {
    let mut problems = Vec::new();
    for (node, skew) in view.clock_skews() {
        let jump = if node == view.node_id { own_jump.take() } else { None };
        let Some(fault) = describe_skew(skew).or(jump) else { continue };
        problems.push(Problem::new(
            ProblemKind::Clock(node.clone()),
            format!("node {node} may have the wrong time"),
            format!("the clock of {node} {fault}; check its time synchronisation"),
        ));
    }
    problems
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::fixtures::{B, C, state, view};

    const DELAY: Duration = Duration::from_secs(60);

    /// The titles of the problems that are raised once `view` has lasted for the delay.
    fn raised_by(view: ClusterView, state: &State) -> Vec<String> {
        let mut detector = ProblemDetector::new(DELAY);
        assert_eq!(detector.tick(&view, state, ProblemInputs::default()), None);
        match detector.tick(&view.after(DELAY), state, ProblemInputs::default()) {
            Some(Command::UpdateProblems { raised, .. }) => raised.into_iter().map(|problem| problem.title).collect(),
            _ => Vec::new(),
        }
    }

    #[test]
    fn a_member_that_stays_down_is_a_problem() {
        assert_eq!(raised_by(view(), &state([])), [""; 0]);
        assert_eq!(raised_by(view().with_down(C), &state([])), ["node c is not responding"]);
    }

    #[test]
    fn canaries_that_fail_on_most_nodes_are_one_problem() {
        let one = view().with_heartbeat(B, |heartbeat| heartbeat.fails_canaries = true);
        let most = one.clone().with_heartbeat(C, |heartbeat| heartbeat.fails_canaries = true);
        assert_eq!(raised_by(one, &state([])), ["node b fails every canary"]);
        assert_eq!(raised_by(most, &state([])), ["every canary fails"]);
    }

    #[test]
    fn a_problem_that_an_old_node_cannot_decode_waits_for_the_feature_level() {
        let skewed = view().with_heartbeat(B, |heartbeat| heartbeat.clock += DELAY * 60);
        let mut state = state([]);
        assert_eq!(raised_by(skewed.clone(), &state), ["node b may have the wrong time"]);
        state.level = FeatureLevel::V1;
        assert_eq!(raised_by(skewed, &state), [""; 0]);
    }
}

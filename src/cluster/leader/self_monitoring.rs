//! Who watches the monitor: the master looks for qu's own trouble.

use std::{collections::BTreeMap, convert::Infallible};

use tokio::time::sleep;
use tracing::warn;

use super::COMMIT_TIMEOUT;
use crate::{
    cluster::{Node, SLOW_TICK},
    engine::{
        membership::commits::STALL_TIMEOUT,
        self_monitoring::{Problem, ProblemKind, SelfMonitor},
        state::Command,
    },
    model::{Check, Health, ItemKey, Location, NodeId, majority_of, text::comma_list},
    os::clock,
};

impl Node {
    pub async fn watch_over_qu(&self) -> Infallible {
        let mut watchman = SelfMonitor::new(self.config.problem_delay);
        loop {
            // It reads every check, so not too often.
            sleep(self.until_tick(SLOW_TICK * (self.config.problem_delay.as_secs() as u32 / 12).max(1))).await;
            if self.leader_term().is_none() {
                watchman = SelfMonitor::new(self.config.problem_delay);
                continue;
            }
            let raised: Vec<ProblemKind> =
                self.replica.read().problems.raised().map(|concern| concern.kind.clone()).collect();
            let unmanned = Vec::from_iter(self.unmanned_locations(&self.probe_statuses().unwrap_or_default()));
            let mut present = [self.worries_about_nodes(&unmanned), self.worries_about_channels(&raised)].concat();
            let level = self.level();
            present.extend(self.clock_problems().into_iter().filter(|problem| problem.kind.level() <= level));
            present.extend(self.operator_problem().filter(|problem| problem.kind.level() <= level));
            let is_blind = present.iter().any(|worry| worry.kind == ProblemKind::CanariesFailing);
            present.extend(self.worry_about_unknown_checks(&mut watchman, &raised, &unmanned, is_blind));
            let (raised, cleared) = watchman.debounce(present, raised, clock::now());
            if !raised.is_empty() || !cleared.is_empty() {
                raised.iter().for_each(|Problem { title, detail, .. }| warn!("{title}: {detail}"));
                let _ = self
                    .consensus
                    .propose(self.proposal(Command::UpdateProblems { raised, cleared }), COMMIT_TIMEOUT)
                    .await;
            }
        }
    }

    /// And whether they are most of the live ones that probe.
    pub fn blind_voters(&self) -> (Vec<NodeId>, bool) {
        let probers = self.candidates().into_iter().chain([self.as_candidate()]).filter(|it| !it.heartbeat.witness);
        let (blind, seeing): (Vec<_>, Vec<_>) = probers.partition(|it| it.heartbeat.fails_canaries);
        let are_most = blind.len() >= majority_of(blind.len() + seeing.len());
        (blind.into_iter().map(|voter| voter.node_id).collect(), are_most)
    }

    fn worries_about_nodes(&self, unmanned: &[Location]) -> Vec<Problem> {
        let (roster, live, (blind, is_blind)) = (self.members(), self.live_members(), self.blind_voters());
        let mut worries = Vec::new();
        let mut worry = |topic, title: String, detail: String| worries.push(Problem { kind: topic, title, detail });
        if is_blind {
            let nodes = comma_list(blind);
            worry(
                ProblemKind::CanariesFailing,
                "qu is blind".into(),
                format!("every canary fails from {nodes}; look at DNS and the way out from there"),
            );
        } else {
            for node in blind {
                worry(
                    ProblemKind::CanariesFailingOn(node.clone()),
                    format!("node {node} is blind"),
                    "it fails every canary, and abstains".into(),
                );
            }
        }
        for peer in roster.peers.iter().filter(|peer| !live.contains(&peer.raft_id)) {
            let detail = format!(
                "{} of {} members are live; bring it back, or `qu node remove` it",
                live.len(),
                roster.peers.len()
            );
            worry(ProblemKind::DeadPeer(peer.node_id.clone()), format!("node {} is silent", peer.node_id), detail);
        }
        // To the log such a node is as good as dead, and release 0.4.0 knows no other topic for it.
        for (node, _) in self.write_times().into_iter().filter(|(_, time)| *time >= STALL_TIMEOUT) {
            worry(
                ProblemKind::DeadPeer(node.clone()),
                format!("the disk of node {node} has stalled"),
                "its writes do not finish, so qu tolerates one failure less".into(),
            );
        }
        for location in unmanned {
            worry(
                ProblemKind::Location(location.clone()),
                format!("nobody probes from {location}"),
                "checks name it, but none of its nodes is live".into(),
            );
        }
        worries
    }

    fn worries_about_channels(&self, raised: &[ProblemKind]) -> Vec<Problem> {
        let mut failures: BTreeMap<ItemKey, String> = self.delivery_failures().into_iter().collect();
        let state = self.replica.read();
        // A new master has not yet seen it fail.
        for key in state.outbox.alerts_with_pending().filter(|key| raised.contains(&ProblemKind::Channel(*key))) {
            failures.entry(key).or_default();
        }
        let worry = |(key, detail)| {
            Some(Problem {
                kind: ProblemKind::Channel(key),
                title: format!("alert {} is failing", state.config.alerts.get(key)?.item.name),
                detail,
            })
        };
        failures.into_iter().filter_map(worry).collect()
    }

    /// Less those that blindness or the loss of their locations explains, since that is told by itself.
    fn worry_about_unknown_checks(
        &self,
        watchman: &mut SelfMonitor,
        raised: &[ProblemKind],
        unmanned: &[Location],
        is_blind: bool,
    ) -> Option<Problem> {
        let is_stranded =
            |check: &Check| !check.locations.is_empty() && check.locations.iter().all(|it| unmanned.contains(it));
        let (wall, state, is_raised) =
            (self.cluster_time(), self.replica.read(), raised.contains(&ProblemKind::UnknownChecks));
        let probed = state
            .config
            .checks
            .iter()
            .filter(|(_, check)| check.is_probed() && !is_stranded(check) && (is_raised || !is_blind))
            .map(|(key, _)| key);
        let unknown =
            probed.filter(|key| state.health(*key) == Health::Unknown && state.grace_left(*key, wall).is_zero());
        let stuck = Some(watchman.long_unknown(unknown, is_raised, clock::now())).filter(|stuck| !stuck.is_empty())?;
        let names = comma_list(stuck.iter().take(10).filter_map(|key| Some(&state.config.checks.get(*key)?.item.name)));
        Some(Problem {
            kind: ProblemKind::UnknownChecks,
            title: "checks stay unknown".into(),
            detail: format!("no node can judge {}: {names}", stuck.len()),
        })
    }
}

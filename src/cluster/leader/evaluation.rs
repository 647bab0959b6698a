//! The leader's in-memory state for judging checks: the votes, the deadlines of push checks, and the probe nodes.

use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::{probe_nodes::Assignments, shared_checks::Sharing};
use crate::{
    cluster::{raft::ChangedChecks, view::ClusterView},
    engine::{
        history::Span,
        jobs::deadlines::{self, Awaited, MissedDeadline},
        membership::{
            leadership::LeaderOrigin,
            probe_nodes::{PROBE_NODE_EXPIRY, ProbeNodes},
        },
        state::{Command, State},
        verdict::{Evaluator, PushDeadlines, RoundRequest, VotingNodes},
    },
    model::{FeatureLevel, ItemKey, NodeId},
    protocol::status::Cursor,
};

const MAX_DECISIONS_PER_ENTRY: usize = 1000;
/// How long the probe nodes need to find a new leader.
const WARM_UP_TIME: Duration = Duration::from_secs(15);

/// Everything from which the leader derives verdicts. None of it is replicated: a new leader starts empty.
pub struct Evaluation {
    pub evaluator: Evaluator,
    pub push_deadlines: PushDeadlines,
    pub probe_nodes: ProbeNodes,
    pub assignments: Assignments,
    pub sharing: Sharing,
    /// The version of the configuration that has been taken in.
    config_version: u64,
    /// How much of the replica's changes has been taken in.
    pub cursor: Cursor,
    started: Instant,
    /// The commands that give more time to the jobs which were due while there was no quorum, until they are proposed.
    deadline_extensions: Vec<Command>,
    /// The push checks that have missed their interval, each with its last push, until that is proposed.
    overdue: Vec<(ItemKey, Timestamp)>,
    /// The other deadlines that jobs have missed, until that is proposed.
    missed: Vec<MissedDeadline>,
}

impl Evaluation {
    pub fn new(seed: u64, view: &ClusterView) -> Self {
        let mut evaluation = Self {
            evaluator: Evaluator::new(seed),
            push_deadlines: PushDeadlines::default(),
            probe_nodes: ProbeNodes::default(),
            assignments: Assignments::default(),
            sharing: Sharing::new(view.now),
            config_version: 0,
            cursor: Cursor::default(),
            started: view.now,
            deadline_extensions: Vec::new(),
            overdue: Vec::new(),
            missed: Vec::new(),
        };
        evaluation.refresh_voters(view);
        evaluation
    }

    /// Takes in the checks whose definition, verdict or last push has changed.
    pub fn update_checks(&mut self, state: &State, changed: ChangedChecks, now: Instant, time: Timestamp) {
        self.evaluator.set_level(state.level);
        let known_version = std::mem::replace(&mut self.config_version, state.config.version);
        for key in self.follow_sharing(state, changed) {
            let entry = state.config.checks.get(key);
            if entry.is_none_or(|entry| entry.revision > known_version) {
                self.sharing.index.invalidate(key);
            }
            self.sharing.is_used |= entry.is_some_and(|entry| state.config.probers_of(&entry.item).is_some());
            if !entry.is_some_and(|entry| self.is_quiet(state, key, &entry.item)) {
                self.put_check(state, key, now, time);
            }
            for awaited in Awaited::ALL {
                match deadlines::wait_for(state, key, awaited) {
                    Some(wait) => self.push_deadlines.put((key, awaited), wait, now, time),
                    None => self.push_deadlines.remove((key, awaited)),
                }
            }
        }
    }

    /// Gives the evaluator a check as it is now, or removes it if it is gone or not probed.
    pub(super) fn put_check(&mut self, state: &State, key: ItemKey, now: Instant, time: Timestamp) {
        match state.config.checks.get(key) {
            Some(check) if check.item.is_probed() => {
                let verdict = state.verdicts.get(&key).map(|verdict| &**verdict);
                self.evaluator.put(key, check.revision, &check.item, verdict, state.grace_left(key, time), now);
            }
            _ => self.evaluator.remove(key),
        }
    }

    /// At the start of a term: gives the jobs time to reach the new leader, and more if there was no leader before.
    pub fn resume_push_checks(
        &mut self,
        view: &ClusterView,
        state: &State,
        origin: LeaderOrigin,
        last_saw_leader: Option<Timestamp>,
    ) {
        self.push_deadlines.extend_after_election(view.lead_over_slowest_clock(), view.now);
        if matches!(origin, LeaderOrigin::Unopposed | LeaderOrigin::Elected { after: None }) {
            self.allow_for_downtime(state, last_saw_leader.unwrap_or(Timestamp::UNIX_EPOCH), view.cluster_time());
        }
    }

    /// Gives more time to the jobs that were due between `from` and `to`, when their pushes may have been refused.
    pub fn allow_for_downtime(&mut self, state: &State, from: Timestamp, to: Timestamp) {
        let downtime = Span::between(from, to);
        let mut extensions = deadlines::scheduled_extensions(state, downtime);
        if !state.pushes_due_during(downtime).is_empty() || !state.runs_open_during(downtime).is_empty() {
            extensions.push(if state.level >= FeatureLevel::V2 {
                Command::ExtendPushDeadlines(downtime)
            } else {
                Command::QuorumRestored
            });
        }
        if !extensions.is_empty() {
            self.deadline_extensions = extensions;
        }
    }

    /// Gives the evaluator the nodes whose votes count now.
    pub fn refresh_voters(&mut self, view: &ClusterView) {
        self.probe_nodes.expire(view.now);
        let mut locations = self.probe_nodes.by_location(view.now);
        let voters: Vec<NodeId> = view.live_probing_voters().into_iter().map(|peer| peer.node_id.clone()).collect();
        let mut absent = Vec::new();
        for peer in view.members.peers.iter().filter(|peer| !view.is_witness(peer.raft_id)) {
            let is_live = voters.contains(&peer.node_id);
            if !is_live {
                absent.push(peer.node_id.clone());
            }
            // A member never expires, but its location stops waiting for it, as it would for a probe node.
            let is_awaited = is_live || view.heartbeat_age(peer.raft_id).is_some_and(|age| age < PROBE_NODE_EXPIRY);
            if is_awaited && let Some(location) = view.location_of(peer.raft_id) {
                let nodes = locations.entry(location.clone()).or_default();
                let sorted = if is_live { &mut nodes.live } else { &mut nodes.absent };
                sorted.insert(sorted.partition_point(|other| *other < peer.node_id), peer.node_id.clone());
            }
        }
        absent.sort();
        let is_warming_up = view.now - self.started < WARM_UP_TIME;
        let probing_nodes = self.evaluator.voting_nodes().probing_nodes.clone();
        self.evaluator.set_voting_nodes(VotingNodes {
            voters,
            absent,
            locations,
            is_warming_up,
            probing_nodes,
            old_nodes: self.probe_nodes.old_nodes(view.now),
        });
    }

    /// Handles the deadlines that have passed. Returns the confirmation rounds to request from all members. Those for
    /// the probe nodes, and those of shared checks, are queued.
    pub fn tick(&mut self, state: &State, now: Instant, time: Timestamp) -> Vec<RoundRequest> {
        self.activate_uncovered(state, now, time);
        self.evaluator.tick(now);
        let room = MAX_DECISIONS_PER_ENTRY.saturating_sub(self.overdue.len() + self.missed.len());
        for ((key, awaited), since) in self.push_deadlines.take_overdue(now, time, room) {
            match deadlines::describe_miss(state, key, awaited, since) {
                Some(missed) => self.missed.push(missed),
                None => self.overdue.push((key, since)),
            }
        }

        for key in self.evaluator.take_watch_requests() {
            self.ask_confirmers(state, key, None, now);
        }
        let mut for_all_members = Vec::new();
        for round in self.evaluator.take_round_requests() {
            let Some(check) = state.config.checks.get(round.check) else { continue };
            if state.config.probers_of(&check.item).is_some() {
                self.ask_confirmers(state, round.check, Some(round), now);
                continue;
            }
            for location in &check.item.locations {
                self.probe_nodes.queue_round(location, round, false, now);
            }
            for_all_members.push(round);
        }
        for_all_members
    }

    /// The next command to commit. An extension of deadlines goes before the overdue checks that it may excuse.
    pub fn take_command(&mut self) -> Option<Command> {
        if let Some(probing_nodes) = self.sharing.updater.pending.take() {
            return Some(Command::SetProbingNodes(probing_nodes));
        }
        if let Some(extension) = self.deadline_extensions.pop() {
            return Some(extension);
        }
        if !self.overdue.is_empty() {
            return Some(Command::PushesOverdue(std::mem::take(&mut self.overdue)));
        }
        if !self.missed.is_empty() {
            return Some(Command::DeadlinesMissed(std::mem::take(&mut self.missed)));
        }
        let decisions = self.evaluator.take_decisions(MAX_DECISIONS_PER_ENTRY);
        if decisions.is_empty() { None } else { Some(Command::Decide(decisions)) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::fixtures::{WALL_CLOCK, check_key, push_check, state, view},
        engine::state::Mutation,
    };

    const HOUR: Duration = Duration::from_secs(3600);

    fn evaluation_at(view: &ClusterView, state: &State) -> Evaluation {
        let mut evaluation = Evaluation::new(1, view);
        evaluation.update_checks(state, ChangedChecks::All, view.now, view.cluster_time());
        evaluation
    }

    #[test]
    fn a_job_that_does_not_push_becomes_overdue() {
        let state = state([Mutation::AddCheck(push_check("backup", "a-token-of-enough-characters").into())]);
        let view = view();
        let mut evaluation = evaluation_at(&view, &state);
        evaluation.tick(&state, view.now, WALL_CLOCK);
        assert_eq!(evaluation.take_command(), None);
        evaluation.tick(&state, view.now + HOUR, WALL_CLOCK + HOUR);
        let overdue = vec![(check_key(&state, "backup"), WALL_CLOCK)];
        assert_eq!(evaluation.take_command(), Some(Command::PushesOverdue(overdue)));
    }

    #[test]
    fn downtime_extends_deadlines_but_a_transfer_does_not() {
        let state = state([Mutation::AddCheck(push_check("backup", "a-token-of-enough-characters").into())]);
        let view = view().after(HOUR);
        let first_command = |origin| {
            let mut evaluation = evaluation_at(&view, &state);
            evaluation.resume_push_checks(&view, &state, origin, Some(WALL_CLOCK));
            evaluation.take_command()
        };
        let downtime = Span::between(WALL_CLOCK, WALL_CLOCK + HOUR);
        assert_eq!(first_command(LeaderOrigin::Elected { after: None }), Some(Command::ExtendPushDeadlines(downtime)));
        assert_eq!(first_command(LeaderOrigin::Appointed), None);
    }
}

//! The time that a member puts on records, and its view of the members' clocks.

use jiff::{SignedDuration, Timestamp};

use super::Node;
use crate::{
    engine::{
        membership::clocks::{cluster_time, describe_skew},
        self_monitoring::{Problem, ProblemKind},
    },
    model::{NodeId, RaftId},
    os::clock,
};

impl Node {
    /// The wall clock that most members agree on.
    pub fn cluster_time(&self) -> Timestamp {
        cluster_time(self.env.wall_clock(), self.peer_clocks().into_iter().map(|(_, clock)| clock))
    }

    /// What each peer's clock shows now, going by its last heartbeat.
    pub(super) fn peer_clocks(&self) -> Vec<(RaftId, Timestamp)> {
        let roster = self.members();
        let now = clock::now();
        let neighbours = self.neighbours.lock();
        let estimate = |id: RaftId| {
            let contact = neighbours.liveness.last(id)?;
            Some((id, contact.heartbeat.clock.checked_add(now.saturating_duration_since(contact.last_seen)).ok()?))
        };
        roster.all().filter_map(|peer| estimate(peer.raft_id)).collect()
    }

    /// How far the clock of each live member is ahead of the cluster's time.
    pub fn clock_skews(&self) -> Vec<(NodeId, SignedDuration)> {
        let roster = self.members();
        let live = self.live_members();
        let time = self.cluster_time();
        let clocks = self.peer_clocks().into_iter().chain([(self.raft_id, self.env.wall_clock())]);
        let skew =
            |(id, clock): (RaftId, Timestamp)| Some((roster.get(id)?.node_id.clone(), clock.duration_since(time)));
        clocks.filter(|(id, _)| live.contains(id)).filter_map(skew).collect()
    }

    /// The clocks that disagree with the cluster's, and this node's own if it has just jumped.
    pub(super) fn clock_problems(&self) -> Vec<Problem> {
        let jump = self.neighbours.lock().own_clock.describe_recent_jump(clock::now());
        let problem = |(node, skew): (NodeId, SignedDuration)| {
            let own_jump = jump.clone().filter(|_| node == self.config.node_id);
            let fault = describe_skew(skew).or(own_jump)?;
            Some(Problem {
                title: format!("node {node} may have the wrong time"),
                detail: format!("the clock of {node} {fault}; check its time synchronisation"),
                kind: ProblemKind::Clock(node),
            })
        };
        self.clock_skews().into_iter().filter_map(problem).collect()
    }
}

//! The policy on top of Raft's elections: when the leader transfers the leadership, and to whom.

use std::{cmp::Reverse, time::Duration};

use serde::{Deserialize, Serialize};

use super::Heartbeat;
use crate::model::{NodeId, RaftId};

/// For this long after an election, the winner yields to a preferred node at once, without a cooldown.
const SETTLING_TIME: Duration = Duration::from_secs(3);

/// A live voter that might become the leader.
#[derive(Debug, Clone)]
pub struct Candidate {
    pub raft_id: RaftId,
    pub node_id: NodeId,
    pub heartbeat: Heartbeat,
    /// How long it has been live without a break.
    pub live_for: Duration,
    /// Whether it has recently acknowledged this term, and holds the whole committed log.
    pub is_caught_up: bool,
}

impl Candidate {
    /// The sort key of preference, where lower is better: the highest priority, and then the lowest id.
    pub fn rank(&self) -> (Reverse<i32>, &NodeId) {
        (Reverse(self.heartbeat.priority), &self.node_id)
    }

    /// Whether it lets `other` campaign first. A node with a fault goes after all that have none.
    pub fn yields_to(&self, other: &Self) -> bool {
        (other.heartbeat.fault().is_some(), other.rank()) < (self.heartbeat.fault().is_some(), self.rank())
    }

    /// Why it cannot become the leader, as the end of a sentence about it.
    pub fn why_ineligible(&self) -> Option<&'static str> {
        if let Some(fault) = self.heartbeat.fault() {
            Some(fault)
        } else if !self.is_caught_up {
            Some("has not caught up")
        } else if !self.heartbeat.reaches_majority {
            Some("does not reach a majority")
        } else {
            None
        }
    }
}

/// How a node became the leader.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LeaderOrigin {
    /// It won an election. `after` is the leader that stopped responding, or `None` if there was none before.
    Elected { after: Option<RaftId> },
    /// It was the only voter.
    Unopposed,
    /// The previous leader chose it.
    HandedOver,
    /// A user chose it, so it is not preempted during the cooldown.
    Appointed,
}

/// The leader's view of itself, from which it decides whether to transfer the leadership.
pub struct CurrentLeader {
    pub me: Candidate,
    pub origin: LeaderOrigin,
    pub leader_for: Duration,
    /// How long a preferred node must have been live before it preempts the leader.
    pub cooldown: Duration,
    /// Whether a preferred node takes over from a leader that has settled.
    pub preempt: bool,
    /// Whether it has been removed from the cluster.
    pub departing: bool,
}

/// The most preferred of the eligible candidates.
pub fn best_successor<'a>(others: impl IntoIterator<Item = &'a Candidate>) -> Option<&'a Candidate> {
    others.into_iter().filter(|other| other.why_ineligible().is_none()).min_by_key(|other| other.rank())
}

impl CurrentLeader {
    /// The origin that a successor gets. Just after an election it is passed on, since a better node may yet appear.
    pub fn origin_of_successor(&self) -> LeaderOrigin {
        if self.leader_for < SETTLING_TIME && matches!(self.origin, LeaderOrigin::Elected { .. }) {
            self.origin
        } else {
            LeaderOrigin::HandedOver
        }
    }

    /// The node to transfer the leadership to, if any, and the reason.
    pub fn transfer_target<'a>(&self, others: &'a [Candidate]) -> Option<(&'a Candidate, String)> {
        let me = &self.me.node_id;
        if let Some(reason) = self.why_leaving() {
            return Some((best_successor(others)?, format!("{me} {reason}")));
        }
        let target = best_successor(others.iter().filter(|other| self.may_be_preempted_by(other)))?;
        if target.rank() >= self.me.rank() {
            return None;
        }
        Some((target, format!("{} is preferred to {me}", target.node_id)))
    }

    /// Why this node must give up the leadership to any eligible node.
    fn why_leaving(&self) -> Option<&'static str> {
        match self.me.heartbeat.fault() {
            None if self.departing => Some("was removed"),
            fault => fault,
        }
    }

    fn may_be_preempted_by(&self, other: &Candidate) -> bool {
        match self.origin {
            LeaderOrigin::Appointed if self.leader_for < self.cooldown => false,
            // The previous leader is the exception: it has just crashed, and may be about to crash again.
            LeaderOrigin::Elected { after } if self.leader_for < SETTLING_TIME && after != Some(other.raft_id) => true,
            _ => self.preempt && other.live_for >= self.cooldown,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{engine::membership::DiskLevel, fixtures::node};

    fn voter(name: &str, live_for: u64) -> Candidate {
        Candidate {
            raft_id: RaftId(name.as_bytes()[0].into()),
            node_id: node(name),
            heartbeat: Heartbeat { reaches_majority: true, ..Heartbeat::default() },
            live_for: Duration::from_secs(live_for),
            is_caught_up: true,
        }
    }

    fn leader(name: &str, origin: LeaderOrigin, leader_for: u64) -> CurrentLeader {
        let leader_for = Duration::from_secs(leader_for);
        let cooldown = Duration::from_secs(120);
        CurrentLeader { me: voter(name, 0), origin, leader_for, cooldown, preempt: true, departing: false }
    }

    fn target(leader: &CurrentLeader, others: &[Candidate]) -> Option<String> {
        leader.transfer_target(others).map(|(to, _)| to.node_id.to_string())
    }

    #[test]
    fn after_a_cold_start_the_lowest_id_takes_over_at_once() {
        let elected = leader("c", LeaderOrigin::Elected { after: None }, 0);
        assert_eq!(target(&elected, &[voter("b", 1), voter("a", 1)]).unwrap(), "a");
        assert_eq!(target(&leader("a", LeaderOrigin::Elected { after: None }, 0), &[voter("b", 999)]), None);
    }

    #[test]
    fn a_leader_that_crashed_waits_even_if_it_is_back_before_the_election_ends() {
        let elected = leader("c", LeaderOrigin::Elected { after: Some(voter("a", 0).raft_id) }, 0);
        assert_eq!(target(&elected, &[voter("a", 1), voter("b", 1)]).unwrap(), "b");
    }

    #[test]
    fn a_settled_leader_is_preempted_only_after_a_cooldown() {
        for settled in [leader("b", LeaderOrigin::HandedOver, 0), leader("b", LeaderOrigin::Elected { after: None }, 3)]
        {
            assert_eq!(target(&settled, &[voter("a", 119)]), None);
            assert_eq!(target(&settled, &[voter("a", 120)]).unwrap(), "a");
        }
    }

    #[test]
    fn a_stepdown_holds_for_a_cooldown() {
        assert_eq!(target(&leader("c", LeaderOrigin::Appointed, 119), &[voter("b", 999)]), None);
        assert_eq!(target(&leader("c", LeaderOrigin::Appointed, 120), &[voter("b", 999)]).unwrap(), "b");
    }

    #[test]
    fn priority_beats_the_id() {
        let mut preferred = voter("z", 999);
        preferred.heartbeat.priority = 1;
        assert_eq!(target(&leader("b", LeaderOrigin::HandedOver, 9), &[voter("a", 999), preferred]).unwrap(), "z");
    }

    #[test]
    fn a_faulty_leader_transfers_at_once_but_never_to_an_ineligible_node() {
        let mut faulty = leader("a", LeaderOrigin::Appointed, 0);
        faulty.me.heartbeat.disk = DiskLevel::Full;
        let [mut behind, mut cut_off, mut stopping] = ["b", "c", "d"].map(|name| voter(name, 999));
        behind.is_caught_up = false;
        cut_off.heartbeat.reaches_majority = false;
        stopping.heartbeat.stopping = true;
        let others = [behind, cut_off, stopping, voter("e", 0)];
        assert_eq!(target(&faulty, &others[..3]), None);
        assert_eq!(
            faulty.transfer_target(&others).map(|(to, reason)| (to.node_id.as_str(), reason)),
            Some(("e", "a has a full disk".into()))
        );
    }
}

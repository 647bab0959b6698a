//! The policy on top of Raft's elections: when the master hands over, and to whom.

use std::{cmp::Reverse, time::Duration};

use serde::{Deserialize, Serialize};

use super::Heartbeat;
use crate::model::{NodeId, RaftId};

/// For this long, the winner of an election is not yet an incumbent, and yields to a preferred node at once.
const SETTLING_TIME: Duration = Duration::from_secs(3);

/// A live voter, as the master sees it.
#[derive(Debug, Clone)]
pub struct Candidate {
    pub raft_id: RaftId,
    pub node_id: NodeId,
    pub heartbeat: Heartbeat,
    pub live_for: Duration,
    /// It has acknowledged this term, lately, and holds the whole committed log.
    pub is_caught_up: bool,
}

impl Candidate {
    /// The lowest is preferred.
    pub fn rank(&self) -> (Reverse<i32>, &NodeId) {
        (Reverse(self.heartbeat.priority), &self.node_id)
    }

    /// Whether it lets `rival` campaign first. One with a fault goes after all that have none.
    pub fn yields_to(&self, rival: &Self) -> bool {
        (rival.heartbeat.fault().is_some(), rival.rank()) < (self.heartbeat.fault().is_some(), self.rank())
    }

    /// Why it cannot take over.
    pub fn why_ineligible(&self) -> Option<&'static str> {
        match self.heartbeat.fault() {
            None if !self.is_caught_up => Some("has not caught up"),
            None if !self.heartbeat.reaches_majority => Some("does not reach a majority"),
            fault => fault,
        }
    }
}

/// How the master came by the role.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LeaderOrigin {
    /// `after` is the master that fell silent, unless the whole cluster was without one.
    Elected {
        after: Option<RaftId>,
    },
    /// It was the only voter.
    Unopposed,
    HandedOver,
    /// A person chose it, which holds for a cooldown.
    Appointed,
}

pub struct CurrentLeader {
    pub me: Candidate,
    pub origin: LeaderOrigin,
    pub leader_for: Duration,
    pub cooldown: Duration,
    /// Whether a preferred node displaces one that is settled in office.
    pub preempt: bool,
    /// It was removed from the cluster.
    pub departing: bool,
}

/// The best of those who can take over.
pub fn best_successor<'a>(others: impl IntoIterator<Item = &'a Candidate>) -> Option<&'a Candidate> {
    others.into_iter().filter(|other| other.why_ineligible().is_none()).min_by_key(|other| other.rank())
}

impl CurrentLeader {
    /// While the first choice after an election is still being made, a better node may yet appear.
    pub fn origin_of_successor(&self) -> LeaderOrigin {
        if self.leader_for < SETTLING_TIME && matches!(self.origin, LeaderOrigin::Elected { .. }) {
            self.origin
        } else {
            LeaderOrigin::HandedOver
        }
    }

    /// Whom to hand over to, and why.
    pub fn transfer_target<'a>(&self, others: &'a [Candidate]) -> Option<(&'a Candidate, String)> {
        let me = &self.me.node_id;
        if let Some(fault) = self.me.heartbeat.fault().or(self.departing.then_some("was removed")) {
            return best_successor(others).map(|to| (to, format!("{me} {fault}")));
        }
        let is_opening = self.leader_for < SETTLING_TIME;
        let may_displace = |other: &&Candidate| match self.origin {
            LeaderOrigin::Appointed if self.leader_for < self.cooldown => false,
            // A master that died and is back already may be about to die again.
            LeaderOrigin::Elected { after } if is_opening && after != Some(other.raft_id) => true,
            _ => self.preempt && other.live_for >= self.cooldown,
        };
        let to = best_successor(others.iter().filter(may_displace)).filter(|to| to.rank() < self.me.rank())?;
        Some((to, format!("{} is preferred to {me}", to.node_id)))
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

    fn master(name: &str, mandate: LeaderOrigin, held_for: u64) -> CurrentLeader {
        let (held_for, cooldown) = (Duration::from_secs(held_for), Duration::from_secs(120));
        CurrentLeader {
            me: voter(name, 0),
            origin: mandate,
            leader_for: held_for,
            cooldown,
            preempt: true,
            departing: false,
        }
    }

    fn choice(master: &CurrentLeader, others: &[Candidate]) -> Option<String> {
        master.transfer_target(others).map(|(to, _)| to.node_id.to_string())
    }

    #[test]
    fn after_a_cold_start_the_lowest_id_takes_over_at_once() {
        let elected = master("c", LeaderOrigin::Elected { after: None }, 0);
        assert_eq!(choice(&elected, &[voter("b", 1), voter("a", 1)]).unwrap(), "a");
        assert_eq!(choice(&master("a", LeaderOrigin::Elected { after: None }, 0), &[voter("b", 999)]), None);
    }

    #[test]
    fn a_master_that_crashed_waits_even_if_it_is_back_before_the_election_ends() {
        let elected = master("c", LeaderOrigin::Elected { after: Some(voter("a", 0).raft_id) }, 0);
        assert_eq!(choice(&elected, &[voter("a", 1), voter("b", 1)]).unwrap(), "b");
    }

    #[test]
    fn an_incumbent_is_displaced_only_after_a_cooldown() {
        for incumbent in
            [master("b", LeaderOrigin::HandedOver, 0), master("b", LeaderOrigin::Elected { after: None }, 3)]
        {
            assert_eq!(choice(&incumbent, &[voter("a", 119)]), None);
            assert_eq!(choice(&incumbent, &[voter("a", 120)]).unwrap(), "a");
        }
    }

    #[test]
    fn a_stepdown_holds_for_a_cooldown() {
        assert_eq!(choice(&master("c", LeaderOrigin::Appointed, 119), &[voter("b", 999)]), None);
        assert_eq!(choice(&master("c", LeaderOrigin::Appointed, 120), &[voter("b", 999)]).unwrap(), "b");
    }

    #[test]
    fn priority_beats_the_id() {
        let mut strong = voter("z", 999);
        strong.heartbeat.priority = 1;
        assert_eq!(choice(&master("b", LeaderOrigin::HandedOver, 9), &[voter("a", 999), strong]).unwrap(), "z");
    }

    #[test]
    fn a_faulty_master_leaves_at_once_but_never_for_an_unfit_node() {
        let mut faulty = master("a", LeaderOrigin::Appointed, 0);
        faulty.me.heartbeat.disk = DiskLevel::Full;
        let [mut behind, mut cut_off, mut stopping] = ["b", "c", "d"].map(|name| voter(name, 999));
        (behind.is_caught_up, cut_off.heartbeat.reaches_majority, stopping.heartbeat.stopping) = (false, false, true);
        let others = [behind, cut_off, stopping, voter("e", 0)];
        assert_eq!(choice(&faulty, &others[..3]), None);
        assert_eq!(
            faulty.transfer_target(&others).map(|(to, why)| (to.node_id.as_str(), why)),
            Some(("e", "a has a full disk".into()))
        );
    }
}

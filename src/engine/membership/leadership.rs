//! The policy on top of Raft's elections: when the master hands over, and to whom.

use std::{cmp::Reverse, time::Duration};

use serde::{Deserialize, Serialize};

use super::Pulse;
use crate::model::{NodeId, RaftId};

/// For this long, the winner of an election is not yet an incumbent, and yields to a preferred node at once.
const OPENING: Duration = Duration::from_secs(3);

/// A live voter, as the master sees it.
#[derive(Debug, Clone)]
pub struct Candidate {
    pub raft_id: RaftId,
    pub node_id: NodeId,
    pub pulse: Pulse,
    pub live_for: Duration,
    /// It has acknowledged this term, lately, and holds the whole committed log.
    pub in_step: bool,
}

impl Candidate {
    /// The lowest is preferred.
    pub fn rank(&self) -> (Reverse<i32>, &NodeId) {
        (Reverse(self.pulse.priority), &self.node_id)
    }

    /// Whether it lets `rival` campaign first. One with a fault goes after all that have none.
    pub fn goes_after(&self, rival: &Self) -> bool {
        (rival.pulse.fault().is_some(), rival.rank()) < (self.pulse.fault().is_some(), self.rank())
    }

    /// Why it cannot take over.
    pub fn objection(&self) -> Option<&'static str> {
        match self.pulse.fault() {
            None if !self.in_step => Some("has not caught up"),
            None if !self.pulse.reaches_majority => Some("does not reach a majority"),
            fault => fault,
        }
    }
}

/// How the master came by the role.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mandate {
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

pub struct Incumbent {
    pub me: Candidate,
    pub mandate: Mandate,
    pub held_for: Duration,
    pub cooldown: Duration,
    /// Whether a preferred node displaces one that is settled in office.
    pub preempt: bool,
    /// It was removed from the cluster.
    pub departing: bool,
}

/// The best of those who can take over.
pub fn successor<'a>(others: impl IntoIterator<Item = &'a Candidate>) -> Option<&'a Candidate> {
    others.into_iter().filter(|other| other.objection().is_none()).min_by_key(|other| other.rank())
}

impl Incumbent {
    /// While the first choice after an election is still being made, a better node may yet appear.
    pub fn mandate_of_successor(&self) -> Mandate {
        if self.held_for < OPENING && matches!(self.mandate, Mandate::Elected { .. }) {
            self.mandate
        } else {
            Mandate::HandedOver
        }
    }

    /// Whom to hand over to, and why.
    pub fn handover<'a>(&self, others: &'a [Candidate]) -> Option<(&'a Candidate, String)> {
        let me = &self.me.node_id;
        if let Some(fault) = self.me.pulse.fault().or(self.departing.then_some("was removed")) {
            return successor(others).map(|to| (to, format!("{me} {fault}")));
        }
        let is_opening = self.held_for < OPENING;
        let may_displace = |other: &&Candidate| match self.mandate {
            Mandate::Appointed if self.held_for < self.cooldown => false,
            // A master that died and is back already may be about to die again.
            Mandate::Elected { after } if is_opening && after != Some(other.raft_id) => true,
            _ => self.preempt && other.live_for >= self.cooldown,
        };
        let to = successor(others.iter().filter(may_displace)).filter(|to| to.rank() < self.me.rank())?;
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
            pulse: Pulse { reaches_majority: true, ..Pulse::default() },
            live_for: Duration::from_secs(live_for),
            in_step: true,
        }
    }

    fn master(name: &str, mandate: Mandate, held_for: u64) -> Incumbent {
        let (held_for, cooldown) = (Duration::from_secs(held_for), Duration::from_secs(120));
        Incumbent { me: voter(name, 0), mandate, held_for, cooldown, preempt: true, departing: false }
    }

    fn choice(master: &Incumbent, others: &[Candidate]) -> Option<String> {
        master.handover(others).map(|(to, _)| to.node_id.to_string())
    }

    #[test]
    fn after_a_cold_start_the_lowest_id_takes_over_at_once() {
        let elected = master("c", Mandate::Elected { after: None }, 0);
        assert_eq!(choice(&elected, &[voter("b", 1), voter("a", 1)]).unwrap(), "a");
        assert_eq!(choice(&master("a", Mandate::Elected { after: None }, 0), &[voter("b", 999)]), None);
    }

    #[test]
    fn a_master_that_crashed_waits_even_if_it_is_back_before_the_election_ends() {
        let elected = master("c", Mandate::Elected { after: Some(voter("a", 0).raft_id) }, 0);
        assert_eq!(choice(&elected, &[voter("a", 1), voter("b", 1)]).unwrap(), "b");
    }

    #[test]
    fn an_incumbent_is_displaced_only_after_a_cooldown() {
        for incumbent in [master("b", Mandate::HandedOver, 0), master("b", Mandate::Elected { after: None }, 3)] {
            assert_eq!(choice(&incumbent, &[voter("a", 119)]), None);
            assert_eq!(choice(&incumbent, &[voter("a", 120)]).unwrap(), "a");
        }
    }

    #[test]
    fn a_stepdown_holds_for_a_cooldown() {
        assert_eq!(choice(&master("c", Mandate::Appointed, 119), &[voter("b", 999)]), None);
        assert_eq!(choice(&master("c", Mandate::Appointed, 120), &[voter("b", 999)]).unwrap(), "b");
    }

    #[test]
    fn priority_beats_the_id() {
        let mut strong = voter("z", 999);
        strong.pulse.priority = 1;
        assert_eq!(choice(&master("b", Mandate::HandedOver, 9), &[voter("a", 999), strong]).unwrap(), "z");
    }

    #[test]
    fn a_faulty_master_leaves_at_once_but_never_for_an_unfit_node() {
        let mut faulty = master("a", Mandate::Appointed, 0);
        faulty.me.pulse.disk = DiskLevel::Full;
        let [mut behind, mut cut_off, mut stopping] = ["b", "c", "d"].map(|name| voter(name, 999));
        (behind.in_step, cut_off.pulse.reaches_majority, stopping.pulse.stopping) = (false, false, true);
        let others = [behind, cut_off, stopping, voter("e", 0)];
        assert_eq!(choice(&faulty, &others[..3]), None);
        assert_eq!(
            faulty.handover(&others).map(|(to, why)| (to.node_id.as_str(), why)),
            Some(("e", "a has a full disk".into()))
        );
    }
}

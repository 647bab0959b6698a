//! The next safe step from the members that Raft has towards those that the roster wants.

use std::collections::BTreeSet;

use crate::model::{RaftId, Roster, majority_of};

/// Raft's own idea of the members.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Seats {
    pub voters: BTreeSet<RaftId>,
    pub learners: BTreeSet<RaftId>,
    /// A change is half made.
    pub is_joint: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    FinishChange,
    AddLearner(RaftId),
    Promote(RaftId),
    RemoveVoter(RaftId),
    RemoveLearner(RaftId),
}

pub fn has_quorum(voters: impl IntoIterator<Item = RaftId>, is_live: impl Fn(RaftId) -> bool) -> bool {
    let (live, all) = voters.into_iter().fold((0, 0), |(live, all), id| (live + usize::from(is_live(id)), all + 1));
    live >= majority_of(all)
}

/// `in_step` holds the nodes that answer the master and have its log. The master never removes itself: it hands over.
pub fn next_step(wanted: &Roster, seats: &Seats, master: RaftId, in_step: &BTreeSet<RaftId>) -> Option<Step> {
    let is_in_step = |id: RaftId| id == master || in_step.contains(&id);
    let members = || wanted.peers.iter().map(|peer| peer.raft_id);
    let can_spare = |id: &RaftId| has_quorum(seats.voters.iter().copied().filter(|other| other != id), is_in_step);
    let unwanted = |id: &RaftId| !wanted.is_member(*id) && *id != master;
    let is_seated = |id: &RaftId| seats.voters.contains(id) || seats.learners.contains(id);

    (seats.is_joint.then_some(Step::FinishChange))
        .or_else(|| seats.learners.iter().copied().find(unwanted).map(Step::RemoveLearner))
        .or_else(|| members().find(|id| !is_seated(id)).map(Step::AddLearner))
        .or_else(|| members().find(|id| seats.learners.contains(id) && is_in_step(*id)).map(Step::Promote))
        .or_else(|| seats.voters.iter().copied().filter(unwanted).find(can_spare).map(Step::RemoveVoter))
}

/// A removed peer that Raft no longer counts.
pub fn forgettable(wanted: &Roster, seats: &Seats) -> Option<RaftId> {
    wanted
        .departing
        .iter()
        .map(|peer| peer.raft_id)
        .find(|id| !seats.voters.contains(id) && !seats.learners.contains(id))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::peer;

    fn step(wanted: &[u64], voters: &[u64], learners: &[u64], in_step: &[u64]) -> Option<Step> {
        let ids = |ids: &[u64]| ids.iter().copied().map(RaftId).collect();
        let roster = Roster { peers: wanted.iter().map(|id| peer("n", *id)).collect(), ..Roster::default() };
        next_step(
            &roster,
            &Seats { voters: ids(voters), learners: ids(learners), is_joint: false },
            RaftId(1),
            &ids(in_step),
        )
    }

    #[test]
    fn a_joiner_votes_only_once_it_has_caught_up() {
        assert_eq!(step(&[1, 2], &[1], &[], &[]), Some(Step::AddLearner(RaftId(2))));
        assert_eq!(step(&[1, 2], &[1], &[2], &[]), None);
        assert_eq!(step(&[1, 2], &[1], &[2], &[2]), Some(Step::Promote(RaftId(2))));
    }

    #[test]
    fn a_voter_is_removed_only_if_the_rest_have_a_majority() {
        assert_eq!(step(&[1, 2], &[1, 2, 3], &[], &[2]), Some(Step::RemoveVoter(RaftId(3))));
        assert_eq!(step(&[1, 2], &[1, 2, 3], &[], &[3]), None);
        assert_eq!(step(&[2, 3], &[1, 2, 3], &[], &[2, 3]), None);
    }
}

//! The next safe step from the members that Raft has towards those that the roster wants.

use std::collections::BTreeSet;

use crate::model::{Members, RaftId, majority_of};

/// Raft's own idea of the members.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct RaftMembership {
    pub voters: BTreeSet<RaftId>,
    pub learners: BTreeSet<RaftId>,
    /// A change is half made.
    pub is_joint: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MembershipStep {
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
pub fn next_step(
    wanted: &Members,
    seats: &RaftMembership,
    master: RaftId,
    in_step: &BTreeSet<RaftId>,
) -> Option<MembershipStep> {
    let is_in_step = |id: RaftId| id == master || in_step.contains(&id);
    let members = || wanted.peers.iter().map(|peer| peer.raft_id);
    let can_spare = |id: &RaftId| has_quorum(seats.voters.iter().copied().filter(|other| other != id), is_in_step);
    let unwanted = |id: &RaftId| !wanted.is_member(*id) && *id != master;
    let is_seated = |id: &RaftId| seats.voters.contains(id) || seats.learners.contains(id);

    (seats.is_joint.then_some(MembershipStep::FinishChange))
        .or_else(|| seats.learners.iter().copied().find(unwanted).map(MembershipStep::RemoveLearner))
        .or_else(|| members().find(|id| !is_seated(id)).map(MembershipStep::AddLearner))
        .or_else(|| members().find(|id| seats.learners.contains(id) && is_in_step(*id)).map(MembershipStep::Promote))
        .or_else(|| seats.voters.iter().copied().filter(unwanted).find(can_spare).map(MembershipStep::RemoveVoter))
}

/// A removed peer that Raft no longer counts.
pub fn next_to_forget(wanted: &Members, seats: &RaftMembership) -> Option<RaftId> {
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

    fn step(wanted: &[u64], voters: &[u64], learners: &[u64], in_step: &[u64]) -> Option<MembershipStep> {
        let ids = |ids: &[u64]| ids.iter().copied().map(RaftId).collect();
        let roster = Members { peers: wanted.iter().map(|id| peer("n", *id)).collect(), ..Members::default() };
        next_step(
            &roster,
            &RaftMembership { voters: ids(voters), learners: ids(learners), is_joint: false },
            RaftId(1),
            &ids(in_step),
        )
    }

    #[test]
    fn a_joiner_votes_only_once_it_has_caught_up() {
        assert_eq!(step(&[1, 2], &[1], &[], &[]), Some(MembershipStep::AddLearner(RaftId(2))));
        assert_eq!(step(&[1, 2], &[1], &[2], &[]), None);
        assert_eq!(step(&[1, 2], &[1], &[2], &[2]), Some(MembershipStep::Promote(RaftId(2))));
    }

    #[test]
    fn a_voter_is_removed_only_if_the_rest_have_a_majority() {
        assert_eq!(step(&[1, 2], &[1, 2, 3], &[], &[2]), Some(MembershipStep::RemoveVoter(RaftId(3))));
        assert_eq!(step(&[1, 2], &[1, 2, 3], &[], &[3]), None);
        assert_eq!(step(&[2, 3], &[1, 2, 3], &[], &[2, 3]), None);
    }
}

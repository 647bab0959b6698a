//! Plans the changes that bring Raft's membership into line with the configured members, one safe step at a time.

use std::collections::BTreeSet;

use crate::model::{Members, RaftId, majority_of};

/// The membership that Raft currently uses.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct RaftMembership {
    pub voters: BTreeSet<RaftId>,
    pub learners: BTreeSet<RaftId>,
    /// Whether it is a joint configuration, that is, a change is half done.
    pub is_joint: bool,
}

impl RaftMembership {
    fn contains(&self, id: RaftId) -> bool {
        self.voters.contains(&id) || self.learners.contains(&id)
    }
}

/// One change of Raft's membership.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MembershipStep {
    /// Leaves a joint configuration.
    FinishChange,
    AddLearner(RaftId),
    /// Makes a learner a voter.
    Promote(RaftId),
    RemoveVoter(RaftId),
    RemoveLearner(RaftId),
}

/// Whether a majority of `voters` is live.
pub fn has_quorum(voters: impl IntoIterator<Item = RaftId>, is_live: impl Fn(RaftId) -> bool) -> bool {
    let mut all = 0;
    let mut live = 0;
    for voter in voters {
        all += 1;
        if is_live(voter) {
            live += 1;
        }
    }
    live >= majority_of(all)
}

/// The next step towards `wanted`, or `None` if none is needed or safe.
///
/// `caught_up` holds the nodes that respond to the leader and have its log. The leader never removes itself: it
/// transfers the leadership, and its successor removes it.
pub fn next_step(
    wanted: &Members,
    current: &RaftMembership,
    leader: RaftId,
    caught_up: &BTreeSet<RaftId>,
) -> Option<MembershipStep> {
    let members = || wanted.peers.iter().map(|peer| peer.raft_id);
    let voters = || current.voters.iter().copied();
    let is_caught_up = |id: RaftId| id == leader || caught_up.contains(&id);
    let is_unwanted = |id: RaftId| !wanted.is_member(id) && id != leader;
    let has_quorum_without = |id: RaftId| has_quorum(voters().filter(|other| *other != id), is_caught_up);

    if current.is_joint {
        return Some(MembershipStep::FinishChange);
    }
    if let Some(&id) = current.learners.iter().find(|&&id| is_unwanted(id)) {
        return Some(MembershipStep::RemoveLearner(id));
    }
    if let Some(id) = members().find(|&id| !current.contains(id)) {
        return Some(MembershipStep::AddLearner(id));
    }
    if let Some(id) = members().find(|&id| current.learners.contains(&id) && is_caught_up(id)) {
        return Some(MembershipStep::Promote(id));
    }
    voters().find(|&id| is_unwanted(id) && has_quorum_without(id)).map(MembershipStep::RemoveVoter)
}

/// A departing peer that Raft no longer counts, and that can therefore be forgotten.
pub fn next_to_forget(wanted: &Members, current: &RaftMembership) -> Option<RaftId> {
    wanted.departing.iter().map(|peer| peer.raft_id).find(|&id| !current.contains(id))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::peer;

    /// The next step of the leader, which is node 1.
    fn step(wanted: &[u64], voters: &[u64], learners: &[u64], caught_up: &[u64]) -> Option<MembershipStep> {
        let ids = |ids: &[u64]| ids.iter().copied().map(RaftId).collect();
        let members = Members { peers: wanted.iter().map(|id| peer("n", *id)).collect(), ..Members::default() };
        let current = RaftMembership { voters: ids(voters), learners: ids(learners), is_joint: false };
        next_step(&members, &current, RaftId(1), &ids(caught_up))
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

//! openraft's type configuration, and conversions between its types and the stable ones in `protocol::consensus`.

use openraft::{
    EmptyNode, Entry, LogId, Membership, StoredMembership, Vote,
    impls::{TokioRuntime, leader_id_adv::LeaderId},
    type_config::alias::{EntryOf, LogIdOf, SnapshotMetaOf, VoteOf},
};

use super::runtime::LongTimeouts;
use crate::{
    engine::state::{ApplyResult, Proposal},
    model::RaftId,
    protocol::consensus::{EntryPayload, LogEntry, LogPosition, MembershipConfig, RaftVote, SnapshotMeta},
};

#[cfg(not(test))]
type Runtime = TokioRuntime;
#[cfg(test)]
type Runtime = openraft_rt::deterministic_rng::DeterministicRng<TokioRuntime>;

openraft::declare_raft_types!(
    /// The types that openraft is instantiated with.
    pub TypeConfig:
        D = Proposal,
        R = ApplyResult,
        NodeId = RaftId,
        Node = EmptyNode,
        AsyncRuntime = LongTimeouts<Runtime>,
);

/// Wraps the future that starts Raft, so that in tests its random timers follow from `seed`. Otherwise it does nothing.
pub fn seeded<F: Future>(seed: u64, start: F) -> impl Future<Output = F::Output> {
    #[cfg(test)]
    let start = Runtime::scope(seed, start);
    let _ = seed;
    start
}

impl From<LogIdOf<TypeConfig>> for LogPosition {
    fn from(id: LogIdOf<TypeConfig>) -> Self {
        Self { term: id.leader_id.term, leader: id.leader_id.node_id, index: id.index }
    }
}

impl From<LogPosition> for LogIdOf<TypeConfig> {
    fn from(LogPosition { term, leader, index }: LogPosition) -> Self {
        LogId::new(LeaderId { term, node_id: leader }, index)
    }
}

impl From<VoteOf<TypeConfig>> for RaftVote {
    fn from(vote: VoteOf<TypeConfig>) -> Self {
        Self { term: vote.leader_id.term, leader: vote.leader_id.node_id, is_committed: vote.committed }
    }
}

impl From<RaftVote> for VoteOf<TypeConfig> {
    fn from(RaftVote { term, leader, is_committed }: RaftVote) -> Self {
        Vote { leader_id: LeaderId { term, node_id: leader }, committed: is_committed }
    }
}

impl From<&Membership<RaftId, EmptyNode>> for MembershipConfig {
    fn from(membership: &Membership<RaftId, EmptyNode>) -> Self {
        Self { voters: membership.get_joint_config().clone(), learners: membership.learner_ids().collect() }
    }
}

impl From<MembershipConfig> for Membership<RaftId, EmptyNode> {
    fn from(MembershipConfig { voters, learners }: MembershipConfig) -> Self {
        Self::new_with_defaults(voters, learners)
    }
}

impl From<EntryOf<TypeConfig>> for LogEntry {
    fn from(entry: EntryOf<TypeConfig>) -> Self {
        let payload = match entry.payload {
            openraft::EntryPayload::Blank => EntryPayload::Blank,
            openraft::EntryPayload::Normal(proposal) => EntryPayload::Proposal(proposal),
            openraft::EntryPayload::Membership(membership) => EntryPayload::Members((&membership).into()),
        };
        Self { position: entry.log_id.into(), payload }
    }
}

pub fn to_openraft_entry(entry: LogEntry) -> EntryOf<TypeConfig> {
    let payload = match entry.payload {
        EntryPayload::Blank => openraft::EntryPayload::Blank,
        EntryPayload::Proposal(proposal) => openraft::EntryPayload::Normal(proposal),
        EntryPayload::Members(members) => openraft::EntryPayload::Membership(members.into()),
    };
    Entry { log_id: entry.position.into(), payload }
}

pub fn from_openraft_meta(meta: &SnapshotMetaOf<TypeConfig>) -> SnapshotMeta {
    SnapshotMeta {
        last: meta.last_log_id.map(Into::into),
        members: meta.last_membership.membership().into(),
        members_at: meta.last_membership.log_id().map(Into::into),
    }
}

pub fn to_openraft_meta(SnapshotMeta { last, members, members_at }: SnapshotMeta) -> SnapshotMetaOf<TypeConfig> {
    let last_membership = StoredMembership::new(members_at.map(Into::into), members.into());
    openraft::storage::SnapshotMeta { last_log_id: last.map(Into::into), last_membership }
}

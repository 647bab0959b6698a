//! openraft's types, and the way between them and our own spelling.

use std::collections::BTreeSet;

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

openraft::declare_raft_types!(pub Types: D = Proposal, R = ApplyResult, NodeId = RaftId, Node = EmptyNode, AsyncRuntime = LongTimeouts<Runtime>);

/// In a simulation, the timers of a Raft that is started inside this follow from `seed`.
pub fn seeded<F: Future>(seed: u64, start: F) -> impl Future<Output = F::Output> {
    #[cfg(test)]
    let start = Runtime::scope(seed, start);
    let _ = seed;
    start
}

impl From<LogIdOf<Types>> for LogPosition {
    fn from(id: LogIdOf<Types>) -> Self {
        Self { term: id.leader_id.term, leader: id.leader_id.node_id, index: id.index }
    }
}

impl From<LogPosition> for LogIdOf<Types> {
    fn from(LogPosition { term, leader, index }: LogPosition) -> Self {
        LogId::new(LeaderId { term, node_id: leader }, index)
    }
}

impl From<VoteOf<Types>> for RaftVote {
    fn from(vote: VoteOf<Types>) -> Self {
        Self { term: vote.leader_id.term, leader: vote.leader_id.node_id, is_committed: vote.committed }
    }
}

impl From<RaftVote> for VoteOf<Types> {
    fn from(RaftVote { term, leader, is_committed: won }: RaftVote) -> Self {
        Vote { leader_id: LeaderId { term, node_id: leader }, committed: won }
    }
}

impl From<&Membership<RaftId, EmptyNode>> for MembershipConfig {
    fn from(membership: &Membership<RaftId, EmptyNode>) -> Self {
        Self { voters: membership.get_joint_config().clone(), learners: membership.learner_ids().collect() }
    }
}

impl From<MembershipConfig> for Membership<RaftId, EmptyNode> {
    fn from(MembershipConfig { voters, learners }: MembershipConfig) -> Self {
        Self::new_with_defaults(voters, BTreeSet::into_iter(learners))
    }
}

impl From<EntryOf<Types>> for LogEntry {
    fn from(entry: EntryOf<Types>) -> Self {
        let content = match entry.payload {
            openraft::EntryPayload::Blank => EntryPayload::Blank,
            openraft::EntryPayload::Normal(proposal) => EntryPayload::Proposal(proposal),
            openraft::EntryPayload::Membership(membership) => EntryPayload::Members((&membership).into()),
        };
        Self { position: entry.log_id.into(), payload: content }
    }
}

pub fn entry(record: LogEntry) -> EntryOf<Types> {
    let payload = match record.payload {
        EntryPayload::Blank => openraft::EntryPayload::Blank,
        EntryPayload::Proposal(proposal) => openraft::EntryPayload::Normal(proposal),
        EntryPayload::Members(members) => openraft::EntryPayload::Membership(members.into()),
    };
    Entry { log_id: record.position.into(), payload }
}

pub fn coverage(meta: &SnapshotMetaOf<Types>) -> SnapshotMeta {
    SnapshotMeta {
        last: meta.last_log_id.map(Into::into),
        members: meta.last_membership.membership().into(),
        members_at: meta.last_membership.log_id().map(Into::into),
    }
}

pub fn snapshot_meta(SnapshotMeta { last, members, members_at }: SnapshotMeta) -> SnapshotMetaOf<Types> {
    let last_membership = StoredMembership::new(members_at.map(Into::into), members.into());
    openraft::storage::SnapshotMeta { last_log_id: last.map(Into::into), last_membership }
}

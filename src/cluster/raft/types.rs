//! openraft's types, and the way between them and our own spelling.

use std::collections::BTreeSet;

use openraft::{
    EmptyNode, Entry, EntryPayload, LogId, Membership, StoredMembership, Vote,
    impls::{TokioRuntime, leader_id_adv::LeaderId},
    storage::SnapshotMeta,
    type_config::alias::{EntryOf, LogIdOf, SnapshotMetaOf, VoteOf},
};

use super::runtime::LongTimeouts;
use crate::{
    engine::state::{Applied, Proposal},
    model::RaftId,
    protocol::consensus::{Ballot, Content, Coverage, Members, Position, Record},
};

#[cfg(not(test))]
type Runtime = TokioRuntime;
#[cfg(test)]
type Runtime = openraft_rt::deterministic_rng::DeterministicRng<TokioRuntime>;

openraft::declare_raft_types!(pub Types: D = Proposal, R = Applied, NodeId = RaftId, Node = EmptyNode, AsyncRuntime = LongTimeouts<Runtime>);

/// In a simulation, the timers of a Raft that is started inside this follow from `seed`.
pub fn seeded<F: Future>(seed: u64, start: F) -> impl Future<Output = F::Output> {
    #[cfg(test)]
    let start = Runtime::scope(seed, start);
    let _ = seed;
    start
}

impl From<LogIdOf<Types>> for Position {
    fn from(id: LogIdOf<Types>) -> Self {
        Self { term: id.leader_id.term, leader: id.leader_id.node_id, index: id.index }
    }
}

impl From<Position> for LogIdOf<Types> {
    fn from(Position { term, leader, index }: Position) -> Self {
        LogId::new(LeaderId { term, node_id: leader }, index)
    }
}

impl From<VoteOf<Types>> for Ballot {
    fn from(vote: VoteOf<Types>) -> Self {
        Self { term: vote.leader_id.term, leader: vote.leader_id.node_id, won: vote.committed }
    }
}

impl From<Ballot> for VoteOf<Types> {
    fn from(Ballot { term, leader, won }: Ballot) -> Self {
        Vote { leader_id: LeaderId { term, node_id: leader }, committed: won }
    }
}

impl From<&Membership<RaftId, EmptyNode>> for Members {
    fn from(membership: &Membership<RaftId, EmptyNode>) -> Self {
        Self { voters: membership.get_joint_config().clone(), learners: membership.learner_ids().collect() }
    }
}

impl From<Members> for Membership<RaftId, EmptyNode> {
    fn from(Members { voters, learners }: Members) -> Self {
        Self::new_with_defaults(voters, BTreeSet::into_iter(learners))
    }
}

impl From<EntryOf<Types>> for Record {
    fn from(entry: EntryOf<Types>) -> Self {
        let content = match entry.payload {
            EntryPayload::Blank => Content::Blank,
            EntryPayload::Normal(proposal) => Content::Proposal(proposal),
            EntryPayload::Membership(membership) => Content::Members((&membership).into()),
        };
        Self { position: entry.log_id.into(), content }
    }
}

pub fn entry(record: Record) -> EntryOf<Types> {
    let payload = match record.content {
        Content::Blank => EntryPayload::Blank,
        Content::Proposal(proposal) => EntryPayload::Normal(proposal),
        Content::Members(members) => EntryPayload::Membership(members.into()),
    };
    Entry { log_id: record.position.into(), payload }
}

pub fn coverage(meta: &SnapshotMetaOf<Types>) -> Coverage {
    Coverage {
        last: meta.last_log_id.map(Into::into),
        members: meta.last_membership.membership().into(),
        members_at: meta.last_membership.log_id().map(Into::into),
    }
}

pub fn snapshot_meta(Coverage { last, members, members_at }: Coverage) -> SnapshotMetaOf<Types> {
    let last_membership = StoredMembership::new(members_at.map(Into::into), members.into());
    SnapshotMeta { last_log_id: last.map(Into::into), last_membership }
}

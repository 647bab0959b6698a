//! The first content of a new store, for bootstrapping a cluster and for recovering one that has lost its quorum.

use super::state_machine::{decode_snapshot, encode_snapshot};
use crate::{
    cluster::storage::{CLUSTER_BINDING, COMMITTED, ClusterBinding, PURGED, StoreError, Tables, VOTE},
    engine::state::State,
    model::{ClusterId, Peer},
    protocol::consensus::{EntryPayload, LogPosition, MembershipConfig, RaftVote, SnapshotMeta},
};

/// A cluster at its start: a snapshot with one voter.
///
/// Writing it is a single transaction, so no crash can leave a bootstrap half done.
pub struct InitialState {
    pub cluster: ClusterId,
    pub first_voter: Peer,
    pub state: State,
    /// The new cluster's terms start above this one.
    pub term: u64,
}

impl InitialState {
    pub fn write(&self, tables: &Tables<'_>) -> Result<(), StoreError> {
        let me = self.first_voter.raft_id;
        let start = LogPosition { term: self.term, leader: me, index: 0 };
        let members = MembershipConfig { voters: vec![[me].into()], learners: Default::default() };
        let meta = SnapshotMeta { last: Some(start), members, members_at: Some(start) };
        tables.set_format(self.state.level)?;
        tables.save_snapshot_if_newer(&meta, &encode_snapshot(&self.state))?;
        tables.set(PURGED, &start)?;
        tables.set(COMMITTED, &Some(start))?;
        tables.set(VOTE, &RaftVote { term: self.term, leader: me, is_committed: false })?;
        let members = self.state.config.members.clone();
        tables.set(CLUSTER_BINDING, &ClusterBinding::new(self.cluster, members, me, self.first_voter.advertise.clone()))
    }
}

/// What one node's store still knows of its cluster.
pub struct RecoveredState {
    pub state: State,
    pub term: u64,
    pub members: MembershipConfig,
}

/// Applies every entry in the store to its snapshot. Returns `None` if the node never received the state.
///
/// Entries that are not known to be committed are applied too, because the lost majority may have acknowledged them.
pub fn recover_state(tables: &Tables<'_>) -> Result<Option<RecoveredState>, StoreError> {
    let Some((meta, snapshot)) = tables.snapshot()? else { return Ok(None) };
    let mut state = decode_snapshot(&snapshot).map_err(|error| StoreError::Damaged(error.to_string()))?;
    let mut members = meta.members;
    let first = meta.last.map_or(0, |last| last.index + 1);
    for entry in tables.entries(first..u64::MAX, usize::MAX)? {
        match entry.payload {
            EntryPayload::Proposal(proposal) => drop(state.apply(&proposal, &mut Vec::new())),
            EntryPayload::Members(newer) => members = newer,
            EntryPayload::Blank => {}
        }
    }
    let term = tables.get(VOTE)?.map_or(0, |vote| vote.term);
    Ok(Some(RecoveredState { state, term, members }))
}

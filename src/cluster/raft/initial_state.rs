//! The first content of a store that founds a cluster, or recovers one.

use super::state_machine::{decode_snapshot, encode_snapshot};
use crate::{
    cluster::storage::{CLUSTER_BINDING, COMMITTED, ClusterBinding, PURGED, StoreError, Tables, VOTE},
    engine::state::State,
    model::{ClusterId, Peer},
    protocol::consensus::{EntryPayload, LogPosition, MembershipConfig, RaftVote, SnapshotMeta},
};

/// A cluster starts as a snapshot with one voter, so founding is a single transaction that no crash can leave half done.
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
        tables.set_format(self.state.level)?;
        tables.save_snapshot_if_newer(
            &SnapshotMeta { last: Some(start), members, members_at: Some(start) },
            &encode_snapshot(&self.state),
        )?;
        tables.set(PURGED, &start)?;
        tables.set(COMMITTED, &Some(start))?;
        tables.set(VOTE, &RaftVote { term: self.term, leader: me, is_committed: false })?;
        let roster = self.state.config.members.clone();
        tables.set(CLUSTER_BINDING, &ClusterBinding::new(self.cluster, roster, me, self.first_voter.advertise.clone()))
    }
}

/// What is left of a cluster in one store.
pub struct RecoveredState {
    pub state: State,
    pub term: u64,
    pub members: MembershipConfig,
}

/// The state after every record in the store. `None` if the node never received the state.
///
/// Records that are not known to have committed are applied too: the lost majority may have acknowledged them.
pub fn recover_state(tables: &Tables<'_>) -> Result<Option<RecoveredState>, StoreError> {
    let Some((coverage, sealed)) = tables.snapshot()? else { return Ok(None) };
    let mut state = decode_snapshot(&sealed).map_err(|why| StoreError::Damaged(why.0))?;
    let (first, mut members) = (coverage.last.map_or(0, |last| last.index + 1), coverage.members);
    for record in tables.entries(first..u64::MAX, usize::MAX)? {
        match record.payload {
            EntryPayload::Proposal(proposal) => drop(state.apply(&proposal, &mut Vec::new())),
            EntryPayload::Members(newer) => members = newer,
            EntryPayload::Blank => {}
        }
    }
    Ok(Some(RecoveredState { state, members, term: tables.get(VOTE)?.map_or(0, |vote| vote.term) }))
}

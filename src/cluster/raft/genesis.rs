//! The first content of a store that founds a cluster, or recovers one.

use super::state_machine::{seal_state, unseal_state};
use crate::{
    cluster::storage::{AFFILIATION, Affiliation, COMMITTED, PURGED, StoreError, Tables, VOTE},
    engine::state::State,
    model::{ClusterId, Peer},
    protocol::consensus::{Ballot, Content, Coverage, Members, Position},
};

/// A cluster starts as a snapshot with one voter, so founding is a single transaction that no crash can leave half done.
pub struct Genesis {
    pub cluster: ClusterId,
    pub founder: Peer,
    pub state: State,
    /// The new cluster's terms start above this one.
    pub term: u64,
}

impl Genesis {
    pub fn write(&self, tables: &Tables<'_>) -> Result<(), StoreError> {
        let me = self.founder.raft_id;
        let start = Position { term: self.term, leader: me, index: 0 };
        let members = Members { voters: vec![[me].into()], learners: Default::default() };
        tables.set_format(self.state.level)?;
        tables.offer_snapshot(
            &Coverage { last: Some(start), members, members_at: Some(start) },
            &seal_state(&self.state),
        )?;
        tables.set(PURGED, &start)?;
        tables.set(COMMITTED, &Some(start))?;
        tables.set(VOTE, &Ballot { term: self.term, leader: me, won: false })?;
        let roster = self.state.config.roster.clone();
        tables.set(AFFILIATION, &Affiliation::new(self.cluster, roster, me, self.founder.advertise.clone()))
    }
}

/// What is left of a cluster in one store.
pub struct Salvage {
    pub state: State,
    pub term: u64,
    pub members: Members,
}

/// The state after every record in the store. `None` if the node never received the state.
///
/// Records that are not known to have committed are applied too: the lost majority may have acknowledged them.
pub fn salvage(tables: &Tables<'_>) -> Result<Option<Salvage>, StoreError> {
    let Some((coverage, sealed)) = tables.snapshot()? else { return Ok(None) };
    let mut state = unseal_state(&sealed).map_err(|why| StoreError::Damaged(why.0))?;
    let (first, mut members) = (coverage.last.map_or(0, |last| last.index + 1), coverage.members);
    for record in tables.records(first..u64::MAX, usize::MAX)? {
        match record.content {
            Content::Proposal(proposal) => drop(state.apply(&proposal, &mut Vec::new())),
            Content::Members(newer) => members = newer,
            Content::Blank => {}
        }
    }
    Ok(Some(Salvage { state, members, term: tables.get(VOTE)?.map_or(0, |vote| vote.term) }))
}

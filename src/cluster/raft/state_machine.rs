//! openraft's state machine: applies committed entries to the replica, and builds and installs snapshots of it.

use std::{io, sync::Arc};

use futures_util::{Stream, TryStreamExt};
use openraft::{
    EntryPayload, RaftSnapshotBuilder, StoredMembership,
    storage::{EntryResponder, RaftStateMachine, Snapshot},
    type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf},
};

use super::{
    Replica,
    disk::Disk,
    types::{TypeConfig, from_openraft_meta, to_openraft_meta},
};
use crate::{
    cluster::transport::Peers,
    engine::state::{
        State,
        envelope::{decode, encode, encode_compressed, format_of},
    },
    model::{FeatureLevel, Invalid},
};

/// A snapshot of more checks is compressed, so that its JSON is never in memory. A smaller one stays easy to inspect.
const MAX_UNCOMPRESSED_CHECKS: usize = 5000;
/// The same for the entries of the history, of which one check can have hundreds.
const MAX_UNCOMPRESSED_HISTORY: usize = 50_000;

/// An encoded snapshot: the whole state in its envelope.
pub type SnapshotBytes = Arc<Vec<u8>>;

pub fn encode_snapshot(state: &State) -> Vec<u8> {
    let is_large =
        state.config.checks.len() > MAX_UNCOMPRESSED_CHECKS || state.history.entry_count() > MAX_UNCOMPRESSED_HISTORY;
    if state.level >= FeatureLevel::V2 && is_large {
        encode_compressed("snapshot", state.level, state)
    } else {
        encode("snapshot", state.level, state)
    }
}

pub fn decode_snapshot(bytes: &[u8]) -> Result<State, Invalid> {
    decode("snapshot", bytes)
}

/// The only writer of the [`Replica`].
pub struct StateMachine {
    disk: Disk,
    replica: Arc<Replica>,
    /// Updated with each new member list before the proposer learns that it committed.
    peers: Peers,
    /// The last applied entry and membership, which is also the metadata of a snapshot taken now.
    applied: SnapshotMetaOf<TypeConfig>,
}

impl StateMachine {
    /// Starts from the stored snapshot. Raft then applies the committed entries that follow it.
    pub async fn load(disk: Disk, replica: Arc<Replica>, peers: Peers) -> io::Result<Self> {
        let mut machine = Self { disk, replica, peers, applied: to_openraft_meta(Default::default()) };
        if let Some(Snapshot { meta, snapshot }) = machine.get_current_snapshot().await? {
            machine.restore(meta, snapshot).await?;
        }
        Ok(machine)
    }

    /// Replaces the replica's state with that of a snapshot.
    async fn restore(&mut self, meta: SnapshotMetaOf<TypeConfig>, bytes: SnapshotBytes) -> io::Result<()> {
        let state = self.disk.store.offload(move |_| decode_snapshot(&bytes)).await.map_err(io::Error::other)?;
        self.peers.update_members(&state.config.members);
        self.replica.replace(state);
        self.applied = meta;
        Ok(())
    }
}

impl RaftStateMachine<TypeConfig> for StateMachine {
    type SnapshotData = SnapshotBytes;
    type SnapshotBuilder = SnapshotBuilder;

    async fn applied_state(&mut self) -> io::Result<(Option<LogIdOf<TypeConfig>>, StoredMembershipOf<TypeConfig>)> {
        Ok((self.applied.last_log_id, self.applied.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<TypeConfig>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            let mut result = Ok(0);
            match entry.payload {
                EntryPayload::Blank => {}
                EntryPayload::Membership(members) => {
                    self.applied.last_membership = StoredMembership::new(Some(entry.log_id), members);
                }
                EntryPayload::Normal(proposal) => {
                    result = self.replica.apply(&proposal);
                    self.peers.update_members(&self.replica.read().config.members);
                }
            }
            self.applied.last_log_id = Some(entry.log_id);
            if let Some(responder) = responder {
                responder.send(result);
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> SnapshotBuilder {
        SnapshotBuilder {
            disk: self.disk.clone(),
            meta: self.applied.clone(),
            state: Arc::new(self.replica.read().clone()),
        }
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMetaOf<TypeConfig>, bytes: SnapshotBytes) -> io::Result<()> {
        save_snapshot(&self.disk, meta, bytes.clone()).await?;
        self.restore(meta.clone(), bytes).await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<TypeConfig, SnapshotBytes>>> {
        let stored = self.disk.read(|tables| tables.snapshot()).await?;
        Ok(stored.map(|(meta, bytes)| Snapshot { meta: to_openraft_meta(meta), snapshot: Arc::new(bytes) }))
    }
}

/// Builds a snapshot from a copy of the state, so that the slow encoding holds no lock. The copy shares its items.
pub struct SnapshotBuilder {
    disk: Disk,
    meta: SnapshotMetaOf<TypeConfig>,
    state: Arc<State>,
}

impl RaftSnapshotBuilder<TypeConfig> for SnapshotBuilder {
    type SnapshotData = SnapshotBytes;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<TypeConfig, SnapshotBytes>> {
        let state = self.state.clone();
        let bytes = Arc::new(self.disk.store.offload(move |_| encode_snapshot(&state)).await);
        save_snapshot(&self.disk, &self.meta, bytes.clone()).await?;
        Ok(Snapshot { meta: self.meta.clone(), snapshot: bytes })
    }
}

/// Stores a snapshot, after raising the store's format to that of the snapshot.
async fn save_snapshot(disk: &Disk, meta: &SnapshotMetaOf<TypeConfig>, bytes: SnapshotBytes) -> io::Result<()> {
    let meta = from_openraft_meta(meta);
    disk.migrate(format_of(&bytes).unwrap_or_default()).await?;
    disk.write(move |tables| tables.save_snapshot_if_newer(&meta, &bytes)).await
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Health, ItemKey};

    #[test]
    fn a_large_snapshot_is_compressed_and_its_damage_is_found() {
        let mut state = State::empty();
        state.level = FeatureLevel::V2;
        (0..=MAX_UNCOMPRESSED_CHECKS)
            .for_each(|number| state.config.checks.add_for_test(crate::fixtures::check(&format!("c{number}"))));
        let mut bytes = encode_snapshot(&state);
        assert!(bytes.len() * 5 < encode("snapshot", state.level, &state).len());
        assert_eq!(format_of(&bytes), Some(FeatureLevel::V2));
        assert!(decode_snapshot(&bytes).unwrap().config == state.config);
        bytes.pop();
        assert!(decode_snapshot(&bytes).err().unwrap().to_string().contains("damaged"));
    }

    #[test]
    fn a_snapshot_of_few_checks_with_a_long_history_is_compressed() {
        let mut state = State::empty();
        state.level = FeatureLevel::V2;
        for change in 0..=MAX_UNCOMPRESSED_HISTORY as i64 {
            let at = jiff::Timestamp::from_second(change).unwrap();
            state.history.record_change(ItemKey(change as u64 % 500), Health::Down, "status 503", at);
        }
        assert!(encode_snapshot(&state).len() * 5 < encode("snapshot", state.level, &state).len());
    }
}

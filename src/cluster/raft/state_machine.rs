//! Applies committed records to the replica, and takes and installs snapshots of it.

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
    types::{Types, coverage, snapshot_meta},
};
use crate::{
    cluster::transport::Peers,
    engine::state::{
        State,
        envelope::{decode, encode, format_of},
    },
    model::Invalid,
};

/// The state in its envelope.
pub type SnapshotBytes = Arc<Vec<u8>>;

pub fn encode_snapshot(state: &State) -> Vec<u8> {
    encode("snapshot", state.level, state)
}

pub fn decode_snapshot(sealed: &[u8]) -> Result<State, Invalid> {
    decode("snapshot", sealed)
}

pub struct StateMachine {
    disk: Disk,
    replica: Arc<Replica>,
    /// Told of each new roster before anyone learns that it committed.
    peers: Peers,
    applied: SnapshotMetaOf<Types>,
}

impl StateMachine {
    /// Starts from the stored snapshot. Raft then applies the committed records that follow it.
    pub async fn load(disk: Disk, replica: Arc<Replica>, peers: Peers) -> io::Result<Self> {
        let mut machine = Self { disk, replica, peers, applied: snapshot_meta(Default::default()) };
        if let Some(Snapshot { meta, snapshot }) = machine.get_current_snapshot().await? {
            machine.restore(meta, snapshot).await?;
        }
        Ok(machine)
    }

    async fn restore(&mut self, meta: SnapshotMetaOf<Types>, sealed: SnapshotBytes) -> io::Result<()> {
        let state = self.disk.store.offload(move |_| decode_snapshot(&sealed)).await.map_err(io::Error::other)?;
        self.peers.update_members(&state.config.members);
        self.replica.replace(state);
        self.applied = meta;
        Ok(())
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = SnapshotBytes;
    type SnapshotBuilder = SnapshotBuilder;

    async fn applied_state(&mut self) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        Ok((self.applied.last_log_id, self.applied.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            let mut applied = Ok(0);
            match entry.payload {
                EntryPayload::Blank => {}
                EntryPayload::Membership(members) => {
                    self.applied.last_membership = StoredMembership::new(Some(entry.log_id), members);
                }
                EntryPayload::Normal(proposal) => {
                    applied = self.replica.apply(&proposal);
                    self.peers.update_members(&self.replica.read().config.members);
                }
            }
            self.applied.last_log_id = Some(entry.log_id);
            if let Some(responder) = responder {
                responder.send(applied);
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

    async fn install_snapshot(&mut self, meta: &SnapshotMetaOf<Types>, sealed: SnapshotBytes) -> io::Result<()> {
        save(&self.disk, meta, sealed.clone()).await?;
        self.restore(meta.clone(), sealed).await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, SnapshotBytes>>> {
        let stored = self.disk.read(|tables| tables.snapshot()).await?;
        Ok(stored.map(|(coverage, sealed)| Snapshot { meta: snapshot_meta(coverage), snapshot: Arc::new(sealed) }))
    }
}

/// A copy of the state that shares its items with the replica, so that the slow sealing holds no lock.
pub struct SnapshotBuilder {
    disk: Disk,
    meta: SnapshotMetaOf<Types>,
    state: Arc<State>,
}

impl RaftSnapshotBuilder<Types> for SnapshotBuilder {
    type SnapshotData = SnapshotBytes;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, SnapshotBytes>> {
        let state = self.state.clone();
        let sealed = Arc::new(self.disk.store.offload(move |_| encode_snapshot(&state)).await);
        save(&self.disk, &self.meta, sealed.clone()).await?;
        Ok(Snapshot { meta: self.meta.clone(), snapshot: sealed })
    }
}

async fn save(disk: &Disk, meta: &SnapshotMetaOf<Types>, sealed: SnapshotBytes) -> io::Result<()> {
    let coverage = coverage(meta);
    disk.migrate(format_of(&sealed).unwrap_or_default()).await?;
    disk.write(move |tables| tables.save_snapshot_if_newer(&coverage, &sealed)).await
}

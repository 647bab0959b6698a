//! What this node has learned about its peers from heartbeats.

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use jiff::Timestamp;

use super::shared::Shared;
use crate::{
    engine::membership::{Liveness, clocks},
    model::{Members, RaftId},
    protocol::peer::CallError,
};

/// The last heartbeat from each peer, and the result of the last heartbeat to it.
#[derive(Debug, Clone, Default)]
pub struct PeerHealth {
    pub liveness: Liveness,
    /// Why the last heartbeat to a peer failed. Over a one-way link, that peer can still be live.
    pub failures: BTreeMap<RaftId, CallError>,
}

impl PeerHealth {
    /// An estimate of what each peer's wall clock shows at `now`.
    pub fn clocks(&self, members: &Members, now: Instant) -> impl Iterator<Item = (RaftId, Timestamp)> {
        members.all().filter_map(move |peer| {
            let contact = self.liveness.last(peer.raft_id)?;
            let age = now.saturating_duration_since(contact.last_seen);
            Some((peer.raft_id, contact.heartbeat.clock.checked_add(age).ok()?))
        })
    }

    /// The wall-clock time that most members agree on.
    pub fn cluster_time(&self, members: &Members, own_clock: Timestamp, now: Instant) -> Timestamp {
        clocks::cluster_time(own_clock, self.clocks(members, now).map(|(_, clock)| clock))
    }
}

/// The current [`PeerHealth`]. It is copied on write, so a reader keeps its snapshot without holding a lock.
#[derive(Clone, Default)]
pub struct SharedPeerHealth(Shared<Arc<PeerHealth>>);

impl SharedPeerHealth {
    pub fn snapshot(&self) -> Arc<PeerHealth> {
        self.0.read(Arc::clone)
    }

    pub fn update(&self, update: impl FnOnce(&mut PeerHealth)) {
        self.0.update(|health| update(Arc::make_mut(health)));
    }
}

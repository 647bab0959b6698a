//! One node's view of which peers are live, based on their heartbeats.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::Heartbeat;
use crate::model::RaftId;

/// A peer is live for this long after its last heartbeat.
pub const LIVENESS_TIMEOUT: Duration = Duration::from_secs(4);

/// A peer's latest heartbeat, and when it arrived.
#[derive(Debug, Clone)]
pub struct Contact {
    pub heartbeat: Heartbeat,
    pub last_seen: Instant,
    /// Since when the peer has been live without a break or a restart.
    pub live_since: Instant,
}

/// The latest heartbeat of each peer.
#[derive(Debug, Clone, Default)]
pub struct Liveness {
    contacts: BTreeMap<RaftId, Contact>,
}

impl Liveness {
    pub fn record_heartbeat(&mut self, peer: RaftId, heartbeat: Heartbeat, now: Instant) {
        let live_since = match self.live(peer, now) {
            Some(contact) if contact.heartbeat.boot_id == heartbeat.boot_id => contact.live_since,
            _ => now,
        };
        self.contacts.insert(peer, Contact { heartbeat, last_seen: now, live_since });
    }

    /// Restarts the cooldown of a node that gave up or lost the leadership.
    pub fn restart_cooldown(&mut self, peer: RaftId, now: Instant) {
        self.contacts.entry(peer).and_modify(|contact| contact.live_since = now);
    }

    /// Makes a node that declined the leadership ineligible until its next heartbeat.
    pub fn record_declined_transfer(&mut self, peer: RaftId) {
        self.contacts.entry(peer).and_modify(|contact| contact.heartbeat.reaches_majority = false);
    }

    /// The peer's latest contact, if it is live.
    pub fn live(&self, peer: RaftId, now: Instant) -> Option<&Contact> {
        self.last(peer).filter(|contact| now.saturating_duration_since(contact.last_seen) < LIVENESS_TIMEOUT)
    }

    /// The peer's latest contact, however old it is.
    pub fn last(&self, peer: RaftId) -> Option<&Contact> {
        self.contacts.get(&peer)
    }

    pub fn retain(&mut self, is_known: impl Fn(RaftId) -> bool) {
        self.contacts.retain(|peer, _| is_known(*peer));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timeout_or_a_restart_resets_live_since() {
        let mut liveness = Liveness::default();
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        for (second, boot_id, since) in [(0, 1, 0), (3, 1, 0), (7, 1, 7), (8, 1, 7), (9, 2, 9)] {
            liveness.record_heartbeat(RaftId(1), Heartbeat { boot_id, ..Heartbeat::default() }, at(second));
            assert_eq!(liveness.live(RaftId(1), at(second)).unwrap().live_since, at(since));
        }
        assert!(liveness.live(RaftId(1), at(12)).is_some() && liveness.live(RaftId(1), at(13)).is_none());
    }
}

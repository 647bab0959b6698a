//! One node's view of which peers are alive, from their heartbeats.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{
    commits::{CommitReport, STALL_TIMEOUT},
    placement::Placement,
};
use crate::{
    engine::history::Span,
    model::{Location, RaftId, Release},
};

pub const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
pub const LIVENESS_TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DiskLevel {
    #[default]
    Ample,
    /// Worth a warning.
    Low,
    /// What is left is kept for verdicts and alerts.
    Critical,
    Full,
}

impl DiskLevel {
    /// What to say of such a disk.
    pub fn warning(self) -> Option<&'static str> {
        match self {
            Self::Ample => None,
            Self::Low => Some("is running out of space"),
            Self::Critical => Some("is nearly full; what is left is kept for verdicts and alerts"),
            Self::Full => Some("is full; the node lives on its reserve, and then waits for space"),
        }
    }
}

/// What a node says of itself in each heartbeat, and in each answer to one.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heartbeat {
    /// Drawn at each start, which gives away even a restart that missed no heartbeat.
    #[serde(rename = "boot")]
    pub boot_id: u64,
    pub priority: i32,
    pub location: Location,
    pub placement: Placement,
    pub reaches_majority: bool,
    pub stopping: bool,
    /// It has lately been unable to run all its probes.
    #[serde(rename = "strained")]
    pub overloaded: bool,
    pub witness: bool,
    #[serde(rename = "floating")]
    pub vip: VipStatus,
    /// It fails every canary.
    #[serde(rename = "blind")]
    pub fails_canaries: bool,
    pub disk: DiskLevel,
    pub clock: Timestamp,
    #[serde(rename = "roster_version")]
    pub members_version: u64,
    /// The last time for which it saw no master.
    pub gap: Option<Span>,
    #[serde(default)]
    pub release: Release,
    /// How long a write to its disk takes, or has taken so far.
    #[serde(default)]
    pub write_ms: u64,
    /// Release 0.4.0 sends none.
    #[serde(default)]
    pub commits: Option<CommitReport>,
    /// It is not the master, or has yet to confirm the verdicts with fresh results. Release 0.4.0 never says so.
    #[serde(default)]
    pub unconfirmed: bool,
}

/// How a node stands with the floating address.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VipStatus {
    pub is_failing: bool,
    /// It was the master in this term, has left it for good, and nobody held the address after that.
    #[serde(rename = "released")]
    pub released_term: Option<u64>,
}

impl Heartbeat {
    pub fn write_time(&self) -> Duration {
        Duration::from_millis(self.write_ms)
    }

    /// Why this node should not be master.
    pub fn fault(&self) -> Option<&'static str> {
        match self {
            Self { stopping: true, .. } => Some("is shutting down"),
            Self { disk: DiskLevel::Full, .. } => Some("has a full disk"),
            _ if self.write_time() >= STALL_TIMEOUT => Some("has a stalled disk"),
            Self { disk: DiskLevel::Critical, .. } => Some("has a nearly full disk"),
            Self { vip: VipStatus { is_failing: true, .. }, .. } => Some("cannot hold the floating address"),
            Self { witness: true, .. } => Some("is a witness"),
            _ => None,
        }
    }
}

#[derive(Debug, Clone)]
pub struct Contact {
    pub heartbeat: Heartbeat,
    pub last_seen: Instant,
    /// The start of its unbroken time alive.
    pub live_since: Instant,
}

#[derive(Debug, Clone, Default)]
pub struct Liveness {
    contacts: BTreeMap<RaftId, Contact>,
}

impl Liveness {
    pub fn record_heartbeat(&mut self, peer: RaftId, pulse: Heartbeat, now: Instant) {
        let unbroken = self.live(peer, now).filter(|contact| contact.heartbeat.boot_id == pulse.boot_id);
        let since = unbroken.map_or(now, |contact| contact.live_since);
        self.contacts.insert(peer, Contact { heartbeat: pulse, last_seen: now, live_since: since });
    }

    /// A node that gave up the role, or lost it, starts its cooldown afresh.
    pub fn restart_cooldown(&mut self, peer: RaftId, now: Instant) {
        self.contacts.entry(peer).and_modify(|contact| contact.live_since = now);
    }

    /// A node that would not take over is passed over until its next heartbeat.
    pub fn record_declined_transfer(&mut self, peer: RaftId) {
        self.contacts.entry(peer).and_modify(|contact| contact.heartbeat.reaches_majority = false);
    }

    pub fn live(&self, peer: RaftId, now: Instant) -> Option<&Contact> {
        self.last(peer).filter(|contact| now.saturating_duration_since(contact.last_seen) < LIVENESS_TIMEOUT)
    }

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
    fn a_silence_or_a_restart_breaks_the_time_alive() {
        let (mut liveness, start) = (Liveness::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        for (second, boot, since) in [(0, 1, 0), (3, 1, 0), (7, 1, 7), (8, 1, 7), (9, 2, 9)] {
            liveness.record_heartbeat(RaftId(1), Heartbeat { boot_id: boot, ..Heartbeat::default() }, at(second));
            assert_eq!(liveness.live(RaftId(1), at(second)).unwrap().live_since, at(since));
        }
        assert!(liveness.live(RaftId(1), at(12)).is_some() && liveness.live(RaftId(1), at(13)).is_none());
    }
}

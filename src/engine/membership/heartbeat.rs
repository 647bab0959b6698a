//! The heartbeat in which each member reports its own condition to its peers. It is a wire format.

use std::{sync::Arc, time::Duration};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{
    commits::{CommitReport, STALL_TIMEOUT},
    placement::Placement,
};
use crate::{
    engine::history::Span,
    model::{Location, Release},
};

pub const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);

/// What a node reports about itself in each heartbeat, and in each response to one.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heartbeat {
    /// A random number chosen at each start, which reveals even a restart that missed no heartbeat.
    #[serde(rename = "boot")]
    pub boot_id: u64,
    /// A node with a higher priority is preferred as leader.
    pub priority: i32,
    pub location: Location,
    pub placement: Placement,
    /// Whether a majority of the voters is live from this node's point of view.
    pub reaches_majority: bool,
    pub stopping: bool,
    /// Whether it has recently been unable to run all its probes.
    #[serde(rename = "strained")]
    pub overloaded: bool,
    pub witness: bool,
    #[serde(rename = "floating")]
    pub vip: VipStatus,
    /// Whether it fails every canary.
    #[serde(rename = "blind")]
    pub fails_canaries: bool,
    pub disk: DiskLevel,
    /// Its wall clock.
    pub clock: Timestamp,
    #[serde(rename = "roster_version")]
    pub members_version: u64,
    /// The latest time during which it saw no leader.
    pub gap: Option<Span>,
    #[serde(default)]
    pub release: Release,
    /// How long a write to its disk takes, or how long the current write has taken so far.
    #[serde(default)]
    pub write_ms: u64,
    /// `None` from release 0.4.0.
    #[serde(default)]
    pub commits: Option<CommitReport>,
    /// True unless it is the leader and has confirmed the verdicts with fresh results. Release 0.4.0 never sets it.
    #[serde(default)]
    pub unconfirmed: bool,
    /// Its host name, which is only displayed. `None` from release 0.4.0.
    #[serde(default)]
    pub hostname: Option<Arc<str>>,
    /// Whether its probers have stalled or its results do not reach the leader, so that missing reports are not passes.
    #[serde(default, skip_serializing_if = "crate::model::is_default")]
    pub behind_schedule: bool,
}

impl Heartbeat {
    pub fn write_time(&self) -> Duration {
        Duration::from_millis(self.write_ms)
    }

    /// Why this node should not be the leader, as the end of a sentence about it. The most serious reason wins.
    pub fn fault(&self) -> Option<&'static str> {
        let faults = [
            (self.stopping, "is shutting down"),
            (self.disk == DiskLevel::Full, "has a full disk"),
            (self.write_time() >= STALL_TIMEOUT, "has a stalled disk"),
            (self.disk == DiskLevel::Critical, "has a nearly full disk"),
            (self.vip.is_failing, "cannot hold the floating address"),
            (self.witness, "is a witness"),
        ];
        faults.into_iter().find(|(applies, _)| *applies).map(|(_, fault)| fault)
    }
}

/// How full a node's disk is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DiskLevel {
    #[default]
    Ample,
    /// Low enough for a warning.
    Low,
    /// The remaining space is reserved for verdicts and notifications, so changes of checks and alerts must wait.
    Critical,
    Full,
}

impl DiskLevel {
    /// The warning for this level, as the end of a sentence about the disk.
    pub fn warning(self) -> Option<&'static str> {
        match self {
            Self::Ample => None,
            Self::Low => Some("is running out of space"),
            Self::Critical => Some("is nearly full; the remaining space is reserved for verdicts and alerts"),
            Self::Full => Some("is full; the node will use up its reserved space, and then wait until space is freed"),
        }
    }
}

/// A node's state with respect to the VIP, which users know as the floating address.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VipStatus {
    /// Whether it is unable to hold the address.
    pub is_failing: bool,
    /// A term in which it was the leader, which it has left for good, and after which no node held the address.
    #[serde(rename = "released")]
    pub released_term: Option<u64>,
}

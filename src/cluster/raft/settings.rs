//! Raft's timing, and the openraft configuration that follows from it. `DESIGN.md` explains the multiples.

use std::time::Duration;

use openraft::{Config, SnapshotPolicy};

use super::RaftFailure;

/// The settings of Raft that a user can change.
#[derive(Debug, Clone, Copy)]
pub struct RaftSettings {
    /// A heartbeat that is not answered within this time counts as lost. All other times are multiples of it.
    pub heartbeat_timeout: Duration,
    /// The number of log entries between two snapshots.
    pub snapshot_every: u64,
}

impl RaftSettings {
    /// The leader lease: for this long after it has heard from the leader, a voter votes for nobody else.
    pub fn lease(self) -> Duration {
        self.heartbeat_timeout * 7 / 2
    }

    pub(super) fn openraft_config(self) -> Result<Config, RaftFailure> {
        let millis = |duration: Duration| duration.as_millis() as u64;
        let config = Config {
            heartbeat_interval: millis(self.heartbeat_timeout),
            election_timeout_min: millis(self.heartbeat_timeout * 3 / 2),
            election_timeout_max: millis(self.lease()),
            enable_pre_vote: Some(true),
            quorum_loss_probe_interval: Some(millis(self.lease()) * 2),
            enable_leader_restore: Some(false),
            // A follower that was restored from a disk image has a shorter log, which must not stop the leader.
            allow_log_reversion: Some(true),
            backoff: "50ms 100ms ...400ms".into(),
            install_snapshot_timeout: 600_000,
            snapshot_policy: SnapshotPolicy::LogsSinceLast(self.snapshot_every),
            max_in_snapshot_log_to_keep: self.snapshot_every / 4,
            api_channel_size: Some(1024),
            notification_channel_size: Some(1024),
            ..Config::default()
        };
        config.validate().map_err(RaftFailure::from_any)
    }
}

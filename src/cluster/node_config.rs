//! The settings that the server gives to a node.

use std::{sync::Arc, time::Duration};

use jiff::Timestamp;

use super::raft::RaftSettings;
use crate::{
    engine::membership::placement::Placement,
    model::{Location, NodeId, Release, SenderInfo},
};

/// The settings of one node. They do not change while it runs.
#[derive(Debug, Clone)]
pub struct NodeConfig {
    pub node_id: NodeId,
    /// Shown to users beside the node id.
    pub hostname: Arc<str>,
    /// The voter with the highest priority is the preferred leader.
    pub priority: i32,
    pub location: Location,
    pub placement: Placement,
    /// How long a preferred voter must have been live before leadership is transferred to it.
    pub cooldown: Duration,
    /// Whether a working leader transfers leadership to a preferred voter.
    pub preempt: bool,
    /// A witness votes in elections, but runs no probes.
    pub is_witness: bool,
    /// How long a problem of qu itself must last before it is notified.
    pub problem_delay: Duration,
    /// What notification templates see of this node.
    pub sender_info: SenderInfo,
    pub tuning: RaftSettings,
    pub max_concurrent_probes: usize,
    pub release: Release,
    /// How long every member must support a higher feature level before it is raised. `None` leaves that to the user.
    pub auto_finalize: Option<Duration>,
    /// When this node last saw a leader in its previous run.
    pub last_saw_leader: Option<Timestamp>,
}

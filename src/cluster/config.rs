//! What a node is given from outside: its settings, and its access to clocks, targets and channels.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::BoxFuture;
use jiff::Timestamp;
use tokio::runtime::Handle;

use super::raft::RaftSettings;
use crate::{
    engine::{
        membership::{DiskLevel, placement::Placement},
        outbox::SendResult,
    },
    model::{Alert, Check, Location, NodeId, OperatorHealth, Release, SenderInfo},
    notify::Message,
    prober::Runner,
};

/// Everything outside the cluster that a node uses, except its peers and its store. The simulation replaces it.
pub trait Environment: Send + Sync {
    fn wall_clock(&self) -> Timestamp;
    fn random(&self) -> u64;
    fn disk_level(&self) -> DiskLevel;
    /// The last report of the Kubernetes operator beside this node, and when it arrived.
    fn operator_report(&self) -> Option<(Instant, OperatorHealth)> {
        None
    }
    /// The runtimes that run probes. Each gets one shard of the checks.
    fn probe_runtimes(&self) -> Vec<Handle>;
    fn prepare_probe(&self, check: Arc<Check>) -> Runner;
    fn send(&self, alert: Arc<Alert>, message: Message) -> BoxFuture<'static, SendResult>;
}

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

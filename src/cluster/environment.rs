//! A node's access to the outside: the wall clock, randomness, targets and channels.

use std::{sync::Arc, time::Instant};

use futures_util::future::BoxFuture;
use jiff::Timestamp;
use tokio::runtime::Handle;

use crate::{
    engine::{membership::DiskLevel, outbox::SendResult},
    model::{Alert, Check, OperatorHealth},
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

//! The status of the cluster and its items, as the CLI, the API and the operator get it. None of it contains a secret.

mod changes;
mod cluster;
mod items;

use serde::{Deserialize, Serialize};

pub use self::{
    changes::{Changes, Cursor},
    cluster::{ClusterStatus, NodeMetrics, OperatorReport, PeerStatus, ProbeNodeStatus},
    items::{AlertRoute, AlertStatus, CheckExplanation, CheckStatus, PageStatus, SilenceStatus, urgency},
};

/// Everything that `qu status` shows. `Checks` lets a server serialize the list without building it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Status<Checks = Vec<CheckStatus>> {
    #[serde(flatten)]
    pub cluster: ClusterStatus,
    pub checks: Checks,
}

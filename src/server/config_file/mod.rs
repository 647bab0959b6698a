//! `cluster.yaml`: the configuration as text, and a hand edit of that text as a mutation.

mod edit;
mod sync;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

pub use self::edit::ConfigEdit;
use crate::{
    engine::state::Config,
    model::{Address, Alert, Check, Enrollment, Fingerprint, NodeId, Peer, Silence},
};

/// A cheap copy of what the file shows, so that the slow writing needs no lock.
#[derive(Serialize)]
pub struct ConfigDocument {
    pub version: u64,
    updated_at: Timestamp,
    updated_by: NodeId,
    peers: Vec<ListedPeer>,
    checks: Vec<Arc<Check>>,
    alerts: Vec<Arc<Alert>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    silences: Vec<Arc<Silence>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pending_enrollments: Arc<Vec<Enrollment>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    resolvers: Arc<Vec<String>>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ListedPeer {
    node_id: NodeId,
    advertise: Address,
    fingerprint: Fingerprint,
    #[serde(default)]
    cert_pem: String,
}

impl ConfigDocument {
    pub fn of(config: &Config) -> Self {
        let listed = |peer: &Peer| {
            let Peer { node_id, advertise, fingerprint, cert_pem, .. } = peer.clone();
            ListedPeer { node_id, advertise, fingerprint, cert_pem }
        };
        Self {
            version: config.version,
            updated_at: config.updated_at,
            updated_by: config.updated_by.clone(),
            peers: config.members.peers.iter().map(listed).collect(),
            checks: config.checks.items(),
            alerts: config.alerts.items(),
            silences: config.silences.items(),
            pending_enrollments: config.enrollments.clone(),
            resolvers: config.resolvers.clone(),
        }
    }
}

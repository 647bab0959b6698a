//! `cluster.yaml`: writes the configuration as a file, and turns a manual edit of that file into a mutation.

mod edit;
mod sync;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

pub use self::{edit::ConfigEdit, sync::ConfigFileSync};
use crate::{
    engine::state::Config,
    model::{Address, Alert, Check, Enrollment, Fingerprint, NodeId, Page, Peer, Silence, is_default},
};

/// With more checks, and a default number of probers, the file leaves them out. Writing them takes seconds.
const MAX_LISTED_CHECKS: usize = 20_000;
/// With more checks, the file leaves them out in any case. It would be too large to be read again.
const MAX_READABLE_CHECKS: usize = 400_000;

/// The content of `cluster.yaml`.
///
/// It shares its items with the state, so it is cheap to take under a lock, and can be written slowly without one.
#[derive(Serialize)]
pub struct ConfigDocument {
    pub version: u64,
    updated_at: Timestamp,
    updated_by: NodeId,
    peers: Vec<ListedPeer>,
    #[serde(skip_serializing_if = "Option::is_none")]
    checks: Option<Vec<Arc<Check>>>,
    /// Their number, in place of the checks if there are too many.
    #[serde(skip_serializing_if = "Option::is_none")]
    unlisted_checks: Option<usize>,
    alerts: Vec<Arc<Alert>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    silences: Vec<Arc<Silence>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pages: Vec<Arc<Page>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pending_enrollments: Arc<Vec<Enrollment>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    resolvers: Arc<Vec<String>>,
    #[serde(skip_serializing_if = "is_default")]
    probers: u8,
}

/// A member, with only the fields that the file shows.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ListedPeer {
    node_id: NodeId,
    advertise: Address,
    fingerprint: Fingerprint,
    #[serde(default)]
    cert_pem: String,
}

impl From<&Peer> for ListedPeer {
    fn from(peer: &Peer) -> Self {
        let Peer { node_id, advertise, fingerprint, cert_pem, .. } = peer.clone();
        Self { node_id, advertise, fingerprint, cert_pem }
    }
}

fn lists_checks(config: &Config) -> bool {
    config.checks.len() <= if config.probers > 0 { MAX_LISTED_CHECKS } else { MAX_READABLE_CHECKS }
}

impl ConfigDocument {
    pub fn of(config: &Config) -> Self {
        let lists_checks = lists_checks(config);
        Self {
            version: config.version,
            updated_at: config.updated_at,
            updated_by: config.updated_by.clone(),
            peers: config.members.peers.iter().map(ListedPeer::from).collect(),
            checks: lists_checks.then(|| config.checks.items()),
            unlisted_checks: (!lists_checks).then(|| config.checks.len()),
            alerts: config.alerts.items(),
            silences: config.silences.items(),
            pages: config.pages.items(),
            pending_enrollments: config.enrollments.clone(),
            resolvers: config.resolvers.clone(),
            probers: config.probers,
        }
    }
}

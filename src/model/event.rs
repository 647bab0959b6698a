//! Something that happened to the cluster itself.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{NodeId, choice};

choice! {
    pub enum EventKind as "event" {
        Election = "election", Handover = "handover", Joined = "joined", Replaced = "replaced", Removed = "removed",
        Moved = "moved", Recovered = "recovered",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterEvent {
    pub at: Timestamp,
    #[serde(rename = "type")]
    pub kind: EventKind,
    pub node: NodeId,
    pub reason: String,
}

//! The events of the cluster itself: changes of leader and of membership.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{NodeId, TimestampSchema, choice};

choice! {
    /// What a [`ClusterEvent`] reports.
    pub enum EventKind as "event" {
        Election = "election",
        /// The leader transferred its leadership to the node.
        Handover = "handover",
        Joined = "joined",
        /// The node took the place of another member, or of its own earlier self after losing its data.
        Replaced = "replaced",
        Removed = "removed",
        /// The node's address changed.
        Moved = "moved",
        /// The node recovered the cluster from a lost majority, and dropped all other members.
        Recovered = "recovered",
    }
}

/// One entry in the cluster's event log.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Event")]
pub struct ClusterEvent {
    #[schemars(with = "TimestampSchema")]
    pub at: Timestamp,
    #[serde(rename = "type")]
    pub kind: EventKind,
    pub node: NodeId,
    /// An explanation for users.
    pub reason: String,
}

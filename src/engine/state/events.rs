//! The cluster's event log: the latest changes of leader and of members.

use std::collections::VecDeque;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Mutation, MutationRequest};
use crate::model::{ClusterEvent, EventKind, Members, NodeId};

const MAX_EVENTS: usize = 200;

/// The latest events, oldest first.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Events {
    latest: VecDeque<ClusterEvent>,
    /// How many changes of leader there have ever been.
    #[serde(rename = "master_changes")]
    pub leader_changes: u64,
}

impl Events {
    pub fn newest_first(&self) -> Vec<ClusterEvent> {
        self.latest.iter().rev().cloned().collect()
    }

    pub(super) fn record(&mut self, at: Timestamp, kind: EventKind, node: &NodeId, reason: String) {
        if matches!(kind, EventKind::Election | EventKind::Handover) {
            self.leader_changes += 1;
        }
        self.latest.push_back(ClusterEvent { at, kind, node: node.clone(), reason });
        self.latest.drain(..self.latest.len().saturating_sub(MAX_EVENTS));
    }

    /// Records an event for each member that `request` added, replaced, moved or removed.
    pub(super) fn record_member_changes(
        &mut self,
        at: Timestamp,
        before: &Members,
        after: &Members,
        request: &MutationRequest,
    ) {
        let MutationRequest { by, mutation, .. } = request;
        let has_token = matches!(mutation, Mutation::UseEnrollment { .. } | Mutation::ApproveEnrollment(_));
        let admitted = format!("{by} let it in with {}", if has_token { "a token" } else { "the cluster secret" });
        for peer in &after.peers {
            let (kind, reason) = match before.by_node_id(&peer.node_id) {
                None => (EventKind::Joined, format!("{admitted}, at {}", peer.advertise)),
                Some(old) if old.raft_id != peer.raft_id && old.fingerprint == peer.fingerprint => (
                    EventKind::Replaced,
                    "it joined afresh with its old key, as after an upgrade from QUptime or a lost store".into(),
                ),
                Some(old) if old.raft_id != peer.raft_id => {
                    (EventKind::Replaced, format!("it came back without its data, and {admitted}"))
                }
                Some(old) if old.advertise != peer.advertise => {
                    (EventKind::Moved, format!("{by} changed its address from {} to {}", old.advertise, peer.advertise))
                }
                Some(_) => continue,
            };
            self.record(at, kind, &peer.node_id, reason);
        }
        for removed in before.peers.iter().filter(|peer| after.by_node_id(&peer.node_id).is_none()) {
            let reason = match after.peers.iter().find(|peer| peer.advertise == removed.advertise) {
                Some(replacement) => format!("{} took its address", replacement.node_id),
                None => format!("that was asked for on {by}"),
            };
            self.record(at, EventKind::Removed, &removed.node_id, reason);
        }
    }
}

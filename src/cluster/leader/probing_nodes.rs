//! Keeps the replicated node list equal to the nodes that are live and keep up with their schedules.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    cluster::view::ClusterView,
    engine::{
        membership::{DiskLevel, commits::STALL_TIMEOUT, probe_nodes::ProbeNodes},
        sharing::{ProbingNode, ProbingNodes},
    },
};

/// Nodes that come or go within this time make one change.
const MIN_CHANGE_INTERVAL: Duration = Duration::from_secs(1);
/// How long the probe nodes keep their checks without a call, when the leader is new or could not answer calls.
const RECONNECT_TIME: Duration = Duration::from_secs(10);

/// Decides when to propose another node list.
pub struct ProbingNodesUpdater {
    /// Since when this leader has answered calls without a pause.
    pub listening_since: Instant,
    next_change: Instant,
    /// A node list that is yet to be proposed.
    pub pending: Option<Arc<ProbingNodes>>,
}

impl ProbingNodesUpdater {
    pub fn new(now: Instant) -> Self {
        Self { listening_since: now, next_change: now, pending: None }
    }

    /// Compares `current` with the nodes. Unless the cluster `shares_checks`, it should be empty.
    pub fn review(
        &mut self,
        view: &ClusterView,
        probe_nodes: &ProbeNodes,
        current: &ProbingNodes,
        shares_checks: bool,
    ) {
        if view.now < self.next_change {
            return;
        }
        let mut nodes = Vec::new();
        if shares_checks {
            let (failing, passing): (Vec<_>, Vec<_>) =
                voters(view).chain(probe_nodes.candidates(view.now)).partition(|(_, fails_canaries)| *fails_canaries);
            nodes.extend(passing.into_iter().map(|(node, _)| node));
            // A node that fails every canary can report no failure, but is better than none.
            let covered = BTreeSet::from_iter(nodes.iter().map(|node: &ProbingNode| node.location.clone()));
            nodes.extend(failing.into_iter().map(|(node, _)| node).filter(|node| !covered.contains(&node.location)));
        }
        if shares_checks && view.now < self.listening_since + RECONNECT_TIME {
            let is_awaited =
                |node: &&ProbingNode| !node.is_voter && !probe_nodes.has_polled_since(node, self.listening_since);
            nodes.extend(current.nodes().iter().filter(is_awaited).cloned());
        }
        let wanted = ProbingNodes::new(nodes);
        if wanted != *current {
            self.next_change = view.now + MIN_CHANGE_INTERVAL;
            self.pending = Some(Arc::new(wanted));
        }
    }
}

/// The voters that can probe, each with whether it fails every canary.
fn voters(view: &ClusterView) -> impl Iterator<Item = (ProbingNode, bool)> {
    view.live_probing_voters().into_iter().filter_map(|peer| {
        let heartbeat = view.live_heartbeat(peer.raft_id).filter(|it| !it.behind_schedule && !it.stopping)?;
        // With a full or stalled disk it cannot apply the log, so it would not learn of its checks.
        if heartbeat.disk == DiskLevel::Full || heartbeat.write_time() >= STALL_TIMEOUT {
            return None;
        }
        let zone = heartbeat.placement.zone.as_deref();
        Some((ProbingNode::new(peer.node_id.clone(), heartbeat.location.clone(), zone, true), heartbeat.fails_canaries))
    })
}

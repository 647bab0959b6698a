//! Every node tests its disk, and watches whether the cluster can commit. Nothing here waits for the log.

use std::{convert::Infallible, sync::Arc, time::Duration};

use tokio::time::sleep;
use tracing::{info, warn};

use super::{Node, SLOW_TICK, storage::Store};
use crate::{
    engine::membership::commits::{CommitObservation, STALL_TIMEOUT, Stall},
    model::{NodeId, text::format_timestamp},
    os::clock,
};

/// A quiet cluster writes nothing, so it would otherwise find a hung disk only at the next outage.
const DISK_TEST_INTERVAL: Duration = Duration::from_secs(10);

impl Node {
    pub(super) async fn test_disk(self: Arc<Self>) -> Infallible {
        loop {
            sleep(self.until_tick(DISK_TEST_INTERVAL)).await;
            if self.store.timer().has_synced_within(DISK_TEST_INTERVAL / 2) {
                continue;
            }
            // A disk that fails every write has stalled like one that hangs.
            let _under_way = self.store.timer().start();
            let mut has_warned = false;
            while let Err(error) = self.store.run_synced(Store::probe_disk).await {
                if !std::mem::replace(&mut has_warned, true) {
                    warn!(%error, "a test write to the disk failed");
                }
                sleep(SLOW_TICK).await;
            }
        }
    }

    pub(super) async fn monitor_commits(self: Arc<Self>) -> Infallible {
        let mut was_disk_stalled = false;
        loop {
            sleep(self.until_tick(SLOW_TICK)).await;
            let is_disk_stalled = self.is_disk_stalled();
            match (std::mem::replace(&mut was_disk_stalled, is_disk_stalled), is_disk_stalled) {
                (false, true) => warn!(timeout = ?STALL_TIMEOUT, "a write to this node's disk has not finished"),
                (true, false) => info!("this node's disk finishes writes again"),
                _ => {}
            }
            // A node that is still joining knows too little.
            if self.replica.read().config.version > 0 {
                self.review_commits();
            }
        }
    }

    fn review_commits(&self) {
        let now = clock::now();
        let roster = self.members();
        let master = self.leader();
        let mut reports = Vec::new();
        let mut seen = CommitObservation { has_leader: master.is_some(), ..CommitObservation::default() };
        let mut is_master_silent_on_commits = false;
        for peer in roster.all() {
            let neighbours = self.neighbours.lock();
            let Some(contact) = neighbours.liveness.live(peer.raft_id, now) else { continue };
            let proof = contact.heartbeat.commits.as_ref().and_then(|report| report.proof(contact.last_seen));
            seen.peer_proof = seen.peer_proof.max(proof);
            if master == Some(peer.raft_id) {
                seen.leader_proof = proof;
                is_master_silent_on_commits = contact.heartbeat.commits.is_none();
            }
            reports.extend(contact.heartbeat.commits.clone());
        }

        // A master of release 0.4.0 sends no proof, so its followers judge by their own logs.
        let view = self.consensus.status();
        let has_taken_over = self.replica.read().leader.as_ref().is_some_and(|master| master.term == view.term);
        let is_cut_off_by_own_disk = is_master_silent_on_commits && self.is_disk_stalled();
        seen.sees_leader_log =
            master == Some(self.raft_id) || is_master_silent_on_commits && has_taken_over || is_cut_off_by_own_disk;
        seen.applied = view.applied_index;
        seen.has_unapplied = view.last_log_index > view.applied_index && !is_cut_off_by_own_disk;
        seen.voters = view.membership.voters.len();
        seen.write_times = self.write_times();

        let wall = self.cluster_time();
        let state = self.replica.read();
        let mut monitor = self.commits.lock();
        let was_stalled = monitor.stall().is_some();
        monitor.merge(&reports, |alert| state.config.alerts.get(alert).is_some());
        monitor.observe(&seen, now, wall);
        match monitor.stall() {
            Some(stall) if !was_stalled => warn!(reason = %stall.reason, "the cluster cannot commit"),
            None if was_stalled => info!("the cluster commits again"),
            _ => {}
        }
    }

    /// Since when, and why, the cluster cannot commit.
    pub fn stall(&self) -> Option<Stall> {
        self.commits.lock().stall().cloned()
    }

    /// How long a write to this node's disk takes, or has taken so far.
    pub fn write_time(&self) -> Duration {
        self.store.timer().write_time()
    }

    pub fn is_disk_stalled(&self) -> bool {
        self.store.timer().is_stalled()
    }

    /// Of each live voter, as of its last heartbeat.
    pub(super) fn write_times(&self) -> Vec<(NodeId, Duration)> {
        let voters = self.live_voters();
        let neighbours = self.neighbours.lock();
        let mut times = Vec::new();
        for peer in voters {
            let heard = neighbours.liveness.last(peer.raft_id).map(|contact| contact.heartbeat.write_time());
            let time = if peer.raft_id == self.raft_id { self.write_time() } else { heard.unwrap_or_default() };
            times.push((peer.node_id, time));
        }
        times
    }

    pub(super) fn stall_warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        // Lost quorum has a warning of its own.
        if let Some(Stall { since, reason }) = self.stall().filter(|_| self.has_quorum()) {
            warnings.push(format!(
                "qu cannot commit since {}, so no outage is reported: {reason}",
                format_timestamp(since)
            ));
        }
        for (node, time) in self.write_times() {
            if time >= STALL_TIMEOUT {
                warnings
                    .push(format!("the disk of {node} has stalled: a write has not finished in {}s", time.as_secs()));
            }
        }
        warnings
    }
}

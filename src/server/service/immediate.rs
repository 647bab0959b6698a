//! Queries that respond at once in every phase.

use std::collections::HashMap;

use jiff::Timestamp;

use super::Service;
use crate::{
    cluster::{CheckListing, Node},
    engine::{
        history::latency::LatencyRange,
        membership::DiskLevel,
        state::{Refusal, State},
    },
    model::{ItemKey, ProbeDetails, RecentResults, SenderInfo, VoteCount},
    os::clock,
    protocol::{
        doctor::Diagnosis,
        history::Latency,
        status::{AlertStatus, CheckExplanation, ClusterStatus, NodeMetrics, Status},
    },
    web::Freshness,
};

impl Service {
    pub async fn cluster_status(&self) -> ClusterStatus {
        let mut status = match self.phase.member() {
            Ok(node) => {
                let (mut status, operator) =
                    tokio::join!(node.queries.cluster_status(), node.queries.operator_health());
                status.warnings.extend(operator.warnings());
                status
            }
            Err(reason) => ClusterStatus::without_cluster(self.node_id.clone(), reason),
        };
        status.warnings.extend(self.warnings.messages());
        status
    }

    pub async fn status(&self) -> Status<CheckListing> {
        let (cluster, checks) = tokio::join!(self.cluster_status(), self.list_checks_now());
        Status { cluster, checks }
    }

    /// Like [`Self::list_checks`], but empty outside a cluster.
    pub async fn list_checks_now(&self) -> CheckListing {
        let Ok(node) = self.phase.member() else { return CheckListing::default() };
        node.queries.check_listing().await
    }

    /// Whether the node is ready, and if it is not, why.
    pub fn readiness(&self) -> Result<(), String> {
        let node = self.phase.member()?;
        if node.view().is_disk_stalled {
            return Err("this node's disk has stalled".into());
        }
        if !node.is_ready() {
            return Err("this node has not caught up with the cluster yet".into());
        }
        Ok(())
    }

    pub fn freshness(&self) -> Freshness {
        match self.phase.member() {
            Ok(node) => Freshness {
                as_of: node.queries.monitored_until(),
                is_stale: node.queries.is_stale(),
                current_at: node.queries.last_current_at(),
            },
            Err(_) => Freshness { as_of: Timestamp::now(), is_stale: true, current_at: None },
        }
    }

    pub fn node_metrics(&self) -> NodeMetrics {
        let node = self.phase.member().ok();
        let node = node.as_deref();
        let disk = self.disk.usage();
        NodeMetrics {
            lags: node.map(|node| node.queries.replication_lags()).unwrap_or_default(),
            clock_skews: node.map(|node| node.view().clock_skews()).unwrap_or_default(),
            disk_free_bytes: disk.free_bytes,
            is_disk_low: disk.level > DiskLevel::Ample,
            store_bytes: disk.file_bytes,
            write_time: node.map(Node::write_time).unwrap_or_default(),
            is_overloaded: node.is_some_and(|node| node.probe_queues.is_overloaded(clock::now())),
            operator: self.operator.report(),
        }
    }

    /// The details of this node's latest probe of a check.
    pub fn probe_details(&self, check: ItemKey) -> Option<ProbeDetails> {
        let node = self.phase.member().ok()?;
        let results = node.probe_queues.results.lock();
        Some(results.latest(check)?.result.details.clone())
    }

    /// The leader's current vote counts. Empty if no leader answers.
    pub async fn vote_counts(&self) -> HashMap<ItemKey, VoteCount> {
        let Ok(node) = self.phase.member() else { return HashMap::new() };
        node.queries.vote_counts().await
    }

    pub async fn vote_counts_of(&self, checks: Vec<ItemKey>) -> HashMap<ItemKey, VoteCount> {
        let Ok(node) = self.phase.member() else { return HashMap::new() };
        node.queries.vote_counts_of(checks).await
    }

    pub fn recent_results(&self, check: ItemKey) -> RecentResults {
        self.phase.member().map(|node| node.probe_queues.results.lock().recent(check)).unwrap_or_default()
    }

    pub async fn latency_of_peers(&self, check: &str, range: LatencyRange) -> Vec<Latency> {
        let Ok(node) = self.phase.member() else { return Vec::new() };
        node.queries.latency_of_peers(check, range).await
    }

    /// Like [`Self::list_alerts`], but empty outside a cluster.
    pub async fn list_alerts_now(&self) -> Vec<AlertStatus> {
        let Ok(node) = self.phase.member() else { return Vec::new() };
        node.queries.alert_statuses().await
    }

    /// Like [`Self::explain_check`], without the wait for a cluster.
    pub async fn explain_check_now(&self, reference: &str) -> Result<CheckExplanation, Refusal> {
        self.phase.member_with_state()?.queries.explain(reference).await
    }

    /// Runs `read` under the state's lock. No log entry can be applied meanwhile, so it should only copy.
    pub fn read_state_now<T>(&self, read: impl FnOnce(&State) -> T) -> Result<T, Refusal> {
        Ok(read(&self.phase.member_with_state()?.replica.read()))
    }

    pub fn sender_info(&self) -> SenderInfo {
        self.sender.clone()
    }

    pub async fn diagnose(&self) -> Vec<Diagnosis> {
        let node = self.phase.member().ok();
        let status = self.cluster_status().await;
        self.doctor.diagnose(node.as_deref(), &status).await
    }
}

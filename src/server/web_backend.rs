//! The daemon as its HTTP listeners meet it.

use std::collections::HashMap;

use jiff::Timestamp;

use super::Daemon;
use crate::{
    engine::{
        history::latency::LatencyRange,
        membership::DiskLevel,
        state::{Refusal, State},
    },
    model::{ItemKey, Outcome, ProbeDetails, VoteCount},
    os::clock,
    protocol::{
        history::Latency,
        status::{AlertStatus, CheckExplanation, ClusterStatus, NodeMetrics, Status},
    },
    web::{Freshness, Options, Site},
};

impl Site for Daemon {
    fn options(&self) -> Options<'_> {
        Options {
            node_id: &self.settings.node_id,
            cluster_name: &self.settings.cluster_name,
            public_title: &self.settings.public_title,
            token: self.settings.http_token.as_ref(),
            is_open: self.settings.http_open,
            check_metrics: self.settings.check_metrics,
        }
    }

    fn readiness(&self) -> Result<(), String> {
        let node = self.member()?;
        if node.is_disk_stalled() {
            return Err("this node's disk has stalled".into());
        }
        node.is_ready().then_some(()).ok_or_else(|| "this node has not caught up with the cluster yet".into())
    }

    fn read_state<T>(&self, read: impl FnOnce(&State) -> T) -> Result<T, Refusal> {
        let node = self.member().map_err(Refusal::unavailable)?;
        let state = node.replica.read();
        match state.config.version {
            0 => Err(Refusal::unavailable("this node has not received the cluster's state yet; see `qu status`")),
            _ => Ok(read(&state)),
        }
    }

    fn freshness(&self) -> Freshness {
        let Ok(node) = self.member() else { return Freshness { as_of: Timestamp::now(), is_stale: true } };
        Freshness { as_of: node.monitored_until(), is_stale: node.is_stale() }
    }

    fn node_metrics(&self) -> NodeMetrics {
        let node = self.member().ok();
        let usage = self.host.disk_gauge.usage();
        NodeMetrics {
            lags: node.iter().flat_map(|node| node.replication_lags()).collect(),
            clock_skews: node.iter().flat_map(|node| node.clock_skews()).collect(),
            disk_free_bytes: usage.free_bytes,
            is_disk_low: usage.level > DiskLevel::Ample,
            store_bytes: usage.file_bytes,
            write_time: node.as_ref().map(|node| node.write_time()).unwrap_or_default(),
            is_overloaded: node.is_some_and(|node| node.probe_queues.is_overloaded(clock::now())),
            operator: *self.operator.lock(),
        }
    }

    fn probe_details(&self, check: ItemKey) -> Option<ProbeDetails> {
        Some(self.member().ok()?.probe_queues.results.value.lock().latest(check)?.result.details.clone())
    }

    async fn vote_counts(&self) -> HashMap<ItemKey, VoteCount> {
        let Ok(node) = self.member() else { return HashMap::new() };
        node.vote_counts().await
    }

    async fn cluster(&self) -> ClusterStatus {
        self.cluster_status().await
    }

    async fn status(&self) -> Status<impl serde::Serialize + use<>> {
        let checks = async { Some(self.member().ok()?.check_listing().await) };
        let (cluster, checks) = tokio::join!(self.cluster_status(), checks);
        Status { cluster, checks: checks.unwrap_or_default() }
    }

    async fn alerts(&self) -> Vec<AlertStatus> {
        let Ok(node) = self.member() else { return Vec::new() };
        node.alert_statuses().await
    }

    async fn explain(&self, check: &str) -> Result<CheckExplanation, Refusal> {
        self.member().map_err(Refusal::unavailable)?.explain(check).await
    }

    async fn latency(&self, check: &str, range: LatencyRange) -> Result<Latency, Refusal> {
        self.latency_of(check, range).await
    }

    async fn push(&self, token: &str, outcome: Outcome) -> Result<(), Refusal> {
        self.node().await?.record_push(token, outcome).await
    }
}

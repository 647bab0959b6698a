//! Adapts the [`Service`] to [`web::Service`], the part of it that the HTTP handlers use.

use std::{collections::HashMap, sync::Arc};

use super::{service::Service, settings::Settings};
use crate::{
    engine::{
        history::latency::LatencyRange,
        state::{Refusal, State},
    },
    model::{ItemKey, JobAddress, JobReport, ProbeDetails, VoteCount},
    protocol::{
        history::Latency,
        status::{AlertStatus, CheckExplanation, ClusterStatus, NodeMetrics, Status},
    },
    web::{self, Freshness, Options},
};

/// The service, with the settings of the HTTP listeners.
pub struct WebBackend {
    service: Arc<Service>,
    settings: Arc<Settings>,
}

impl WebBackend {
    pub fn new(service: Arc<Service>, settings: Arc<Settings>) -> Self {
        Self { service, settings }
    }
}

impl web::Service for WebBackend {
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
        self.service.readiness()
    }

    fn read_state<T>(&self, read: impl FnOnce(&State) -> T) -> Result<T, Refusal> {
        self.service.read_state_now(read)
    }

    fn freshness(&self) -> Freshness {
        self.service.freshness()
    }

    fn node_metrics(&self) -> NodeMetrics {
        self.service.node_metrics()
    }

    fn probe_details(&self, check: ItemKey) -> Option<ProbeDetails> {
        self.service.probe_details(check)
    }

    async fn vote_counts(&self) -> HashMap<ItemKey, VoteCount> {
        self.service.vote_counts().await
    }

    async fn cluster(&self) -> ClusterStatus {
        self.service.cluster_status().await
    }

    async fn status(&self) -> Status<impl serde::Serialize + use<>> {
        self.service.status().await
    }

    async fn alerts(&self) -> Vec<AlertStatus> {
        self.service.list_alerts_now().await
    }

    async fn explain(&self, check: &str) -> Result<CheckExplanation, Refusal> {
        self.service.explain_check_now(check).await
    }

    async fn latency(&self, check: &str, range: LatencyRange) -> Result<Latency, Refusal> {
        self.service.latency(check, range).await
    }

    async fn push(&self, address: JobAddress<'_>, report: JobReport) -> Result<(), Refusal> {
        self.service.record_push(address, report).await
    }
}

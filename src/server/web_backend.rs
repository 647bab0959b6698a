//! Adapts the [`Service`] to [`web::Service`], the part of it that the HTTP handlers use.

use std::{collections::HashMap, path::Path, sync::Arc};

use serde::Serialize;

use super::service::Service;
use crate::{
    engine::{
        access::AccessReview,
        history::{Span, latency::LatencyRange},
        incidents::IncidentAction,
        outbox::Delivery,
        state::{ApplyResult, Mutation, Refusal, State},
        verdict::{NodeResult, RoundResult},
    },
    model::{
        Actor, Alert, Check, ItemKey, JobAddress, JobReport, ProbeDetails, RecentResults, Scope, Secret, Selector,
        SenderInfo, VoteCount,
    },
    os::files::TempFile,
    protocol::{
        access::{NewApiToken, ReviewSubject},
        control::Transition,
        history::{Latency, UptimeReport},
        incidents::{IncidentDetails, IncidentFilter, IncidentList, IncidentSummary, IncidentTarget},
        status::{AlertStatus, Changes, CheckExplanation, ClusterStatus, Cursor, NodeMetrics, SilenceStatus},
    },
    resources::kuma,
    web::{self, Freshness, Options},
};

/// The service, with the settings of the HTTP listeners.
pub struct WebBackend {
    pub service: Arc<Service>,
    pub options: Options,
}

impl web::Service for WebBackend {
    fn options(&self) -> &Options {
        &self.options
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

    fn sender_info(&self) -> SenderInfo {
        self.service.sender_info()
    }

    async fn cluster(&self) -> ClusterStatus {
        self.service.cluster_status().await
    }

    async fn checks(&self, scope: &Scope) -> impl Serialize + Send + use<> {
        self.service.list_checks_now().await.within(scope.clone())
    }

    fn probe_details(&self, check: ItemKey) -> Option<ProbeDetails> {
        self.service.probe_details(check)
    }

    async fn vote_counts(&self) -> HashMap<ItemKey, VoteCount> {
        self.service.vote_counts().await
    }

    async fn vote_counts_of(&self, checks: Vec<ItemKey>) -> HashMap<ItemKey, VoteCount> {
        self.service.vote_counts_of(checks).await
    }

    fn recent_results(&self, check: ItemKey) -> RecentResults {
        self.service.recent_results(check)
    }

    async fn latency_of_peers(&self, check: &str, range: LatencyRange) -> Vec<Latency> {
        self.service.latency_of_peers(check, range).await
    }

    async fn explain(&self, check: &str) -> Result<CheckExplanation, Refusal> {
        self.service.explain_check_now(check).await
    }

    async fn latency(&self, check: &str, range: LatencyRange) -> Result<Latency, Refusal> {
        self.service.latency(check, range).await
    }

    async fn report(
        &self,
        period: Span,
        selector: &Selector,
        group_by: Option<String>,
        scope: &Scope,
    ) -> Result<UptimeReport, Refusal> {
        self.service.uptime_report(period, selector, group_by, scope).await
    }

    async fn watch(&self, after: Cursor, leader_term: Option<u64>) -> Result<Changes, Refusal> {
        self.service.watch(after, leader_term, false).await
    }

    async fn alerts(&self) -> Vec<AlertStatus> {
        self.service.list_alerts_now().await
    }

    async fn deliveries(&self, alert: Option<String>) -> Result<Vec<Delivery>, Refusal> {
        self.service.list_deliveries(alert).await
    }

    async fn silences(&self) -> Result<Vec<SilenceStatus>, Refusal> {
        self.service.list_silences().await
    }

    async fn incidents(&self, filter: &IncidentFilter) -> Result<IncidentList, Refusal> {
        self.service.list_incidents(filter).await
    }

    async fn incident(&self, reference: &str, scope: &Scope) -> Result<IncidentDetails, Refusal> {
        self.service.incident(reference, scope).await
    }

    async fn probe(&self, check: &str) -> Result<RoundResult, Refusal> {
        self.service.probe_check(check).await
    }

    async fn survey_addresses(&self, check: &str) -> Result<Option<NodeResult>, Refusal> {
        self.service.survey_addresses(check).await
    }

    async fn test_check(&self, check: &str, transition: Transition) -> Result<(), Refusal> {
        self.service.test_check(check, transition).await
    }

    async fn try_check(&self, check: Arc<Check>) -> Result<NodeResult, Refusal> {
        self.service.try_check(check).await
    }

    async fn try_alert(&self, alert: &Arc<Alert>) -> Result<(), Refusal> {
        self.service.try_alert(alert).await
    }

    async fn mutate(&self, mutation: Mutation, by: Actor) -> ApplyResult {
        self.service.mutate(mutation, None, by).await
    }

    async fn act_on_incidents(
        &self,
        target: &IncidentTarget,
        action: IncidentAction,
        by: Actor,
        scope: &Scope,
    ) -> Result<Vec<IncidentSummary>, Refusal> {
        self.service.act_on_incidents(target, action, by, scope).await
    }

    async fn push(&self, address: JobAddress<'_>, report: JobReport) -> Result<(), Refusal> {
        self.service.record_push(address, report).await
    }

    async fn create_token(&self, token: NewApiToken, by: Actor) -> Result<Secret, Refusal> {
        self.service.create_api_token(token, by).await
    }

    async fn file_for_upload(&self, bytes: u64) -> Result<TempFile, Refusal> {
        self.service.file_for_upload(bytes).await
    }

    async fn read_kuma(&self, file: &Path) -> Result<kuma::Database, Refusal> {
        self.service.read_kuma(file).await
    }

    async fn review(&self, subject: ReviewSubject) -> Result<Option<AccessReview>, Refusal> {
        self.service.review_access(subject).await
    }
}

//! Results and history of checks, pushes of jobs, and probes and notifications on request.

use std::sync::Arc;

use super::Service;
use crate::{
    engine::{
        history::{Span, latency::LatencyRange},
        state::Refusal,
        verdict::{NodeResult, RoundResult},
    },
    model::{Alert, Check, JobAddress, JobReport, Scope, Selector},
    protocol::{
        control::Transition,
        history::{CheckHistory, Latency, UptimeReport},
        status::{Changes, CheckExplanation, Cursor},
    },
    server::{example_notifications::TestNotification, local_member::LocalMember},
};

impl Service {
    /// Waits a few seconds at most for a change after `cursor`.
    pub async fn watch(
        &self,
        cursor: Cursor,
        leader_term: Option<u64>,
        only_managed: bool,
    ) -> Result<Changes, Refusal> {
        // An operator learns from this that there is a leader, also while its node waits for a snapshot.
        Ok(self.phase.wait_for_member().await?.queries.changes(cursor, leader_term, only_managed).await)
    }

    pub async fn explain_check(&self, reference: &str) -> Result<CheckExplanation, Refusal> {
        self.node().await?.queries.explain(reference).await
    }

    /// Has every node of a check probe it now. It can take a little over twice the check's timeout.
    pub async fn probe_check(&self, reference: &str) -> Result<RoundResult, Refusal> {
        self.node().await?.queries.probe(reference).await
    }

    /// Probes every address of a check's name from this node, if its own probes use only one of several.
    pub async fn survey_addresses(&self, reference: &str) -> Result<Option<NodeResult>, Refusal> {
        self.on_demand_probes.run(&*self.node().await?, reference).await
    }

    pub async fn history(&self, reference: &str, period: Span) -> Result<CheckHistory, Refusal> {
        self.node().await?.queries.history(reference, period)
    }

    pub async fn uptime_report(
        &self,
        period: Span,
        selector: &Selector,
        group_by: Option<String>,
        scope: &Scope,
    ) -> Result<UptimeReport, Refusal> {
        Ok(self.node().await?.queries.report(period, selector, group_by, scope))
    }

    /// The latency of this node's own probes of a check.
    pub async fn latency(&self, reference: &str, range: LatencyRange) -> Result<Latency, Refusal> {
        let points = self.latencies.series(&*self.node().await?, reference, range).await?;
        Ok(Latency { node_id: self.node_id.clone(), range, step_seconds: range.steps().0, points })
    }

    /// Records what the job of a push check has reported.
    pub async fn record_push(&self, address: JobAddress<'_>, report: JobReport) -> Result<(), Refusal> {
        self.node().await?.record_push(address, report).await
    }

    pub async fn test_check(&self, reference: &str, transition: Transition) -> Result<(), Refusal> {
        let node = self.node().await?;
        let tests = TestNotification::for_check(&node.state().config, reference, transition, &self.sender)?;
        TestNotification::send_all(tests, &self.notifier).await
    }

    pub async fn test_alert(&self, reference: &str) -> Result<(), Refusal> {
        self.try_alert(&self.alert(reference).await?.value).await
    }

    /// Sends a test notification through an alert, which need not have been saved.
    pub async fn try_alert(&self, alert: &Arc<Alert>) -> Result<(), Refusal> {
        TestNotification::send_all(vec![TestNotification::for_alert(alert, &self.sender)?], &self.notifier).await
    }

    /// Probes a check, which need not have been saved, once from this node.
    pub async fn try_check(&self, check: Arc<Check>) -> Result<NodeResult, Refusal> {
        self.on_demand_probes.try_check(&*self.node().await?, check).await
    }
}

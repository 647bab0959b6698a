//! The calls of the Kubernetes operator.

use super::Service;
use crate::{
    engine::state::{CheckDiagnosis, Command, Refusal},
    model::{
        EndpointResult, Endpoints, JobReport, OperatorHealth,
        text::{one_line, shorten},
    },
    protocol::{
        control::{Items, Versioned},
        operator::{OperatorView, checks_for_operator},
        status::OperatorReport,
    },
};

const MAX_DIAGNOSIS_CHARS: usize = 500;

impl Service {
    pub async fn set_zone(&self, zone: String) -> Result<(), Refusal> {
        self.phase.wait_for_member().await?.set_zone(zone);
        Ok(())
    }

    /// Records the report of the operator beside this node.
    pub fn report_operator(&self, report: OperatorReport, health: Option<OperatorHealth>) {
        self.operator.record(report, health);
    }

    /// The health of the leader's operator, which is the one that syncs.
    pub async fn operator_health(&self) -> Result<OperatorHealth, Refusal> {
        Ok(self.node().await?.queries.operator_health().await)
    }

    pub async fn operator_view(&self, checks: &[String]) -> Result<OperatorView, Refusal> {
        Ok(self.node().await?.queries.operator_view(checks))
    }

    pub async fn operator_items(&self, names: &[String]) -> Result<Versioned<Items>, Refusal> {
        self.items_with(|config| checks_for_operator(config, names)).await
    }

    pub async fn probe_endpoints(
        &self,
        reference: &str,
        endpoints: &Endpoints,
    ) -> Result<Vec<EndpointResult>, Refusal> {
        self.on_demand_probes.probe_endpoints(&*self.node().await?, reference, endpoints).await
    }

    pub async fn record_diagnosis(&self, reference: &str, text: &str, may_remind: bool) -> Result<(), Refusal> {
        let text = shorten(&one_line(text), MAX_DIAGNOSIS_CHARS);
        let command = |check| Command::Diagnose(CheckDiagnosis { check, text, may_remind });
        self.node().await?.commit_about_check(reference, command).await
    }

    pub async fn report_job(&self, reference: &str, report: JobReport) -> Result<(), Refusal> {
        let command = |check| Command::ReportJob { checks: vec![check], report };
        self.node().await?.commit_about_check(reference, command).await
    }
}

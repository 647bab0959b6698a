//! The daemon as the control socket meets it.

use std::{sync::Arc, time::Duration};

use jiff::Timestamp;
use tokio::time::timeout;

use super::{
    Daemon,
    control_socket::{EncodedResponse, respond},
};
use crate::{
    engine::state::{ApplyResult, Catalog, Refusal, State},
    model::{Item, OperatorHealth},
    os::clock,
    protocol::{
        control::{Items, Mutate, Request, TokenStatus, Versioned},
        status::ClusterStatus,
    },
    web::Site,
};

/// A script that changes something and then reads `cluster.yaml` should find it there.
const FILE_SYNC_TIMEOUT: Duration = Duration::from_millis(500);
/// With more checks than this, writing the file takes too long to wait for.
const MAX_CHECKS_TO_AWAIT_FILE: usize = 500;

impl Daemon {
    pub(super) async fn handle(self: Arc<Self>, request: Request) -> EncodedResponse {
        match request {
            Request::GetCluster(call) => respond(call, async |_| Ok(self.cluster_status().await)).await,
            Request::GetStatus(_) => EncodedResponse::of(Ok(self.status().await)),
            Request::ListChecks(_) => EncodedResponse::of(async { Ok(self.node().await?.check_listing().await) }.await),
            Request::ListAlerts(call) => respond(call, async |_| Ok(self.node().await?.alert_statuses().await)).await,
            Request::Watch(call) => {
                respond(call, async |call| Ok(self.node().await?.changes(call.after, call.master_term).await)).await
            }
            Request::GetCheck(call) => {
                respond(call, async |call| {
                    self.read(|state| find(&state.config.checks, &call.reference, state)).await?
                })
                .await
            }
            Request::GetAlert(call) => {
                respond(call, async |call| {
                    self.read(|state| find(&state.config.alerts, &call.reference, state)).await?
                })
                .await
            }
            Request::ExplainCheck(call) => {
                respond(call, async |call| self.node().await?.explain(&call.reference).await).await
            }

            Request::GetHistory(call) => {
                respond(call, async |call| self.node().await?.history(&call.reference, call.period)).await
            }
            Request::GetLatency(call) => {
                respond(call, async |call| self.latency_of(&call.reference, call.range).await).await
            }
            Request::GetReport(call) => {
                respond(call, async |call| Ok(self.node().await?.report(call.period, &call.selector))).await
            }
            Request::ListAnnouncements(call) => respond(call, |_| self.read(|state| state.announcements.clone())).await,
            Request::ListSilences(call) => respond(call, async |_| Ok(self.node().await?.silence_statuses())).await,
            Request::ListDeliveries(call) => {
                respond(call, async |call| self.node().await?.deliveries(call.alert).await).await
            }
            Request::GetOccasion(call) => respond(call, async |_| Ok(self.settings.template_context())).await,
            Request::GetItems(call) => respond(call, |_| self.read(items)).await,
            Request::Mutate(call) => respond(call, |call| self.mutate(call)).await,
            Request::TestCheck(call) => {
                respond(call, async |call| self.test_check(&call.reference, call.transition).await).await
            }
            Request::TestAlert(call) => respond(call, async |call| self.test_alert(&call.reference).await).await,
            Request::CreateToken(call) => respond(call, |call| self.create_token(call)).await,
            Request::ListTokens(call) => respond(call, |_| self.read(tokens)).await,
            Request::CreateProbeCredential(call) => {
                respond(call, |call| self.create_probe_credential(call.name, call.location)).await
            }
            Request::SetZone(call) => {
                respond(call, async |call| self.node().await.map(|node| node.set_zone(call.zone))).await
            }
            Request::ReportOperator(mut call) => {
                *self.operator.lock() = Some((Timestamp::now(), call.report));
                let health =
                    call.health.take().unwrap_or(OperatorHealth { stalled: call.report.stalled, ..Default::default() });
                *self.host.operator_report.lock() = Some((clock::now(), health));
                respond(call, async |_| Ok(())).await
            }
            Request::GetOperatorHealth(call) => {
                respond(call, async |_| Ok(self.node().await?.operator_health().await)).await
            }
            Request::Examine(call) => respond(call, async |_| Ok(self.examine().await)).await,
            Request::ListEvents(call) => respond(call, |_| self.read(|state| state.events.newest_first())).await,
            Request::InspectNode(call) => respond(call, async |call| self.inspect_node(&call.address).await).await,
            Request::AddNode(call) => respond(call, |call| self.add_node(call)).await,
            Request::RemoveNode(call) => respond(call, |call| self.remove_node(call.node)).await,
            Request::StepDown(call) => respond(call, async |call| self.node().await?.step_down(call.to).await).await,
            Request::FinalizeUpgrade(call) => {
                respond(call, async |_| self.node().await?.finalize_upgrade().await).await
            }
            Request::TakeBackup(call) => respond(call, |_| self.read(|state| state.backup(Timestamp::now()))).await,
            Request::RotateKey(call) => respond(call, |_| self.rotate_key()).await,
            Request::GetClusterSecret(call) => respond(call, |_| self.read(|state| state.secret.clone())).await,
        }
    }

    async fn mutate(&self, Mutate { mutation, manager }: Mutate) -> ApplyResult {
        let node = self.node().await?;
        let version = node.mutate(mutation, manager).await?;
        if node.replica.read().config.checks.len() <= MAX_CHECKS_TO_AWAIT_FILE {
            let _ = timeout(FILE_SYNC_TIMEOUT, self.mirrored.subscribe().wait_for(|shown| *shown >= version)).await;
        }
        Ok(version)
    }

    async fn read<T>(&self, read: impl FnOnce(&State) -> T) -> Result<T, Refusal> {
        self.node().await?;
        self.read_state(read)
    }

    pub(super) async fn cluster_status(&self) -> ClusterStatus {
        let mut status = match self.member() {
            Ok(node) => {
                let (mut status, operator) = tokio::join!(node.cluster_status(), node.operator_health());
                status.warnings.extend(operator.warnings());
                status
            }
            Err(why) => ClusterStatus::without_cluster(self.settings.node_id.clone(), why),
        };
        status.warnings.extend(self.notices.lock().values().cloned());
        status
    }
}

fn find<T: Item>(catalog: &Catalog<T>, reference: &str, state: &State) -> Result<Versioned<Arc<T>>, Refusal> {
    let (_, item) = catalog.require(reference)?;
    Ok(Versioned { version: state.config.version, value: item.clone() })
}

fn items(State { config, .. }: &State) -> Versioned<Items> {
    Versioned {
        version: config.version,
        value: Items {
            checks: config.checks.items(),
            alerts: config.alerts.items(),
            silences: config.silences.items(),
        },
    }
}

fn tokens(state: &State) -> Vec<TokenStatus> {
    state.config.enrollments.iter().map(TokenStatus::from).chain(state.grants.iter().map(TokenStatus::from)).collect()
}

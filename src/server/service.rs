//! The daemon as the control socket meets it.

use std::{sync::Arc, time::Duration};

use jiff::Timestamp;
use tokio::time::timeout;

use super::{
    Daemon,
    control_socket::{Answer, answer},
};
use crate::{
    engine::state::{Applied, Catalog, Refusal, State},
    model::{Item, OperatorHealth},
    os::clock,
    protocol::{
        control::{Items, Mutate, Request, TokenStatus, Versioned},
        status::ClusterStatus,
    },
    web::Site,
};

/// A script that changes something and then reads `cluster.yaml` should find it there.
const MIRROR_PATIENCE: Duration = Duration::from_millis(500);
/// With more checks than this, writing the file takes too long to wait for.
const MOST_MIRRORED_AT_ONCE: usize = 500;

impl Daemon {
    pub(super) async fn handle(self: Arc<Self>, request: Request) -> Answer {
        match request {
            Request::GetCluster(call) => answer(call, async |_| Ok(self.cluster_status().await)).await,
            Request::GetStatus(_) => Answer::of(Ok(self.status().await)),
            Request::ListChecks(_) => Answer::of(async { Ok(self.node().await?.check_listing().await) }.await),
            Request::ListAlerts(call) => answer(call, async |_| Ok(self.node().await?.alert_statuses().await)).await,
            Request::Watch(call) => {
                answer(call, async |call| Ok(self.node().await?.changes(call.after, call.master_term).await)).await
            }
            Request::GetCheck(call) => {
                answer(call, async |call| self.read(|state| find(&state.config.checks, &call.reference, state)).await?)
                    .await
            }
            Request::GetAlert(call) => {
                answer(call, async |call| self.read(|state| find(&state.config.alerts, &call.reference, state)).await?)
                    .await
            }
            Request::ExplainCheck(call) => {
                answer(call, async |call| self.node().await?.explain(&call.reference).await).await
            }

            Request::GetHistory(call) => {
                answer(call, async |call| self.node().await?.history(&call.reference, call.period)).await
            }
            Request::GetLatency(call) => {
                answer(call, async |call| self.latency_of(&call.reference, call.range).await).await
            }
            Request::GetReport(call) => {
                answer(call, async |call| Ok(self.node().await?.report(call.period, &call.selector))).await
            }
            Request::ListAnnouncements(call) => answer(call, |_| self.read(|state| state.announcements.clone())).await,
            Request::ListSilences(call) => answer(call, async |_| Ok(self.node().await?.silence_statuses())).await,
            Request::ListDeliveries(call) => {
                answer(call, async |call| self.node().await?.deliveries(call.alert).await).await
            }
            Request::GetOccasion(call) => answer(call, async |_| Ok(self.settings.occasion())).await,
            Request::GetItems(call) => answer(call, |_| self.read(items)).await,
            Request::Mutate(call) => answer(call, |call| self.mutate(call)).await,
            Request::TestCheck(call) => {
                answer(call, async |call| self.test_check(&call.reference, call.transition).await).await
            }
            Request::TestAlert(call) => answer(call, async |call| self.test_alert(&call.reference).await).await,
            Request::CreateToken(call) => answer(call, |call| self.create_token(call)).await,
            Request::ListTokens(call) => answer(call, |_| self.read(tokens)).await,
            Request::CreateProbeCredential(call) => {
                answer(call, |call| self.create_probe_credential(call.name, call.location)).await
            }
            Request::SetZone(call) => {
                answer(call, async |call| self.node().await.map(|node| node.set_zone(call.zone))).await
            }
            Request::ReportOperator(mut call) => {
                *self.operator.lock() = Some((Timestamp::now(), call.report));
                let health =
                    call.health.take().unwrap_or(OperatorHealth { stalled: call.report.stalled, ..Default::default() });
                *self.host.operator_report.lock() = Some((clock::now(), health));
                answer(call, async |_| Ok(())).await
            }
            Request::GetOperatorHealth(call) => {
                answer(call, async |_| Ok(self.node().await?.operator_health().await)).await
            }
            Request::Examine(call) => answer(call, async |_| Ok(self.examine().await)).await,
            Request::ListEvents(call) => answer(call, |_| self.read(|state| state.events.newest_first())).await,
            Request::InspectNode(call) => answer(call, async |call| self.inspect_node(&call.address).await).await,
            Request::AddNode(call) => answer(call, |call| self.add_node(call)).await,
            Request::RemoveNode(call) => answer(call, |call| self.remove_node(call.node)).await,
            Request::StepDown(call) => answer(call, async |call| self.node().await?.step_down(call.to).await).await,
            Request::FinalizeUpgrade(call) => answer(call, async |_| self.node().await?.finalize_upgrade().await).await,
            Request::TakeBackup(call) => answer(call, |_| self.read(|state| state.backup(Timestamp::now()))).await,
            Request::RotateKey(call) => answer(call, |_| self.rotate_key()).await,
            Request::GetClusterSecret(call) => answer(call, |_| self.read(|state| state.secret.clone())).await,
        }
    }

    async fn mutate(&self, Mutate { mutation, manager }: Mutate) -> Applied {
        let node = self.node().await?;
        let version = node.mutate(mutation, manager).await?;
        if node.replica.read().config.checks.len() <= MOST_MIRRORED_AT_ONCE {
            let _ = timeout(MIRROR_PATIENCE, self.mirrored.subscribe().wait_for(|shown| *shown >= version)).await;
        }
        Ok(version)
    }

    async fn read<T>(&self, read: impl FnOnce(&State) -> T) -> Result<T, Refusal> {
        self.node().await?;
        self.peek(read)
    }

    pub(super) async fn cluster_status(&self) -> ClusterStatus {
        let mut status = match self.member() {
            Ok(node) => {
                let (mut status, operator) = tokio::join!(node.cluster_status(), node.operator_health());
                status.warnings.extend(operator.warnings());
                status
            }
            Err(why) => ClusterStatus::outside(self.settings.node_id.clone(), why),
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

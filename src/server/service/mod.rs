//! Every request that a user can make of a running node, as one method each.
//!
//! The control socket, which the command line and the operator use, and the web are thin adapters over [`Service`].

mod access;
mod immediate;
mod incidents;
mod items;
mod members;
mod monitoring;
mod operator;
mod uploads;

use std::{path::PathBuf, sync::Arc};

use tokio::sync::watch;
use url::Url;

use super::{
    access_reviews::AccessReviews, doctor::Doctor, key_rotation::KeyRotation, local_stats::LatencyStore,
    member_changes::MemberChanges, on_demand_probes::OnDemandProbes, operator_reports::OperatorReports,
    phase::CurrentPhase, warnings::Warnings,
};
use crate::{
    cluster::{Node, storage::DiskMonitor},
    engine::state::{Refusal, State},
    model::{NodeId, SenderInfo},
    notify::Notifier,
};

/// Carries out user requests.
///
/// A request that needs a cluster waits a few seconds for a node that is still starting, so that a script can follow
/// `qu serve` right away. The exceptions are the queries in `immediate.rs`, which respond at once.
pub struct Service {
    pub node_id: NodeId,
    pub sender: SenderInfo,
    pub phase: CurrentPhase,
    pub warnings: Warnings,
    /// The configuration version that `cluster.yaml` shows.
    pub file_version: watch::Receiver<u64>,
    pub operator: OperatorReports,
    pub data_dir: PathBuf,
    pub disk: Arc<DiskMonitor>,
    pub notifier: Notifier,
    pub latencies: Arc<LatencyStore>,
    pub key_rotation: Arc<KeyRotation>,
    pub member_changes: MemberChanges,
    pub on_demand_probes: OnDemandProbes,
    pub doctor: Doctor,
    pub access_reviews: AccessReviews,
    /// Where a browser finds this node's pages, unless they are off.
    pub web_url: Option<Url>,
}

impl Service {
    async fn node(&self) -> Result<Arc<Node>, Refusal> {
        self.phase.wait_for_state().await
    }

    async fn read_state<T>(&self, read: impl FnOnce(&State) -> T) -> Result<T, Refusal> {
        Ok(read(&self.node().await?.replica.read()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::fixtures::joining_node,
        engine::state::RefusalKind,
        model::{JobAddress, Outcome, Period},
        os::clock,
        protocol::control::CreateToken,
        server::{
            fixtures::{settings, temp_data_dir},
            phase::Phase,
            serve::Parts,
        },
    };

    #[tokio::test(start_paused = true)]
    async fn a_starting_node_answers_monitoring_at_once_and_refuses_the_rest_after_a_wait() {
        let (_temp, dir) = temp_data_dir();
        let service = Parts::build(&Arc::new(settings()), &dir).unwrap().service;
        let started = clock::now();
        service.warnings.set("vip", "a task's warning".into());
        assert_eq!(service.status().await.cluster.warnings.last().unwrap(), "a task's warning");
        assert_eq!(service.readiness(), Err("this node is starting".into()));
        assert!(service.freshness().is_stale);
        assert!(service.explain_check_now("shop").await.is_err());
        let invalid =
            CreateToken { name: "two\nlines".into(), ttl: Period::seconds(1), auto_approve: false, user: None };
        assert_eq!(service.create_enrollment_token(invalid).await.err().unwrap().kind, RefusalKind::Invalid);
        assert_eq!(clock::now(), started);

        assert_eq!(service.explain_check("shop").await.err().unwrap().kind, RefusalKind::Unavailable);
        assert!(clock::now() > started);
    }

    #[tokio::test(start_paused = true)]
    async fn a_member_without_the_state_does_not_answer_as_if_there_were_nothing() {
        let (_temp, dir) = temp_data_dir();
        let service = Parts::build(&Arc::new(settings()), &dir).unwrap().service;
        service.phase.set(Phase::Member(joining_node().await));
        let job = JobAddress { token: "the-token-of-a-job", slug: None };
        let refusals = [
            service.list_checks().await.err(),
            service.list_alerts().await.err(),
            service.list_silences().await.err(),
            service.list_incidents(&Default::default()).await.err(),
            service.explain_check_now("shop").await.err(),
            service.record_push(job, Outcome::Pass.into()).await.err(),
        ];
        assert_eq!(refusals.map(|refusal| Some(refusal?.kind)), [Some(RefusalKind::Unavailable); 6]);
        assert!(service.watch(Default::default(), None, true).await.is_ok());
    }
}

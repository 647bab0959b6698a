//! Every request that a user can make of a running node, as one method each.
//!
//! The control socket, which the command line and the operator use, and the web are thin adapters over [`Service`].

use std::{collections::HashMap, sync::Arc, time::Duration};

use jiff::Timestamp;
use tokio::{sync::watch, time::timeout};
use url::Url;

use super::{
    access_reviews::AccessReviews,
    api_tokens,
    doctor::Doctor,
    enrollment::{TokenRequest, new_probe_credential},
    example_notifications::TestNotification,
    key_rotation::KeyRotation,
    local_member::LocalMember,
    local_stats::LatencyStore,
    member_changes::MemberChanges,
    on_demand_probes::OnDemandProbes,
    operator_reports::OperatorReports,
    phase::CurrentPhase,
    warnings::Warnings,
};
use crate::{
    cluster::{CheckListing, Node, storage::DiskMonitor},
    engine::{
        access::{AccessChange, AccessReview, ApiToken, find_token},
        audit::{AuditEntry, AuditFilter},
        history::{Span, latency::LatencyRange},
        incidents::IncidentAction,
        membership::DiskLevel,
        outbox::Delivery,
        state::{ApplyResult, Backup, Catalog, CheckDiagnosis, Command, Config, Mutation, Refusal, State},
        status_page,
        verdict::{NodeResult, RoundResult},
    },
    model::{
        Actor, ActorKind, Address, Alert, Announcement, Check, ClusterEvent, EndpointResult, Endpoints,
        EnrollmentToken, FeatureLevel, Fingerprint, Item, ItemKey, JobAddress, JobReport, Location, Manager, NodeId,
        OperatorHealth, Page, Period, Permissions, ProbeCredential, ProbeDetails, RecentResults, Role, RoleBinding,
        Scope, Secret, Selector, SenderInfo, VoteCount,
        text::{one_line, shorten},
    },
    notify::Notifier,
    os::clock,
    protocol::{
        access::{NewApiToken, ReviewSubject},
        control::{CheckPage, CreateToken, Items, TokenStatus, Transition, Versioned},
        doctor::Diagnosis,
        history::{CheckHistory, Latency, UptimeReport},
        incidents::{IncidentDetails, IncidentFilter, IncidentList, IncidentSummary, IncidentTarget},
        operator::{OperatorView, checks_for_operator},
        status::{
            AlertStatus, Changes, CheckExplanation, CheckStatus, ClusterStatus, Cursor, NodeMetrics, OperatorReport,
            PageStatus, SilenceStatus, Status,
        },
    },
    web::Freshness,
};

/// How long a mutation waits for `cluster.yaml`, so that a script that reads the file next finds its change there.
const FILE_SYNC_TIMEOUT: Duration = Duration::from_millis(500);
/// With more checks than this, writing the file takes too long to wait for.
const MAX_CHECKS_TO_AWAIT_FILE: usize = 500;
const MAX_DIAGNOSIS_CHARS: usize = 500;

/// Carries out user requests.
///
/// A request that needs a cluster waits a few seconds for a node that is still starting, so that a script can follow
/// `qu serve` right away. The exceptions are the queries in the first `impl` block, which respond at once.
pub struct Service {
    pub node_id: NodeId,
    pub sender: SenderInfo,
    pub phase: CurrentPhase,
    pub warnings: Warnings,
    /// The configuration version that `cluster.yaml` shows.
    pub file_version: watch::Receiver<u64>,
    pub operator: OperatorReports,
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

/// Queries that respond at once in every phase.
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
        self.phase.member().map_err(Refusal::unavailable)?.queries.explain(reference).await
    }

    /// Runs `read` under the state's lock. No log entry can be applied meanwhile, so it should only copy.
    pub fn read_state_now<T>(&self, read: impl FnOnce(&State) -> T) -> Result<T, Refusal> {
        let node = self.phase.member().map_err(Refusal::unavailable)?;
        let state = node.state();
        if state.config.version == 0 {
            return Err(Refusal::unavailable("this node has not received the cluster's state yet; see `qu status`"));
        }
        Ok(read(&state))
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

/// Checks, alerts, silences and pages.
impl Service {
    pub async fn list_checks(&self) -> Result<CheckListing, Refusal> {
        Ok(self.node().await?.queries.check_listing().await)
    }

    pub async fn list_checks_after(&self, after: ItemKey) -> Result<CheckPage<CheckStatus>, Refusal> {
        Ok(self.node().await?.queries.statuses_after(after).await)
    }

    pub async fn checks_after(&self, after: ItemKey) -> Result<CheckPage<Arc<Check>>, Refusal> {
        Ok(self.node().await?.queries.checks_after(after))
    }

    pub async fn list_alerts(&self) -> Result<Vec<AlertStatus>, Refusal> {
        Ok(self.node().await?.queries.alert_statuses().await)
    }

    pub async fn list_silences(&self) -> Result<Vec<SilenceStatus>, Refusal> {
        Ok(self.node().await?.queries.silence_statuses())
    }

    pub async fn checks_with_same_display_name(&self, reference: &str) -> Result<Vec<String>, Refusal> {
        let check = self.check(reference).await?.value;
        self.read_state(|state| state.config.with_same_display_name(&check)).await
    }

    pub async fn list_pages(&self) -> Result<Vec<PageStatus>, Refusal> {
        let (pages, checks) =
            self.read_state(|state| (state.config.pages.items(), state.config.checks.items())).await?;
        Ok(pages.iter().map(|page| PageStatus::of(page, &checks)).collect())
    }

    pub async fn page(&self, reference: &str) -> Result<Versioned<Arc<Page>>, Refusal> {
        self.read_state(|state| find_item(&state.config.pages, reference, state.config.version)).await?
    }

    pub async fn list_announcements(&self) -> Result<Vec<Announcement>, Refusal> {
        self.read_state(|state| state.announcements.clone()).await
    }

    pub async fn list_deliveries(&self, alert: Option<String>) -> Result<Vec<Delivery>, Refusal> {
        self.node().await?.queries.deliveries(alert).await
    }

    pub async fn check(&self, reference: &str) -> Result<Versioned<Arc<Check>>, Refusal> {
        self.read_state(|state| find_item(&state.config.checks, reference, state.config.version)).await?
    }

    pub async fn alert(&self, reference: &str) -> Result<Versioned<Arc<Alert>>, Refusal> {
        self.read_state(|state| find_item(&state.config.alerts, reference, state.config.version)).await?
    }

    pub async fn items(&self) -> Result<Versioned<Items>, Refusal> {
        self.items_with(|config| config.checks.items()).await
    }

    /// Like [`Self::items`], with only the checks that have these names.
    pub async fn items_named(&self, names: &[String]) -> Result<Versioned<Items>, Refusal> {
        let find = |checks: &Catalog<Check>, name| Some(checks.get(checks.key_by_name(name)?)?.item.clone());
        self.items_with(|config| names.iter().filter_map(|name| find(&config.checks, name)).collect()).await
    }

    /// The items, with the checks that `checks` chooses. It gets a copy of the configuration, and so holds no lock.
    async fn items_with(&self, checks: impl FnOnce(&Config) -> Vec<Arc<Check>>) -> Result<Versioned<Items>, Refusal> {
        let config = self.read_state(|state| state.config.clone()).await?;
        let items = Items {
            checks: checks(&config),
            alerts: config.alerts.items(),
            silences: config.silences.items(),
            pages: config.pages.items(),
        };
        Ok(Versioned { version: config.version, value: items })
    }

    /// Waits a few seconds at most for a change after `cursor`.
    pub async fn watch(
        &self,
        cursor: Cursor,
        leader_term: Option<u64>,
        only_managed: bool,
    ) -> Result<Changes, Refusal> {
        Ok(self.node().await?.queries.changes(cursor, leader_term, only_managed).await)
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

    /// Commits a change, and returns the new configuration version.
    pub async fn mutate(&self, mutation: Mutation, manager: Option<Manager>, by: Actor) -> ApplyResult {
        let node = self.node().await?;
        status_page::validate_announcement(&node.state(), &mutation)?;
        let version = match manager {
            Some(_) => node.mutate(mutation, manager).await?,
            None => node.mutate_as(mutation, by).await?,
        };
        if node.state().config.checks.len() <= MAX_CHECKS_TO_AWAIT_FILE {
            let mut file_version = self.file_version.clone();
            let _ = timeout(FILE_SYNC_TIMEOUT, file_version.wait_for(|written| *written >= version)).await;
        }
        Ok(version)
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

/// Incidents.
impl Service {
    pub async fn list_incidents(&self, filter: &IncidentFilter) -> Result<IncidentList, Refusal> {
        self.node().await?.queries.incidents(filter).await
    }

    pub async fn incident(&self, reference: &str, scope: &Scope) -> Result<IncidentDetails, Refusal> {
        self.node().await?.queries.incident(reference, scope).await
    }

    pub async fn act_on_incidents(
        &self,
        target: &IncidentTarget,
        action: IncidentAction,
        by: Actor,
        scope: &Scope,
    ) -> Result<Vec<IncidentSummary>, Refusal> {
        self.node().await?.act_on_incidents(target, action, by, scope).await
    }

    /// The user of this node who has the account `name`.
    pub fn os_user(&self, name: impl Into<Option<String>>) -> Actor {
        Actor::new(ActorKind::OsUser, name.into().as_deref().unwrap_or("a user"), &self.node_id)
    }
}

/// Access to the web pages and the API.
impl Service {
    pub async fn create_api_token(&self, token: NewApiToken, by: Actor) -> Result<Secret, Refusal> {
        api_tokens::create_token(&*self.node().await?, token, by).await
    }

    pub async fn list_api_tokens(&self) -> Result<Vec<Arc<ApiToken>>, Refusal> {
        self.read_state(|state| state.access.tokens()).await
    }

    pub async fn revoke_api_token(&self, reference: &str, by: Actor) -> Result<(), Refusal> {
        let name = find_token(&self.list_api_tokens().await?, reference)?.full_name();
        self.mutate(AccessChange::RevokeToken(name).into(), None, by).await.map(drop)
    }

    pub async fn create_login_link(&self, binding: RoleBinding, ttl: Period, by: Actor) -> Result<Secret, Refusal> {
        let Some(base) = &self.web_url else {
            return Err(Refusal::invalid(
                "this node serves no web pages; set QUPTIME_HTTP_ADDR or QUPTIME_EXTERNAL_URL",
            ));
        };
        api_tokens::create_login_link(&*self.node().await?, base, binding, ttl, by).await
    }

    /// What Kubernetes allows `subject`. A node that is in no cluster knows of nobody.
    pub async fn review_access(&self, subject: ReviewSubject) -> Result<Option<AccessReview>, Refusal> {
        let Ok(node) = self.phase.member() else { return Ok(None) };
        self.access_reviews.review(node, subject).await
    }

    pub async fn list_audit(&self, filter: &AuditFilter) -> Result<Vec<Arc<AuditEntry>>, Refusal> {
        let everything = Permissions::from(RoleBinding::everywhere(Role::Admin));
        self.read_state(|state| state.audit.list(filter, &everything)).await
    }
}

/// The cluster and its members.
impl Service {
    pub async fn list_events(&self) -> Result<Vec<ClusterEvent>, Refusal> {
        self.read_state(|state| state.events.newest_first()).await
    }

    /// The enrollment tokens, and then the probe credentials.
    pub async fn list_enrollment_tokens(&self) -> Result<Vec<TokenStatus>, Refusal> {
        self.read_state(|state| {
            let enrollments = state.config.enrollments.iter().map(TokenStatus::from);
            enrollments.chain(state.grants.iter().map(TokenStatus::from)).collect()
        })
        .await
    }

    pub async fn create_enrollment_token(&self, request: CreateToken) -> Result<EnrollmentToken, Refusal> {
        let by = self.os_user(request.user.clone());
        TokenRequest::new(request)?.commit(&*self.node().await?, by).await
    }

    pub async fn create_probe_credential(
        &self,
        name: String,
        location: Location,
        by: Actor,
    ) -> Result<ProbeCredential, Refusal> {
        let (credential, grant) = new_probe_credential(name, location)?;
        self.node().await?.commit_as(Mutation::CreateGrant(grant), by).await?;
        Ok(credential)
    }

    pub async fn inspect_node(&self, address: &Address) -> Result<(NodeId, Fingerprint), Refusal> {
        self.member_changes.inspect(address).await
    }

    pub async fn add_node(&self, address: &Address, key: &Fingerprint) -> ApplyResult {
        self.member_changes.add(address, key).await
    }

    pub async fn remove_node(&self, node_id: NodeId, by: Actor) -> ApplyResult {
        self.member_changes.remove(node_id, by).await
    }

    /// Transfers leadership, and returns the new leader.
    pub async fn step_down(&self, to: Option<NodeId>) -> Result<NodeId, Refusal> {
        self.node().await?.step_down(to).await
    }

    pub async fn finalize_upgrade(&self) -> Result<FeatureLevel, Refusal> {
        self.node().await?.finalize_upgrade().await
    }

    pub async fn backup(&self, without_history: bool) -> Result<Backup, Refusal> {
        let history_until = if without_history { None } else { Some(self.node().await?.queries.monitored_until()) };
        // A copy takes constant time, and reading every check under the lock would hold up Raft.
        Ok(self.read_state(State::clone).await?.backup_with_records(Timestamp::now(), history_until))
    }

    pub async fn rotate_key(&self) -> Result<Fingerprint, Refusal> {
        self.key_rotation.rotate(&*self.node().await?).await
    }

    pub async fn cluster_secret(&self) -> Result<Secret, Refusal> {
        self.read_state(|state| state.secret.clone()).await
    }
}

/// The Kubernetes operator.
impl Service {
    pub async fn set_zone(&self, zone: String) -> Result<(), Refusal> {
        self.node().await?.set_zone(zone);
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

impl Service {
    async fn node(&self) -> Result<Arc<Node>, Refusal> {
        self.phase.wait_for_member().await
    }

    async fn read_state<T>(&self, read: impl FnOnce(&State) -> T) -> Result<T, Refusal> {
        self.node().await?;
        self.read_state_now(read)
    }
}

fn find_item<T: Item>(catalog: &Catalog<T>, reference: &str, version: u64) -> Result<Versioned<Arc<T>>, Refusal> {
    let (_, item) = catalog.require(reference)?;
    Ok(Versioned { version, value: item.clone() })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        engine::state::RefusalKind,
        server::{
            fixtures::{settings, temp_data_dir},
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
        assert_eq!(service.create_token(invalid).await.err().unwrap().kind, RefusalKind::Invalid);
        assert_eq!(clock::now(), started);

        assert_eq!(service.explain_check("shop").await.err().unwrap().kind, RefusalKind::Unavailable);
        assert!(clock::now() > started);
    }
}

//! `/metrics`, in the Prometheus text format. By default it needs no token, so it contains names, but no
//! error texts, and targets only in the series of [`blackbox`].

mod blackbox;

use std::{
    collections::HashMap,
    fmt::{Display, Write},
    sync::Arc,
};

use axum::{extract::State, http::header, response::IntoResponse};

use super::{
    App, MetricLabels, Service,
    caller::Caller,
    listing::{ListedCheck, count_by_state},
    response::HttpError,
};
use crate::{
    engine::history::ErrorBudget,
    model::{CheckKind, Health, ItemKey, Objective, ProbeDetails, VoteCount, namespace_of},
    os::console,
    protocol::{
        job::JobStatus,
        status::{AlertStatus, ClusterStatus, NodeMetrics, OperatorReport},
    },
};

/// How many checks are read under one lock of the state. Between reads, the log can be applied.
const CHECKS_PER_READ: usize = 2000;
/// The same for error budgets, which take longer for a check that was down.
const BUDGETS_PER_READ: usize = 200;

/// The response body as it is written.
#[derive(Default)]
struct Exposition(String);

impl Exposition {
    /// Writes a metric with any number of samples, each of which is the output of [`labels`] and a value. A name that
    /// ends in `_total` is a counter, and any other a gauge.
    fn family<L: Display, V: Display>(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (L, V)>) {
        self.unprefixed_family(&format!("qu_{name}"), help, samples);
    }

    /// Like [`Self::family`], but without `qu_` before the name.
    fn unprefixed_family<L: Display, V: Display>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (L, V)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.0, "# HELP {name} {help}\n# TYPE {name} {kind}");
        for (labels, value) in samples {
            let _ = writeln!(self.0, "{name}{labels} {value}");
        }
    }

    /// Writes a metric with one sample and no labels.
    fn single(&mut self, name: &str, help: &str, value: impl Into<u64>) {
        self.optional(name, help, Some(value.into()));
    }

    /// Writes a metric without labels, which has no sample if `value` is `None`.
    fn optional(&mut self, name: &str, help: &str, value: Option<impl Display>) {
        self.family(name, help, value.map(|value| ("", value)));
    }
}

/// Formats and escapes a sample's labels: `{name="value",…}`.
fn labels<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let escape = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    format!(
        "{{{}}}",
        Vec::from_iter(pairs.into_iter().map(|(name, value)| format!("{name}=\"{}\"", escape(value)))).join(",")
    )
}

/// The handler of `/metrics`.
pub async fn serve<S: Service>(
    State(app): State<Arc<App<S>>>,
    caller: Result<Caller<S>, HttpError>,
) -> Result<impl IntoResponse, HttpError> {
    let service = app.service.clone();
    if !service.options().metrics_open {
        caller?.require_full_view()?;
    }
    let (cluster, alerts) = tokio::join!(service.cluster(), service.alerts());
    let checks = ListedCheck::all(&*service, |_| true).unwrap_or_default();

    let mut out = Exposition::default();
    write_cluster_metrics(&mut out, &*service, &cluster);
    write_node_metrics(&mut out, service.node_metrics());
    write_alert_metrics(&mut out, &*service, &alerts);
    let counts = count_by_state(&checks).map(|(state, count)| (labels([("state", state)]), count));
    out.family("checks", "Number of checks in each state.", counts);
    if service.options().check_metrics {
        let vote_counts = service.vote_counts().await;
        write_check_info(&mut out, &checks, &service.options().metric_labels);
        write_check_metrics(&mut out, &sample_checks(&*service, &checks, vote_counts));
        write_budget_metrics(&mut out, &sample_budgets(&*service, &checks));
        write_job_metrics(&mut out, &sample_jobs(&*service, &checks));
    }
    // Only the master has these, or each voter would add to a sum.
    let is_master = cluster.leader.as_ref() == Some(&cluster.node_id) && cluster.quorum;
    if service.options().blackbox_metrics && is_master {
        blackbox::write(&mut out, &*service, &checks);
    }
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], out.0))
}

fn write_cluster_metrics(out: &mut Exposition, service: &impl Service, cluster: &ClusterStatus) {
    let version = labels([("version", env!("CARGO_PKG_VERSION"))]);
    out.family("build_info", "Always 1, with the version of qu as a label.", [(version, 1)]);
    out.single("quorum", "Whether this node is in contact with a majority of the voters.", cluster.quorum);
    out.single("master", "Whether this node is the master.", cluster.leader.as_ref() == Some(&cluster.node_id));
    out.single("has_master", "Whether this node is the master or follows one.", cluster.leader.is_some());
    let can_commit = cluster.config_version > 0 && cluster.cannot_commit.is_none();
    out.single("can_commit", "Whether the cluster can commit changes, as far as this node knows.", can_commit);
    out.single("stale", "Whether this node's check states are unconfirmed and may be out of date.", cluster.stale);
    out.single("term", "The current Raft term, which rises with every election.", cluster.term);
    let leader_changes = service.read_state(|state| state.events.leader_changes).ok();
    out.optional("master_changes_total", "Number of elections and handovers that produced a master.", leader_changes);
    out.single("config_version", "Version of the configuration.", cluster.config_version);
    out.single("feature_level", "Feature level of the cluster.", cluster.feature_level.0);
    out.single("warnings", "Number of warnings that `qu status` shows.", cluster.warnings.len() as u64);
    let peers = cluster.peers.iter().map(|peer| (labels([("peer", peer.node_id.as_str())]), u8::from(peer.live)));
    out.family("peer_live", "Whether this node has had a recent heartbeat from the member.", peers);
}

fn write_node_metrics(out: &mut Exposition, node: NodeMetrics) {
    let lags = node.lags.iter().map(|(peer, lag)| (labels([("peer", peer.as_str())]), lag));
    out.family("replication_lag_records", "Number of log entries that the member is behind. Only on the master.", lags);
    let skews = node.clock_skews.iter().map(|(peer, skew)| (labels([("peer", peer.as_str())]), skew.as_secs()));
    out.family("clock_skew_seconds", "How far the member's clock is ahead of the cluster's time.", skews);
    out.optional("disk_free_bytes", "Free space on the data directory's disk.", node.disk_free_bytes);
    out.single("disk_low", "Whether the data directory's disk is running out of space.", node.is_disk_low);
    out.family(
        "disk_write_seconds",
        "Duration of the last write to the data directory, or the age of a write that is still in progress.",
        [("", node.write_time.as_secs_f64())],
    );
    out.single("store_bytes", "Size of the log, the snapshot and the latency roll-ups on disk.", node.store_bytes);
    out.single(
        "probes_strained",
        "Whether this node is overloaded and cannot keep up with its probes.",
        node.is_overloaded,
    );
    out.single(
        "log_lines_dropped_total",
        "Number of log lines dropped because the output could not keep up.",
        console::dropped_lines(),
    );
    if let Some((last_seen, report)) = node.operator {
        write_operator_metrics(out, last_seen.as_second(), report);
    }
}

fn write_operator_metrics(out: &mut Exposition, last_seen_second: i64, report: OperatorReport) {
    out.family(
        "operator_last_seen_timestamp_seconds",
        "When this node's operator last called the daemon, as Unix time.",
        [("", last_seen_second)],
    );
    out.single("operator_syncing", "Whether this node's operator is the one that syncs resources.", report.is_syncing);
    out.single("operator_failing", "Whether the operator cannot list or cannot commit resources.", report.is_failing);
    let resources =
        [(labels([("state", "in_force")]), report.applied), (labels([("state", "stalled")]), report.stalled)];
    out.family(
        "operator_resources",
        "Number of resources that are synced (in_force) or cannot be (stalled).",
        resources,
    );
}

fn write_alert_metrics(out: &mut Exposition, service: &impl Service, alerts: &[AlertStatus]) {
    let alert_label = |alert: &AlertStatus| labels([("alert", alert.name.as_str())]);
    let pending = alerts.iter().map(|alert| (alert_label(alert), alert.pending));
    out.family("alert_pending_messages", "Number of notifications waiting to be delivered.", pending);
    let failing = alerts.iter().map(|alert| (alert_label(alert), u8::from(alert.failure.is_some())));
    out.family("alert_failing", "Whether the alert's last delivery attempt failed.", failing);

    let mut deliveries = Vec::new();
    // A node that is not in a cluster has no state, and so no samples.
    let _ = service.read_state(|state| {
        for (key, alert) in state.config.alerts.iter() {
            let counts = state.deliveries.get(&key).copied().unwrap_or_default();
            deliveries.push((labels([("alert", alert.name.as_str()), ("result", "sent")]), counts.sent));
            deliveries.push((labels([("alert", alert.name.as_str()), ("result", "failed")]), counts.failed));
        }
    });
    out.family("alert_deliveries_total", "Number of messages that the cluster has sent or given up on.", deliveries);
}

fn write_check_info(out: &mut Exposition, checks: &[ListedCheck], chosen: &MetricLabels) {
    let samples = checks.iter().filter(|listed| !listed.check.disabled).map(|ListedCheck { check, .. }| {
        let own = [
            ("check", check.name.as_str()),
            ("namespace", namespace_of(&check.name).unwrap_or_default()),
            ("type", check.kind().word()),
            ("severity", check.severity.word()),
        ];
        (labels(own.into_iter().chain(chosen.values_in(&check.labels))), 1)
    });
    out.family("check_info", "Always 1, with labels to join the check's other series with.", samples);
}

/// The values of one check's metrics.
struct CheckSample {
    labels: String,
    health: Health,
    votes: VoteCount,
    is_silenced: bool,
    last_probe: Option<ProbeDetails>,
}

/// Samples every enabled check. `live_counts` are the leader's current vote counts; for a check that has none, the
/// votes that were stored with its verdict are counted.
fn sample_checks(
    service: &impl Service,
    checks: &[ListedCheck],
    mut live_counts: HashMap<ItemKey, VoteCount>,
) -> Vec<CheckSample> {
    let mut copied = Vec::with_capacity(checks.len());
    for chunk in checks.chunks(CHECKS_PER_READ) {
        let _ = service.read_state(|state| {
            for listed in chunk.iter().filter(|listed| !listed.check.disabled) {
                let is_silenced = state.active_silences_for(&listed.check).next().is_some();
                copied.push((listed, state.verdicts.get(&listed.key).cloned(), is_silenced));
            }
        });
    }
    let mut samples = Vec::with_capacity(copied.len());
    for (listed, verdict, is_silenced) in copied {
        let stored_count = || verdict.map(|verdict| VoteCount::of(&verdict.votes));
        samples.push(CheckSample {
            labels: labels([("check", listed.check.name.as_str())]),
            health: listed.health,
            votes: live_counts.remove(&listed.key).or_else(stored_count).unwrap_or_default(),
            is_silenced,
            last_probe: service.probe_details(listed.key),
        });
    }
    samples
}

fn write_check_metrics(out: &mut Exposition, checks: &[CheckSample]) {
    let decided = || checks.iter().filter(|check| check.health != Health::Unknown);
    let up = decided().map(|check| (&check.labels, u8::from(check.health != Health::Down)));
    out.family("check_up", "Whether the check is up or degraded. Absent while its state is unknown.", up);
    let degraded = decided().map(|check| (&check.labels, u8::from(check.health == Health::Degraded)));
    out.family("check_degraded", "Whether the check is degraded.", degraded);
    let silenced = checks.iter().map(|check| (&check.labels, u8::from(check.is_silenced)));
    out.family("check_silenced", "Whether an active silence covers the check.", silenced);
    let votes = decided().map(|check| (&check.labels, check.votes.total));
    out.family("check_votes", "Number of nodes that vote on the check.", votes);
    let ok_votes = decided().map(|check| (&check.labels, check.votes.ok));
    out.family(
        "check_votes_ok",
        "Number of nodes that vote up or degraded. In a partial outage, those whose failure rate is normal.",
        ok_votes,
    );

    let probed = || checks.iter().filter_map(|check| Some((&check.labels, check.last_probe.as_ref()?)));
    let latencies = probed().map(|(labels, probe)| (labels, probe.latency().as_secs_f64()));
    out.family("check_latency_seconds", "Duration of this node's last probe of the check.", latencies);
    let expiries = probed().filter_map(|(labels, probe)| Some((labels, probe.cert_expires?.as_second())));
    out.family(
        "check_certificate_expiry_timestamp_seconds",
        "When the certificate chain that this node last saw expires, as Unix time.",
        expiries,
    );
    let expiries = probed().filter_map(|(labels, probe)| Some((labels, probe.domain_expires()?.as_second())));
    out.family(
        "check_domain_expiry_timestamp_seconds",
        "When the domain's registration expires, as this node last heard, as Unix time.",
        expiries,
    );
}

/// The values of the metrics of one check's objective.
struct BudgetSample {
    labels: String,
    objective: Objective,
    budget: ErrorBudget,
}

/// Samples every enabled check that has an objective.
fn sample_budgets(service: &impl Service, checks: &[ListedCheck]) -> Vec<BudgetSample> {
    let enabled = checks.iter().filter(|listed| !listed.check.disabled);
    let with_objective: Vec<_> = enabled.filter_map(|listed| Some((listed, listed.check.options.objective?))).collect();
    let as_of = service.freshness().as_of;
    let mut samples = Vec::with_capacity(with_objective.len());
    for chunk in with_objective.chunks(BUDGETS_PER_READ) {
        let _ = service.read_state(|state| {
            samples.extend(chunk.iter().map(|&(listed, objective)| BudgetSample {
                labels: labels([("check", listed.check.name.as_str())]),
                objective,
                budget: state.history.error_budget(listed.key, objective, as_of),
            }));
        });
    }
    samples
}

fn write_budget_metrics(out: &mut Exposition, checks: &[BudgetSample]) {
    let values = |value: fn(&BudgetSample) -> f64| checks.iter().map(move |check| (&check.labels, value(check)));
    out.family(
        "check_objective_ratio",
        "The uptime that the check aims for, from 0 to 1. Absent if it has no objective.",
        values(|check| check.objective.ratio()),
    );
    out.family(
        "check_error_budget_remaining_seconds",
        "Downtime that the objective allows in 30 days, less that of the last 30 days. Negative if overspent.",
        values(|check| check.budget.remaining_millis as f64 / 1000.0),
    );
    out.family(
        "check_error_budget_remaining_ratio",
        "The share of the error budget that is left: 1 if untouched, and negative if overspent.",
        values(|check| check.budget.remaining_millis as f64 / check.budget.total_millis as f64),
    );
}

/// The labels and the job of every enabled push check.
fn sample_jobs(service: &impl Service, checks: &[ListedCheck]) -> Vec<(String, JobStatus)> {
    let push_checks: Vec<_> = checks.iter().filter(|listed| listed.check.kind() == CheckKind::Push).collect();
    let mut samples = Vec::with_capacity(push_checks.len());
    for chunk in push_checks.chunks(CHECKS_PER_READ) {
        let _ = service.read_state(|state| {
            for listed in chunk {
                samples.extend(
                    JobStatus::of(state, listed.key).map(|job| (labels([("check", listed.check.name.as_str())]), job)),
                );
            }
        });
    }
    samples
}

fn write_job_metrics(out: &mut Exposition, jobs: &[(String, JobStatus)]) {
    let durations = jobs.iter().filter_map(|(labels, job)| Some((labels, job.last_run?.duration_ms as f64 / 1000.0)));
    out.family("check_run_duration_seconds", "Duration of the last timed run of a push check's job.", durations);
    let running = jobs.iter().map(|(labels, job)| (labels, u8::from(job.running_since.is_some())));
    out.family("check_running", "Whether a push check's job has started a run and not ended it.", running);
    let due = jobs.iter().filter_map(|(labels, job)| Some((labels, job.due?.as_second())));
    out.family("check_due_timestamp_seconds", "When a push check's next result is due, as Unix time.", due);
}

//! `/metrics`, for Prometheus. Anyone may read it, so it holds names, but no target and no error.

use std::{
    collections::HashMap,
    fmt::{Display, Write},
    sync::Arc,
};

use axum::{extract::State, http::header, response::IntoResponse};

use super::{
    Site,
    listing::{ListedCheck, STATES},
};
use crate::{
    model::{Health, ItemKey, VoteCount},
    os::console,
    protocol::status::{AlertStatus, ClusterStatus, NodeMetrics, OperatorReport},
};

/// The log gets its turn between so many checks.
const CHECKS_PER_READ: usize = 2000;

#[derive(Default)]
struct Exposition(String);

impl Exposition {
    /// `samples` come with what [`label`] made for them.
    fn family<L: Display, V: Display>(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (L, V)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.0, "# HELP qu_{name} {help}\n# TYPE qu_{name} {kind}");
        for (labels, value) in samples {
            let _ = writeln!(self.0, "qu_{name}{labels} {value}");
        }
    }

    fn single(&mut self, name: &str, help: &str, value: impl Into<u64>) {
        self.family(name, help, [("", value.into())]);
    }
}

fn label<const N: usize>(pairs: [(&str, &str); N]) -> String {
    let escape = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    format!("{{{}}}", pairs.map(|(name, value)| format!("{name}=\"{}\"", escape(value))).join(","))
}

pub async fn serve<S: Site>(State(site): State<Arc<S>>) -> impl IntoResponse {
    let ((cluster, alerts), mut out) = (tokio::join!(site.cluster(), site.alerts()), Exposition::default());
    let listed = ListedCheck::all(&*site, |_| true).unwrap_or_default();
    write_cluster_metrics(&mut out, &*site, &cluster);
    write_node_metrics(&mut out, site.node_metrics());
    write_alert_metrics(&mut out, &*site, &alerts);
    let count = |state| (label([("state", state)]), listed.iter().filter(|it| it.state() == state).count());
    out.family("checks", "How many checks are in a state.", STATES.map(count));
    if site.options().check_metrics {
        write_check_metrics(&mut out, &*site, &listed, site.vote_counts().await);
    }
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], out.0)
}

fn write_cluster_metrics(out: &mut Exposition, site: &impl Site, cluster: &ClusterStatus) {
    out.family("build_info", "The version of qu.", [(label([("version", env!("CARGO_PKG_VERSION"))]), 1)]);
    out.single("quorum", "Whether this node hears a majority of the voters.", cluster.quorum);
    out.single("master", "Whether this node is the master.", cluster.leader.as_ref() == Some(&cluster.node_id));
    out.single("has_master", "Whether this node is, or follows, a master.", cluster.leader.is_some());
    let can_commit = cluster.config_version > 0 && cluster.cannot_commit.is_none();
    out.single("can_commit", "Whether the cluster can commit, as far as this node knows.", can_commit);
    out.single("stale", "Whether this node's verdicts are only the last that were decided.", cluster.stale);
    out.single("term", "Rises with every election.", cluster.term);
    let changes = site.read_state(|state| state.events.leader_changes).ok();
    out.family(
        "master_changes_total",
        "Elections and handovers that gave the cluster a master.",
        changes.map(|it| ("", it)),
    );
    out.single("config_version", "The version of the configuration.", cluster.config_version);
    out.single("feature_level", "The feature level of the cluster.", cluster.feature_level.0);
    out.single("warnings", "How many warnings `qu status` shows.", cluster.warnings.len() as u64);
    let peers = cluster.peers.iter().map(|peer| (label([("peer", peer.node_id.as_str())]), u8::from(peer.live)));
    out.family("peer_live", "Whether this node hears a member.", peers);
}

fn write_node_metrics(
    out: &mut Exposition,
    NodeMetrics {
        lags,
        clock_skews,
        disk_free_bytes,
        is_disk_low,
        store_bytes,
        write_time,
        is_overloaded: is_strained,
        operator,
    }: NodeMetrics,
) {
    let lags = lags.iter().map(|(peer, lag)| (label([("peer", peer.as_str())]), lag));
    out.family("replication_lag_records", "On the master: the log records that a member lacks.", lags);
    let skews = clock_skews.iter().map(|(peer, skew)| (label([("peer", peer.as_str())]), skew.as_secs()));
    out.family("clock_skew_seconds", "How far a member's clock is ahead of the cluster's time.", skews);
    out.family("disk_free_bytes", "What is left on the data directory's disk.", disk_free_bytes.map(|it| ("", it)));
    out.single("disk_low", "Whether that disk is running out of space.", is_disk_low);
    out.family(
        "disk_write_seconds",
        "How long the last write to that disk took, or the age of one that has not finished.",
        [("", write_time.as_secs_f64())],
    );
    out.single("store_bytes", "The size of the log, the snapshot and the latency roll-ups.", store_bytes);
    out.single("probes_strained", "Whether this node cannot keep up with its probes.", is_strained);
    out.single(
        "log_lines_dropped_total",
        "Lines of output that could not be written in time.",
        console::dropped_lines(),
    );
    let Some((heard, OperatorReport { is_syncing, is_failing, applied: in_force, stalled })) = operator else { return };
    out.family(
        "operator_last_seen_timestamp_seconds",
        "When the operator beside this node last called.",
        [("", heard.as_second())],
    );
    out.single("operator_syncing", "Whether that operator is the one that syncs.", is_syncing);
    out.single("operator_failing", "Whether it cannot list the resources, or cannot commit them.", is_failing);
    let resources =
        [("in_force", in_force), ("stalled", stalled)].map(|(state, count)| (label([("state", state)]), count));
    out.family("operator_resources", "The resources that it has synced, and those that it cannot.", resources);
}

fn write_alert_metrics(out: &mut Exposition, site: &impl Site, alerts: &[AlertStatus]) {
    let each =
        |value: fn(&AlertStatus) -> usize| alerts.iter().map(move |it| (label([("alert", &it.name)]), value(it)));
    out.family("alert_pending_messages", "Messages that have not been delivered yet.", each(|it| it.pending));
    out.family("alert_failing", "Whether the last attempt to deliver failed.", each(|it| it.failure.is_some().into()));
    let settled = site.read_state(|state| {
        let counts = state
            .config
            .alerts
            .iter()
            .map(|(key, alert)| (alert, state.deliveries.get(&key).copied().unwrap_or_default()));
        let results = counts.flat_map(|(alert, it)| {
            [("sent", it.sent), ("failed", it.failed)]
                .map(|(result, count)| (label([("alert", &alert.name), ("result", result)]), count))
        });
        results.collect::<Vec<_>>()
    });
    out.family(
        "alert_deliveries_total",
        "Messages that the cluster has sent, or given up.",
        settled.unwrap_or_default(),
    );
}

fn write_check_metrics(
    out: &mut Exposition,
    site: &impl Site,
    listed: &[ListedCheck],
    mut counts: HashMap<ItemKey, VoteCount>,
) {
    let mut checks = Vec::with_capacity(listed.len());
    for slice in listed.chunks(CHECKS_PER_READ) {
        let _ = site.read_state(|state| {
            let read = |it: &ListedCheck| {
                (state.verdicts.get(&it.key).cloned(), state.active_silences_for(&it.check).next().is_some())
            };
            checks.extend(slice.iter().filter(|it| !it.check.disabled).map(|it| (it, read(it))));
        });
    }
    let checks = checks.into_iter().map(|(it, (verdict, is_silenced))| {
        let count = counts.remove(&it.key).or_else(|| Some(VoteCount::of(&verdict?.votes))).unwrap_or_default();
        (label([("check", &it.check.name)]), it.health, count, is_silenced, site.probe_details(it.key))
    });
    let checks: Vec<_> = checks.collect();
    let decided = || checks.iter().filter(|(_, health, ..)| *health != Health::Unknown);
    let is = |wanted: fn(Health) -> bool| decided().map(move |(name, health, ..)| (name, u8::from(wanted(*health))));
    out.family("check_up", "The verdict on a check; absent while it is unknown.", is(|it| it != Health::Down));
    out.family("check_degraded", "Whether the verdict is degraded.", is(|it| it == Health::Degraded));
    out.family(
        "check_silenced",
        "Whether a silence is in force over it.",
        checks.iter().map(|(name, .., is, _)| (name, u8::from(*is))),
    );
    out.family("check_votes", "The nodes that vote on it.", decided().map(|(name, _, count, ..)| (name, count.total)));
    out.family(
        "check_votes_ok",
        "The nodes that vote up or degraded.",
        decided().map(|(name, _, count, ..)| (name, count.ok)),
    );
    let probed = || checks.iter().filter_map(|(name, .., evidence)| Some((name, evidence.as_ref()?)));
    out.family(
        "check_latency_seconds",
        "How long this node's last probe took.",
        probed().map(|(name, it)| (name, it.latency().as_secs_f64())),
    );
    let ends = probed().filter_map(|(name, it)| Some((name, it.cert_expires?.as_second())));
    out.family("check_certificate_expiry_timestamp_seconds", "When the chain that this node last saw ends.", ends);
}

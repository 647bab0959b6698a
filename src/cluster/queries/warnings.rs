//! The warnings that `qu status` and the cluster page show.

use crate::{
    cluster::{
        leader::{clock_problems, probe_nodes::uncovered_locations},
        view::ClusterView,
    },
    engine::{
        membership::{Heartbeat, commits::STALL_TIMEOUT, placement},
        self_monitoring::ProblemKind,
        state::{Config, State},
    },
    model::{
        ClusterId, NodeId, Peer, VoteCount,
        text::{comma_list, format_timestamp},
    },
    protocol::{
        peer::CallError,
        status::{AlertStatus, ProbeNodeStatus},
    },
};

const MAX_NAMED_CHECKS: usize = 5;
const MAX_MIGRATION_WARNINGS: usize = 20;

/// What the warnings need to know about this node, beyond its view.
pub struct LocalStatus {
    pub cluster_id: ClusterId,
    /// Whether its enrollment has been approved.
    pub is_admitted: bool,
    /// How its clock has jumped recently.
    pub clock_jump: Option<String>,
}

/// Every warning. `probe_nodes` is `None` if the leader could not be asked for them.
pub fn all(
    view: &ClusterView,
    state: &State,
    local: LocalStatus,
    alerts: &[AlertStatus],
    probe_nodes: Option<&[ProbeNodeStatus]>,
) -> Vec<String> {
    let mut warnings = about_stalls(view);
    if local.is_admitted {
        warnings.extend(about_members(view));
    } else {
        warnings.push("this node awaits approval; run `qu enroll approve` on a member".into());
    }
    warnings.extend(about_placement(view));
    warnings.extend(clock_problems(view, local.clock_jump).into_iter().map(|problem| problem.detail));
    warnings.extend(alerts.iter().filter_map(about_alert));
    if let Some(probe_nodes) = probe_nodes {
        for location in uncovered_locations(view, &state.config, probe_nodes) {
            warnings.push(format!("checks name the location {location}, but no live node probes from there"));
        }
    }
    warnings.extend(about_state(state));
    if !view.has_quorum() && view.is_liveness_known() && state.is_received() {
        let cluster = local.cluster_id;
        warnings
            .push(format!("cluster {cluster} has no quorum, so no alert is sent; bring voters back, or recover it"));
    }
    warnings
}

pub fn about_stalls(view: &ClusterView) -> Vec<String> {
    let mut warnings = Vec::new();
    // Lost quorum has a warning of its own.
    if let Some(stall) = &view.stall
        && view.has_quorum()
    {
        let since = format_timestamp(stall.since);
        warnings.push(format!("qu cannot commit since {since}, so no outage is reported: {}", stall.reason));
    }
    for (node, time) in view.write_times() {
        if time >= STALL_TIMEOUT {
            warnings.push(format!("the disk of {node} has stalled: a write has not finished in {}s", time.as_secs()));
        }
    }
    warnings
}

fn about_members(view: &ClusterView) -> Vec<String> {
    let members = &view.members.peers;
    let mut warnings = Vec::new();
    if members.len() == 2 {
        warnings.push(
            "two voters tolerate no failure: if either stops, no alert is sent; \
             add a third, or a small witness with QUPTIME_ROLE=witness"
                .into(),
        );
    }
    if members.iter().all(|peer| view.is_witness(peer.raft_id)) {
        warnings.push("every member is a witness, so nothing is probed; add a voter".into());
    }
    for peer in members {
        warnings.extend(about_connection(view, peer));
        if let Some(heartbeat) = view.live_heartbeat(peer.raft_id) {
            warnings.extend(about_heartbeat(&peer.node_id, heartbeat));
        }
    }
    warnings
}

fn about_connection(view: &ClusterView, peer: &Peer) -> Option<String> {
    let Peer { node_id, raft_id, advertise, .. } = peer;
    match view.peers.failures.get(raft_id) {
        Some(CallError::Denied(denial)) => Some(format!("{node_id} at {advertise} refuses this node: {denial}")),
        Some(failure) => Some(format!("{node_id} cannot be reached at {advertise}: {failure}")),
        None if view.voters().contains(raft_id) => None,
        None => Some(format!("{node_id} is catching up, and does not vote yet")),
    }
}

fn about_heartbeat(node: &NodeId, heartbeat: &Heartbeat) -> Vec<String> {
    let mut warnings = Vec::new();
    if let Some(warning) = heartbeat.disk.warning() {
        warnings.push(format!("the disk of {node} {warning}"));
    }
    if heartbeat.vip.is_failing {
        warnings.push(format!("{node} cannot hold the floating address; see `qu status` there"));
    }
    if heartbeat.fails_canaries {
        warnings.push(format!("{node} fails every canary, so it abstains; check its DNS and outbound access"));
    }
    if heartbeat.overloaded {
        warnings.push(format!(
            "{node} cannot keep up with its probes, and abstains on some; it needs more CPU or open files"
        ));
    }
    warnings
}

fn about_placement(view: &ClusterView) -> Vec<String> {
    let voters = view.candidates().into_iter().chain([view.own_candidate()]);
    let mut placements: Vec<_> = voters.map(|voter| (voter.node_id, voter.heartbeat.placement)).collect();
    placements.sort_by(|(a, _), (b, _)| a.cmp(b));
    placement::warnings(&placements, view.members.peers.len())
}

fn about_alert(alert: &AlertStatus) -> Option<String> {
    let failure = alert.failure.as_ref()?;
    Some(match alert.pending {
        0 => format!("alert {} is failing: {failure}", alert.name),
        pending => format!("alert {} has {pending} waiting: {failure}", alert.name),
    })
}

fn about_state(state: &State) -> Vec<String> {
    let mut warnings = Vec::new();
    for enrollment in state.config.enrollments.iter() {
        if let Some(join) = &enrollment.pending_join {
            warnings.push(format!("node {} awaits `qu enroll approve {}`", join.node_id, enrollment.id));
        }
    }
    let has_no_other_warning =
        |kind: &ProblemKind| matches!(kind, ProblemKind::UnknownChecks | ProblemKind::Dissent(_));
    for problem in state.problems.raised().filter(|problem| has_no_other_warning(&problem.kind)) {
        warnings.push(format!("{}: {}", problem.summary.title, VoteCount::of(&problem.verdict.votes).detail));
    }
    warnings.extend(about_checks_without_alerts(&state.config));
    warnings.extend(state.unresolved_migration_warnings().take(MAX_MIGRATION_WARNINGS));
    if !state.config.checks.is_empty() && state.cluster_alerts().next().is_none() {
        let has_resources = state.config.alerts.iter().any(|(_, alert)| alert.managed_by.is_some());
        let for_resources = if has_resources { ", or `clusterAlerts: true` in an UptimeAlert" } else { "" };
        warnings.push(format!(
            "no alert reports qu's own problems. Fix: `qu alert edit NAME --cluster-alerts`{for_resources}"
        ));
    }
    warnings
}

fn about_checks_without_alerts(config: &Config) -> Option<String> {
    let names: Vec<&String> = config.checks_without_alerts().map(|check| &check.name).collect();
    let subject = match names.len() {
        0 => return None,
        1 => "1 check notifies".to_owned(),
        count => format!("{count} checks notify"),
    };
    let more = if names.len() > MAX_NAMED_CHECKS { ", …" } else { "" };
    let names = comma_list(names.iter().take(MAX_NAMED_CHECKS));
    Some(format!(
        "{subject} no alert ({names}{more}). Fix: `qu check edit NAME --alerts ALERT`, or `qu alert edit ALERT --default`"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::fixtures::{B, C, state, view};

    fn warnings(view: &ClusterView) -> Vec<String> {
        let local = LocalStatus { cluster_id: ClusterId(1), is_admitted: true, clock_jump: None };
        all(view, &state([]), local, &[], Some(&[]))
    }

    #[test]
    fn a_healthy_cluster_has_no_warnings() {
        assert_eq!(warnings(&view()), [""; 0]);
    }

    #[test]
    fn an_unreachable_member_is_named_with_its_address() {
        let view = view().with_down(C).with_unreachable(C);
        assert_eq!(warnings(&view), ["c cannot be reached at c.test:9901: connection refused"]);
    }

    #[test]
    fn lost_quorum_is_not_claimed_before_the_peers_had_time_to_respond() {
        let alone = view().following(None).with_down(B).with_down(C);
        assert!(warnings(&alone).concat().contains("has no quorum"));
        assert_eq!(warnings(&ClusterView { uptime: Default::default(), ..alone }), [""; 0]);
    }
}

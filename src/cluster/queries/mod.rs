//! The node's state as people and programs see it.

mod check_listing;
mod history;

use std::{collections::HashMap, time::Duration};

use tokio::time::timeout;

use super::{Node, raft::ChangedChecks};
use crate::{
    engine::{
        membership::placement,
        outbox::{Delivery, DeliveryState, summary},
        self_monitoring::ProblemKind,
        state::{Config, Refusal, State},
        verdict::{NodeResult, VerdictExplanation},
    },
    model::{AlertKind, Check, ItemKey, NodeId, Peer, Vote, VoteCount, majority_of, text::format_timestamp},
    os::clock,
    protocol::{
        peer::{CallError, Request, Response},
        status::{
            AlertStatus, Changes, CheckExplanation, CheckStatus, ClusterStatus, Cursor, PeerStatus, SilenceStatus,
        },
    },
};

const MASTER_PATIENCE: Duration = Duration::from_secs(2);
const MAX_NAMED_CHECKS: usize = 5;
const WATCH_PATIENCE: Duration = Duration::from_secs(1);

impl Node {
    pub async fn cluster_status(&self) -> ClusterStatus {
        let (alerts, probes) = tokio::join!(self.alert_statuses(), self.ask_master(Request::ProbeNodes));
        let probes = if let Some(Response::ProbeNodes(probes)) = probes { Some(probes) } else { None };
        let (view, roster, live, wall) =
            (self.consensus.status(), self.members(), self.live_members(), self.env.wall_clock());
        let peer = |peer: &Peer| PeerStatus {
            node_id: peer.node_id.clone(),
            advertise: peer.advertise.clone(),
            live: live.contains(&peer.raft_id),
            voter: view.membership.voters.contains(&peer.raft_id),
            witness: self.is_witness(peer.raft_id),
            location: self.location_of(peer.raft_id),
            last_seen: self.silence_of(peer.raft_id).and_then(|silence| wall.checked_sub(silence).ok()),
            release: self.release_of(peer.raft_id),
        };
        let mut warnings = [self.stall_warnings(), self.member_warnings(), self.placement_warnings()].concat();
        warnings.extend(self.clock_problems().into_iter().map(|problem| problem.detail));
        let stalled = |alert: &AlertStatus| {
            let trouble =
                if alert.pending > 0 { format!("has {} waiting", alert.pending) } else { "is failing".into() };
            Some(format!("alert {} {trouble}: {}", alert.name, alert.failure.as_ref()?))
        };
        warnings.extend(alerts.iter().filter_map(stalled));
        let unmanned = probes.iter().flat_map(|probes| self.unmanned_locations(probes));
        warnings.extend(
            unmanned.map(|location| format!("checks name the location {location}, but no live node probes from there")),
        );
        let (config_version, resolvers, last_master_change) = {
            let state = self.replica.read();
            let waiting = state
                .config
                .enrollments
                .iter()
                .filter_map(|token| Some((&token.id, &token.pending_join.as_ref()?.node_id)));
            warnings.extend(waiting.map(|(token, node)| format!("node {node} awaits `qu enroll approve {token}`")));
            let unknown = state.problems.raised().filter(|concern| concern.kind == ProblemKind::UnknownChecks);
            warnings
                .extend(unknown.map(|it| format!("{}: {}", it.summary.title, VoteCount::of(&it.verdict.votes).detail)));
            warnings.extend(missing_alerts_warning(&state.config));
            warnings.extend(state.unresolved_migration_warnings().take(20));
            if !state.config.checks.is_empty() && state.cluster_alerts().next().is_none() {
                warnings.push("no alert is told when qu itself is in trouble; give one --cluster-alerts".into());
            }
            (state.config.version, state.config.resolvers.to_vec(), state.leader.clone())
        };
        if !self.has_quorum() && self.can_tell_the_dead() && config_version > 0 {
            warnings.push(format!(
                "cluster {} has no quorum, so no alert is sent; bring voters back, or recover it",
                self.cluster_id
            ));
        }
        ClusterStatus {
            node_id: self.config.node_id.clone(),
            cluster_id: Some(self.cluster_id.to_string()),
            term: view.term,
            leader: self.leader().and_then(|master| Some(roster.get(master)?.node_id.clone())),
            quorum: self.has_quorum(),
            stale: self.is_stale(),
            cannot_commit: self.stall(),
            quorum_size: majority_of(if view.membership.voters.is_empty() {
                roster.peers.len()
            } else {
                view.membership.voters.len()
            }),
            config_version,
            feature_level: self.level(),
            resolvers,
            last_leader_change: last_master_change,
            peers: roster.peers.iter().map(peer).collect(),
            probes: probes.unwrap_or_default(),
            warnings,
        }
    }

    pub fn replication_lags(&self) -> Vec<(NodeId, u64)> {
        let (roster, lags) = (self.members(), self.consensus.status().lags);
        lags.into_iter()
            .filter_map(|(id, lag)| Some((roster.peers.iter().find(|peer| peer.raft_id == id)?.node_id.clone(), lag)))
            .collect()
    }

    fn placement_warnings(&self) -> Vec<String> {
        let voters = self.candidates().into_iter().chain([self.as_candidate()]);
        let mut placed: Vec<_> = voters.map(|voter| (voter.node_id, voter.heartbeat.placement)).collect();
        placed.sort_by(|(a, _), (b, _)| a.cmp(b));
        placement::warnings(&placed, self.members().peers.len())
    }

    fn member_warnings(&self) -> Vec<String> {
        if !self.affiliation.lock().admitted {
            return vec!["this node awaits approval; run `qu enroll approve` on a member".into()];
        }
        let (roster, own, voters) = (self.members(), self.own_heartbeat(), self.consensus.status().membership.voters);
        let mut warnings = Vec::new();
        if roster.peers.len() == 2 {
            warnings.push("two voters tolerate no failure: if either stops, no alert is sent; add a third, or a small witness with QUPTIME_ROLE=witness".into());
        }
        if roster.peers.iter().all(|peer| self.is_witness(peer.raft_id)) {
            warnings.push("every member is a witness, so nothing is probed; add a voter".into());
        }
        let (neighbours, now) = (self.neighbours.lock(), clock::now());
        for Peer { node_id, raft_id, advertise, .. } in &roster.peers {
            let contact = neighbours.liveness.live(*raft_id, now);
            match neighbours.failures.get(raft_id) {
                Some(CallError::Denied(denial)) => {
                    warnings.push(format!("{node_id} at {advertise} refuses this node: {denial}"))
                }
                Some(failure) => warnings.push(format!("{node_id} cannot be reached at {advertise}: {failure}")),
                None if !voters.contains(raft_id) => {
                    warnings.push(format!("{node_id} is catching up, and does not vote yet"))
                }
                None => {}
            }
            let Some(pulse) = (*raft_id == self.raft_id).then_some(&own).or(contact.map(|contact| &contact.heartbeat))
            else {
                continue;
            };
            warnings.extend(pulse.disk.warning().map(|warning| format!("the disk of {node_id} {warning}")));
            warnings.extend(
                pulse
                    .vip
                    .is_failing
                    .then(|| format!("{node_id} cannot hold the floating address; see `qu status` there")),
            );
            warnings.extend(
                pulse.fails_canaries.then(|| format!("{node_id} is blind: it fails every canary, and abstains")),
            );
            warnings.extend(pulse.overloaded.then(|| {
                format!(
                    "{node_id} cannot keep up with its probes, and abstains on some; it needs more CPU or open files"
                )
            }));
        }
        warnings
    }

    pub async fn vote_counts(&self) -> HashMap<ItemKey, VoteCount> {
        match self.ask_master(Request::VoteCounts).await {
            Some(Response::VoteCounts(counts)) => counts.into_iter().collect(),
            _ => HashMap::new(),
        }
    }

    pub async fn explain(&self, reference: &str) -> Result<CheckExplanation, Refusal> {
        let unknown = || Refusal::not_found::<Check>(reference);
        let key = self.replica.read().config.checks.require(reference)?.0;
        let from_master = self.ask_master(Request::Explain(key)).await;
        let state = self.replica.read();
        let check = CheckStatus::of(&state, key).ok_or_else(unknown)?;
        let only = |sentence: String| VerdictExplanation { reasoning: vec![sentence], ..VerdictExplanation::default() };
        let hearing = match (from_master, state.last_pushes.get(&key).zip(state.config.checks.get(key))) {
            _ if check.disabled => only("It is disabled.".into()),
            (_, Some((last, push))) => only(format!(
                "Its job must report every {}, and may be {} late, counting from {}.",
                push.item.interval, push.item.push_grace(), format_timestamp(*last)
            )),
            (Some(Response::Explanation(hearing)), _) => hearing,
            _ => VerdictExplanation {
                results: self.own_testimony(key).into_iter().collect(),
                ..only("No master answers, so the state is the last that was decided, and only this node's result is known.".into())
            },
        };
        Ok(CheckExplanation { check, explanation: hearing })
    }

    fn own_testimony(&self, key: ItemKey) -> Option<NodeResult> {
        let finding = self.probe_queues.results.value.lock().latest(key)?.clone();
        Some(NodeResult {
            vote: (&Vote { node: self.config.node_id.clone(), location: None, outcome: finding.result.outcome }).into(),
            details: finding.result.details,
            age_ms: (clock::now() - finding.ended).as_millis() as u64,
        })
    }

    pub async fn alert_statuses(&self) -> Vec<AlertStatus> {
        let has_dead_man =
            |state: &State| state.config.alerts.iter().any(|(_, alert)| alert.kind() == AlertKind::Deadman);
        let is_quiet = Some(self.replica.read())
            .is_some_and(|state| state.outbox.alerts_with_pending().next().is_none() && !has_dead_man(&state));
        let mut failures: HashMap<ItemKey, String> = HashMap::new();
        if !is_quiet && let Some(Response::DeliveryFailures(found)) = self.ask_master(Request::DeliveryFailures).await {
            failures.extend(found);
        }
        let state = self.replica.read();
        let statuses = state.config.alerts.iter().map(|(key, alert)| AlertStatus {
            pending: state.outbox.queue_length(key),
            failure: failures.remove(&key),
            ..AlertStatus::from(&**alert)
        });
        statuses.collect()
    }

    pub fn silence_statuses(&self) -> Vec<SilenceStatus> {
        let (wall, mut matched, state) = (self.cluster_time(), self.matched_silences.lock(), self.replica.read());
        // The operator asks after every record, and this looks at every check.
        if matched.0 != state.config.version {
            *matched = (state.config.version, state.config.silences_with_checks());
        }
        let statuses = state.config.silences.iter().map(|(key, silence)| SilenceStatus {
            silence: silence.clone(),
            active: state.active_silences.contains(&key),
            ended: silence.has_ended(wall),
            matches_checks: matched.1.contains(&key),
        });
        statuses.collect()
    }

    pub async fn deliveries(&self, only: Option<String>) -> Result<Vec<Delivery>, Refusal> {
        let statuses = self.alert_statuses().await.into_iter();
        let mut failures: HashMap<String, String> = statuses.filter_map(|it| Some((it.id, it.failure?))).collect();
        let state = self.replica.read();
        let name = |reference: String| state.config.alerts.require(&reference).map(|(_, it)| &it.name);
        let (only, mut pending) = (only.map(name).transpose()?, Vec::new());
        for (key, alert) in state.config.alerts.iter() {
            let detail = failures.remove(&alert.id).unwrap_or_default();
            pending.extend(state.outbox.queue(key).map(|event| Delivery {
                at: event.at,
                alert: alert.name.clone(),
                state: DeliveryState::Pending,
                what: summary(std::slice::from_ref(event)),
                detail: detail.clone(),
            }));
        }
        let settled = state.outbox.log.iter().rev().map(|delivery| Delivery::clone(delivery));
        Ok(pending
            .into_iter()
            .chain(settled)
            .filter(|delivery| only.is_none_or(|name| delivery.alert == *name))
            .collect())
    }

    /// What changed after `cursor`, as soon as anything has, or the term is no longer `master_term`.
    pub async fn changes(&self, mut cursor: Cursor, master_term: Option<u64>) -> Changes {
        let mut changes = self.replica.subscribe();
        if self.replica.cursor() == cursor && self.leader_term() == master_term {
            let _ = timeout(WATCH_PATIENCE, changes.changed()).await;
        }
        let (alerts, master_term) = (self.alert_statuses().await, self.leader_term());
        let (known_version, silences) = (cursor.version, self.silence_statuses());
        let (state, mut touched) = self.replica.changes_since(&mut cursor);
        // Any check may report elsewhere now.
        if state.config.alerts_changed_since(known_version) {
            touched = ChangedChecks::All;
        }
        let keys = touched.keys(&state, std::iter::empty());
        let checks = keys.into_iter().filter_map(|key| CheckStatus::of(&state, key)).collect();
        Changes { cursor, leader_term: master_term, checks, alerts, silences }
    }

    async fn ask_master(&self, request: Request) -> Option<Response> {
        match self.leader()? {
            master if master == self.raft_id => Some(Box::pin(self.handle_peer_request(master, request)).await),
            master => self.peers.call(master, request, MASTER_PATIENCE).await.ok(),
        }
    }
}

fn missing_alerts_warning(config: &Config) -> Option<String> {
    let names: Vec<&String> = config.checks_without_alerts().map(|check| &check.name).collect();
    let subject = match names.len() {
        0 => return None,
        1 => "1 check notifies".to_owned(),
        count => format!("{count} checks notify"),
    };
    let more = if names.len() > MAX_NAMED_CHECKS { ", …" } else { "" };
    let names = crate::model::text::comma_list(names.iter().take(MAX_NAMED_CHECKS));
    Some(format!(
        "{subject} no alert ({names}{more}). Fix: `qu check edit NAME --alerts ALERT`, or `qu alert edit ALERT --default`"
    ))
}

//! Answers questions about the cluster, from this node's replica and from what only the leader knows.

mod alerts;
mod check_listing;
mod checks;
mod history;
mod incidents;
mod operator;
pub(super) mod warnings;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use jiff::Timestamp;
use tokio::time::timeout;

pub use self::check_listing::CheckListing;
use super::{context::Context, leader, raft::ChangedChecks, shared::Shared, staleness::StalenessTracker};
use crate::{
    engine::{membership::staleness::Staleness, state::Refusal},
    model::{FeatureLevel, ItemKey, NodeId, OperatorHealth, Peer, Period, majority_of},
    protocol::{
        peer::{Request, Response},
        status::{Changes, CheckStatus, ClusterStatus, Cursor, PeerStatus, SilenceStatus},
    },
};

const LEADER_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a watch waits for a change before it returns without one.
const WATCH_TIMEOUT: Duration = Duration::from_secs(1);

/// The read-only side of a node, for the CLI, the web and the operator.
pub struct Queries {
    context: Arc<Context>,
    staleness: StalenessTracker,
    matched_silences: Shared<MatchedSilences>,
}

/// The silences that match any check. This is cached, because finding them reads every check.
#[derive(Default)]
struct MatchedSilences {
    config_version: u64,
    keys: BTreeSet<ItemKey>,
}

impl Queries {
    pub(super) fn new(staleness: StalenessTracker) -> Self {
        Self { context: staleness.context.clone(), staleness, matched_silences: Shared::default() }
    }

    pub async fn cluster_status(&self) -> ClusterStatus {
        let (alerts, probe_nodes) = tokio::join!(self.alert_statuses(), self.ask_leader(Request::ProbeNodes));
        let probe_nodes = match probe_nodes {
            Some(Response::ProbeNodes(probe_nodes)) => Some(probe_nodes),
            _ => None,
        };
        let context = &self.context;
        let stale = self.is_stale();
        let view = context.view();
        let local = warnings::LocalStatus {
            cluster_id: context.cluster_id,
            is_admitted: context.own.binding.read(|binding| binding.admitted),
            clock_jump: context.own.clock_jumps.read(|jumps| jumps.describe_recent_jump(view.now)),
        };
        let peer_status = |peer: &Peer| PeerStatus {
            node_id: peer.node_id.clone(),
            hostname: view.hostname_of(peer.raft_id).map(String::from),
            advertise: peer.advertise.clone(),
            live: view.is_live(peer.raft_id),
            voter: view.voters().contains(&peer.raft_id),
            witness: view.is_witness(peer.raft_id),
            location: view.location_of(peer.raft_id).cloned(),
            last_seen: view.heartbeat_age(peer.raft_id).and_then(|age| view.own.clock.checked_sub(age).ok()),
            release: view.release_of(peer.raft_id).cloned(),
        };
        // A joiner knows the members before it has Raft's log.
        let voters = if view.voters().is_empty() { view.members.peers.len() } else { view.voters().len() };
        let state = context.replica.read();
        ClusterStatus {
            node_id: view.node_id.clone(),
            cluster_id: Some(context.cluster_id.to_string()),
            term: view.raft.term,
            leader: view.leader.and_then(|leader| view.members.get(leader)).map(|peer| peer.node_id.clone()),
            quorum: view.has_quorum(),
            quorum_size: majority_of(voters),
            stale,
            cannot_commit: view.stall.clone(),
            config_version: state.config.version,
            feature_level: state.level,
            resolvers: state.config.resolvers.to_vec(),
            probers: Some(state.config.probers).filter(|probers| *probers > 0),
            last_leader_change: state.leader.clone(),
            peers: view.members.peers.iter().map(peer_status).collect(),
            warnings: warnings::all(&view, &state, local, &alerts, probe_nodes.as_deref()),
            probes: probe_nodes.unwrap_or_default(),
        }
    }

    /// Whether the verdicts are only the last ones known, and no leader has confirmed them since an interruption.
    pub fn is_stale(&self) -> bool {
        self.staleness.is_stale()
    }

    /// When a leader last confirmed the verdicts, if one has since this node started.
    pub fn last_current_at(&self) -> Option<Timestamp> {
        let view = self.context.view();
        let at = self.staleness.staleness.read(Staleness::current_at)?;
        view.own.clock.checked_sub(view.now.saturating_duration_since(at)).ok()
    }

    /// On the leader: how many committed entries each member lacks.
    pub fn replication_lags(&self) -> Vec<(NodeId, u64)> {
        let members = self.context.peers.members();
        let lags = self.context.consensus.status().lags.into_iter().filter_map(|(id, lag)| {
            let peer = members.peers.iter().find(|peer| peer.raft_id == id)?;
            Some((peer.node_id.clone(), lag))
        });
        lags.collect()
    }

    /// The health of the leader's Kubernetes operator.
    pub async fn operator_health(&self) -> OperatorHealth {
        leader::operator_health::of_leader(&self.context).await
    }

    /// The delay after which the leader raises the feature level, or `None` if it leaves that to the user.
    pub async fn auto_finalize(&self) -> Result<Option<Period>, Refusal> {
        let context = &self.context;
        let leader = context.leader().ok_or_else(|| Refusal::unavailable("there is no master"))?;
        if leader == context.raft_id {
            return Ok(context.config.auto_finalize.map(Period));
        }
        if context.view().member_supports(leader, FeatureLevel::V2)
            && let Ok(Response::AutoFinalize(delay)) =
                context.peers.call(leader, Request::AutoFinalize, LEADER_TIMEOUT).await
        {
            return Ok(delay);
        }
        Err(Refusal::unavailable("the master has not said whether it raises the feature level"))
    }

    pub fn silence_statuses(&self) -> Vec<SilenceStatus> {
        let time = self.context.cluster_time();
        let state = self.context.replica.read();
        self.matched_silences.update(|matched| {
            if matched.config_version != state.config.version {
                matched.config_version = state.config.version;
                matched.keys = state.config.silences_with_checks();
            }
            let statuses = state.config.silences.iter().map(|(key, silence)| SilenceStatus {
                silence: silence.clone(),
                active: state.active_silences.contains(&key),
                ended: silence.has_ended(time),
                matches_checks: matched.keys.contains(&key),
            });
            statuses.collect()
        })
    }

    /// What has changed after `cursor`. Waits briefly if nothing has, and this node's term as leader is `leader_term`.
    pub async fn changes(&self, mut cursor: Cursor, leader_term: Option<u64>, only_managed: bool) -> Changes {
        let replica = &self.context.replica;
        let mut changes = replica.subscribe();
        if replica.cursor() == cursor && self.context.leader_term() == leader_term {
            let _ = timeout(WATCH_TIMEOUT, changes.changed()).await;
        }
        let alerts = self.alert_statuses().await;
        let leader_term = self.context.leader_term();
        let silences = self.silence_statuses();
        let is_leaderless = self.context.leader().is_none();

        let known_version = cursor.version;
        let (state, mut changed) = replica.changes_since(&mut cursor);
        // A change of the alerts can change which of them any check notifies.
        if state.config.alerts_changed_since(known_version) {
            changed = ChangedChecks::All;
        }
        let mut keys = changed.keys(&state, std::iter::empty());
        if only_managed {
            keys.retain(|key| state.config.checks.get(*key).is_some_and(|entry| entry.item.managed_by.is_some()));
        }
        let checks = keys.into_iter().filter_map(|key| CheckStatus::of(&state, key)).collect();
        Changes { cursor, leader_term, is_leaderless, checks, alerts, silences }
    }

    /// Returns `None` if there is no leader, or it does not respond.
    async fn ask_leader(&self, request: Request) -> Option<Response> {
        leader::ask(&self.context, request, LEADER_TIMEOUT).await
    }
}

//! The leader's side of probe nodes: it counts their results, and assigns checks to them.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
    time::Duration,
};

use super::Leader;
use crate::{
    cluster::{context::Context, view::ClusterView},
    engine::{
        membership::LIVENESS_TIMEOUT,
        sharing::ShareUpdate,
        state::{Config, Entry, Refusal, State},
        verdict::{Reporter, ResultReport, RoundRequest},
    },
    model::{Check, FeatureLevel, ItemKey, Location, Outcome, ProbeDetails, Record},
    os::clock,
    protocol::{
        peer::{Request, Response},
        probe_node::{AssignedChecks, MAX_REPORTS_PER_SYNC, SyncRequest, SyncResponse},
        status::ProbeNodeStatus,
    },
};

const FORWARD_TIMEOUT: Duration = Duration::from_secs(3);

/// Handles a probe node's call on any voter, by passing it to the leader.
///
/// `location` must come from the caller's credential, and never from the request.
pub async fn forward(context: &Context, location: Location, request: SyncRequest) -> Result<SyncResponse, Refusal> {
    let leader = context.leader().ok_or_else(no_leader)?;
    if leader == context.raft_id {
        return sync(context, location, request);
    }
    let call = context.peers.call(leader, Request::SyncProbeNode { location, request }, FORWARD_TIMEOUT);
    match context.until_next_leader(call).await {
        Some(Ok(Response::ProbeNodeSynced(response))) => response,
        _ => Err(no_leader()),
    }
}

/// Handles a probe node's call on the leader: counts its results, and returns its checks and rounds.
pub fn sync(context: &Context, location: Location, request: SyncRequest) -> Result<SyncResponse, Refusal> {
    let SyncRequest { node, checks_hash, reports, release, share } = request;
    let leader = context.acting_leader().ok_or_else(no_leader)?;
    // With its location in its name, a node can neither vote for a node elsewhere nor replace one.
    let node = format!("{node:.100}@{location}").parse()?;
    let reporter = Reporter { node, location: location.clone(), is_member: false };
    let level = release.feature_level.min(FeatureLevel::LATEST);

    let view = context.view();
    let evaluation = &mut *leader.evaluation(context);
    let state = context.replica.read();
    let (now, time) = (clock::now(), view.cluster_time());
    let Some(poll) =
        evaluation.probe_nodes.record_poll(&location, &reporter.node, release.sanitized(), share.as_ref(), now)
    else {
        return Err(Refusal::unavailable(format!("the location {location} has the maximum number of probe nodes")));
    };
    if poll.is_newly_live {
        evaluation.refresh_voters(&view);
    }
    for report in reports.into_iter().take(MAX_REPORTS_PER_SYNC) {
        let report =
            ResultReport { outcome: report.outcome.sanitized(), details: report.details.sanitized(), ..report };
        evaluation.record_result(&state, &reporter, report, now, time);
    }
    let kind = match share {
        None => NodeKind::Old,
        Some(_) if evaluation.sharing.is_used && location.is_default() => NodeKind::Worker,
        Some(_) => NodeKind::Located,
    };
    let assignment = evaluation.assignments.get(&state.config, &location, level, kind);
    for report in assignment.abstentions(&poll.rounds) {
        evaluation.evaluator.record_result(&reporter, report, now);
    }
    leader.has_results.notify_one();

    let has_checks = checks_hash == Some(assignment.checks.hash);
    let (shared_rounds, watched) = evaluation.sharing.take_requests(&reporter.node);
    let share = share.map(|share| {
        let update = evaluation.sharing.index.update_for(&state, &reporter.node, share.stamps.as_deref());
        let resolvers = if kind == NodeKind::Worker { state.config.resolvers.to_vec() } else { Vec::new() };
        ShareUpdate { watched, resolvers, ..update }
    });
    Ok(SyncResponse {
        share,
        term: leader.term,
        location,
        assigned: if has_checks { None } else { Some(assignment.checks.clone()) },
        rounds: [poll.rounds, shared_rounds].concat(),
        rank: poll.rank,
        nodes: poll.nodes,
        leader_millis: view.own.clock.as_millisecond(),
    })
}

fn no_leader() -> Refusal {
    Refusal::unavailable("the cluster has no master at the moment")
}

/// The probe nodes that have called in this term.
pub fn statuses(context: &Context, leader: &Leader) -> Vec<ProbeNodeStatus> {
    let wall_clock = context.env.wall_clock();
    let evaluation = leader.evaluation.lock();
    let statuses = evaluation.probe_nodes.all(clock::now()).map(|(location, node, release, age)| ProbeNodeStatus {
        node_id: node.clone(),
        location: location.clone(),
        live: age < LIVENESS_TIMEOUT,
        last_seen: wall_clock.checked_sub(age).unwrap_or(wall_clock),
        release: Some(release.clone()),
    });
    statuses.collect()
}

/// The locations that checks name, and that no live node probes from.
pub fn uncovered_locations(view: &ClusterView, config: &Config, probe_nodes: &[ProbeNodeStatus]) -> BTreeSet<Location> {
    without_live_node(view, &named_locations(config), probe_nodes)
}

/// The locations that enabled checks name.
pub fn named_locations(config: &Config) -> BTreeSet<Location> {
    let named = config.checks.iter().filter(|(_, check)| !check.disabled).flat_map(|(_, check)| &check.locations);
    let mut distinct = BTreeSet::new();
    distinct.extend(named);
    distinct.into_iter().cloned().collect()
}

/// Those of the `named` locations that no live node probes from.
pub fn without_live_node(
    view: &ClusterView,
    named: &BTreeSet<Location>,
    probe_nodes: &[ProbeNodeStatus],
) -> BTreeSet<Location> {
    let mut covered: BTreeSet<&Location> =
        view.live_voters().iter().filter_map(|peer| view.location_of(peer.raft_id)).collect();
    covered.extend(probe_nodes.iter().filter(|node| node.live).map(|node| &node.location));
    named.iter().filter(|location| !covered.contains(location)).cloned().collect()
}

/// The locations of the members and of the credentials for probe nodes, whether or not a node is live there.
pub fn known_locations(view: &ClusterView, state: &State) -> BTreeSet<Location> {
    let of_members = view.members.peers.iter().filter_map(|peer| view.location_of(peer.raft_id));
    of_members.chain(state.grants.iter().map(|grant| &grant.location)).cloned().collect()
}

/// Which checks a probe node gets in full, besides its share.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum NodeKind {
    /// It is too old to share, and gets all that name its location.
    Old,
    /// It gets those that name its location and are not shared.
    Located,
    /// It shares the voters' checks, and so also needs their canaries.
    Worker,
}

/// A cache of what the probe nodes of each location and feature level are assigned.
#[derive(Default)]
pub struct Assignments {
    config_version: u64,
    default_probers: u8,
    by_location: BTreeMap<(Location, FeatureLevel, NodeKind), Assignment>,
}

impl Assignments {
    fn get(&mut self, config: &Config, location: &Location, level: FeatureLevel, kind: NodeKind) -> &Assignment {
        if config.checks_changed_since(self.config_version) || config.probers != self.default_probers {
            self.by_location.clear();
        }
        self.config_version = config.version;
        self.default_probers = config.probers;
        let entry = self.by_location.entry((location.clone(), level, kind));
        entry.or_insert_with(|| Assignment::new(config, location, level, kind))
    }
}

/// The checks of one location, divided by whether probe nodes of one feature level can decode them.
struct Assignment {
    checks: Arc<AssignedChecks>,
    /// The revision of each check that needs a higher level.
    withheld: BTreeMap<ItemKey, u64>,
}

impl Assignment {
    fn new(config: &Config, location: &Location, level: FeatureLevel, kind: NodeKind) -> Self {
        let mut checks = Vec::new();
        let mut withheld = BTreeMap::new();
        let mut hasher = DefaultHasher::new();
        let is_assigned = |check: &Check| {
            let is_canary_of_voters = check.canary && check.locations.is_empty();
            (check.locations.contains(location) && (kind == NodeKind::Old || config.probers_of(check).is_none()))
                || (kind == NodeKind::Worker && is_canary_of_voters)
        };
        let unshared = config.checks.iter().filter(|(_, check)| !check.disabled && is_assigned(check));
        for (key, entry) in unshared.filter_map(|(key, _)| Some((key, config.checks.get(key)?))) {
            let check = entry.item.for_probing();
            if check.level() > level {
                withheld.insert(key, entry.revision);
            } else {
                (key, entry.revision).hash(&mut hasher);
                checks.push((key, Entry::new(Arc::new(check), entry.revision)));
            }
        }
        Self { checks: Arc::new(AssignedChecks { hash: hasher.finish(), checks }), withheld }
    }

    /// An abstention for each withheld check, so that no count or round waits for the node.
    fn abstentions(&self, rounds: &[RoundRequest]) -> impl Iterator<Item = ResultReport> {
        let rounds: BTreeMap<ItemKey, u64> = rounds.iter().map(|request| (request.check, request.round)).collect();
        self.withheld.iter().map(move |(&check, &revision)| ResultReport {
            check,
            revision,
            outcome: Outcome::abstain("this probe node is too old for the check's options; upgrade it"),
            details: ProbeDetails::default(),
            age_ms: 0,
            round: rounds.get(&check).copied(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::fixtures::{B, mutate, state, view},
        engine::state::Mutation,
        fixtures::check,
        model::Check,
    };

    fn edge() -> Location {
        "edge".parse().unwrap()
    }

    fn add_at_edge(name: &str) -> Mutation {
        Mutation::AddCheck(Check { locations: vec![edge()], ..check(name) }.into())
    }

    #[test]
    fn an_assignment_changes_only_with_the_checks_of_its_location() {
        let mut state = state([add_at_edge("shop")]);
        let mut assignments = Assignments::default();
        let mut assigned =
            |config: &Config| assignments.get(config, &edge(), FeatureLevel::LATEST, NodeKind::Located).checks.clone();
        let first = assigned(&state.config);
        mutate(&mut state, Mutation::AddCheck(check("elsewhere").into()));
        assert_eq!(assigned(&state.config).hash, first.hash);
        mutate(&mut state, add_at_edge("bank"));
        let second = assigned(&state.config);
        assert_ne!(second.hash, first.hash);
        assert_eq!(second.checks.len(), 2);
    }

    #[test]
    fn a_live_voter_covers_its_location() {
        let config = state([add_at_edge("shop")]).config;
        assert_eq!(uncovered_locations(&view(), &config, &[]), [edge()].into());
        let view = view().with_heartbeat(B, |heartbeat| heartbeat.location = edge());
        assert!(uncovered_locations(&view, &config, &[]).is_empty());
    }
}

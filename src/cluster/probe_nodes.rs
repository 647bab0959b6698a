//! The cluster's side of probe nodes: any voter takes a visit, and the master answers it.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
    time::Duration,
};

use super::Node;
use crate::{
    engine::{
        membership::LIVENESS_TIMEOUT,
        state::{Config, Entry, Refusal},
        verdict::{Reporter, ResultReport, RoundRequest},
    },
    model::{FeatureLevel, ItemKey, Location, NodeId, Outcome, ProbeGrant, Record, Release},
    os::clock,
    protocol::{
        peer::{Request, Response},
        probe_node::{AssignedChecks, MAX_REPORTS_PER_SYNC, SyncRequest, SyncResponse},
        status::ProbeNodeStatus,
    },
};

const MASTER_PATIENCE: Duration = Duration::from_secs(3);

/// The checks of one location, divided by whether probe nodes of one feature level can read them.
pub struct Assignment {
    config_version: u64,
    orders: Arc<AssignedChecks>,
    /// The revision of each check that needs a higher level.
    withheld: BTreeMap<ItemKey, u64>,
}

impl Assignment {
    fn new(config: &Config, location: &Location, level: FeatureLevel) -> Self {
        let mut checks = Vec::new();
        let mut withheld = BTreeMap::new();
        let mut stamp = DefaultHasher::new();
        let named = config.checks.iter().filter(|(_, check)| !check.disabled && check.locations.contains(location));
        for (key, entry) in named.filter_map(|(key, _)| Some((key, config.checks.get(key)?))) {
            let check = entry.item.for_probing();
            if check.level() > level {
                withheld.insert(key, entry.revision);
            } else {
                (key, entry.revision).hash(&mut stamp);
                checks.push((key, Entry::new(Arc::new(check), entry.revision)));
            }
        }
        Self {
            config_version: config.version,
            orders: Arc::new(AssignedChecks { hash: stamp.finish(), checks }),
            withheld,
        }
    }

    /// A node abstains on the checks that it does not get, so that no count or round waits for it.
    fn abstentions(&self, rounds: &[RoundRequest]) -> impl Iterator<Item = ResultReport> {
        let rounds: BTreeMap<ItemKey, u64> = rounds.iter().map(|call| (call.check, call.round)).collect();
        self.withheld.iter().map(move |(&check, &revision)| ResultReport {
            check,
            revision,
            outcome: Outcome::abstain("this probe node is too old for the check's options; upgrade it"),
            details: Default::default(),
            age_ms: 0,
            round: rounds.get(&check).copied(),
        })
    }
}

impl Node {
    pub fn probe_grant(&self, id: &str) -> Option<ProbeGrant> {
        self.replica.read().grants.iter().find(|grant| grant.id == id).cloned()
    }

    /// `location` is that of the caller's credential, and never something that the caller said.
    pub async fn sync_probe_node(&self, location: Location, visit: SyncRequest) -> Result<SyncResponse, Refusal> {
        let answer = match self.leader() {
            Some(master) if master == self.raft_id => Some(self.brief(location, visit)),
            Some(master) => match self
                .until_next_master(self.peers.call(
                    master,
                    Request::SyncProbeNode { location, request: visit },
                    MASTER_PATIENCE,
                ))
                .await
            {
                Some(Ok(Response::ProbeNodeSynced(answer))) => Some(answer),
                _ => None,
            },
            None => None,
        };
        answer.unwrap_or_else(|| Err(no_master()))
    }

    pub(super) fn brief(&self, location: Location, visit: SyncRequest) -> Result<SyncResponse, Refusal> {
        let SyncRequest { node, checks_hash: stamp, reports, release } = visit;
        let level = release.feature_level.min(FeatureLevel::LATEST);
        self.leader_term().ok_or_else(no_master)?;
        // Under a name that no node elsewhere can have, it can neither vote for another nor displace one.
        let voter =
            Reporter { node: format!("{node:.100}@{location}").parse()?, location: location.clone(), is_member: false };
        let briefing = self.on_bench(|bench| {
            let now = clock::now();
            let full = || Refusal::unavailable(format!("the location {location} has as many probe nodes as it may"));
            let visited =
                bench.outposts.record_poll(&location, &voter.node, release.sanitized(), now).ok_or_else(full)?;
            if visited.is_newly_live {
                self.convene(bench);
            }
            for report in reports.into_iter().take(MAX_REPORTS_PER_SYNC) {
                bench.tally.record_result(&voter, ResultReport { outcome: report.outcome.sanitized(), ..report }, now);
            }
            let config = &self.replica.read().config;
            bench.orders.retain(|_, known| {
                !config.checks_changed_since(std::mem::replace(&mut known.config_version, config.version))
            });
            let assignment = bench.orders.entry((location.clone(), level));
            let assignment = assignment.or_insert_with(|| Assignment::new(config, &location, level));
            for report in assignment.abstentions(&visited.rounds) {
                bench.tally.record_result(&voter, report, now);
            }
            let orders = (stamp != Some(assignment.orders.hash)).then(|| assignment.orders.clone());
            let (rounds, rank, nodes, master_millis) =
                (visited.rounds, visited.rank, visited.nodes, self.env.wall_clock().as_millisecond());
            Ok(SyncResponse {
                term: bench.term,
                location: location.clone(),
                assigned: orders,
                rounds,
                rank,
                nodes,
                leader_millis: master_millis,
            })
        });
        self.bench.notify.notify_one();
        briefing.unwrap_or_else(|| Err(no_master()))
    }

    pub(super) fn probe_statuses(&self) -> Option<Vec<ProbeNodeStatus>> {
        let wall = self.env.wall_clock();
        let status = |(location, node, release, silence): (&Location, &NodeId, &Release, Duration)| ProbeNodeStatus {
            node_id: node.clone(),
            location: location.clone(),
            live: silence < LIVENESS_TIMEOUT,
            last_seen: wall.checked_sub(silence).unwrap_or(wall),
            release: Some(release.clone()),
        };
        self.on_bench(|bench| bench.outposts.all(clock::now()).map(status).collect())
    }

    /// The locations that checks name, and that no live node probes from.
    pub(super) fn unmanned_locations(&self, probes: &[ProbeNodeStatus]) -> BTreeSet<Location> {
        let mut manned: BTreeSet<Location> =
            self.live_voters().iter().filter_map(|peer| self.location_of(peer.raft_id)).collect();
        manned.extend(probes.iter().filter(|probe| probe.live).map(|probe| probe.location.clone()));
        let state = self.replica.read();
        let named =
            state.config.checks.iter().filter(|(_, check)| !check.disabled).flat_map(|(_, check)| &check.locations);
        named.filter(|location| !manned.contains(location)).cloned().collect()
    }
}

fn no_master() -> Refusal {
    Refusal::unavailable("the cluster has no master just now")
}

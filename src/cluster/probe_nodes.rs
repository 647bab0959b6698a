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
        membership::DEAD_AFTER,
        state::{Config, Entry, Refusal},
        verdict::{Report, RoundCall, Voter},
    },
    model::{FeatureLevel, Grant, Key, Location, NodeId, Outcome, Record, Release},
    os::clock,
    protocol::{
        peer::{Request, Response},
        probe_node::{Briefing, Orders, REPORTS_PER_VISIT, Visit},
        status::ProbeStatus,
    },
};

const MASTER_PATIENCE: Duration = Duration::from_secs(3);

/// The checks of one location, divided by whether probe nodes of one feature level can read them.
pub struct Assignment {
    config_version: u64,
    orders: Arc<Orders>,
    /// The revision of each check that needs a higher level.
    withheld: BTreeMap<Key, u64>,
}

impl Assignment {
    fn new(config: &Config, location: &Location, level: FeatureLevel) -> Self {
        let mut checks = Vec::new();
        let mut withheld = BTreeMap::new();
        let mut stamp = DefaultHasher::new();
        let named = config.checks.iter().filter(|(_, check)| !check.disabled && check.locations.contains(location));
        for (key, entry) in named.filter_map(|(key, _)| Some((key, config.checks.get(key)?))) {
            let check = entry.item.bare();
            if check.level() > level {
                withheld.insert(key, entry.revision);
            } else {
                (key, entry.revision).hash(&mut stamp);
                checks.push((key, Entry::new(Arc::new(check), entry.revision)));
            }
        }
        Self { config_version: config.version, orders: Arc::new(Orders { stamp: stamp.finish(), checks }), withheld }
    }

    /// A node abstains on the checks that it does not get, so that no count or round waits for it.
    fn abstentions(&self, rounds: &[RoundCall]) -> impl Iterator<Item = Report> {
        let rounds: BTreeMap<Key, u64> = rounds.iter().map(|call| (call.check, call.round)).collect();
        self.withheld.iter().map(move |(&check, &revision)| Report {
            check,
            revision,
            outcome: Outcome::abstain("this probe node is too old for the check's options; upgrade it"),
            evidence: Default::default(),
            age_ms: 0,
            round: rounds.get(&check).copied(),
        })
    }
}

impl Node {
    pub fn grant(&self, id: &str) -> Option<Grant> {
        self.replica.read().grants.iter().find(|grant| grant.id == id).cloned()
    }

    /// `location` is that of the caller's credential, and never something that the caller said.
    pub async fn host_visit(&self, location: Location, visit: Visit) -> Result<Briefing, Refusal> {
        let answer = match self.master() {
            Some(master) if master == self.me => Some(self.brief(location, visit)),
            Some(master) => match self
                .until_next_master(self.peers.call(master, Request::Visit { location, visit }, MASTER_PATIENCE))
                .await
            {
                Some(Ok(Response::Briefed(answer))) => Some(answer),
                _ => None,
            },
            None => None,
        };
        answer.unwrap_or_else(|| Err(no_master()))
    }

    pub(super) fn brief(&self, location: Location, visit: Visit) -> Result<Briefing, Refusal> {
        let Visit { node, stamp, reports, release } = visit;
        let level = release.feature_level.min(FeatureLevel::LATEST);
        self.master_term().ok_or_else(no_master)?;
        // Under a name that no node elsewhere can have, it can neither vote for another nor displace one.
        let voter =
            Voter { node: format!("{node:.100}@{location}").parse()?, location: location.clone(), is_member: false };
        let briefing = self.on_bench(|bench| {
            let now = clock::now();
            let full = || Refusal::unavailable(format!("the location {location} has as many probe nodes as it may"));
            let visited = bench.outposts.visit(&location, &voter.node, release.sanitized(), now).ok_or_else(full)?;
            if visited.is_news {
                self.convene(bench);
            }
            for report in reports.into_iter().take(REPORTS_PER_VISIT) {
                bench.tally.report(&voter, Report { outcome: report.outcome.tamed(), ..report }, now);
            }
            let config = &self.replica.read().config;
            bench.orders.retain(|_, known| {
                !config.checks_changed_since(std::mem::replace(&mut known.config_version, config.version))
            });
            let assignment = bench.orders.entry((location.clone(), level));
            let assignment = assignment.or_insert_with(|| Assignment::new(config, &location, level));
            for report in assignment.abstentions(&visited.rounds) {
                bench.tally.report(&voter, report, now);
            }
            let orders = (stamp != Some(assignment.orders.stamp)).then(|| assignment.orders.clone());
            let (rounds, rank, nodes, master_millis) =
                (visited.rounds, visited.rank, visited.nodes, self.world.wall_clock().as_millisecond());
            Ok(Briefing { tenure: bench.term, location: location.clone(), orders, rounds, rank, nodes, master_millis })
        });
        self.bench.bell.notify_one();
        briefing.unwrap_or_else(|| Err(no_master()))
    }

    pub(super) fn probe_statuses(&self) -> Option<Vec<ProbeStatus>> {
        let wall = self.world.wall_clock();
        let status = |(location, node, release, silence): (&Location, &NodeId, &Release, Duration)| ProbeStatus {
            node_id: node.clone(),
            location: location.clone(),
            live: silence < DEAD_AFTER,
            last_seen: wall.checked_sub(silence).unwrap_or(wall),
            release: Some(release.clone()),
        };
        self.on_bench(|bench| bench.outposts.all(clock::now()).map(status).collect())
    }

    /// The locations that checks name, and that no live node probes from.
    pub(super) fn unmanned_locations(&self, probes: &[ProbeStatus]) -> BTreeSet<Location> {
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

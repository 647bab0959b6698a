//! The cluster's side of probe nodes: any voter takes a visit, and the master answers it.

use std::{
    collections::BTreeSet,
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
    time::Duration,
};

use super::{Node, judge::Bench};
use crate::{
    clock,
    members::DEAD_AFTER,
    model::{Grant, Location, NodeId},
    protocol::{
        outpost::{Briefing, Orders, REPORTS_PER_VISIT, Visit},
        peer::{Request, Response},
        status::ProbeStatus,
    },
    state::{Entry, Refusal},
    verdict::{Report, Voter},
};

const MASTER_PATIENCE: Duration = Duration::from_secs(3);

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

    pub(super) fn brief(&self, location: Location, Visit { node, stamp, reports }: Visit) -> Result<Briefing, Refusal> {
        self.master_term().ok_or_else(no_master)?;
        // Under a name that no node elsewhere can have, it can neither vote for another nor displace one.
        let voter =
            Voter { node: format!("{node:.100}@{location}").parse()?, location: location.clone(), is_member: false };
        let briefing = self.on_bench(|bench| {
            let now = clock::now();
            let full = || Refusal::unavailable(format!("the location {location} has as many probe nodes as it may"));
            let visited = bench.outposts.visit(&location, &voter.node, now).ok_or_else(full)?;
            if visited.is_news {
                self.convene(bench);
            }
            for report in reports.into_iter().take(REPORTS_PER_VISIT) {
                bench.tally.report(&voter, Report { outcome: report.outcome.tamed(), ..report }, now);
            }
            let orders = Some(self.orders_for(&location, bench)).filter(|orders| Some(orders.stamp) != stamp);
            let (rounds, rank, nodes, master_millis) =
                (visited.rounds, visited.rank, visited.nodes, self.world.wall_clock().as_millisecond());
            Ok(Briefing { tenure: bench.term, location: location.clone(), orders, rounds, rank, nodes, master_millis })
        });
        self.bench.bell.notify_one();
        briefing.unwrap_or_else(|| Err(no_master()))
    }

    fn orders_for(&self, location: &Location, bench: &mut Bench) -> Arc<Orders> {
        let config = &self.replica.read().config;
        bench.orders.retain(|_, (version, _)| !config.checks_changed_since(std::mem::replace(version, config.version)));
        if let Some((_, orders)) = bench.orders.get(location) {
            return orders.clone();
        }
        let named = config.checks.iter().filter(|(_, check)| !check.disabled && check.locations.contains(location));
        let order = |(key, _)| {
            config
                .checks
                .get(key)
                .map(|entry| (key, Entry { item: Arc::new(entry.item.bare()), revision: entry.revision }))
        };
        let (checks, mut stamp): (Vec<_>, _) = (named.filter_map(order).collect(), DefaultHasher::new());
        checks.iter().for_each(|(key, check)| (key, check.revision).hash(&mut stamp));
        let orders = Arc::new(Orders { stamp: stamp.finish(), checks });
        bench.orders.insert(location.clone(), (config.version, orders.clone()));
        orders
    }

    pub(super) fn probe_statuses(&self) -> Option<Vec<ProbeStatus>> {
        let wall = self.world.wall_clock();
        let status = |(location, node, silence): (&Location, &NodeId, Duration)| ProbeStatus {
            node_id: node.clone(),
            location: location.clone(),
            live: silence < DEAD_AFTER,
            last_seen: wall.checked_sub(silence).unwrap_or(wall),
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

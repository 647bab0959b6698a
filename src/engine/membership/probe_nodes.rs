//! The leader's registry of probe nodes. They are not members: they appear when they poll, and expire when they stop.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::LIVENESS_TIMEOUT;
use crate::{
    engine::{
        sharing::{ProbingNode, ShareRequest},
        verdict::{LocationNodes, RoundRequest},
    },
    model::{
        ItemKey, Location, NodeId, Release,
        text::{one_line, shorten},
    },
};

/// How long after its last poll a probe node is forgotten.
pub const PROBE_NODE_EXPIRY: Duration = Duration::from_secs(120);
const MAX_NODES_PER_LOCATION: usize = 1000;
const MAX_ZONE_LENGTH: usize = 63;

/// The zone that a node has reported, as one line of limited length.
pub fn sanitize_zone(zone: &str) -> String {
    shorten(&one_line(zone), MAX_ZONE_LENGTH)
}

/// The probe nodes that have polled the leader recently, by location.
#[derive(Default)]
pub struct ProbeNodes(BTreeMap<Location, BTreeMap<NodeId, KnownProbeNode>>);

struct KnownProbeNode {
    last_seen: Instant,
    release: Release,
    /// The round requests that it will get at its next poll, at most one for each check.
    rounds: BTreeMap<ItemKey, RoundRequest>,
    /// Set if it can share checks, and keeps up with its schedule.
    candidate: Option<ProbingNode>,
    fails_canaries: bool,
    /// Whether it is too old to share, and so probes every check of its location.
    is_old: bool,
}

/// What the leader knows about a probe node that has just polled.
pub struct PollOutcome {
    /// Whether the node was unknown, or not live, before this poll.
    pub is_newly_live: bool,
    /// Its position among the live nodes of its location, by which it staggers its probes.
    pub rank: usize,
    /// The number of live nodes at its location.
    pub nodes: usize,
    /// The rounds that were requested since its last poll.
    pub rounds: Vec<RoundRequest>,
}

impl KnownProbeNode {
    fn is_live(&self, now: Instant) -> bool {
        now - self.last_seen < LIVENESS_TIMEOUT
    }
}

impl ProbeNodes {
    /// Records that a node has polled.
    ///
    /// At a full location, a new node replaces the one that has been absent longest. If all are live, it gets `None`.
    pub fn record_poll(
        &mut self,
        location: &Location,
        node: &NodeId,
        release: Release,
        share: Option<&ShareRequest>,
        now: Instant,
    ) -> Option<PollOutcome> {
        let nodes = self.0.entry(location.clone()).or_default();
        if nodes.len() >= MAX_NODES_PER_LOCATION && !nodes.contains_key(node) {
            let absent = nodes.iter().filter(|(_, other)| !other.is_live(now));
            let (longest_absent, _) = absent.min_by_key(|(_, other)| other.last_seen)?;
            nodes.remove(&longest_absent.clone());
        }
        let candidate = share.filter(|share| share.is_on_schedule).map(|share| {
            let zone = share.zone.as_deref().map(sanitize_zone);
            ProbingNode::new(node.clone(), location.clone(), zone.as_deref(), false)
        });
        let known = KnownProbeNode {
            last_seen: now,
            release,
            rounds: BTreeMap::new(),
            candidate,
            fails_canaries: share.is_some_and(|share| share.fails_canaries),
            is_old: share.is_none(),
        };
        let previous = nodes.insert(node.clone(), known);
        let is_newly_live = previous.as_ref().is_none_or(|previous| !previous.is_live(now));
        let rounds = previous.map(|previous| previous.rounds).unwrap_or_default();
        let live = || nodes.iter().filter(|(_, other)| other.is_live(now));
        Some(PollOutcome {
            is_newly_live,
            rank: live().take_while(|(other, _)| *other < node).count(),
            nodes: live().count(),
            rounds: rounds.into_values().collect(),
        })
    }

    /// The live nodes that can share checks, and keep up with their schedules, each with whether it fails every canary.
    pub fn candidates(&self, now: Instant) -> impl Iterator<Item = (ProbingNode, bool)> {
        let live = self.0.values().flat_map(BTreeMap::values).filter(move |node| node.is_live(now));
        live.filter_map(|node| Some((node.candidate.clone()?, node.fails_canaries)))
    }

    /// The live nodes that are too old to share checks.
    pub fn old_nodes(&self, now: Instant) -> BTreeMap<Location, Vec<NodeId>> {
        let old = |nodes: &BTreeMap<NodeId, KnownProbeNode>| {
            nodes.iter().filter(|(_, node)| node.is_old && node.is_live(now)).map(|(id, _)| id.clone()).collect()
        };
        self.0.iter().map(|(location, nodes)| (location.clone(), old(nodes))).collect()
    }

    /// Whether a node has polled since `time`.
    pub fn has_polled_since(&self, node: &ProbingNode, time: Instant) -> bool {
        self.0.get(&node.location).and_then(|nodes| nodes.get(&node.id)).is_some_and(|known| known.last_seen >= time)
    }

    /// Queues a round request for the next poll of each live node at `location` that probes every such check.
    pub fn queue_round(&mut self, location: &Location, request: RoundRequest, is_shared: bool, now: Instant) {
        let Some(nodes) = self.0.get_mut(location) else { return };
        for node in nodes.values_mut().filter(|node| node.is_live(now) && (node.is_old || !is_shared)) {
            node.rounds.insert(request.check, request);
        }
    }

    /// Forgets the nodes that have not polled for [`PROBE_NODE_EXPIRY`].
    pub fn expire(&mut self, now: Instant) {
        self.0.retain(|_, nodes| {
            nodes.retain(|_, node| now - node.last_seen < PROBE_NODE_EXPIRY);
            !nodes.is_empty()
        });
    }

    /// Every node, with the time since its last poll.
    pub fn all(&self, now: Instant) -> impl Iterator<Item = (&Location, &NodeId, &Release, Duration)> {
        self.0.iter().flat_map(move |(location, nodes)| {
            nodes.iter().map(move |(id, node)| (location, id, &node.release, now - node.last_seen))
        })
    }

    /// The live and the absent nodes of each location, for the evaluator.
    pub fn by_location(&self, now: Instant) -> BTreeMap<Location, LocationNodes> {
        let split = |nodes: &BTreeMap<NodeId, KnownProbeNode>| {
            let (live, absent) = nodes.keys().cloned().partition(|id| nodes[id].is_live(now));
            LocationNodes { live, absent }
        };
        self.0.iter().map(|(location, nodes)| (location.clone(), split(nodes))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::node;

    #[test]
    fn a_location_is_bounded_and_its_absent_nodes_are_replaced_or_expire() {
        let mut probe_nodes = ProbeNodes::default();
        let edge = Location::default();
        let start = Instant::now();
        let admitted = (0..MAX_NODES_PER_LOCATION + 10)
            .filter_map(|number| {
                probe_nodes.record_poll(&edge, &node(&number.to_string()), Release::current(), None, start)
            })
            .count();
        assert_eq!(admitted, MAX_NODES_PER_LOCATION);

        assert!(
            probe_nodes.record_poll(&edge, &node("late"), Release::current(), None, start + LIVENESS_TIMEOUT).is_some()
        );
        let at_edge = probe_nodes.by_location(start + LIVENESS_TIMEOUT).remove(&edge).unwrap();
        assert_eq!((at_edge.live, at_edge.absent.len()), (vec![node("late")], MAX_NODES_PER_LOCATION - 1));
        probe_nodes.expire(start + PROBE_NODE_EXPIRY);
        assert_eq!(probe_nodes.all(start + PROBE_NODE_EXPIRY).count(), 1);
    }
}

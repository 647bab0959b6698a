//! The master's memory of the probe nodes. They are not members: they appear by calling, and expire by staying away.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::LIVENESS_TIMEOUT;
use crate::{
    engine::verdict::{LocationNodes, RoundRequest},
    model::{ItemKey, Location, NodeId, Release},
};

pub const PROBE_NODE_EXPIRY: Duration = Duration::from_secs(120);
const MAX_NODES_PER_LOCATION: usize = 64;

#[derive(Default)]
pub struct ProbeNodes(BTreeMap<Location, BTreeMap<NodeId, KnownProbeNode>>);

struct KnownProbeNode {
    last_seen: Instant,
    release: Release,
    rounds: BTreeMap<ItemKey, RoundRequest>,
}

/// What a probe node takes away from a visit.
pub struct PollOutcome {
    pub is_newly_live: bool,
    pub rank: usize,
    pub nodes: usize,
    pub rounds: Vec<RoundRequest>,
}

impl KnownProbeNode {
    fn is_live(&self, now: Instant) -> bool {
        now - self.last_seen < LIVENESS_TIMEOUT
    }
}

impl ProbeNodes {
    /// `None` if the location is full of live nodes.
    pub fn record_poll(
        &mut self,
        location: &Location,
        node: &NodeId,
        release: Release,
        now: Instant,
    ) -> Option<PollOutcome> {
        let nodes = self.0.entry(location.clone()).or_default();
        let is_news = !nodes.get(node).is_some_and(|known| known.is_live(now));
        if nodes.len() >= MAX_NODES_PER_LOCATION && !nodes.contains_key(node) {
            let (longest_away, _) =
                nodes.iter().filter(|(_, other)| !other.is_live(now)).min_by_key(|(_, other)| other.last_seen)?;
            nodes.remove(&longest_away.clone());
        }
        let before = nodes.insert(node.clone(), KnownProbeNode { last_seen: now, release, rounds: BTreeMap::new() });
        let live = || nodes.iter().filter(|(_, other)| other.is_live(now));
        let rounds = before.into_iter().flat_map(|before| before.rounds.into_values()).collect();
        Some(PollOutcome {
            is_newly_live: is_news,
            rank: live().take_while(|(other, _)| *other < node).count(),
            nodes: live().count(),
            rounds,
        })
    }

    /// Keeps a call for the live nodes of a location until their next visit.
    pub fn queue_round(&mut self, location: &Location, call: RoundRequest, now: Instant) {
        for outpost in
            self.0.get_mut(location).into_iter().flat_map(BTreeMap::values_mut).filter(|outpost| outpost.is_live(now))
        {
            outpost.rounds.insert(call.check, call);
        }
    }

    pub fn expire(&mut self, now: Instant) {
        self.0.retain(|_, nodes| {
            nodes.retain(|_, outpost| now - outpost.last_seen < PROBE_NODE_EXPIRY);
            !nodes.is_empty()
        });
    }

    /// Each node with the time since it was heard.
    pub fn all(&self, now: Instant) -> impl Iterator<Item = (&Location, &NodeId, &Release, Duration)> {
        self.0.iter().flat_map(move |(location, nodes)| {
            nodes.iter().map(move |(node, outpost)| (location, node, &outpost.release, now - outpost.last_seen))
        })
    }

    pub fn by_location(&self, now: Instant) -> BTreeMap<Location, LocationNodes> {
        let post = |nodes: &BTreeMap<NodeId, KnownProbeNode>| {
            let (live, away) = nodes.keys().cloned().partition(|node| nodes[node].is_live(now));
            LocationNodes { live, absent: away }
        };
        self.0.iter().map(|(location, nodes)| (location.clone(), post(nodes))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::node;

    #[test]
    fn a_location_is_bounded_and_its_absent_nodes_give_way_or_expire() {
        let (mut outposts, edge, start) = (ProbeNodes::default(), Location::default(), Instant::now());
        let admitted = (0..100)
            .filter_map(|number| outposts.record_poll(&edge, &node(&number.to_string()), Release::current(), start))
            .count();
        assert_eq!(admitted, MAX_NODES_PER_LOCATION);

        assert!(outposts.record_poll(&edge, &node("late"), Release::current(), start + LIVENESS_TIMEOUT).is_some());
        let post = outposts.by_location(start + LIVENESS_TIMEOUT).remove(&edge).unwrap();
        assert_eq!((post.live, post.absent.len()), (vec![node("late")], MAX_NODES_PER_LOCATION - 1));
        outposts.expire(start + PROBE_NODE_EXPIRY);
        assert_eq!(outposts.all(start + PROBE_NODE_EXPIRY).count(), 1);
    }
}

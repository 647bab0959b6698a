//! The master's memory of the probe nodes. They are not members: they appear by calling, and expire by staying away.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::DEAD_AFTER;
use crate::{
    engine::verdict::{Post, RoundCall},
    model::{Key, Location, NodeId, Release},
};

pub const EXPIRE_AFTER: Duration = Duration::from_secs(120);
const MOST_PER_LOCATION: usize = 64;

#[derive(Default)]
pub struct Outposts(BTreeMap<Location, BTreeMap<NodeId, Outpost>>);

struct Outpost {
    heard: Instant,
    release: Release,
    rounds: BTreeMap<Key, RoundCall>,
}

/// What a probe node takes away from a visit.
pub struct Visited {
    pub is_news: bool,
    pub rank: usize,
    pub nodes: usize,
    pub rounds: Vec<RoundCall>,
}

impl Outpost {
    fn is_live(&self, now: Instant) -> bool {
        now - self.heard < DEAD_AFTER
    }
}

impl Outposts {
    /// `None` if the location is full of live nodes.
    pub fn visit(&mut self, location: &Location, node: &NodeId, release: Release, now: Instant) -> Option<Visited> {
        let nodes = self.0.entry(location.clone()).or_default();
        let is_news = !nodes.get(node).is_some_and(|known| known.is_live(now));
        if nodes.len() >= MOST_PER_LOCATION && !nodes.contains_key(node) {
            let (longest_away, _) =
                nodes.iter().filter(|(_, other)| !other.is_live(now)).min_by_key(|(_, other)| other.heard)?;
            nodes.remove(&longest_away.clone());
        }
        let before = nodes.insert(node.clone(), Outpost { heard: now, release, rounds: BTreeMap::new() });
        let live = || nodes.iter().filter(|(_, other)| other.is_live(now));
        let rounds = before.into_iter().flat_map(|before| before.rounds.into_values()).collect();
        Some(Visited {
            is_news,
            rank: live().take_while(|(other, _)| *other < node).count(),
            nodes: live().count(),
            rounds,
        })
    }

    /// Keeps a call for the live nodes of a location until their next visit.
    pub fn call(&mut self, location: &Location, call: RoundCall, now: Instant) {
        for outpost in
            self.0.get_mut(location).into_iter().flat_map(BTreeMap::values_mut).filter(|outpost| outpost.is_live(now))
        {
            outpost.rounds.insert(call.check, call);
        }
    }

    pub fn expire(&mut self, now: Instant) {
        self.0.retain(|_, nodes| {
            nodes.retain(|_, outpost| now - outpost.heard < EXPIRE_AFTER);
            !nodes.is_empty()
        });
    }

    /// Each node with the time since it was heard.
    pub fn all(&self, now: Instant) -> impl Iterator<Item = (&Location, &NodeId, &Release, Duration)> {
        self.0.iter().flat_map(move |(location, nodes)| {
            nodes.iter().map(move |(node, outpost)| (location, node, &outpost.release, now - outpost.heard))
        })
    }

    pub fn posts(&self, now: Instant) -> BTreeMap<Location, Post> {
        let post = |nodes: &BTreeMap<NodeId, Outpost>| {
            let (live, away) = nodes.keys().cloned().partition(|node| nodes[node].is_live(now));
            Post { live, away }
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
        let (mut outposts, edge, start) = (Outposts::default(), Location::default(), Instant::now());
        let admitted = (0..100)
            .filter_map(|number| outposts.visit(&edge, &node(&number.to_string()), Release::current(), start))
            .count();
        assert_eq!(admitted, MOST_PER_LOCATION);

        assert!(outposts.visit(&edge, &node("late"), Release::current(), start + DEAD_AFTER).is_some());
        let post = outposts.posts(start + DEAD_AFTER).remove(&edge).unwrap();
        assert_eq!((post.live, post.away.len()), (vec![node("late")], MOST_PER_LOCATION - 1));
        outposts.expire(start + EXPIRE_AFTER);
        assert_eq!(outposts.all(start + EXPIRE_AFTER).count(), 1);
    }
}

//! The nodes among which checks are shared, and the rendezvous hashing that ranks them for each check.

use std::{cmp::Reverse, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::model::{Check, ItemKey, Location, NodeId, is_default, sha256_digest};

/// Nodes are ranked for each partition and not for each check, so the cost of a new node list is the same at any size.
const PARTITIONS: u16 = 4096;
/// This many nodes vote on a failure even if fewer probe the check, so that no single node decides.
const MIN_CONFIRMERS: usize = 3;

/// The nodes that a check is shared among: those of one location, or `None` for a check that names no location.
pub type Pool<'a> = Option<&'a Location>;

pub fn pools_of(check: &Check) -> impl Iterator<Item = Pool<'_>> + Clone {
    check.locations.iter().map(Some).chain(check.locations.is_empty().then_some(None))
}

/// How many nodes of each pool vote on a change of a check that has this many probers. The probers are among them.
pub fn confirmers(probers: u8) -> usize {
    usize::from(probers).max(MIN_CONFIRMERS)
}

/// One of the fixed sets into which checks are divided by their keys. Its checks rank the nodes alike.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Partition(u16);

impl Partition {
    pub fn of(key: ItemKey) -> Self {
        Self((key.0 % u64::from(PARTITIONS)) as u16)
    }

    /// The partitions that keys up to `last` can be in.
    pub fn up_to(last: ItemKey) -> impl Iterator<Item = Self> {
        (0..PARTITIONS).take_while(move |index| u64::from(*index) <= last.0).map(Self)
    }

    /// Its keys up to `last`, whether or not a check has them.
    pub fn keys(self, last: ItemKey) -> impl Iterator<Item = ItemKey> {
        (u64::from(self.0)..=last.0).step_by(PARTITIONS.into()).map(ItemKey)
    }
}

/// A node's position among the probers of a check, who take turns over its interval.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Turn {
    pub rank: u8,
    pub probers: u8,
}

impl Turn {
    /// The turn of the node at `rank` among `nodes`, or `None` if it is not one of the check's `probers`.
    pub fn at(rank: usize, nodes: usize, probers: u8) -> Option<Self> {
        let probers = nodes.min(probers.into());
        (rank < probers).then_some(Self { rank: rank as u8, probers: probers as u8 })
    }
}

/// A live node that keeps up with its schedule.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProbingNode {
    pub id: NodeId,
    pub location: Location,
    #[serde(default, skip_serializing_if = "is_default")]
    pub zone: Option<Arc<str>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_voter: bool,
    /// The hash of its id.
    seed: u64,
}

impl ProbingNode {
    pub fn new(id: NodeId, location: Location, zone: Option<&str>, is_voter: bool) -> Self {
        let digest = sha256_digest(id.as_str().as_bytes());
        let seed = digest.bytes().fold(0, |seed, byte| mix(seed ^ u64::from(byte)));
        Self { id, location, zone: zone.filter(|zone| !zone.is_empty()).map(Arc::from), is_voter, seed }
    }

    fn is_in(&self, pool: Pool<'_>) -> bool {
        match pool {
            Some(location) => self.location == *location,
            None => self.is_voter || self.location.is_default(),
        }
    }
}

/// The nodes that take part in probing shared checks, sorted by id. It is replicated, so all nodes rank them alike.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProbingNodes(Vec<ProbingNode>);

impl ProbingNodes {
    pub fn new(mut nodes: Vec<ProbingNode>) -> Self {
        nodes.sort_by(|first, second| first.id.cmp(&second.id));
        nodes.dedup_by(|first, second| first.id == second.id);
        Self(nodes)
    }

    pub fn nodes(&self) -> &[ProbingNode] {
        &self.0
    }

    pub fn has_nodes_in(&self, pool: Pool<'_>) -> bool {
        self.0.iter().any(|node| node.is_in(pool))
    }

    /// Whether any node can probe a shared check.
    pub fn covers(&self, check: &Check) -> bool {
        pools_of(check).any(|pool| self.has_nodes_in(pool))
    }

    /// Whether a pool has nodes here and none in `next`.
    pub fn loses_a_pool_in(&self, next: &Self) -> bool {
        let is_lost = |pool: Pool<'_>| self.has_nodes_in(pool) && !next.has_nodes_in(pool);
        is_lost(None) || self.0.iter().any(|node| is_lost(Some(&node.location)))
    }

    /// The first `count` nodes of a pool for a partition, or all if there are fewer.
    ///
    /// Each is the node with the highest score among those whose zone has been used least. A node without a zone
    /// counts as the only one in its zone. A longer ranking starts with a shorter one.
    pub fn rank(&self, pool: Pool<'_>, partition: Partition, count: usize) -> Vec<&ProbingNode> {
        let salt = mix(partition.0.into());
        let members = self.0.iter().filter(|node| node.is_in(pool));
        // Each has the number of ranked nodes in its zone, and its score.
        let mut candidates = Vec::from_iter(members.map(|node| ((0_u8, Reverse(mix(node.seed ^ salt))), node)));
        let mut ranked = Vec::new();
        while ranked.len() < count
            && let Some(best) = (0..candidates.len()).min_by_key(|&index| candidates[index].0)
        {
            let (_, node) = candidates.swap_remove(best);
            if node.zone.is_some() {
                for ((zone_uses, _), _) in candidates.iter_mut().filter(|(_, other)| other.zone == node.zone) {
                    *zone_uses += 1;
                }
            }
            ranked.push(node);
        }
        ranked
    }

    /// The turn of `node` in probing a check of this partition, or `None` if it is not among its `probers`.
    pub fn turn_of(&self, node: &NodeId, pool: Pool<'_>, partition: Partition, probers: u8) -> Option<Turn> {
        let ranked = self.rank(pool, partition, probers.into());
        Turn::at(ranked.iter().position(|other| other.id == *node)?, ranked.len(), probers)
    }
}

/// The step of SplitMix64. It must never change, because nodes of different releases must agree on the ranking.
pub(super) fn mix(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::fixtures::node;

    fn probing_nodes(size: usize, zone_of: impl Fn(usize) -> Option<&'static str>) -> ProbingNodes {
        let numbered =
            |number| ProbingNode::new(node(&format!("w{number}")), Location::default(), zone_of(number), false);
        ProbingNodes::new((0..size).map(numbered).collect())
    }

    fn first_nodes(probing_nodes: &ProbingNodes) -> Vec<NodeId> {
        Partition::up_to(ItemKey(u64::MAX))
            .map(|partition| probing_nodes.rank(None, partition, 1)[0].id.clone())
            .collect()
    }

    #[test]
    fn a_new_node_takes_about_its_share_and_nothing_else_moves() {
        let (before, after) = (first_nodes(&probing_nodes(19, |_| None)), first_nodes(&probing_nodes(20, |_| None)));
        let moved = Vec::from_iter(before.iter().zip(&after).filter(|(old, new)| old != new).map(|(_, new)| new));
        assert!(moved.iter().all(|new| **new == node("w19")));
        for id in BTreeSet::from_iter(&after) {
            let share = after.iter().filter(|other| *other == id).count();
            assert!((160..250).contains(&share), "{id} has {share} partitions, and the mean is 205");
        }
    }

    #[test]
    fn the_probers_of_a_check_are_in_different_zones() {
        let probing_nodes = probing_nodes(12, |number| Some(["a", "a", "b", "c"][number % 4]));
        for partition in Partition::up_to(ItemKey(500)) {
            let ranked = probing_nodes.rank(None, partition, 4);
            assert_eq!(BTreeSet::from_iter(ranked[..3].iter().map(|node| &node.zone)).len(), 3);
            assert_eq!(probing_nodes.rank(None, partition, 2), ranked[..2]);
        }
    }

    #[test]
    fn a_few_nodes_with_zones_do_not_take_every_check_from_those_without() {
        let probing_nodes = probing_nodes(30, |number| ["a", "b", "c"].get(number).copied());
        let ranked = Partition::up_to(ItemKey(999)).flat_map(|partition| probing_nodes.rank(None, partition, 3));
        let share = ranked.filter(|node| node.zone.is_some()).count();
        assert!((240..360).contains(&share), "{share} of 3,000");
    }

    #[test]
    fn a_check_without_a_location_goes_to_voters_and_to_the_default_location() {
        let edge: Location = "edge".parse().unwrap();
        let probing_nodes = ProbingNodes::new(vec![
            ProbingNode::new(node("voter"), edge.clone(), None, true),
            ProbingNode::new(node("worker"), Location::default(), None, false),
            ProbingNode::new(node("remote"), edge.clone(), None, false),
        ]);
        let ids = |pool| {
            BTreeSet::from_iter(probing_nodes.rank(pool, Partition(0), 5).into_iter().map(|node| node.id.as_str()))
        };
        assert_eq!(ids(None), ["voter", "worker"].into());
        assert_eq!(ids(Some(&edge)), ["remote", "voter"].into());
    }

    #[test]
    fn the_ranking_is_the_same_in_every_release() {
        let probing_nodes = probing_nodes(5, |_| None);
        let ids = Vec::from_iter(probing_nodes.rank(None, Partition(7), 5).into_iter().map(|node| node.id.as_str()));
        assert_eq!(ids, ["w1", "w3", "w2", "w4", "w0"]);
    }
}

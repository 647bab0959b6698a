//! The voting rules: first among the nodes of each location, and then among the locations.

use std::{borrow::Cow, collections::BTreeMap, sync::Arc};

use crate::{
    engine::sharing::{Partition, Pool, ProbingNodes, confirmers, pools_of},
    model::{Check, DownWhen, Health, ItemKey, Location, NodeId, Vote, majority_of},
};

/// The nodes that may vote on checks. Every list is sorted.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct VotingNodes {
    /// The live voters, which probe every check that names no location.
    pub voters: Vec<NodeId>,
    /// The members that are not live. Their results still count while they are fresh, unlike those of a removed node.
    pub absent: Vec<NodeId>,
    pub locations: BTreeMap<Location, LocationNodes>,
    /// Whether the leader is so new that a location which it has not heard from may be about to report.
    pub is_warming_up: bool,
    pub probing_nodes: Arc<ProbingNodes>,
    /// The live probe nodes that are too old to be in the node list. They probe every check of their location.
    pub old_nodes: BTreeMap<Location, Vec<NodeId>>,
}

/// The nodes at one location.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct LocationNodes {
    pub live: Vec<NodeId>,
    /// The nodes that are not live, but have not yet expired.
    pub absent: Vec<NodeId>,
}

impl VotingNodes {
    /// Whether a vote from `node` counts. `location` is `None` for a check that names no location.
    pub fn contains(&self, node: &NodeId, location: Option<&Location>) -> bool {
        let has_node = |nodes: &[NodeId]| nodes.binary_search(node).is_ok();
        let is_at = |location| {
            self.locations.get(location).is_some_and(|nodes| has_node(&nodes.live) || has_node(&nodes.absent))
        };
        match location {
            // The nodes at the default location share such checks with the voters.
            None => has_node(&self.voters) || has_node(&self.absent) || is_at(&Location::default()),
            Some(location) => is_at(location),
        }
    }

    /// The nodes that probe a check on schedule. `probers` is `None` unless it is shared.
    pub fn probers<'a>(&'a self, key: ItemKey, check: &'a Check, probers: Option<u8>) -> AwaitedNodes<'a> {
        AwaitedNodes { nodes: self, key, check, per_pool: probers.map(usize::from) }
    }

    /// The nodes that vote on a change of a check's health.
    pub fn confirmers<'a>(&'a self, key: ItemKey, check: &'a Check, probers: Option<u8>) -> AwaitedNodes<'a> {
        AwaitedNodes { nodes: self, key, check, per_pool: probers.map(confirmers) }
    }
}

/// The nodes whose votes a count on one check waits for. The votes of other nodes count too.
#[derive(Clone, Copy)]
pub struct AwaitedNodes<'a> {
    nodes: &'a VotingNodes,
    key: ItemKey,
    check: &'a Check,
    /// `None` for all the live nodes.
    per_pool: Option<usize>,
}

impl<'a> AwaitedNodes<'a> {
    /// Those in one pool, sorted. `None` for a location that has dropped out.
    pub fn at(self, pool: Pool<'_>) -> Option<Cow<'a, [NodeId]>> {
        if let Some(count) = self.per_pool {
            let ranked = self.nodes.probing_nodes.rank(pool, Partition::of(self.key), count);
            let mut ids = Vec::from_iter(ranked.into_iter().map(|node| node.id.clone()));
            ids.extend(pool.and_then(|location| self.nodes.old_nodes.get(location)).into_iter().flatten().cloned());
            ids.sort();
            if !ids.is_empty() {
                return Some(ids.into());
            }
        }
        let Some(location) = pool else { return Some(Cow::Borrowed(&self.nodes.voters)) };
        match self.nodes.locations.get(location) {
            Some(nodes) => Some(Cow::Borrowed(&nodes.live)),
            None if self.nodes.is_warming_up => Some(Cow::Borrowed(&[])),
            // A location whose nodes have all expired drops out, as a dead voter does.
            None => None,
        }
    }

    /// Those in all pools.
    pub fn all(self) -> Vec<NodeId> {
        pools_of(self.check).filter_map(|pool| self.at(pool)).flat_map(Cow::into_owned).collect()
    }
}

/// The votes on one check, counted for each of its locations. A check that names none has a single count.
pub struct CheckCount {
    counts: Vec<LocationCount>,
    down_when: DownWhen,
}

impl CheckCount {
    pub fn of<'a>(votes: impl Iterator<Item = &'a Vote> + Clone, awaited: AwaitedNodes<'_>) -> Self {
        let count = |pool: Pool<'_>| {
            Some(LocationCount::of(votes.clone().filter(|vote| vote.location.as_ref() == pool), &awaited.at(pool)?))
        };
        Self { counts: pools_of(awaited.check).filter_map(count).collect(), down_when: awaited.check.down_when }
    }

    /// Whether every node has abstained or not reported.
    pub fn has_no_votes(&self) -> bool {
        self.counts.iter().all(|count| count.has_no_votes())
    }

    /// Whether every live node has reported.
    pub fn is_complete(&self) -> bool {
        self.counts.iter().all(|count| count.missing == 0)
    }

    /// The result of the votes so far, or `None` if they are too few.
    pub fn result(&self) -> Option<Health> {
        self.combine(LocationCount::result)
    }

    /// The result, if the missing votes could no longer change it.
    pub fn final_result(&self) -> Option<Health> {
        self.combine(LocationCount::final_result)
    }

    /// Combines the locations' results. There is a result only if it is the same however the undecided ones turn out.
    fn combine(&self, result_of: fn(LocationCount) -> Option<Health>) -> Option<Health> {
        if self.counts.is_empty() {
            return None;
        }
        let assuming =
            |undecided: Health| self.apply_rule(self.counts.iter().map(|count| result_of(*count).unwrap_or(undecided)));
        let worst_case = assuming(Health::Down);
        let best_case = assuming(Health::Up);
        if worst_case == best_case { Some(worst_case) } else { None }
    }

    /// Applies the check's `down_when` rule to the locations' results. A location that is unknown has no vote.
    fn apply_rule(&self, results: impl Iterator<Item = Health> + Clone) -> Health {
        let voting = results.clone().filter(|health| *health != Health::Unknown).count();
        let reaches = |level: Health| {
            let failing = results.clone().filter(|health| *health >= level).count();
            match self.down_when {
                DownWhen::Any => failing > 0,
                DownWhen::Most => failing * 2 > voting,
                DownWhen::All => failing == voting,
            }
        };
        if voting == 0 {
            Health::Unknown
        } else if reaches(Health::Down) {
            Health::Down
        } else if reaches(Health::Degraded) {
            Health::Degraded
        } else {
            Health::Up
        }
    }
}

/// The votes of the nodes at one location.
#[derive(Debug, Clone, Copy)]
struct LocationCount {
    up: usize,
    degraded: usize,
    down: usize,
    /// How many nodes are live.
    live: usize,
    /// How many live nodes have not reported. A node that abstains has reported.
    missing: usize,
}

impl LocationCount {
    fn of<'a>(votes: impl Iterator<Item = &'a Vote>, live: &[NodeId]) -> Self {
        let mut count = Self { up: 0, degraded: 0, down: 0, live: live.len(), missing: live.len() };
        for vote in votes {
            match vote.outcome.health() {
                Health::Up => count.up += 1,
                Health::Degraded => count.degraded += 1,
                Health::Down => count.down += 1,
                Health::Unknown => {}
            }
            if live.binary_search(&vote.node).is_ok() {
                count.missing -= 1;
            }
        }
        count
    }

    fn has_no_votes(self) -> bool {
        self.up + self.degraded + self.down == 0
    }

    /// The median vote, once a majority of the live nodes has reported.
    fn result(self) -> Option<Health> {
        let reported = self.live - self.missing;
        if reported >= majority_of(self.live) { Some(self.median()) } else { None }
    }

    /// The result, if it stays the same whether the missing votes all pass or all fail.
    fn final_result(self) -> Option<Health> {
        let result = self.result()?;
        let best_case = Self { up: self.up + self.missing, ..self }.median();
        let worst_case = Self { down: self.down + self.missing, ..self }.median();
        if best_case == result && worst_case == result { Some(result) } else { None }
    }

    /// The worst health that more than half of the votes reach, so a tie goes to the better one.
    fn median(self) -> Health {
        if self.has_no_votes() {
            Health::Unknown
        } else if self.down > self.up + self.degraded {
            Health::Down
        } else if self.down + self.degraded > self.up {
            Health::Degraded
        } else {
            Health::Up
        }
    }
}

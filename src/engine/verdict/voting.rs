//! The voting rules: among the nodes of one location, and then among locations.

use std::collections::BTreeMap;

use crate::model::{Check, DownWhen, Health, Location, NodeId, majority_of};

/// Who may vote. Every list is sorted.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct VotingNodes {
    /// The live voters, which probe every check that names no location.
    pub voters: Vec<NodeId>,
    /// The members that are silent. Their results count while they are fresh, unlike those of a removed node.
    pub absent: Vec<NodeId>,
    pub locations: BTreeMap<Location, LocationNodes>,
    /// The master is so new that a location which it has not heard from may be about to report.
    pub is_warming_up: bool,
}

/// The nodes at one location.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct LocationNodes {
    pub live: Vec<NodeId>,
    /// Those that have gone silent, and have not yet expired.
    pub absent: Vec<NodeId>,
}

impl VotingNodes {
    pub fn contains(&self, node: &NodeId, location: Option<&Location>) -> bool {
        let lists = match location {
            None => Some([&self.voters, &self.absent]),
            Some(location) => self.locations.get(location).map(|post| [&post.live, &post.absent]),
        };
        lists.into_iter().flatten().any(|nodes| nodes.binary_search(node).is_ok())
    }
}

/// One node's answer.
pub type VoteRef<'a> = (&'a NodeId, Option<&'a Location>, Health);

/// The count of one check.
pub struct CheckCount {
    counts: Vec<LocationCount>,
    down_when: DownWhen,
}

impl CheckCount {
    pub fn of<'a>(answers: impl Iterator<Item = VoteRef<'a>> + Clone, check: &Check, electorate: &VotingNodes) -> Self {
        let count = |location: Option<&Location>, live: &[NodeId]| {
            LocationCount::of(
                answers.clone().filter(|(_, at, _)| *at == location).map(|(node, _, health)| (node, health)),
                live,
            )
        };
        // A location whose nodes have all expired drops out, as a dead voter does.
        let of_location = |location| match electorate.locations.get(location) {
            Some(post) => Some(count(Some(location), &post.live)),
            None => electorate.is_warming_up.then(|| count(Some(location), &[])),
        };
        let counts = match check.locations.as_slice() {
            [] => vec![count(None, &electorate.voters)],
            locations => locations.iter().filter_map(of_location).collect(),
        };
        Self { counts, down_when: check.down_when }
    }

    pub fn has_no_votes(&self) -> bool {
        self.counts.iter().all(|count| count.has_no_votes())
    }

    pub fn is_complete(&self) -> bool {
        self.counts.iter().all(|count| count.missing == 0)
    }

    /// What the answers so far say.
    pub fn result(&self) -> Option<Health> {
        self.combine(LocationCount::result)
    }

    /// The result, if the silent nodes could no longer change it.
    pub fn final_result(&self) -> Option<Health> {
        self.combine(LocationCount::final_result)
    }

    /// There is a result only if it is the same whichever way the undecided locations go.
    fn combine(&self, result: fn(LocationCount) -> Option<Health>) -> Option<Health> {
        let verdict = |undecided: Health| {
            let results = || self.counts.iter().map(|count| result(*count).unwrap_or(undecided));
            let voting = results().filter(|health| *health != Health::Unknown).count();
            let holds = |level: &Health| match (self.down_when, results().filter(|health| health >= level).count()) {
                (DownWhen::Any, failing) => failing > 0,
                (DownWhen::Most, failing) => failing * 2 > voting,
                (DownWhen::All, failing) => failing == voting,
            };
            if voting == 0 {
                Health::Unknown
            } else {
                [Health::Down, Health::Degraded].into_iter().find(holds).unwrap_or(Health::Up)
            }
        };
        Some(verdict(Health::Down)).filter(|worst| *worst == verdict(Health::Up) && !self.counts.is_empty())
    }
}

#[derive(Debug, Clone, Copy)]
struct LocationCount {
    up: usize,
    degraded: usize,
    down: usize,
    live: usize,
    /// Live nodes that have not answered. An abstention is an answer.
    missing: usize,
}

impl LocationCount {
    fn of<'a>(answers: impl Iterator<Item = (&'a NodeId, Health)>, live: &[NodeId]) -> Self {
        let mut count = Self { up: 0, degraded: 0, down: 0, live: live.len(), missing: live.len() };
        for (node, health) in answers {
            count.up += usize::from(health == Health::Up);
            count.degraded += usize::from(health == Health::Degraded);
            count.down += usize::from(health == Health::Down);
            count.missing -= usize::from(live.binary_search(node).is_ok());
        }
        count
    }

    fn has_no_votes(self) -> bool {
        self.up + self.degraded + self.down == 0
    }

    /// `None` until a majority of the live nodes has answered.
    fn result(self) -> Option<Health> {
        (self.live - self.missing >= majority_of(self.live)).then(|| self.median())
    }

    /// The worst state that more than half of the votes reach.
    fn median(self) -> Health {
        match self {
            _ if self.has_no_votes() => Health::Unknown,
            _ if self.down > self.up + self.degraded => Health::Down,
            _ if self.down + self.degraded > self.up => Health::Degraded,
            _ => Health::Up,
        }
    }

    fn final_result(self) -> Option<Health> {
        let extremes = [Self { up: self.up + self.missing, ..self }, Self { down: self.down + self.missing, ..self }];
        self.result().filter(|result| extremes.iter().all(|extreme| extreme.median() == *result))
    }
}

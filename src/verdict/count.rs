//! The voting rules: among the nodes of one location, and then among locations.

use std::collections::BTreeMap;

use crate::model::{Check, DownWhen, Health, Location, NodeId, majority_of};

/// Who may vote. Every list is sorted.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Electorate {
    /// The live voters, which probe every check that names no location.
    pub voters: Vec<NodeId>,
    /// The members that are silent. Their results count while they are fresh, unlike those of a removed node.
    pub absent: Vec<NodeId>,
    pub locations: BTreeMap<Location, Post>,
    /// The master is so new that a location which it has not heard from may be about to report.
    pub is_gathering: bool,
}

/// The nodes at one location.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Post {
    pub live: Vec<NodeId>,
    /// Those that have gone silent, and have not yet expired.
    pub away: Vec<NodeId>,
}

impl Electorate {
    pub fn knows(&self, node: &NodeId, location: Option<&Location>) -> bool {
        let lists = match location {
            None => Some([&self.voters, &self.absent]),
            Some(location) => self.locations.get(location).map(|post| [&post.live, &post.away]),
        };
        lists.into_iter().flatten().any(|nodes| nodes.binary_search(node).is_ok())
    }
}

/// One node's answer.
pub type Stance<'a> = (&'a NodeId, Option<&'a Location>, Health);

/// The count of one check.
pub struct Poll {
    counts: Vec<Count>,
    down_when: DownWhen,
}

impl Poll {
    pub fn of<'a>(answers: impl Iterator<Item = Stance<'a>> + Clone, check: &Check, electorate: &Electorate) -> Self {
        let count = |location: Option<&Location>, live: &[NodeId]| {
            Count::of(
                answers.clone().filter(|(_, at, _)| *at == location).map(|(node, _, health)| (node, health)),
                live,
            )
        };
        // A location whose nodes have all expired drops out, as a dead voter does.
        let of_location = |location| match electorate.locations.get(location) {
            Some(post) => Some(count(Some(location), &post.live)),
            None => electorate.is_gathering.then(|| count(Some(location), &[])),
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
        self.counts.iter().all(|count| count.silent == 0)
    }

    /// What the answers so far say.
    pub fn result(&self) -> Option<Health> {
        self.combine(Count::result)
    }

    /// The result, if the silent nodes could no longer change it.
    pub fn final_result(&self) -> Option<Health> {
        self.combine(Count::final_result)
    }

    /// There is a result only if it is the same whichever way the undecided locations go.
    fn combine(&self, result: fn(Count) -> Option<Health>) -> Option<Health> {
        let with = |health| self.counts.iter().filter(|count| result(**count) == health).count();
        let (down, up, undecided) = (with(Some(Health::Down)), with(Some(Health::Up)), with(None));
        let verdict = |down: usize, up: usize| match self.down_when {
            _ if down + up == 0 => Health::Unknown,
            DownWhen::Any if down > 0 => Health::Down,
            DownWhen::Most if down > up => Health::Down,
            DownWhen::All if up == 0 => Health::Down,
            _ => Health::Up,
        };
        Some(verdict(down + undecided, up))
            .filter(|worst| *worst == verdict(down, up + undecided) && !self.counts.is_empty())
    }
}

#[derive(Debug, Clone, Copy)]
struct Count {
    up: usize,
    down: usize,
    live: usize,
    /// Live nodes that have not answered. An abstention is an answer.
    silent: usize,
}

impl Count {
    fn of<'a>(answers: impl Iterator<Item = (&'a NodeId, Health)>, live: &[NodeId]) -> Self {
        let mut count = Self { up: 0, down: 0, live: live.len(), silent: live.len() };
        for (node, health) in answers {
            count.up += usize::from(health == Health::Up);
            count.down += usize::from(health == Health::Down);
            count.silent -= usize::from(live.binary_search(node).is_ok());
        }
        count
    }

    fn has_no_votes(self) -> bool {
        self.up + self.down == 0
    }

    /// `None` until a majority of the live nodes has answered.
    fn result(self) -> Option<Health> {
        (self.live - self.silent >= majority_of(self.live)).then(|| match self {
            _ if self.has_no_votes() => Health::Unknown,
            _ if self.down > self.up => Health::Down,
            _ => Health::Up,
        })
    }

    fn final_result(self) -> Option<Health> {
        self.result().filter(|result| match result {
            Health::Up => self.up >= self.down + self.silent,
            Health::Down => self.down > self.up + self.silent,
            Health::Unknown => self.silent == 0,
        })
    }
}

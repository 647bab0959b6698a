//! The voting rule.

use crate::model::{Health, NodeId, majority_of};

#[derive(Debug, Clone, Copy)]
pub struct Count {
    up: usize,
    down: usize,
    live: usize,
    /// Live nodes that have not answered. An abstention is an answer.
    silent: usize,
}

impl Count {
    pub fn of<'a>(answers: impl Iterator<Item = (&'a NodeId, Health)>, live: &[NodeId]) -> Self {
        let mut count = Self { up: 0, down: 0, live: live.len(), silent: live.len() };
        for (node, health) in answers {
            count.up += usize::from(health == Health::Up);
            count.down += usize::from(health == Health::Down);
            count.silent -= usize::from(live.contains(node));
        }
        count
    }

    pub fn has_no_votes(self) -> bool {
        self.up + self.down == 0
    }

    pub fn is_complete(self) -> bool {
        self.silent == 0
    }

    /// What the answers so far say, if a majority of the live nodes gave one.
    pub fn result(self) -> Option<Health> {
        (self.live - self.silent >= majority_of(self.live)).then(|| match self {
            _ if self.has_no_votes() => Health::Unknown,
            _ if self.down > self.up => Health::Down,
            _ => Health::Up,
        })
    }

    /// The result, if the silent nodes could no longer change it.
    pub fn final_result(self) -> Option<Health> {
        self.result().filter(|result| match result {
            Health::Up => self.up >= self.down + self.silent,
            Health::Down => self.down > self.up + self.silent,
            Health::Unknown => self.is_complete(),
        })
    }
}

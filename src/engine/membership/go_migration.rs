//! Which of the nodes of a cluster of Go qu carries it over.
//!
//! A node backs a better one, on its disk and for good, so two can never both have a majority behind them. Backing
//! passes on when its receiver backs another, so it gathers at the best node that a majority has seen.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use crate::model::{NodeId, majority_of};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heir {
    pub node_id: NodeId,
    /// Of the `cluster.yaml` that it inherited.
    pub version: u64,
    pub backs: Option<NodeId>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Move {
    Wait,
    Back(NodeId),
    Found,
}

/// `others` are those that answer, of `members` in all.
pub fn next_move(me: &Heir, others: &[Heir], members: usize) -> Move {
    let best = others.iter().chain([me]).max_by_key(|heir| (heir.version, Reverse(&heir.node_id))).unwrap_or(me);
    let backers = others.iter().filter(|other| other.backs.as_ref() == Some(&me.node_id)).count();
    match &me.backs {
        Some(backed) => {
            let passed_on = others.iter().find(|other| other.node_id == *backed).and_then(|other| other.backs.clone());
            passed_on.map_or(Move::Wait, Move::Back)
        }
        None if others.len() + 1 < majority_of(members) => Move::Wait,
        None if best != me => Move::Back(best.node_id.clone()),
        None if backers + 1 >= majority_of(members) => Move::Found,
        None => Move::Wait,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::fixtures::{node, seeded};

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn exactly_one_founds_and_no_majority_knows_better(
            versions in prop::collection::vec(1..4u64, 1..6),
            turns in prop::collection::vec((0..5usize, 0..32u8), 0..60),
        ) {
            let heir = |(at, version): (usize, &u64)| Heir { node_id: node(&at.to_string()), version: *version, backs: None };
            let (mut heirs, size): (Vec<Heir>, _) = (versions.iter().enumerate().map(heir).collect(), versions.len());
            let mut founders = Vec::new();
            for (at, heard) in turns.into_iter().chain((0..30).map(|at| (at, 31))).map(|(at, heard)| (at % size, heard)) {
                // A founder answers as a member, and whoever hears one joins it.
                if founders.iter().any(|founder| *founder == at || heard >> founder & 1 == 1) {
                    continue;
                }
                let others: Vec<Heir> = (0..size).filter(|it| *it != at && heard >> it & 1 == 1).map(|it| heirs[it].clone()).collect();
                match next_move(&heirs[at], &others, size) {
                    Move::Wait => {}
                    Move::Back(other) => heirs[at].backs = Some(other),
                    Move::Found => founders.push(at),
                }
            }
            prop_assert_eq!(founders.len(), 1);
            prop_assert!(versions.iter().filter(|version| **version <= versions[founders[0]]).count() >= majority_of(size));
        }
    }
}

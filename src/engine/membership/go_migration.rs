//! Which of the nodes of a cluster of Go qu carries it over.
//!
//! A node backs a better one, on its disk and for good, so two can never both have a majority behind them. Backing
//! passes on when its receiver backs another, so it gathers at the best node that a majority has seen.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use crate::model::{NodeId, majority_of};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct MigrationCandidate {
    pub node_id: NodeId,
    /// Of the `cluster.yaml` that it inherited.
    pub version: u64,
    #[serde(rename = "backs")]
    pub supports: Option<NodeId>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum MigrationStep {
    Wait,
    Support(NodeId),
    Bootstrap,
}

/// `others` are those that answer, of `members` in all.
pub fn next_step(me: &MigrationCandidate, others: &[MigrationCandidate], members: usize) -> MigrationStep {
    let best = others.iter().chain([me]).max_by_key(|heir| (heir.version, Reverse(&heir.node_id))).unwrap_or(me);
    let backers = others.iter().filter(|other| other.supports.as_ref() == Some(&me.node_id)).count();
    match &me.supports {
        Some(backed) => {
            let passed_on =
                others.iter().find(|other| other.node_id == *backed).and_then(|other| other.supports.clone());
            passed_on.map_or(MigrationStep::Wait, MigrationStep::Support)
        }
        None if others.len() + 1 < majority_of(members) => MigrationStep::Wait,
        None if best != me => MigrationStep::Support(best.node_id.clone()),
        None if backers + 1 >= majority_of(members) => MigrationStep::Bootstrap,
        None => MigrationStep::Wait,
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
            let heir = |(at, version): (usize, &u64)| MigrationCandidate { node_id: node(&at.to_string()), version: *version, supports: None };
            let (mut heirs, size): (Vec<MigrationCandidate>, _) = (versions.iter().enumerate().map(heir).collect(), versions.len());
            let mut founders = Vec::new();
            for (at, heard) in turns.into_iter().chain((0..30).map(|at| (at, 31))).map(|(at, heard)| (at % size, heard)) {
                // A founder answers as a member, and whoever hears one joins it.
                if founders.iter().any(|founder| *founder == at || heard >> founder & 1 == 1) {
                    continue;
                }
                let others: Vec<MigrationCandidate> = (0..size).filter(|it| *it != at && heard >> it & 1 == 1).map(|it| heirs[it].clone()).collect();
                match next_step(&heirs[at], &others, size) {
                    MigrationStep::Wait => {}
                    MigrationStep::Support(other) => heirs[at].supports = Some(other),
                    MigrationStep::Bootstrap => founders.push(at),
                }
            }
            prop_assert_eq!(founders.len(), 1);
            prop_assert!(versions.iter().filter(|version| **version <= versions[founders[0]]).count() >= majority_of(size));
        }
    }
}

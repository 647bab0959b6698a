//! Chooses the one node of a Go qu cluster that bootstraps the new cluster from its `cluster.yaml`.
//!
//! A node supports a better candidate, durably and for good, so two candidates can never both have a majority. When a
//! supported node supports another, its supporters follow, so support gathers at the best node that a majority
//! has seen.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use crate::model::{NodeId, majority_of};

/// A node that has a Go cluster's data, and has not yet joined the new cluster.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct MigrationCandidate {
    pub node_id: NodeId,
    /// The version of its `cluster.yaml`.
    pub version: u64,
    /// The candidate that it has promised to support.
    #[serde(rename = "backs")]
    pub supports: Option<NodeId>,
}

/// What a candidate does next.
#[derive(Debug, PartialEq, Eq)]
pub enum MigrationStep {
    Wait,
    Support(NodeId),
    Bootstrap,
}

/// The next step of `me`. `others` are the candidates that answer, and `members` is the size of the Go cluster.
///
/// The best candidate is the one with the highest version, and then the lowest id.
pub fn next_step(me: &MigrationCandidate, others: &[MigrationCandidate], members: usize) -> MigrationStep {
    if let Some(supported) = &me.supports {
        let supported = others.iter().find(|other| other.node_id == *supported);
        return match supported.and_then(|supported| supported.supports.clone()) {
            Some(next) => MigrationStep::Support(next),
            None => MigrationStep::Wait,
        };
    }
    let majority = majority_of(members);
    if others.len() + 1 < majority {
        return MigrationStep::Wait;
    }
    let best = others.iter().chain([me]).max_by_key(|other| (other.version, Reverse(&other.node_id))).unwrap_or(me);
    if best != me {
        return MigrationStep::Support(best.node_id.clone());
    }
    let supporters = others.iter().filter(|other| other.supports.as_ref() == Some(&me.node_id)).count();
    if supporters + 1 >= majority { MigrationStep::Bootstrap } else { MigrationStep::Wait }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::fixtures::{node, seeded};

    /// Returns the nodes that bootstrap. Each turn is a node that takes a step, and a bit mask of those it reaches.
    fn founders(versions: &[u64], turns: impl Iterator<Item = (usize, u8)>) -> Vec<usize> {
        let candidate = |(index, &version): (usize, &u64)| MigrationCandidate {
            node_id: node(&index.to_string()),
            version,
            supports: None,
        };
        let mut candidates: Vec<_> = versions.iter().enumerate().map(candidate).collect();
        let size = candidates.len();
        let mut founders = Vec::new();
        for (index, mask) in turns {
            let me = index % size;
            let reaches = |other: usize| mask & (1 << other) != 0;
            // A founder answers as a member, and a node that reaches one joins it.
            if founders.iter().any(|&founder| founder == me || reaches(founder)) {
                continue;
            }
            let reached = (0..size).filter(|&other| other != me && reaches(other));
            let others: Vec<_> = reached.map(|other| candidates[other].clone()).collect();
            match next_step(&candidates[me], &others, size) {
                MigrationStep::Wait => {}
                MigrationStep::Support(other) => candidates[me].supports = Some(other),
                MigrationStep::Bootstrap => founders.push(me),
            }
        }
        founders
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn exactly_one_node_bootstraps_and_no_majority_has_a_newer_version(
            versions in prop::collection::vec(1..4u64, 1..6),
            partitioned_turns in prop::collection::vec((0..5usize, 0..32u8), 0..60),
        ) {
            let connected_turns = (0..30).map(|index| (index, 0b11111));
            let founders = founders(&versions, partitioned_turns.into_iter().chain(connected_turns));
            prop_assert_eq!(founders.len(), 1);
            let not_newer = versions.iter().filter(|version| **version <= versions[founders[0]]).count();
            prop_assert!(not_newer >= majority_of(versions.len()));
        }
    }
}

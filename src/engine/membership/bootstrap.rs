//! Whether an empty node may found a cluster.
//!
//! Founding beside a living cluster is the one mistake that Raft cannot mend, so silence never counts as consent.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use crate::model::{Address, FeatureLevel, NodeId, RaftId, text::comma_list};

/// A founder has this long to act on the pledges that it gathered, and they bind for twice as long.
pub const PLEDGE_TIMEOUT: Duration = Duration::from_secs(5);

/// What was heard from one address of the fixed set.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum BootstrapStatus {
    Empty { node_id: NodeId, raft_id: RaftId, feature_level: FeatureLevel },
    Unreachable(String),
}

/// The feature level at which a cluster starts: the highest that this node and all the other founders support.
pub fn starting_level(answers: &[(Address, BootstrapStatus)]) -> FeatureLevel {
    let levels = answers.iter().filter_map(|(_, answer)| match answer {
        BootstrapStatus::Empty { feature_level, .. } => Some(*feature_level),
        BootstrapStatus::Unreachable(_) => None,
    });
    levels.fold(FeatureLevel::LATEST, Ord::min)
}

/// The nodes that must pledge themselves before `me` founds a cluster, or why it must wait.
pub fn bootstrap_peers(
    me: RaftId,
    expect: usize,
    answers: &[(Address, BootstrapStatus)],
) -> Result<Vec<Address>, String> {
    let (mut empty, mut silent) = (Vec::new(), Vec::new());
    for (address, answer) in answers {
        match answer {
            BootstrapStatus::Empty { node_id, raft_id, .. } => empty.push((node_id, *raft_id, address)),
            BootstrapStatus::Unreachable(why) => silent.push(format!("{address} ({why})")),
        }
    }
    if !silent.is_empty() {
        return Err(format!("no answer yet from {}", comma_list(silent)));
    }
    // One node may answer at several addresses, as under a name with both A and AAAA records.
    empty.sort();
    empty.dedup_by_key(|(_, raft_id, _)| *raft_id);
    let names: BTreeSet<&NodeId> = empty.iter().map(|(node_id, ..)| *node_id).collect();
    match empty.first() {
        _ if empty.len() != expect => {
            Err(format!("found {} empty nodes, and exactly {expect} found a cluster", empty.len()))
        }
        _ if names.len() != expect => Err("two of the nodes have the same id".into()),
        Some((_, lowest, _)) if *lowest == me => {
            Ok(empty[1..].iter().map(|(.., address)| (*address).clone()).collect())
        }
        Some((lowest, ..)) => Err(format!("{lowest} is to found the cluster")),
        None => Err("no nodes were found".into()),
    }
}

/// An empty node backs one founder at a time, so that two overlapping sets cannot both found a cluster.
#[derive(Debug, Default)]
pub struct Pledge(Option<(RaftId, Instant)>);

impl Pledge {
    pub fn give(&mut self, founder: RaftId, now: Instant) -> bool {
        let is_free = self.0.is_none_or(|(backed, at)| backed == founder || now - at >= PLEDGE_TIMEOUT * 2);
        if is_free {
            self.0 = Some((founder, now));
        }
        is_free
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::node;

    /// A letter is an empty node, and a space an address that does not answer.
    fn may_found(me: char, answers: &str) -> Result<usize, String> {
        let answer = |name: char| match name {
            ' ' => BootstrapStatus::Unreachable("refused".into()),
            _ => BootstrapStatus::Empty {
                node_id: node(&name.to_lowercase().to_string()),
                raft_id: RaftId(name.into()),
                feature_level: FeatureLevel::V1,
            },
        };
        let answers: Vec<_> = answers.chars().map(|name| ("a.test:1".parse().unwrap(), answer(name))).collect();
        bootstrap_peers(RaftId(me.into()), 3, &answers).map(|others| others.len())
    }

    #[test]
    fn only_the_lowest_of_exactly_the_expected_empty_nodes_founds() {
        assert_eq!(may_found('a', "cab"), Ok(2));
        assert_eq!(may_found('a', "abcabc"), Ok(2));
        for (me, answers) in
            [('b', "abc"), ('a', "ab"), ('a', "abcd"), ('a', "abc "), ('a', "bcd"), ('A', "Aab"), ('a', "")]
        {
            assert!(may_found(me, answers).is_err(), "{me} of {answers:?}");
        }
    }

    #[test]
    fn a_pledge_outlasts_the_founders_window() {
        let (mut pledge, now) = (Pledge::default(), Instant::now());
        assert!(pledge.give(RaftId(1), now) && pledge.give(RaftId(1), now));
        assert!(!pledge.give(RaftId(2), now + PLEDGE_TIMEOUT));
        assert!(pledge.give(RaftId(2), now + PLEDGE_TIMEOUT * 2));
    }
}

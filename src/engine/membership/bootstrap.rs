//! Decides whether an empty node may bootstrap a cluster.
//!
//! Raft cannot repair a second cluster that was bootstrapped beside a running one. So every expected node must say
//! that it is empty, and one that does not answer blocks the bootstrap.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use crate::model::{Address, FeatureLevel, NodeId, RaftId, text::comma_list};

/// How long a founder has to act on the pledges that it gathered. A pledge is binding for twice as long.
pub const PLEDGE_TIMEOUT: Duration = Duration::from_secs(5);

/// What one of the expected addresses answered.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum BootstrapStatus {
    /// The node belongs to no cluster.
    Empty { node_id: NodeId, raft_id: RaftId, feature_level: FeatureLevel },
    /// It did not answer, for this reason.
    Unreachable(String),
}

/// The feature level at which a cluster starts: the highest that this node and all the empty nodes support.
pub fn starting_level(answers: &[(Address, BootstrapStatus)]) -> FeatureLevel {
    let levels = answers.iter().filter_map(|(_, answer)| match answer {
        BootstrapStatus::Empty { feature_level, .. } => Some(*feature_level),
        BootstrapStatus::Unreachable(_) => None,
    });
    levels.fold(FeatureLevel::LATEST, Ord::min)
}

/// The nodes whose pledges `me` needs to bootstrap a cluster, or the reason why it must wait.
///
/// There must be exactly `expect` empty nodes, and the one with the lowest id is the founder.
pub fn bootstrap_peers(
    me: RaftId,
    expect: usize,
    answers: &[(Address, BootstrapStatus)],
) -> Result<Vec<Address>, String> {
    let mut empty = Vec::new();
    let mut unreachable = Vec::new();
    for (address, answer) in answers {
        match answer {
            BootstrapStatus::Empty { node_id, raft_id, .. } => empty.push((node_id, *raft_id, address)),
            BootstrapStatus::Unreachable(reason) => unreachable.push(format!("{address} ({reason})")),
        }
    }
    if !unreachable.is_empty() {
        return Err(format!("no answer yet from {}", comma_list(unreachable)));
    }

    // One node may answer at several addresses, for example under a name with both A and AAAA records.
    empty.sort();
    empty.dedup_by_key(|(_, raft_id, _)| *raft_id);
    if empty.len() != expect {
        return Err(format!("found {} empty nodes, but a new cluster needs exactly {expect}", empty.len()));
    }
    let node_ids: BTreeSet<&NodeId> = empty.iter().map(|(node_id, ..)| *node_id).collect();
    if node_ids.len() != expect {
        return Err("two of the nodes have the same id".into());
    }

    let Some(((founder, founder_raft_id, _), others)) = empty.split_first() else {
        return Err("no nodes were found".into());
    };
    if *founder_raft_id != me {
        return Err(format!("{founder} has the lowest id, so it will create the cluster"));
    }
    Ok(others.iter().map(|&(.., address)| address.clone()).collect())
}

/// An empty node's promise to join one founder, and when it was given.
///
/// A node supports one founder at a time, so that two overlapping sets of nodes cannot both bootstrap a cluster.
#[derive(Debug, Default)]
pub struct Pledge(Option<(RaftId, Instant)>);

impl Pledge {
    /// Pledges to `founder`, unless a pledge to another is still binding. Returns whether it did.
    pub fn give(&mut self, founder: RaftId, now: Instant) -> bool {
        let is_free = self.0.is_none_or(|(supported, at)| supported == founder || now - at >= PLEDGE_TIMEOUT * 2);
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

    /// How many pledges `me` needs. In `answers`, a letter is an empty node, and a space an unreachable address.
    fn pledges_needed(me: char, answers: &str) -> Result<usize, String> {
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
    fn only_the_lowest_of_exactly_the_expected_empty_nodes_bootstraps() {
        assert_eq!(pledges_needed('a', "cab"), Ok(2));
        assert_eq!(pledges_needed('a', "abcabc"), Ok(2));
        for (me, answers) in
            [('b', "abc"), ('a', "ab"), ('a', "abcd"), ('a', "abc "), ('a', "bcd"), ('A', "Aab"), ('a', "")]
        {
            assert!(pledges_needed(me, answers).is_err(), "{me} of {answers:?}");
        }
    }

    #[test]
    fn a_pledge_outlasts_the_founders_timeout() {
        let mut pledge = Pledge::default();
        let now = Instant::now();
        assert!(pledge.give(RaftId(1), now) && pledge.give(RaftId(1), now));
        assert!(!pledge.give(RaftId(2), now + PLEDGE_TIMEOUT));
        assert!(pledge.give(RaftId(2), now + PLEDGE_TIMEOUT * 2));
    }
}

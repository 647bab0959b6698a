//! Raft's status at one moment, derived from openraft's metrics.

use std::{collections::BTreeSet, time::Duration};

use openraft::{Instant, RaftMetrics, ServerState};

use super::types::TypeConfig;
use crate::{engine::membership::reconfigure::RaftMembership, model::RaftId};

/// How many entries a follower may lack and still be in sync. Under steady writes it is always a little behind.
const MAX_IN_SYNC_LAG: u64 = 32;

/// What the rest of qu needs to know about this node's Raft instance.
#[derive(Debug, Clone)]
pub struct RaftStatus {
    pub term: u64,
    /// Whether Raft considers this node the leader. A partitioned leader still does, so this alone permits nothing.
    pub is_leader: bool,
    /// Whether it is the leader, and no other node can have been elected.
    pub has_lease: bool,
    /// The latest membership in the log.
    pub membership: RaftMembership,
    pub is_membership_committed: bool,
    /// On the leader: the nodes that have answered recently, and hold nearly all of the committed log.
    pub in_sync: BTreeSet<RaftId>,
    /// On the leader: how many committed entries each node lacks.
    pub lags: Vec<(RaftId, u64)>,
    /// Whether this node has applied every entry that it knows to be committed.
    pub is_caught_up: bool,
    pub last_log_index: u64,
    pub applied_index: u64,
}

impl RaftStatus {
    /// The current term, if this node is the leader.
    pub(super) fn leader_term(metrics: &RaftMetrics<TypeConfig>) -> Option<u64> {
        let is_leader = metrics.state == ServerState::Leader && metrics.running_state.is_ok();
        if is_leader { Some(metrics.current_term) } else { None }
    }

    /// The current term, if this node is the leader and holds its lease. The only voter always does.
    pub(super) fn leased_term(metrics: &RaftMetrics<TypeConfig>, lease: Duration) -> Option<u64> {
        // The leader gives up its lease a little early, in case a voter's clock runs fast.
        let is_acknowledged = metrics.last_quorum_acked.is_some_and(|sent| sent.elapsed() < lease - lease / 32);
        let is_alone = || {
            let voter_sets = &metrics.membership_config.membership().get_joint_config()[..];
            matches!(voter_sets, [voters] if voters.len() == 1 && voters.contains(&metrics.id))
        };
        // Once a leader's own removal is committed, openraft transfers the leadership, and a transfer ignores leases.
        let is_member = metrics.membership_config.get_node(&metrics.id).is_some();
        let term = Self::leader_term(metrics)?;
        if is_member && (is_acknowledged || is_alone()) { Some(term) } else { None }
    }

    pub(super) fn from_metrics(metrics: &RaftMetrics<TypeConfig>, lease: Duration) -> Self {
        let committed = metrics.local_committed.map_or(0, |committed| committed.index);
        let mut in_sync = BTreeSet::new();
        let mut lags = Vec::new();
        for (id, matched) in metrics.replication.iter().flatten() {
            let last_ack = metrics.heartbeat.as_ref().and_then(|acks| *acks.get(id)?);
            let has_answered = last_ack.is_some_and(|sent| sent.elapsed() < lease * 2 / 3);
            if has_answered && matched.is_some_and(|matched| matched.index + MAX_IN_SYNC_LAG >= committed) {
                in_sync.insert(*id);
            }
            lags.push((*id, committed.saturating_sub(matched.map_or(0, |matched| matched.index))));
        }

        let membership = metrics.membership_config.membership();
        Self {
            term: metrics.current_term,
            is_leader: Self::leader_term(metrics).is_some(),
            has_lease: Self::leased_term(metrics, lease).is_some(),
            membership: RaftMembership {
                voters: membership.voter_ids().collect(),
                learners: membership.learner_ids().collect(),
                is_joint: membership.get_joint_config().len() > 1,
            },
            is_membership_committed: metrics.committed_membership_config.log_id() == metrics.membership_config.log_id(),
            in_sync,
            lags,
            is_caught_up: metrics.cluster_committed.is_some() && metrics.last_applied >= metrics.cluster_committed,
            last_log_index: metrics.last_log_index.unwrap_or(0),
            applied_index: metrics.last_applied.map_or(0, |applied| applied.index),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use openraft::{Membership, StoredMembership, type_config::TypeConfigExt};

    use super::*;
    use crate::cluster::fixtures::{A, B, C};

    /// The leased term of leader A, whom a majority has just acknowledged.
    fn leased_term_with(voter_sets: &[&[RaftId]]) -> Option<u64> {
        let voter_sets = voter_sets.iter().map(|voters| voters.iter().copied().collect()).collect();
        let metrics = RaftMetrics {
            state: ServerState::Leader,
            current_term: 6,
            last_quorum_acked: Some(TypeConfig::now().into()),
            membership_config: Arc::new(StoredMembership::new(None, Membership::new_with_defaults(voter_sets, []))),
            ..RaftMetrics::new_initial(A)
        };
        RaftStatus::leased_term(&metrics, Duration::from_secs(1))
    }

    #[tokio::test(start_paused = true)]
    async fn a_leader_holds_its_lease_until_the_last_step_of_its_own_removal() {
        assert_eq!(leased_term_with(&[&[A, B, C], &[B, C]]), Some(6));
        assert_eq!(leased_term_with(&[&[B, C]]), None);
    }
}

//! What the rest of qu needs to know of Raft's state at one moment.

use std::{collections::BTreeSet, time::Duration};

use openraft::{Instant, RaftMetrics, ServerState};

use super::types::Types;
use crate::{engine::membership::reconfigure::RaftMembership, model::RaftId};

/// Under a steady flow of writes a follower is always a little behind.
const MAX_IN_SYNC_LAG: u64 = 32;

#[derive(Debug, Clone)]
pub struct RaftStatus {
    pub term: u64,
    /// Raft's leader stays one when it is cut off, so this alone permits nothing.
    pub is_leader: bool,
    /// It leads, and no other node can have been elected.
    pub has_lease: bool,
    pub membership: RaftMembership,
    pub is_membership_committed: bool,
    /// On the leader: the nodes that have answered it lately and hold its log.
    pub in_sync: BTreeSet<RaftId>,
    /// On the leader: how many committed records each node lacks.
    pub lags: Vec<(RaftId, u64)>,
    /// It has applied all that it knows the cluster to have committed.
    pub is_caught_up: bool,
    /// The index of the last record in the log.
    pub last_log_index: u64,
    /// The index of the last record that was applied.
    pub applied_index: u64,
}

impl RaftStatus {
    pub(super) fn leader_term(metrics: &RaftMetrics<Types>) -> Option<u64> {
        (metrics.state == ServerState::Leader && metrics.running_state.is_ok()).then_some(metrics.current_term)
    }

    pub(super) fn leased_term(metrics: &RaftMetrics<Types>, lease: Duration) -> Option<u64> {
        // The leader gives its lease up a little early, in case a voter's clock runs fast.
        let is_acknowledged = metrics.last_quorum_acked.is_some_and(|sent| sent.elapsed() < lease - lease / 32);
        let is_alone = || {
            let voters = &metrics.membership_config.membership().get_joint_config()[..];
            matches!(voters, [only] if only.len() == 1 && only.contains(&metrics.id))
        };
        Self::leader_term(metrics).filter(|_| is_acknowledged || is_alone())
    }

    pub(super) fn from_metrics(metrics: &RaftMetrics<Types>, lease: Duration) -> Self {
        let membership = metrics.membership_config.membership();
        let seats = RaftMembership {
            voters: membership.voter_ids().collect(),
            learners: membership.learner_ids().collect(),
            is_joint: membership.get_joint_config().len() > 1,
        };
        let seats_are_committed = metrics.committed_membership_config.log_id() == metrics.membership_config.log_id();
        let leads = Self::leader_term(metrics).is_some();

        let committed = metrics.local_committed.map_or(0, |committed| committed.index);
        let has_answered = |id: &RaftId| {
            let answered = metrics.heartbeat.as_ref().and_then(|heartbeats| *heartbeats.get(id)?);
            answered.is_some_and(|sent| sent.elapsed() < lease * 2 / 3)
        };
        let in_step = (metrics.replication.iter().flatten())
            .filter(|(id, held)| has_answered(id) && held.is_some_and(|held| held.index + MAX_IN_SYNC_LAG >= committed))
            .map(|(id, _)| *id)
            .collect();

        Self {
            term: metrics.current_term,
            is_leader: leads,
            has_lease: Self::leased_term(metrics, lease).is_some(),
            membership: seats,
            is_membership_committed: seats_are_committed,
            in_sync: in_step,
            lags: metrics
                .replication
                .iter()
                .flatten()
                .map(|(id, held)| (*id, committed.saturating_sub(held.map_or(0, |held| held.index))))
                .collect(),
            is_caught_up: metrics.cluster_committed.is_some() && metrics.last_applied >= metrics.cluster_committed,
            last_log_index: metrics.last_log_index.unwrap_or(0),
            applied_index: metrics.last_applied.map_or(0, |applied| applied.index),
        }
    }
}

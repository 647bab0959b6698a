//! The work of the leader, which users know as the master.
//!
//! [`TermRunner`] creates a [`Leader`] when this node is elected, runs the leader's tasks, and drops them all when the
//! term ends. So nothing has to be reset between terms.

mod auto_finalize;
mod common_causes;
mod deadman;
mod dependency_probes;
mod dissent;
mod evaluation;
pub mod guards;
pub mod operator_health;
pub mod probe_nodes;
mod probing_nodes;
mod reconfigure;
pub mod requested_rounds;
mod self_monitoring;
mod shared_checks;
mod term;
mod timers;
pub mod transfer;
mod verdicts;
mod write_executor;

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use self::evaluation::Evaluation;
pub use self::{
    self_monitoring::clock_problems,
    term::TermRunner,
    transfer::{TransferOffer, Transfers},
    write_executor::Executor,
};
use super::{CHECKS_PER_READ, context::Context, delivery::Channels, shared::Shared};
use crate::{
    engine::{
        membership::leadership::LeaderOrigin,
        verdict::{Reporter, ResultReport},
    },
    model::{ItemKey, RaftId, VoteCount},
    os::clock,
    protocol::peer::{Request, Response},
};

/// The state of this node as the leader of one term, which the leader's tasks and requests from peers share.
pub struct Leader {
    pub term: u64,
    status: Shared<TermStatus>,
    /// Locked before the replica, never after it. No other lock is taken while it is held.
    evaluation: Mutex<Evaluation>,
    /// Wakes the task that evaluates checks.
    has_results: Notify,
    /// Wakes the task that commits decisions.
    has_decisions: Notify,
    pub channels: Shared<Channels>,
    /// The last error of each dead man's switch that is failing.
    deadman_failures: Shared<BTreeMap<ItemKey, String>>,
    groups: common_causes::GroupCache,
}

/// How and when this node became the leader, and whether it has given that up.
#[derive(Clone, Copy)]
struct TermStatus {
    origin: LeaderOrigin,
    since: Instant,
    /// When it started to transfer leadership, which cannot be undone.
    resigned_at: Option<Instant>,
}

impl Leader {
    fn new(term: u64, origin: LeaderOrigin, evaluation: Evaluation) -> Self {
        Self {
            term,
            status: Shared::new(TermStatus { origin, since: clock::now(), resigned_at: None }),
            evaluation: Mutex::new(evaluation),
            has_results: Notify::new(),
            has_decisions: Notify::new(),
            channels: Shared::default(),
            deadman_failures: Shared::default(),
            groups: common_causes::GroupCache::default(),
        }
    }

    pub fn has_resigned(&self) -> bool {
        self.status.read(|status| status.resigned_at.is_some())
    }

    /// Locks the evaluation, and first brings it up to date with the replica, so that no result precedes its check.
    pub fn evaluation(&self, context: &Context) -> MutexGuard<'_, Evaluation> {
        let time = context.cluster_time();
        let mut evaluation = self.evaluation.lock();
        let (state, changed) = context.replica.changes_since(&mut evaluation.cursor);
        evaluation.update_checks(&state, changed, clock::now(), time);
        drop(state);
        evaluation
    }

    /// Counts a member's probe results. Returns the term, or `None` if the sender is not known to probe.
    pub fn record_results(&self, context: &Context, from: RaftId, reports: Vec<ResultReport>) -> Option<u64> {
        let view = context.view();
        let reporter = Reporter {
            node: view.members.get(from)?.node_id.clone(),
            location: view.location_of(from)?.clone(),
            is_member: true,
        };
        let mut evaluation = self.evaluation(context);
        let state = context.replica.read();
        let (now, time) = (clock::now(), view.cluster_time());
        for report in reports {
            evaluation.record_result(&state, &reporter, report, now, time);
        }
        self.has_results.notify_one();
        Some(self.term)
    }

    /// The last error of each failing alert.
    pub fn delivery_failures(&self) -> Vec<(ItemKey, String)> {
        let mut failures = self.channels.read(Channels::failures);
        failures.extend(self.deadman_failures.read(BTreeMap::clone));
        failures
    }

    /// The current votes on every check. It yields between chunks, so that Raft is not delayed.
    async fn vote_counts(&self, context: &Context) -> Vec<(ItemKey, VoteCount)> {
        let mut counts: Vec<(ItemKey, VoteCount)> = Vec::new();
        loop {
            let counted_before = counts.len();
            let from = ItemKey(counts.last().map_or(0, |(key, _)| key.0 + 1));
            {
                let evaluation = self.evaluation(context);
                let votes = evaluation.evaluator.votes(from, clock::now()).take(CHECKS_PER_READ);
                counts.extend(votes.map(|(key, votes)| (key, VoteCount::of(&votes))));
            }
            if counts.len() < counted_before + CHECKS_PER_READ {
                return counts;
            }
            tokio::task::yield_now().await;
        }
    }
}

/// Sends a query to the leader, which may be this node. `None` if there is none, or it does not answer in time.
pub async fn ask(context: &Context, request: Request, timeout: std::time::Duration) -> Option<Response> {
    let leader = context.leader()?;
    if leader == context.raft_id {
        return tokio::time::timeout(timeout, answer_query(context, request)).await.ok()?;
    }
    context.peers.call(leader, request, timeout).await.ok()
}

/// Answers a request for what only the leader knows. Returns `None` on a follower, and for any other request.
pub async fn answer_query(context: &Context, request: Request) -> Option<Response> {
    let leader = context.leadership.current()?;
    let response = match request {
        Request::ProbeNodes => Response::ProbeNodes(probe_nodes::statuses(context, &leader)),
        Request::Explain(check) => {
            Response::Explanation(leader.evaluation(context).explain(&context.replica.read(), check, clock::now())?)
        }
        Request::VoteCounts => Response::VoteCounts(leader.vote_counts(context).await),
        Request::VoteCountsOf(checks) => {
            let evaluation = leader.evaluation(context);
            let votes_of =
                |key| evaluation.evaluator.votes(key, clock::now()).next().filter(|(found, _)| *found == key);
            let votes = checks.into_iter().take(CHECKS_PER_READ).filter_map(votes_of);
            Response::VoteCounts(votes.map(|(key, votes)| (key, VoteCount::of(&votes))).collect())
        }
        Request::CommonCauses { alert } => Response::CommonCauses(leader.common_causes(context, alert).await),
        Request::DeliveryFailures => Response::DeliveryFailures(leader.delivery_failures()),
        _ => return None,
    };
    Some(response)
}

/// Whether this node is the leader, and what it knows of the transfers into and out of that role.
#[derive(Default)]
pub struct LeadershipState {
    current: Shared<Option<Arc<Leader>>>,
    /// The offer from the previous leader, while its transfer to this node is in progress.
    offer: Shared<Option<TransferOffer>>,
    /// Why this node transferred leadership, if that is how its last term ended.
    transfer_reason: Shared<Option<String>>,
}

impl LeadershipState {
    /// The state of the current term. It may have lost its lease or resigned; `Context::acting_leader` excludes that.
    pub fn current(&self) -> Option<Arc<Leader>> {
        self.current.read(Option::clone)
    }

    /// Whether this node can no longer lead in `term`. A leader that has only lost its lease may still get it back.
    pub fn has_left_term(&self, term: u64) -> bool {
        self.current().is_none_or(|leader| leader.term != term || leader.has_resigned())
    }

    /// Why this node has stopped acting as the leader, for the log and for hooks.
    pub fn why_not_leader(&self) -> String {
        self.transfer_reason.read(Option::clone).unwrap_or_else(|| "a majority no longer answers this node".into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::fixtures::{lone_node, state};

    impl Leader {
        /// Makes the only voter the acting leader, without starting any of the leader's tasks.
        pub async fn elect(context: &Context) -> Arc<Self> {
            let term = context.consensus.leadership_change(None).await.unwrap();
            let leader = Arc::new(Self::new(term, LeaderOrigin::Unopposed, Evaluation::new(1, &context.view())));
            context.leadership.current.update(|current| *current = Some(leader.clone()));
            leader
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_leader_that_has_resigned_no_longer_acts_but_still_answers_queries() {
        let context = lone_node(state([])).await;
        assert!(answer_query(&context, Request::VoteCounts).await.is_none());
        let leader = Leader::elect(&context).await;
        assert_eq!(context.leader_term(), Some(leader.term));
        assert!(!context.leadership.has_left_term(leader.term));

        leader.status.update(|status| status.resigned_at = Some(clock::now()));
        assert_eq!(context.leader(), None);
        assert!(context.leadership.has_left_term(leader.term));
        assert!(answer_query(&context, Request::VoteCounts).await.is_some());
    }
}

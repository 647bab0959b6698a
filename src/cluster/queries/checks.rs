//! Queries about the current state of checks.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::future::join_all;

use super::{CheckListing, Queries};
use crate::{
    cluster::leader::requested_rounds,
    engine::{
        history::latency::LatencyRange,
        state::Refusal,
        verdict::{NodeResult, RoundResult, VerdictExplanation},
    },
    model::{Check, FeatureLevel, ItemKey, NodeId, Peer, Vote, VoteCount, VoteView, text::comma_list},
    os::clock,
    protocol::{
        control::CheckPage,
        history::Latency,
        hostnames::Hostnames,
        peer::{Request, Response},
        status::{CheckExplanation, CheckStatus},
    },
};

/// A page waits for this, and is still useful without it.
const LATENCY_TIMEOUT: Duration = Duration::from_millis(500);
const CHECKS_PER_PAGE: usize = 10_000;

impl Queries {
    /// The status of every check, with the leader's current vote counts if it responds.
    pub async fn check_listing(&self) -> CheckListing {
        CheckListing::new(self.context.replica.clone(), self.vote_counts().await)
    }

    /// One page of [`Self::check_listing`].
    pub async fn statuses_after(&self, after: ItemKey) -> CheckPage<CheckStatus> {
        let CheckPage { checks: keys, next } = self.page_after(after, |key, _| key);
        let counts = self.vote_counts_of(keys.clone()).await;
        CheckPage { checks: CheckListing::new(self.context.replica.clone(), counts).statuses(&keys).collect(), next }
    }

    /// One page of the checks, with their credentials.
    pub fn checks_after(&self, after: ItemKey) -> CheckPage<Arc<Check>> {
        self.page_after(after, |_, check| check.clone())
    }

    fn page_after<T>(&self, after: ItemKey, copy: impl Fn(ItemKey, &Arc<Check>) -> T) -> CheckPage<T> {
        let state = self.context.replica.read();
        let mut rest = state.config.checks.after(after);
        let page = Vec::from_iter(rest.by_ref().take(CHECKS_PER_PAGE));
        let next = rest.next().and(page.last()).map(|(key, _)| *key);
        CheckPage { checks: page.into_iter().map(|(key, check)| copy(key, check)).collect(), next }
    }

    /// The leader's current vote count for each check. It is empty if the leader does not respond.
    pub async fn vote_counts(&self) -> HashMap<ItemKey, VoteCount> {
        self.ask_for_counts(Request::VoteCounts).await
    }

    /// Like [`Self::vote_counts`], for a caller that needs only those of a few checks. It may get more.
    pub async fn vote_counts_of(&self, checks: Vec<ItemKey>) -> HashMap<ItemKey, VoteCount> {
        if self.context.level() < FeatureLevel::V2 {
            return self.vote_counts().await;
        }
        self.ask_for_counts(Request::VoteCountsOf(checks)).await
    }

    async fn ask_for_counts(&self, request: Request) -> HashMap<ItemKey, VoteCount> {
        match self.ask_leader(request).await {
            Some(Response::VoteCounts(counts)) => counts.into_iter().collect(),
            _ => HashMap::new(),
        }
    }

    /// Why a check has its state. This is `qu check explain`.
    pub async fn explain(&self, reference: &str) -> Result<CheckExplanation, Refusal> {
        let (key, _) = self.context.replica.read().config.checks.require(reference)?;
        let from_leader = self.ask_leader(Request::Explain(key)).await;
        let own_result = self.own_result(key);
        let view = self.context.view();

        let state = self.context.replica.read();
        let check = CheckStatus::of(&state, key).ok_or_else(|| Refusal::not_found::<Check>(reference))?;
        let sentence = |text: String| VerdictExplanation { reasoning: vec![text], ..VerdictExplanation::default() };
        let explanation = if check.disabled {
            sentence("The check is disabled.".into())
        } else if let Some(job) = &check.job {
            VerdictExplanation { reasoning: job.explain(&state, key), ..VerdictExplanation::default() }
        } else if let Some(Response::Explanation(mut explanation)) = from_leader {
            let has_result = |node: &NodeId| explanation.results.iter().any(|result| result.vote.node == *node);
            let lost = view.lost_voters().filter(|peer| !has_result(&peer.node_id));
            let label = |peer: &Peer| {
                let mut hostnames = Hostnames::default();
                hostnames.insert(&peer.node_id, view.hostname_of(peer.raft_id).unwrap_or_default());
                hostnames.label(&peer.node_id)
            };
            let lost = Vec::from_iter(lost.map(label));
            if !lost.is_empty() {
                explanation.reasoning.push(format!("Not live, and so without a vote: {}.", comma_list(lost)));
            }
            explanation
        } else {
            let text = "No master responds. The state is the last one decided, and only this node's result is known.";
            VerdictExplanation { results: Vec::from_iter(own_result), ..sentence(text.into()) }
        };
        Ok(CheckExplanation { check, explanation })
    }

    /// The latency of the probes of each other live member that answers in time. `check` is an id.
    pub async fn latency_of_peers(&self, check: &str, range: LatencyRange) -> Vec<Latency> {
        let view = self.context.view();
        let may_ask = self.context.level() >= FeatureLevel::V2;
        let peers = view.live_probing_voters().into_iter().filter(|peer| may_ask && peer.raft_id != view.raft_id);
        let ask = async |peer: Peer| {
            let request = Request::Latency { check: check.to_owned(), range };
            match self.context.peers.call(peer.raft_id, request, LATENCY_TIMEOUT).await {
                Ok(Response::Latency(points)) => {
                    Some(Latency { node_id: peer.node_id, range, step_seconds: range.steps().0, points })
                }
                _ => None,
            }
        };
        let calls: Vec<_> = peers.cloned().map(ask).collect();
        join_all(calls).await.into_iter().flatten().collect()
    }

    /// Has every node of a check probe it now. This is `qu check probe`.
    pub async fn probe(&self, reference: &str) -> Result<RoundResult, Refusal> {
        requested_rounds::run(&self.context, reference).await
    }

    /// This node's latest result for a check.
    fn own_result(&self, key: ItemKey) -> Option<NodeResult> {
        let latest = self.context.probe_queues.results.lock().latest(key)?.clone();
        let vote = Vote { node: self.context.config.node_id.clone(), location: None, outcome: latest.result.outcome };
        Some(NodeResult {
            vote: VoteView::from(&vote),
            details: latest.result.details,
            age_ms: (clock::now() - latest.ended).as_millis() as u64,
        })
    }
}

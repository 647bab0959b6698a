//! Starts and ends this node's terms as the leader.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::time::sleep;
use tracing::info;

use super::{
    Leader, TransferOffer, Transfers, auto_finalize, deadman::DeadmanCaller, evaluation::Evaluation, reconfigure,
    self_monitoring::ProblemDetector, timers, timers::LeaderTimers, verdicts, verdicts::RoundScheduler,
};
use crate::{
    cluster::{context::Context, delivery::NotificationSender, view::ClusterView, writes::Writer},
    engine::{membership::leadership::LeaderOrigin, state::Command},
    model::{RaftId, WindowCache},
};

/// If the previous leader was last heard from longer ago than this, the cluster was without one: it was no failover.
const MAX_FAILOVER_TIME: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// The task that waits for this node to be elected, and runs the leader's tasks for as long as it leads.
pub struct TermRunner {
    pub context: Arc<Context>,
    pub writer: Arc<Writer>,
    pub sender: NotificationSender,
    pub transfers: Arc<Transfers>,
}

impl TermRunner {
    pub async fn run(self) -> Infallible {
        let Context { consensus, leadership, .. } = &*self.context;
        loop {
            let Some(term) = consensus.leadership_change(None).await else { continue };
            tokio::select! {
                biased;
                _ = consensus.leadership_change(Some(term)) => {}
                never = self.lead(term) => match never {},
            }
            if leadership.current.update(Option::take).is_some() {
                info!(term, "this node is no longer the master");
            }
        }
    }

    async fn lead(&self, term: u64) -> Infallible {
        let context = &*self.context;
        let leader = &*self.take_over(term).await;
        tokio::select! {
            biased;
            never = RoundScheduler::new().run(context, leader) => never,
            never = verdicts::commit_decisions(context, leader) => never,
            never = LeaderTimers::new(context).run(context, leader) => never,
            never = ProblemDetector::new(context.config.problem_delay).run(context, leader) => never,
            never = DeadmanCaller::default().run(context, leader, &self.sender) => never,
            never = reconfigure::run(context) => never,
            never = auto_finalize::run(context, &self.writer.executor) => never,
            never = self.transfers.follow_policy(leader) => never,
        }
    }

    /// Commits what must precede the first verdict of a term, and then makes this node the acting leader.
    async fn take_over(&self, term: u64) -> Arc<Leader> {
        let context = &*self.context;
        let offer = context.leadership.offer.update(Option::take).filter(|offer| offer.term + 1 == term);
        let is_handover = offer.is_some();
        let (origin, reason) = origin(&context.view(), term, offer, context.consensus.last_leader_contact());
        let leader_seen_at = || context.own.gaps.read(|gaps| gaps.leader_seen_at);
        if let Some(old_reading) = leader_seen_at() {
            timers::record_clock_set_back(context, old_reading).await;
        }

        // Once this is applied, so is everything that earlier leaders committed.
        let node = context.config.node_id.clone();
        let leader_changed = Command::LeaderChanged { node, term, reason: reason.clone(), is_handover };
        while context.propose(leader_changed.clone()).await.is_err() {
            sleep(RETRY_INTERVAL).await;
        }
        // A silence may have begun while there was no leader, and no verdict may be notified before that is recorded.
        let silence_change = || {
            let time = context.cluster_time();
            timers::silence_change(&context.replica.read(), time, &mut WindowCache::default())
        };
        while let Some(change) = silence_change()
            && context.propose(change).await.is_err()
        {
            sleep(RETRY_INTERVAL).await;
        }

        let view = context.view();
        let leader = Arc::new(Leader::new(term, origin, Evaluation::new(context.env.random(), &view)));
        let last_saw_leader = leader_seen_at();
        leader.evaluation(context).resume_push_checks(&view, &context.replica.read(), origin, last_saw_leader);
        context.leadership.transfer_reason.update(Option::take);
        context.leadership.current.update(|current| *current = Some(leader.clone()));
        info!(term, %reason, "this node is the master");
        leader
    }
}

/// How this node came to lead in `term`, and the same in words for users.
fn origin(
    view: &ClusterView,
    term: u64,
    offer: Option<TransferOffer>,
    last_leader_contact: Option<(RaftId, Instant)>,
) -> (LeaderOrigin, String) {
    if let Some(offer) = offer {
        return (offer.origin, offer.reason);
    }
    if view.voters().len() == 1 {
        let reason = if term == 1 { "it created the cluster" } else { "it was the only voter" };
        return (LeaderOrigin::Unopposed, reason.into());
    }
    match last_leader_contact {
        Some((former, at)) if view.now - at < MAX_FAILOVER_TIME => {
            (LeaderOrigin::Elected { after: Some(former) }, format!("{} stopped responding", view.name_of(former)))
        }
        _ => {
            (LeaderOrigin::Elected { after: None }, "it was elected when the cluster started or regained quorum".into())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::fixtures::{B, view};

    #[test]
    fn an_election_is_a_failover_only_if_a_leader_was_heard_recently() {
        let view = view();
        let contact = Some((B, view.now));
        let (origin_now, reason) = origin(&view, 3, None, contact);
        assert!(matches!(origin_now, LeaderOrigin::Elected { after: Some(B) }));
        assert_eq!(reason, "b stopped responding");
        let (origin_later, _) = origin(&view.after(MAX_FAILOVER_TIME), 3, None, contact);
        assert!(matches!(origin_later, LeaderOrigin::Elected { after: None }));
    }

    #[test]
    fn a_transfer_keeps_the_reason_that_the_previous_leader_gave() {
        let offer = TransferOffer { term: 2, origin: LeaderOrigin::Appointed, reason: "b was asked".into() };
        let view = view();
        let (origin, reason) = origin(&view, 3, Some(offer), Some((B, view.now)));
        assert!(matches!(origin, LeaderOrigin::Appointed));
        assert_eq!(reason, "b was asked");
    }
}

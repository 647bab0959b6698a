//! Tracks whether the verdicts that this node shows are current.

use std::sync::Arc;

use super::{context::Context, shared::Shared, view::ClusterView};
use crate::engine::membership::staleness::{LeaderProgress, Staleness};

/// Feeds [`Staleness`] with what this node sees of the leader.
#[derive(Clone)]
pub struct StalenessTracker {
    pub context: Arc<Context>,
    pub staleness: Shared<Staleness>,
}

impl StalenessTracker {
    pub fn is_stale(&self) -> bool {
        self.update(&self.context.view());
        self.staleness.read(Staleness::is_stale)
    }

    /// Runs with every heartbeat too, so that an interruption is noticed even if nobody asks during it.
    pub fn update(&self, view: &ClusterView) {
        let progress = leader_progress(view, || self.are_own_verdicts_confirmed(view));
        let can_decide = view.has_quorum() && view.stall.is_none();
        self.staleness.update(|staleness| staleness.observe(can_decide, progress, view.now));
    }

    /// On the leader: whether fresh results have confirmed every verdict since it was elected or regained quorum.
    fn are_own_verdicts_confirmed(&self, view: &ClusterView) -> bool {
        let Some(leader) = self.context.acting_leader() else { return false };
        let has_led_throughout = self.staleness.read(|staleness| staleness.has_led_throughout(leader.term, view.now));
        let is_confirmed = {
            let mut evaluation = leader.evaluation(&self.context);
            if !has_led_throughout {
                evaluation.evaluator.reconfirm(view.now);
            }
            evaluation.evaluator.is_confirmed(view.now)
        };
        self.staleness.update(|staleness| staleness.record_leader_tick(leader.term, is_confirmed, view.now));
        is_confirmed
    }
}

/// How far the leader is with confirming its verdicts. A follower must also have applied all of them.
fn leader_progress(view: &ClusterView, are_own_verdicts_confirmed: impl FnOnce() -> bool) -> LeaderProgress {
    let Some(leader) = view.leader else { return LeaderProgress::Absent };
    let is_caught_up = if view.is_leader() {
        are_own_verdicts_confirmed()
    } else {
        view.raft.is_caught_up && view.live_heartbeat(leader).is_some_and(|heartbeat| !heartbeat.unconfirmed)
    };
    if is_caught_up { LeaderProgress::CaughtUp } else { LeaderProgress::CatchingUp }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::fixtures::{B, view};

    #[test]
    fn a_follower_is_caught_up_only_if_its_leader_and_its_own_log_are() {
        let progress = |view: &ClusterView| leader_progress(view, || unreachable!());
        let mut follower = view().following(Some(B));
        assert_eq!(progress(&follower), LeaderProgress::CaughtUp);
        let unconfirmed = follower.clone().with_heartbeat(B, |heartbeat| heartbeat.unconfirmed = true);
        assert_eq!(progress(&unconfirmed), LeaderProgress::CatchingUp);
        follower.raft.is_caught_up = false;
        assert_eq!(progress(&follower), LeaderProgress::CatchingUp);
        assert_eq!(progress(&view().following(None)), LeaderProgress::Absent);
    }
}

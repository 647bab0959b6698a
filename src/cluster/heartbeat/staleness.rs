//! Finding out whether this node's verdicts are stale.

use crate::{cluster::Node, engine::membership::staleness::LeaderProgress, os::clock};

impl Node {
    pub fn is_stale(&self) -> bool {
        self.review_staleness();
        self.neighbours.lock().staleness.is_stale()
    }

    /// Runs with every heartbeat, so that a break is noticed though nobody was looking.
    pub(super) fn review_staleness(&self) {
        let is_caught_up = match self.leader() {
            None => None,
            Some(master) if master == self.raft_id => Some(self.review_own_verdicts()),
            Some(master) => {
                let has_applied_all = self.consensus.status().is_caught_up;
                let neighbours = self.neighbours.lock();
                let contact = neighbours.liveness.live(master, clock::now());
                Some(has_applied_all && contact.is_some_and(|contact| !contact.heartbeat.unconfirmed))
            }
        };
        let leader = match is_caught_up {
            None => LeaderProgress::Absent,
            Some(false) => LeaderProgress::CatchingUp,
            Some(true) => LeaderProgress::CaughtUp,
        };
        let can_decide = self.has_quorum() && self.stall().is_none();
        self.neighbours.lock().staleness.observe(can_decide, leader, clock::now());
    }

    /// On the master: whether fresh results have confirmed every verdict since it took over, or regained quorum.
    fn review_own_verdicts(&self) -> bool {
        let Some(term) = self.leader_term() else { return false };
        let has_led_throughout = self.neighbours.lock().staleness.has_led_throughout(term, clock::now());
        let is_confirmed = self.on_bench(|bench| {
            if !has_led_throughout {
                bench.tally.reconfirm(clock::now());
            }
            bench.tally.is_confirmed(clock::now())
        });
        let is_confirmed = is_confirmed.unwrap_or(false);
        self.neighbours.lock().staleness.record_leader_tick(term, is_confirmed, clock::now());
        is_confirmed
    }
}

//! Decides whether the verdicts that a node shows are current, or only the last known ones.

use std::time::{Duration, Instant};

/// How long a node may reach its peers, but find no leader, before its verdicts are stale. An election takes less.
const ELECTION_TIMEOUT: Duration = Duration::from_secs(10);
/// A leader records a tick with every heartbeat. After a longer gap than this, it has missed probe results.
const MAX_LEADER_TICK_GAP: Duration = Duration::from_millis(2500);

/// How far the leader is from having current verdicts, as one node sees it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum LeaderProgress {
    /// There is no leader.
    Absent,
    /// The leader has yet to confirm the verdicts with fresh results, or this node has yet to receive its decisions.
    CatchingUp,
    CaughtUp,
}

/// A node's view of whether its verdicts are stale.
///
/// They are stale when the node starts, and whenever the cluster cannot decide, until the leader has caught up. An
/// ordinary election does not make them stale.
#[derive(Debug, Default)]
pub struct Staleness {
    is_current: bool,
    current_at: Option<Instant>,
    leader_seen_at: Option<Instant>,
    last_tick: Option<LeaderTick>,
}

/// This node's latest record of its own progress as the leader.
#[derive(Debug)]
struct LeaderTick {
    term: u64,
    at: Instant,
    is_caught_up: bool,
}

impl Staleness {
    /// Updates the view. `can_decide` says that this node has quorum, and knows of nothing that stops commits.
    pub fn observe(&mut self, can_decide: bool, leader: LeaderProgress, now: Instant) {
        let has_lost_leader = self.leader_seen_at.is_none_or(|seen_at| now - seen_at > ELECTION_TIMEOUT);
        if can_decide && leader == LeaderProgress::CaughtUp {
            self.is_current = true;
            self.current_at = Some(now);
        } else if !can_decide || has_lost_leader {
            self.is_current = false;
        }
        if leader != LeaderProgress::Absent {
            self.leader_seen_at = Some(now);
        }
    }

    pub fn is_stale(&self) -> bool {
        !self.is_current
    }

    /// When a leader last confirmed the verdicts. `None` if none has since this node started.
    pub fn current_at(&self) -> Option<Instant> {
        self.current_at
    }

    /// Whether this node has been the leader in `term` without a break since its last tick.
    pub fn has_led_throughout(&self, term: u64, now: Instant) -> bool {
        self.recent_tick(now).is_some_and(|tick| tick.term == term)
    }

    pub fn record_leader_tick(&mut self, term: u64, is_caught_up: bool, now: Instant) {
        self.last_tick = Some(LeaderTick { term, at: now, is_caught_up });
    }

    /// Whether this node is the leader in `term`, and had confirmed the verdicts at its last tick.
    pub fn is_caught_up_leader(&self, term: u64, now: Instant) -> bool {
        self.recent_tick(now).is_some_and(|tick| tick.term == term && tick.is_caught_up)
    }

    fn recent_tick(&self, now: Instant) -> Option<&LeaderTick> {
        self.last_tick.as_ref().filter(|tick| now - tick.at < MAX_LEADER_TICK_GAP)
    }
}

#[cfg(test)]
mod tests {
    use super::{LeaderProgress::*, *};

    #[test]
    fn verdicts_are_stale_after_a_start_or_an_interruption_until_the_leader_has_caught_up() {
        let mut staleness = Staleness::default();
        let start = Instant::now();
        for (second, can_decide, leader, is_stale) in [
            (0, true, CatchingUp, true),
            (1, true, CaughtUp, false),
            // An ordinary election.
            (2, true, Absent, false),
            (4, true, CatchingUp, false),
            // Quorum is lost, and returns.
            (5, false, Absent, true),
            (6, true, Absent, true),
            (7, true, CatchingUp, true),
            (8, true, CaughtUp, false),
            // The process was paused.
            (60, true, CatchingUp, true),
        ] {
            staleness.observe(can_decide, leader, start + Duration::from_secs(second));
            assert_eq!(staleness.is_stale(), is_stale, "at {second} s");
        }
    }
}

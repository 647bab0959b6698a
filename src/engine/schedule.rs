//! The schedule of one node's probes.
//!
//! One ordered queue serves all checks, so every step costs O(log checks). Within each interval, a check's slot is at
//! `hash + rank × interval / nodes` on the leader's clock: checks spread over their interval, and nodes take turns.

use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use super::{
    probe_budget::{RateLimit, TokenBucket},
    sharing::Turn,
};
use crate::model::ItemKey;

/// The rate at which new and changed checks are probed ahead of their slot. The rest wait for their slot.
///
/// The limit is for the whole node, since any number of host names may turn out to be one server.
const FIRST_PROBE_LIMIT: RateLimit = RateLimit { spacing: Duration::from_millis(100), burst: 20 };

/// How long before a takeover a check's slot may have been missed: the time to find that its prober has died.
const TAKEOVER_TIME: Duration = Duration::from_secs(10);

/// When a check is first probed.
#[derive(Clone, Copy, PartialEq)]
pub enum Start {
    /// It is new or has changed, so ahead of its slot if the rate allows.
    Soon,
    /// It is taken over from another node. If that node may have missed the last slot, the probe runs late instead.
    Takeover,
    AtSlot,
}

/// This node's position among the nodes that probe, and the clock that they share.
#[derive(Debug, Clone, Copy)]
pub struct Stagger {
    /// This node's position, from 0 to `nodes - 1`.
    pub rank: usize,
    pub nodes: usize,
    /// The leader's wall clock at the instant `at`, in milliseconds.
    pub leader_millis: i64,
    pub at: Instant,
}

impl Stagger {
    /// This node's first slot for a check at or after `earliest`.
    fn next_slot(&self, key: ItemKey, interval: Duration, turn: Option<Turn>, earliest: Instant) -> Instant {
        let (rank, nodes) = turn.map_or((self.rank, self.nodes), |turn| (turn.rank.into(), turn.probers.into()));
        let period = interval.as_millis().max(1) as i128;
        // Fibonacci hashing spreads consecutive keys evenly, however many there are.
        let spread = (i128::from(key.0.wrapping_mul(0x9e37_79b9_7f4a_7c15)) * period) >> 64;
        let phase = spread + period * rank as i128 / nodes.max(1) as i128;
        let clock = i128::from(self.leader_millis) + earliest.saturating_duration_since(self.at).as_millis() as i128;
        earliest + Duration::from_millis((phase - clock).rem_euclid(period) as u64)
    }
}

/// The queue of checks, by the time at which each is to be probed next.
pub struct Schedule {
    pub stagger: Stagger,
    checks: HashMap<ItemKey, Timing>,
    slots: BTreeSet<(Instant, ItemKey)>,
    /// The checks that wait for their first probe, by `Timing::added`. The newest goes first, so that one new check
    /// does not wait behind a thousand others.
    unprobed: BTreeSet<(Instant, ItemKey)>,
    first_probes: TokenBucket,
    first_probe_limit: RateLimit,
}

/// The schedule of one check.
struct Timing {
    interval: Duration,
    /// For a shared check, what replaces the position in [`Stagger`].
    turn: Option<Turn>,
    slot: Instant,
    /// When the check was added or changed. It is cleared at its first slot.
    added: Option<Instant>,
}

impl Schedule {
    /// `schedules` is the number of schedules that share this node's checks, and so its limit on first probes.
    pub fn new(stagger: Stagger, schedules: u32) -> Self {
        Self {
            stagger,
            checks: HashMap::new(),
            slots: BTreeSet::new(),
            unprobed: BTreeSet::new(),
            first_probes: TokenBucket::default(),
            first_probe_limit: RateLimit {
                spacing: FIRST_PROBE_LIMIT.spacing * schedules,
                burst: FIRST_PROBE_LIMIT.burst.div_ceil(schedules),
            },
        }
    }

    /// Adds a check, or restarts the schedule of one that has changed.
    pub fn put(&mut self, key: ItemKey, interval: Duration, turn: Option<Turn>, start: Start, now: Instant) {
        self.remove(key);
        let mut slot = self.stagger.next_slot(key, interval, turn, now);
        if start == Start::Takeover {
            // Every missed slot is put off by the same time, so the probes stay as spread out as they were.
            let made_up = (slot + TAKEOVER_TIME.min(interval / 2)).checked_sub(interval);
            slot = made_up.filter(|made_up| *made_up >= now).unwrap_or(slot);
        }
        let added = (start == Start::Soon).then_some(now);
        self.insert(key, Timing { interval, turn, slot, added });
        self.unprobed.extend(added.map(|added| (added, key)));
    }

    /// Changes a check's turn from its next slot on.
    pub fn set_turn(&mut self, key: ItemKey, turn: Option<Turn>) {
        if let Some(timing) = self.checks.get_mut(&key) {
            timing.turn = turn;
        }
    }

    pub fn remove(&mut self, key: ItemKey) {
        let Some(timing) = self.checks.remove(&key) else { return };
        self.slots.remove(&(timing.slot, key));
        if let Some(added) = timing.added {
            self.unprobed.remove(&(added, key));
        }
    }

    /// Takes one check that is due. A node that has fallen behind skips slots instead of catching up in a burst.
    pub fn pop_due(&mut self, now: Instant) -> Option<ItemKey> {
        if let Some(&(slot, key)) = self.slots.first()
            && slot <= now
        {
            let Timing { interval, turn, .. } = self.checks[&key];
            self.remove(key);
            let slot = self.stagger.next_slot(key, interval, turn, now + interval / 2);
            self.insert(key, Timing { interval, turn, slot, added: None });
            return Some(key);
        }
        if self.unprobed.is_empty() || !self.first_probes.take(self.first_probe_limit, now) {
            return None;
        }
        self.unprobed.pop_last().map(|(_, key)| key)
    }

    /// When [`Self::pop_due`] will next return a check.
    pub fn next_due(&self) -> Option<Instant> {
        let next_token = self.first_probes.next_token(self.first_probe_limit);
        let first_probe = self.unprobed.last().map(|&(added, _)| next_token.unwrap_or(added).max(added));
        let next_slot = self.slots.first().map(|&(slot, _)| slot);
        [next_slot, first_probe].into_iter().flatten().min()
    }

    fn insert(&mut self, key: ItemKey, timing: Timing) {
        self.slots.insert((timing.slot, key));
        self.checks.insert(key, timing);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: Duration = Duration::from_secs(30);

    /// The start times of one node's probes in the first `seconds`, in milliseconds.
    fn probes(rank: usize, checks: u64, seconds: u64) -> Vec<u64> {
        let start = Instant::now();
        let mut schedule = Schedule::new(Stagger { rank, nodes: 3, leader_millis: 1_234_567, at: start }, 1);
        (1..=checks).for_each(|key| schedule.put(ItemKey(key), INTERVAL, None, Start::Soon, start));
        let mut times = Vec::new();
        while let Some(now) = schedule.next_due().filter(|due| *due < start + Duration::from_secs(seconds)) {
            schedule.pop_due(now).unwrap();
            times.push((now - start).as_millis() as u64);
        }
        times
    }

    #[test]
    fn a_new_check_is_probed_at_once_and_then_the_nodes_take_turns() {
        let nodes = [0, 1, 2].map(|rank| probes(rank, 1, 120));
        assert!(nodes.iter().all(|times| times[0] == 0 && times.len() == 5));
        let mut slots: Vec<u64> = nodes.iter().flat_map(|times| times[1..].to_vec()).collect();
        slots.sort();
        assert!(slots.windows(2).all(|pair| pair[1] - pair[0] == 10_000), "{slots:?}");
    }

    #[test]
    fn checks_spread_evenly_and_first_probes_are_rate_limited() {
        let times = probes(0, 30_000, 90);
        let in_second = |second| times.iter().filter(|time| **time / 1000 == second).count();
        assert!((1000..=1040).contains(&in_second(0)), "{}", in_second(0));
        assert!((60..90).map(in_second).all(|count| (990..=1010).contains(&count)));
    }

    #[test]
    fn one_new_check_goes_ahead_of_many_that_wait_for_their_first_probe() {
        let start = Instant::now();
        let mut schedule = Schedule::new(Stagger { rank: 0, nodes: 1, leader_millis: 0, at: start }, 2);
        let day = Duration::from_secs(86_400);
        (2..100).for_each(|key| schedule.put(ItemKey(key), day, None, Start::Soon, start));
        assert_eq!(std::iter::from_fn(|| schedule.pop_due(start)).count(), 10);
        schedule.put(ItemKey(1), day, None, Start::Soon, start + Duration::from_millis(1));
        let due = schedule.next_due().unwrap();
        assert_eq!((due - start, schedule.pop_due(due)), (Duration::from_millis(200), Some(ItemKey(1))));
    }

    #[test]
    fn a_node_that_was_paused_probes_once_and_a_removed_check_never() {
        let start = Instant::now();
        let mut schedule = Schedule::new(Stagger { rank: 0, nodes: 1, leader_millis: 0, at: start }, 1);
        schedule.put(ItemKey(1), INTERVAL, None, Start::Soon, start);
        schedule.put(ItemKey(2), INTERVAL, None, Start::Soon, start);
        schedule.remove(ItemKey(2));
        let late = start + INTERVAL * 10;
        assert_eq!([schedule.pop_due(late), schedule.pop_due(late)], [Some(ItemKey(1)), None]);
    }
}

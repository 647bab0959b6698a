//! Which probe is due next.
//!
//! One ordered queue serves all checks, so every step costs O(log checks). A check's slots lie at
//! `hash + rank × interval / nodes` on the master's clock: checks spread over their interval, and nodes take turns.

use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use super::probe_budget::{RateLimit, TokenBucket};
use crate::model::ItemKey;

/// New and changed checks are probed ahead of their slot within this limit, and otherwise in their slot. It is for the
/// whole node, since any number of names may turn out to be one server.
const FIRST_PROBE_LIMIT: RateLimit = RateLimit { spacing: Duration::from_millis(100), burst: 20 };

/// This node's place among those that probe, and the clock that they share.
#[derive(Debug, Clone, Copy)]
pub struct Stagger {
    pub rank: usize,
    pub nodes: usize,
    /// The master's clock read `master_millis` at `at`.
    pub leader_millis: i64,
    pub at: Instant,
}

impl Stagger {
    /// This node's first slot for a check that is not before `earliest`.
    fn next_slot(&self, key: ItemKey, interval: Duration, earliest: Instant) -> Instant {
        let period = interval.as_millis().max(1) as i128;
        // Fibonacci hashing spreads consecutive keys evenly, however many there are.
        let spread = (i128::from(key.0.wrapping_mul(0x9e37_79b9_7f4a_7c15)) * period) >> 64;
        let phase = spread + period * self.rank as i128 / self.nodes.max(1) as i128;
        let clock = i128::from(self.leader_millis) + earliest.saturating_duration_since(self.at).as_millis() as i128;
        earliest + Duration::from_millis((phase - clock).rem_euclid(period) as u64)
    }
}

pub struct Schedule {
    pub stagger: Stagger,
    checks: HashMap<ItemKey, Timing>,
    slots: BTreeSet<(Instant, ItemKey)>,
    /// By `Timing::added`. The latest goes first, so that one new check does not wait behind a thousand.
    unprobed: BTreeSet<(Instant, ItemKey)>,
    first_probes: TokenBucket,
    first_probe_limit: RateLimit,
}

struct Timing {
    interval: Duration,
    slot: Instant,
    /// When the check was added or changed, until its first slot.
    added: Option<Instant>,
}

impl Schedule {
    /// `lanes` is the number of schedules that share this node's checks.
    pub fn new(turn: Stagger, lanes: u32) -> Self {
        Self {
            stagger: turn,
            checks: HashMap::new(),
            slots: BTreeSet::new(),
            unprobed: BTreeSet::new(),
            first_probes: TokenBucket::default(),
            first_probe_limit: RateLimit {
                spacing: FIRST_PROBE_LIMIT.spacing * lanes,
                burst: FIRST_PROBE_LIMIT.burst.div_ceil(lanes),
            },
        }
    }

    /// Adds a check, or notes that it changed.
    pub fn put(&mut self, key: ItemKey, interval: Duration, now: Instant) {
        self.remove(key);
        self.schedule_slot(key, interval, now, Some(now));
        self.unprobed.insert((now, key));
    }

    pub fn remove(&mut self, key: ItemKey) {
        let Some(timing) = self.checks.remove(&key) else { return };
        self.slots.remove(&(timing.slot, key));
        if let Some(added) = timing.added {
            self.unprobed.remove(&(added, key));
        }
    }

    /// Takes one check that is due. A node that has fallen behind skips slots; it does not catch up in a burst.
    pub fn pop_due(&mut self, now: Instant) -> Option<ItemKey> {
        if let Some(&(slot, key)) = self.slots.first()
            && slot <= now
        {
            let interval = self.checks[&key].interval;
            self.remove(key);
            self.schedule_slot(key, interval, now + interval / 2, None);
            return Some(key);
        }
        if self.unprobed.is_empty() || !self.first_probes.take(self.first_probe_limit, now) {
            return None;
        }
        self.unprobed.pop_last().map(|(_, key)| key)
    }

    pub fn next_due(&self) -> Option<Instant> {
        let next_token = self.first_probes.next_token(self.first_probe_limit);
        let first_probe = self.unprobed.last().map(|&(added, _)| next_token.unwrap_or(added).max(added));
        self.slots.first().map(|&(slot, _)| slot).into_iter().chain(first_probe).min()
    }

    fn schedule_slot(&mut self, key: ItemKey, interval: Duration, earliest: Instant, added: Option<Instant>) {
        let slot = self.stagger.next_slot(key, interval, earliest);
        self.checks.insert(key, Timing { interval, slot, added });
        self.slots.insert((slot, key));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: Duration = Duration::from_secs(30);

    /// When each probe starts, in milliseconds.
    fn probes(rank: usize, checks: u64, seconds: u64) -> Vec<u64> {
        let start = Instant::now();
        let mut schedule = Schedule::new(Stagger { rank, nodes: 3, leader_millis: 1_234_567, at: start }, 1);
        (1..=checks).for_each(|key| schedule.put(ItemKey(key), INTERVAL, start));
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
        (2..100).for_each(|key| schedule.put(ItemKey(key), day, start));
        assert_eq!(std::iter::from_fn(|| schedule.pop_due(start)).count(), 10);
        schedule.put(ItemKey(1), day, start + Duration::from_millis(1));
        let due = schedule.next_due().unwrap();
        assert_eq!((due - start, schedule.pop_due(due)), (Duration::from_millis(200), Some(ItemKey(1))));
    }

    #[test]
    fn a_node_that_was_paused_probes_once_and_a_removed_check_never() {
        let start = Instant::now();
        let mut schedule = Schedule::new(Stagger { rank: 0, nodes: 1, leader_millis: 0, at: start }, 1);
        schedule.put(ItemKey(1), INTERVAL, start);
        schedule.put(ItemKey(2), INTERVAL, start);
        schedule.remove(ItemKey(2));
        let late = start + INTERVAL * 10;
        assert_eq!([schedule.pop_due(late), schedule.pop_due(late)], [Some(ItemKey(1)), None]);
    }
}

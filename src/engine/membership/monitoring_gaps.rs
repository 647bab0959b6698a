//! When a node has been without a master, so that history does not count that time as up.

use jiff::Timestamp;

use crate::engine::history::Span;

/// An election takes less, and the probes go on meanwhile.
const MIN_GAP_MILLIS: i64 = 10_000;

#[derive(Debug, Default)]
pub struct GapTracker {
    /// When it last saw a master.
    pub leader_seen_at: Option<Timestamp>,
    pub latest_gap: Option<Span>,
    /// The latest time that it has seen, while the clock is behind that.
    set_back_from: Option<Timestamp>,
}

impl GapTracker {
    pub fn new(until: Option<Timestamp>) -> Self {
        Self { leader_seen_at: until, ..Self::default() }
    }

    pub fn record_leader_seen(&mut self, now: Timestamp) {
        let until = self.leader_seen_at.replace(now);
        if until > Some(now) {
            self.set_back_from = self.set_back_from.max(until);
            // A gap that ends in the future was the jump of a clock that has now been put right.
            self.latest_gap = self.latest_gap.filter(|gap| gap.to <= now.as_millisecond());
        }
        // A clock that is put right again jumps over time that was watched before it was set back.
        let watched_until = until.max(self.set_back_from.take_if(|latest| *latest <= now));
        let missed = watched_until.map(|until| Span::between(until, now));
        self.latest_gap = missed.filter(|gap| gap.length() >= MIN_GAP_MILLIS).or(self.latest_gap);
    }

    /// What this node and all the others missed alike.
    pub fn shared_gap(&self, others: impl IntoIterator<Item = Option<Span>>) -> Option<Span> {
        let shared = others.into_iter().try_fold(self.latest_gap?, |shared, other| shared.intersection(other?));
        shared.filter(|gap| gap.length() >= MIN_GAP_MILLIS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jump_forward_is_no_gap_once_the_clock_is_put_right() {
        let mut watch = GapTracker::default();
        for second in [100, 9000, 102] {
            watch.record_leader_seen(Timestamp::from_second(second).unwrap());
        }
        assert_eq!(watch.latest_gap, None);
    }

    #[test]
    fn a_clock_that_was_set_back_and_put_right_makes_no_gap_of_the_past() {
        let mut watch = GapTracker::default();
        for second in [9000, 0, 1, 9002] {
            watch.record_leader_seen(Timestamp::from_second(second).unwrap());
        }
        assert_eq!(watch.latest_gap, None);
    }

    #[test]
    fn only_what_every_member_missed_is_a_gap() {
        let (mut watch, at) = (GapTracker::default(), |second| Timestamp::from_second(second).unwrap());
        let span = |from, to| Some(Span::between(at(from), at(to)));
        [100, 105].into_iter().for_each(|second| watch.record_leader_seen(at(second)));
        assert_eq!(watch.shared_gap([]), None);
        [200, 201].into_iter().for_each(|second| watch.record_leader_seen(at(second)));
        assert_eq!(watch.shared_gap([span(150, 201)]), span(150, 200));
        assert_eq!([None, span(0, 90), span(195, 200)].map(|other| watch.shared_gap([other])), [None; 3]);
    }
}

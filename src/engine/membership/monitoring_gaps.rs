//! Tracks when a node has been without a leader, so that the history does not count that time as up.

use jiff::Timestamp;

use crate::engine::history::Span;

/// A shorter time without a leader is not a gap. An election takes less, and the probes continue meanwhile.
const MIN_GAP_MILLIS: i64 = 10_000;

/// One node's record of the times at which it saw no leader.
#[derive(Debug, Default)]
pub struct GapTracker {
    pub leader_seen_at: Option<Timestamp>,
    pub latest_gap: Option<Span>,
    /// The latest time that the clock has shown, while it is set back to before that.
    set_back_from: Option<Timestamp>,
}

impl GapTracker {
    /// `leader_seen_at` is when the node last saw a leader before it started, if that is known.
    pub fn new(leader_seen_at: Option<Timestamp>) -> Self {
        Self { leader_seen_at, ..Self::default() }
    }

    /// Records that there is a leader now. If the last one was seen long enough ago, the time since is a gap.
    pub fn record_leader_seen(&mut self, now: Timestamp) {
        let previous = self.leader_seen_at.replace(now);
        let was_set_back = previous.is_some_and(|previous| previous > now);
        if was_set_back {
            self.set_back_from = self.set_back_from.max(previous);
            // A gap that ends in the future was the forward jump of a clock that has now been set right.
            self.latest_gap.take_if(|gap| gap.to > now.as_millisecond());
        }
        // When a clock that was set back is set right again, it jumps over time that was already monitored.
        let caught_up_with = self.set_back_from.take_if(|latest| *latest <= now);
        let Some(monitored_until) = previous.max(caught_up_with) else { return };
        let missed = Span::between(monitored_until, now);
        if missed.length() >= MIN_GAP_MILLIS {
            self.latest_gap = Some(missed);
        }
    }

    /// The overlap of this node's latest gap with those of all `others`, if it is long enough to be a gap.
    pub fn shared_gap(&self, others: impl IntoIterator<Item = Option<Span>>) -> Option<Span> {
        let mut shared = self.latest_gap?;
        for other in others {
            shared = shared.intersection(other?)?;
        }
        if shared.length() >= MIN_GAP_MILLIS { Some(shared) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    fn after_seeing_a_leader_at(seconds: &[i64]) -> GapTracker {
        let mut tracker = GapTracker::default();
        for &second in seconds {
            tracker.record_leader_seen(at(second));
        }
        tracker
    }

    #[test]
    fn a_jump_forward_is_no_gap_once_the_clock_is_set_right() {
        assert_eq!(after_seeing_a_leader_at(&[100, 9000, 102]).latest_gap, None);
    }

    #[test]
    fn a_clock_that_was_set_back_and_set_right_makes_no_gap_of_the_past() {
        assert_eq!(after_seeing_a_leader_at(&[9000, 0, 1, 9002]).latest_gap, None);
    }

    #[test]
    fn only_what_every_member_missed_is_a_gap() {
        let span = |from, to| Some(Span::between(at(from), at(to)));
        assert_eq!(after_seeing_a_leader_at(&[100, 105]).shared_gap([]), None);
        let tracker = after_seeing_a_leader_at(&[100, 105, 200, 201]);
        assert_eq!(tracker.shared_gap([span(150, 201)]), span(150, 200));
        assert_eq!([None, span(0, 90), span(195, 200)].map(|other| tracker.shared_gap([other])), [None; 3]);
    }
}

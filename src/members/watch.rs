//! When a node has been without a master, so that history does not count that time as up.

use jiff::Timestamp;

use crate::history::Span;

/// An election takes less, and the probes go on meanwhile.
const SHORTEST_GAP_MILLIS: i64 = 10_000;

#[derive(Debug, Default)]
pub struct Watch {
    /// When it last saw a master.
    pub until: Option<Timestamp>,
    pub latest_gap: Option<Span>,
}

impl Watch {
    pub fn see_master(&mut self, now: Timestamp) {
        let missed = self.until.replace(now).map(|until| Span::between(until, now));
        self.latest_gap = missed.filter(|gap| gap.length() >= SHORTEST_GAP_MILLIS).or(self.latest_gap);
    }

    /// What this node and all the others missed alike.
    pub fn shared_gap(&self, others: impl IntoIterator<Item = Option<Span>>) -> Option<Span> {
        let shared = others.into_iter().try_fold(self.latest_gap?, |shared, other| shared.within(other?));
        shared.filter(|gap| gap.length() >= SHORTEST_GAP_MILLIS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_every_member_missed_is_a_gap() {
        let (mut watch, at) = (Watch::default(), |second| Timestamp::from_second(second).unwrap());
        let span = |from, to| Some(Span::between(at(from), at(to)));
        [100, 105].into_iter().for_each(|second| watch.see_master(at(second)));
        assert_eq!(watch.shared_gap([]), None);
        [200, 201].into_iter().for_each(|second| watch.see_master(at(second)));
        assert_eq!(watch.shared_gap([span(150, 201)]), span(150, 200));
        assert_eq!([None, span(0, 90), span(195, 200)].map(|other| watch.shared_gap([other])), [None; 3]);
    }
}

//! Groups a check's intervals into incidents.

use super::{Interval, Pause, Span, Timeline};
use crate::model::Health;

/// One incident: the time from when a check went down or degraded until it was up again, disabled or removed.
///
/// It goes on through every change between degraded, down and unknown.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct IncidentSpan<'a> {
    pub span: Span,
    /// The worst state that it reached.
    pub health: Health,
    /// Why it first reached that state.
    pub detail: &'a str,
    /// In how many of its intervals the check was down or degraded.
    pub(super) failure_count: usize,
}

impl<'a> IncidentSpan<'a> {
    fn starting_with(first: &'a Interval) -> Self {
        Self { span: first.span, health: first.health, detail: &first.detail, failure_count: 1 }
    }

    fn goes_on_in(&self, next: &Interval) -> bool {
        // Feature level 1 does not record why a check was unknown, so it may have been disabled.
        let may_be_failing = next.is_failure() || matches!(next.pause, Some(Pause::NoVotes | Pause::Restored));
        next.span.from == self.span.to && may_be_failing
    }

    fn extend(&mut self, next: &'a Interval) {
        self.span.to = next.span.to;
        self.failure_count += usize::from(next.is_failure());
        if next.health > self.health {
            self.health = next.health;
            self.detail = &next.detail;
        }
    }
}

impl Timeline {
    /// The incidents in the intervals that are kept, oldest first.
    pub(super) fn incidents(&self) -> impl Iterator<Item = IncidentSpan<'_>> {
        let mut intervals = self.intervals.iter().peekable();
        std::iter::from_fn(move || {
            let mut incident = IncidentSpan::starting_with(intervals.find(|interval| interval.is_failure())?);
            while let Some(next) = intervals.next_if(|next| incident.goes_on_in(next)) {
                incident.extend(next);
            }
            Some(incident)
        })
    }
}

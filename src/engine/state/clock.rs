//! Follows the timestamps of log entries, and corrects the state when a clock that was ahead is set right.

use std::sync::Arc;

use jiff::Timestamp;

use super::State;
use crate::engine::verdict::Verdict;
use crate::{
    engine::membership::clocks::MAX_SKEW,
    model::{FeatureLevel, ItemKey},
};

impl State {
    /// Moves the state's clock to the timestamp of the next log entry.
    pub(super) fn advance_clock(&mut self, at: Timestamp, touched: &mut Vec<ItemKey>) {
        self.correct_times(self.timers.wall_clock(), at, touched);
        self.timers.advance(at);
    }

    /// If the clock that showed `latest` turns out to have been ahead, moves back every time that it recorded.
    pub(super) fn correct_times(&mut self, latest: Timestamp, now: Timestamp, touched: &mut Vec<ItemKey>) {
        if self.level < FeatureLevel::V2 || latest.duration_since(now) <= MAX_SKEW {
            return;
        }
        let Some(correction) = self.history.correction_for(latest, now) else { return };
        self.history.correct(correction);
        let times = self.last_pushes.iter_mut().chain(&mut self.pushes_before_extension).chain(&mut self.grace_starts);
        for (key, time) in times {
            *time = correction.timestamp(*time);
            touched.push(*key);
        }
        for job in self.jobs.values_mut() {
            job.correct_times(|time| correction.timestamp(time));
        }
        for (key, verdict) in self.verdicts.clone().iter().filter(|(_, verdict)| correction.is_future(verdict.since)) {
            let since = correction.timestamp(verdict.since);
            self.verdicts.insert(*key, Arc::new(Verdict { since, ..Verdict::clone(verdict) }));
            touched.push(*key);
        }
        self.outbox.correct_incident_starts(|start| correction.timestamp(start));
        self.incidents.correct_times(|time| correction.timestamp(time));
        // A silence that the wrong clock ended early may become active again.
        self.silence_limits.retain(|_, limits| !limits.closed_at.is_some_and(|time| correction.is_future(time)));
    }
}

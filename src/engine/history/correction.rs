//! Corrects the times in the history that were recorded by a clock which was ahead.

use std::sync::Arc;

use jiff::Timestamp;

use super::{DAY_MILLIS, History, RETENTION_DAYS, Span, Timeline};

/// 2026-01-01. A clock that shows an earlier time is wrong, for example after a start with a dead battery.
const MIN_PLAUSIBLE_TIME: i64 = 1_767_225_600_000;
/// A gap that is shorter than this after a correction was only the clock's jump, and is dropped.
const MIN_GAP_MILLIS: i64 = 10_000;

/// The mapping from the times of a clock that was ahead to true times, in milliseconds.
#[derive(Debug, Clone, Copy)]
pub struct ClockCorrection {
    /// The correct time at which the error was noticed.
    now: i64,
    /// How far the clock was ahead.
    error: i64,
    /// The last time that is known to be right. No time is moved before it.
    floor: i64,
}

impl ClockCorrection {
    /// Corrects a time. One that is not in the future stays as it is.
    pub fn millis(self, time: i64) -> i64 {
        if time <= self.now { time } else { (time - self.error).clamp(self.floor, self.now) }
    }

    pub fn timestamp(self, time: Timestamp) -> Timestamp {
        if self.is_future(time) {
            Timestamp::from_millisecond(self.millis(time.as_millisecond())).unwrap_or(time)
        } else {
            time
        }
    }

    pub fn is_future(self, time: Timestamp) -> bool {
        time.as_millisecond() > self.now
    }

    pub(super) fn span(self, span: Span) -> Span {
        let from = self.millis(span.from);
        if span.is_open() { Span::open(from) } else { Span { from, to: self.millis(span.to).max(from) } }
    }
}

impl History {
    /// The correction for a clock that went back from `latest` to `now`, if `latest` was the wrong time.
    ///
    /// A jump forward is recorded as a gap, so a clock that returns into a gap has been set right. Otherwise `now` may
    /// be the wrong time, and the history is left alone, unless it lies further ahead than the retention period.
    pub fn correction_for(&self, latest: Timestamp, now: Timestamp) -> Option<ClockCorrection> {
        let now = now.as_millisecond();
        let error = latest.as_millisecond() - now;
        match self.gaps.iter().find(|gap| gap.contains(now)) {
            Some(gap) => Some(ClockCorrection { now, error, floor: gap.from }),
            None if error > RETENTION_DAYS * DAY_MILLIS && now >= MIN_PLAUSIBLE_TIME => {
                Some(ClockCorrection { now, error, floor: 0 })
            }
            None => None,
        }
    }

    /// The latest time in any check's history.
    pub fn latest_time(&self) -> Option<Timestamp> {
        Timestamp::from_millisecond(self.timelines.values().map(|timeline| timeline.latest_time()).max()?).ok()
    }

    /// Applies a correction to every time in the history.
    pub fn correct(&mut self, correction: ClockCorrection) {
        for (key, mut timeline) in std::mem::take(&mut self.timelines) {
            Arc::make_mut(&mut timeline).correct(correction);
            self.timelines.insert(key, timeline);
        }
        for removed in self.removed.values_mut() {
            removed.removed_at = correction.millis(removed.removed_at);
            Arc::make_mut(&mut removed.timeline).correct(correction);
        }
        self.maintenance.correct(correction);
        for gap in std::mem::take(&mut self.gaps) {
            let gap = correction.span(gap);
            if gap.length() >= MIN_GAP_MILLIS {
                self.record_gap(gap);
            }
        }
    }
}

impl Timeline {
    pub(super) fn latest_time(&self) -> i64 {
        match self.intervals.back() {
            Some(interval) if interval.span.is_open() => interval.span.from,
            Some(interval) => interval.span.to,
            None => self.began,
        }
    }

    fn correct(&mut self, correction: ClockCorrection) {
        self.began = correction.millis(self.began);
        // Each interval starts no earlier than the previous one ends.
        let mut earliest = self.began;
        for interval in &mut self.intervals {
            let span = correction.span(interval.span);
            interval.span = Span { from: span.from.max(earliest), to: span.to.max(earliest) };
            earliest = interval.span.to;
        }
        for (day, totals) in std::mem::take(&mut self.compacted) {
            *self.compacted.entry(correction.millis(day * DAY_MILLIS) / DAY_MILLIS).or_default() += totals;
        }
    }
}

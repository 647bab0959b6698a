//! Moving back the times that were recorded by a clock which was ahead.

use std::sync::Arc;

use jiff::Timestamp;

use super::{DAY_MILLIS, History, RETENTION_DAYS, Span, Timeline};

/// 2026-01-01. A clock that shows an earlier time is the wrong one, as after a start with a dead battery.
const EARLIEST_PLAUSIBLE: i64 = 1_767_225_600_000;
/// A gap that a correction leaves shorter than this was only the jump itself.
const MIN_GAP_MILLIS: i64 = 10_000;

/// The mapping from the times of a clock that was ahead to true times, in milliseconds.
#[derive(Debug, Clone, Copy)]
pub struct ClockCorrection {
    now: i64,
    error: i64,
    /// The last time that is known to be right.
    floor: i64,
}

impl ClockCorrection {
    /// Times that are not in the future stay as they are.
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
    /// For a clock that went back from `latest` to `now`: the correction, if the earlier clock was the wrong one.
    ///
    /// A jump forward is recorded as a gap, so a clock that returns into a gap has been put right. Otherwise the new
    /// time may be the wrong one, and history is left alone unless it would stay in the future for longer than it is kept.
    pub fn correction_for(&self, latest: Timestamp, now: Timestamp) -> Option<ClockCorrection> {
        let now = now.as_millisecond();
        let error = latest.as_millisecond() - now;
        match self.gaps.iter().find(|gap| gap.contains(now)) {
            Some(gap) => Some(ClockCorrection { now, error, floor: gap.from }),
            None if error > RETENTION_DAYS * DAY_MILLIS && now >= EARLIEST_PLAUSIBLE => {
                Some(ClockCorrection { now, error, floor: 0 })
            }
            None => None,
        }
    }

    /// The latest time in any check's history.
    pub fn latest_time(&self) -> Option<Timestamp> {
        let of_timeline = |timeline: &Arc<Timeline>| match timeline.intervals.back() {
            Some(spell) if spell.span.is_open() => spell.span.from,
            Some(spell) => spell.span.to,
            None => timeline.began,
        };
        Timestamp::from_millisecond(self.timelines.values().map(of_timeline).max()?).ok()
    }

    pub fn correct(&mut self, correction: ClockCorrection) {
        self.timelines.values_mut().for_each(|timeline| Arc::make_mut(timeline).correct(correction));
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
    fn correct(&mut self, correction: ClockCorrection) {
        self.began = correction.millis(self.began);
        let mut earliest = self.began;
        for spell in &mut self.intervals {
            let span = correction.span(spell.span);
            spell.span = Span { from: span.from.max(earliest), to: span.to.max(earliest) };
            earliest = spell.span.to;
        }
        for (day, totals) in std::mem::take(&mut self.compacted) {
            *self.compacted.entry(correction.millis(day * DAY_MILLIS) / DAY_MILLIS).or_default() += totals;
        }
    }
}

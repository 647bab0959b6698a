//! The history of each check's health, from which uptime is computed. It is replicated; see `DESIGN.md`.
//!
//! Times are in milliseconds since the Unix epoch.

mod correction;
pub mod latency;
mod maintenance;
mod span;
#[cfg(test)]
mod tests;
mod uptime;

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use self::maintenance::Maintenance;
pub use self::{
    correction::ClockCorrection,
    span::{DAY_MILLIS, Span},
    uptime::{Category, Totals, UptimeHistory},
};
use crate::model::{Health, ItemKey, is_default, text::shorten};

/// How far back the history reaches.
pub const RETENTION_DAYS: i64 = 400;
/// How many intervals are kept in all. Each check gets an equal share, within the two bounds below.
const MAX_TOTAL_INTERVALS: usize = 500_000;
const MIN_INTERVALS_PER_CHECK: usize = 5;
const MAX_INTERVALS_PER_CHECK: usize = 200;
/// How many calendar days the retention period can touch.
const MAX_COMPACTED_DAYS: usize = RETENTION_DAYS as usize + 1;
const MAX_GAPS: usize = 2000;
const MAX_DETAIL_LENGTH: usize = 120;

/// When each check was not up, when it was silenced, and when the cluster was not monitoring.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct History {
    timelines: BTreeMap<ItemKey, Arc<Timeline>>,
    maintenance: Maintenance,
    /// The times without a leader, sorted and not overlapping.
    gaps: Vec<Span>,
    /// Whether entries are dropped only by count, so that a wrong clock cannot erase them. Set from feature level 2.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ignores_age: bool,
}

/// The history of one check. It has been up since `began`, except during its intervals.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Timeline {
    began: i64,
    /// Oldest first. Only the last can be open.
    #[serde(rename = "spells", default, skip_serializing_if = "VecDeque::is_empty")]
    intervals: VecDeque<Interval>,
    /// For each day since the epoch, the difference to its totals that was made by intervals that are no longer kept.
    #[serde(rename = "folded", default, skip_serializing_if = "BTreeMap::is_empty")]
    compacted: BTreeMap<i64, Totals>,
}

/// A span of time in which a check was down, degraded or unknown.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Interval {
    pub health: Health,
    pub span: Span,
    pub detail: String,
}

impl History {
    /// Records a change of a check's health. A disabled check is recorded as unknown.
    pub fn record_change(&mut self, key: ItemKey, health: Health, detail: &str, at: Timestamp) {
        if health == Health::Unknown && !self.timelines.contains_key(&key) {
            return;
        }
        let fair_share = MAX_TOTAL_INTERVALS / self.timelines.len().max(1);
        let max_intervals = fair_share.clamp(MIN_INTERVALS_PER_CHECK, MAX_INTERVALS_PER_CHECK);
        let at = at.as_millisecond();
        let timeline = Arc::make_mut(self.timelines.entry(key).or_insert_with(|| Arc::new(Timeline::starting_at(at))));
        let now = timeline.close_interval(at);
        if health != Health::Up {
            let detail = shorten(detail, MAX_DETAIL_LENGTH);
            timeline.intervals.push_back(Interval { health, span: Span::open(now), detail });
        }

        let cutoff = retention_cutoff(self.ignores_age, now);
        timeline.intervals.retain(|interval| interval.span.to > cutoff);
        timeline.compacted.retain(|day, _| Span::of_day(*day).to > cutoff);
        while self.ignores_age && timeline.compacted.len() > MAX_COMPACTED_DAYS {
            timeline.compacted.pop_first();
        }
        while self.timelines[&key].intervals.len() > max_intervals {
            self.compact_oldest(key);
        }
    }

    pub fn remove(&mut self, key: ItemKey) {
        self.timelines.remove(&key);
    }

    /// Records which checks are silenced from `at` on. `silenced` must list all of them, in ascending order.
    pub fn record_maintenance(&mut self, silenced: impl Iterator<Item = ItemKey>, at: Timestamp) {
        let now = at.as_millisecond();
        let cutoff = retention_cutoff(self.ignores_age, now);
        self.maintenance.record(silenced, self.timelines.keys().copied(), now, cutoff);
    }

    /// Records a time without a leader, merging it with any gaps that it overlaps.
    pub fn record_gap(&mut self, mut gap: Span) {
        let overlapping: Vec<Span> = self.gaps.extract_if(.., |known| known.intersection(gap).is_some()).collect();
        for other in overlapping {
            gap = Span { from: gap.from.min(other.from), to: gap.to.max(other.to) };
        }
        let cutoff = retention_cutoff(self.ignores_age, gap.to);
        self.gaps.retain(|known| known.to > cutoff);
        let position = self.gaps.partition_point(|known| known.from < gap.from);
        self.gaps.insert(position, gap);
        // Merging the two oldest counts the time between them as unmonitored, which is safer than counting a gap as up.
        if self.gaps.len() > MAX_GAPS {
            let oldest = self.gaps.remove(0);
            self.gaps[0].from = oldest.from;
        }
    }

    /// Whether all of `gap` is recorded already.
    pub fn contains_gap(&self, gap: Span) -> bool {
        self.gaps.iter().any(|known| gap.intersection(*known) == Some(gap))
    }

    /// The history of one check up to `now`. It borrows nothing, so the state need not stay locked.
    pub fn of_check(&self, key: ItemKey, now: Timestamp) -> UptimeHistory {
        let now = now.as_millisecond();
        let timeline = self.timelines.get(&key).cloned().unwrap_or_else(|| Arc::new(Timeline::starting_at(now)));
        let known = Span { from: timeline.began.max(now - RETENTION_DAYS * DAY_MILLIS), to: now };
        UptimeHistory::new(timeline, known, &self.maintenance.spans_of(key), &self.gaps)
    }

    /// Replaces a check's oldest interval by the difference that it made to each day's totals.
    fn compact_oldest(&mut self, key: ItemKey) {
        let Some(timeline) = self.timelines.get_mut(&key).map(Arc::make_mut) else { return };
        let Some(oldest) = timeline.intervals.pop_front() else { return };
        let span = oldest.span;
        let maintenance = self.maintenance.spans_of(key);
        let history_of = |intervals: VecDeque<Interval>| {
            let timeline = Arc::new(Timeline { intervals, ..Timeline::default() });
            UptimeHistory::new(timeline, span, &maintenance, &self.gaps)
        };
        let with_interval = history_of(VecDeque::from([oldest]));
        let without_interval = history_of(VecDeque::new());
        for day in span.days().take(MAX_COMPACTED_DAYS) {
            let difference = with_interval.totals(day) - without_interval.totals(day);
            *timeline.compacted.entry(day.from / DAY_MILLIS).or_default() += difference;
        }
    }
}

/// Entries that ended at this time or earlier are dropped.
fn retention_cutoff(ignores_age: bool, now: i64) -> i64 {
    if ignores_age { i64::MIN } else { now - RETENTION_DAYS * DAY_MILLIS }
}

impl Timeline {
    fn starting_at(began: i64) -> Self {
        Self { began, ..Self::default() }
    }

    /// Ends the open interval, if any, and returns the time at which the next may start.
    ///
    /// That is `now`, or the latest recorded time if it is later, since a new leader's clock may be behind.
    fn close_interval(&mut self, now: i64) -> i64 {
        let Some(Interval { span, .. }) = self.intervals.back_mut() else { return now.max(self.began) };
        if span.is_open() {
            span.to = now.max(span.from);
        }
        now.max(span.to)
    }
}

//! What each check's state has been. It is part of the replicated state; see `DESIGN.md`.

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

pub const RETENTION_DAYS: i64 = 400;
/// Shared among the checks, within the bounds below.
const MAX_TOTAL_INTERVALS: usize = 500_000;
const INTERVALS_PER_CHECK: (usize, usize) = (5, 200);
const MAX_GAPS: usize = 2000;
const MAX_DETAIL_LENGTH: usize = 120;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct History {
    timelines: BTreeMap<ItemKey, Arc<Timeline>>,
    maintenance: Maintenance,
    /// When the cluster had no master. In order, and apart.
    gaps: Vec<Span>,
    /// From feature level 2, only the limits on their number drop entries, so that a wrong clock cannot erase any.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ignores_age: bool,
}

/// A check has been up since `began`, except for what is listed.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Timeline {
    began: i64,
    #[serde(rename = "spells", default, skip_serializing_if = "VecDeque::is_empty")]
    intervals: VecDeque<Interval>,
    /// By day, the difference that the spells made for which there is no more room.
    #[serde(rename = "folded", default, skip_serializing_if = "BTreeMap::is_empty")]
    compacted: BTreeMap<i64, Totals>,
}

/// A time for which a check was not up.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Interval {
    pub health: Health,
    pub span: Span,
    pub detail: String,
}

impl History {
    /// Notes a change of state. A disabled check is unknown.
    pub fn record_change(&mut self, key: ItemKey, health: Health, detail: &str, at: Timestamp) {
        if health == Health::Unknown && !self.timelines.contains_key(&key) {
            return;
        }
        let room =
            (MAX_TOTAL_INTERVALS / self.timelines.len().max(1)).clamp(INTERVALS_PER_CHECK.0, INTERVALS_PER_CHECK.1);
        let began = at.as_millisecond();
        let timeline = self.timelines.entry(key).or_insert_with(|| Timeline { began, ..Timeline::default() }.into());
        let timeline = Arc::make_mut(timeline);
        let now = timeline.close_interval(began);
        if health != Health::Up {
            let detail = shorten(detail, MAX_DETAIL_LENGTH);
            timeline.intervals.push_back(Interval { health, span: Span::open(now), detail });
        }
        let horizon = retention_cutoff(self.ignores_age, now);
        timeline.intervals.retain(|spell| spell.span.to > horizon);
        timeline.compacted.retain(|day, _| (day + 1) * DAY_MILLIS > horizon);
        while self.ignores_age && timeline.compacted.len() > RETENTION_DAYS as usize + 1 {
            timeline.compacted.pop_first();
        }
        while self.timelines[&key].intervals.len() > room {
            self.compact_oldest(key);
        }
    }

    pub fn remove(&mut self, key: ItemKey) {
        self.timelines.remove(&key);
    }

    /// `silenced` is in order, and holds all the checks that are under a silence from now on.
    pub fn record_maintenance(&mut self, silenced: impl Iterator<Item = ItemKey>, at: Timestamp) {
        let now = at.as_millisecond();
        self.maintenance.record(
            silenced,
            || self.timelines.keys().copied(),
            now,
            retention_cutoff(self.ignores_age, now),
        );
    }

    pub fn record_gap(&mut self, mut gap: Span) {
        for joined in self.gaps.extract_if(.., |known| known.intersection(gap).is_some()).collect::<Vec<_>>() {
            gap = Span { from: gap.from.min(joined.from), to: gap.to.max(joined.to) };
        }
        self.gaps.retain(|known| known.to > retention_cutoff(self.ignores_age, gap.to));
        self.gaps.insert(self.gaps.partition_point(|known| known.from < gap.from), gap);
        // Two that are joined count the time between them as unwatched, which is better than counting either as up.
        if self.gaps.len() > MAX_GAPS {
            self.gaps[0].from = self.gaps.remove(0).from;
        }
    }

    pub fn contains_gap(&self, gap: Span) -> bool {
        self.gaps.iter().any(|known| gap.intersection(*known) == Some(gap))
    }

    /// All that is known of one check at `now`. It borrows nothing, so the state need not stay locked.
    pub fn of_check(&self, key: ItemKey, now: Timestamp) -> UptimeHistory {
        let now = now.as_millisecond();
        let never = || Arc::new(Timeline { began: now, ..Timeline::default() });
        let timeline = self.timelines.get(&key).cloned().unwrap_or_else(never);
        let known = Span { from: timeline.began.max(now - RETENTION_DAYS * DAY_MILLIS), to: now };
        UptimeHistory::new(timeline, known, &self.maintenance.spans_of(key), &self.gaps)
    }

    fn compact_oldest(&mut self, key: ItemKey) {
        let Some(timeline) = self.timelines.get_mut(&key).map(Arc::make_mut) else { return };
        let Some(spell) = timeline.intervals.pop_front() else { return };
        let (span, maintenance) = (spell.span, self.maintenance.spans_of(key));
        let paint = |spells| {
            UptimeHistory::new(
                Timeline { intervals: spells, ..Timeline::default() }.into(),
                span,
                &maintenance,
                &self.gaps,
            )
        };
        let (with, without) = (paint([spell].into()), paint([].into()));
        for day in span.days().take(RETENTION_DAYS as usize + 1) {
            *timeline.compacted.entry(day.from / DAY_MILLIS).or_default() += with.totals(day) - without.totals(day);
        }
    }
}

/// What ended before this time is dropped.
fn retention_cutoff(ignores_age: bool, now: i64) -> i64 {
    if ignores_age { i64::MIN } else { now - RETENTION_DAYS * DAY_MILLIS }
}

impl Timeline {
    /// Returns `now`, or else the latest time that is noted, since a new master's clock may be behind.
    fn close_interval(&mut self, now: i64) -> i64 {
        let Some(Interval { span, .. }) = self.intervals.back_mut() else { return now.max(self.began) };
        if span.is_open() {
            span.to = now.max(span.from);
        }
        now.max(span.to)
    }
}

//! The history of each check's health, from which uptime is computed. It is replicated; see `DESIGN.md`.
//!
//! Times are in milliseconds since the Unix epoch.

mod budget;
mod correction;
mod incident;
pub mod latency;
mod maintenance;
mod removed;
mod saved;
mod span;
#[cfg(test)]
mod tests;
mod uptime;

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use imbl::OrdMap;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

pub use self::{
    budget::{BUDGET_DAYS, ErrorBudget},
    correction::ClockCorrection,
    incident::IncidentSpan,
    saved::SavedHistory,
    span::{DAY_MILLIS, Span},
    uptime::{Category, CombinedHistory, Totals, UptimeHistory},
};
use self::{maintenance::Maintenance, removed::RemovedCheck};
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
    timelines: OrdMap<ItemKey, Arc<Timeline>>,
    maintenance: Maintenance,
    /// The times without a leader, sorted and not overlapping.
    gaps: Vec<Span>,
    /// Whether entries are dropped only by count, so that a wrong clock cannot erase them. Set from feature level 2.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ignores_age: bool,
    /// The history of checks that were removed, by name. Kept from feature level 2.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    removed: BTreeMap<String, RemovedCheck>,
    /// For each check that took over the history of a removed one, the key by which `maintenance` knows it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    first_keys: BTreeMap<ItemKey, ItemKey>,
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
    /// Why the check was unknown, if it was. Set from feature level 2.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pause: Option<Pause>,
}

/// Why a check was unknown for a time.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Pause {
    /// No node voted on it.
    NoVotes,
    /// It was disabled or removed, which ends its incident.
    Stopped,
    /// The time lies between a backup and the first verdict of the cluster that restored it.
    Restored,
}

impl Interval {
    /// Whether the check was down or degraded.
    fn is_failure(&self) -> bool {
        self.health > Health::Up
    }
}

impl History {
    /// Records a change of a check's health. A disabled check is recorded as unknown.
    pub fn record_change(&mut self, key: ItemKey, health: Health, detail: &str, at: Timestamp) {
        if health == Health::Unknown && !self.timelines.contains_key(&key) {
            return;
        }
        let max_intervals = self.max_intervals();
        let at = at.as_millisecond();
        let timeline = Arc::make_mut(self.timelines.entry(key).or_insert_with(|| Arc::new(Timeline::starting_at(at))));
        let now = timeline.close_interval(at);
        if health != Health::Up {
            let detail = shorten(detail, MAX_DETAIL_LENGTH);
            let pause = (health == Health::Unknown && self.ignores_age).then_some(Pause::NoVotes);
            timeline.intervals.push_back(Interval { health, span: Span::open(now), detail, pause });
        }

        let cutoff = retention_cutoff(self.ignores_age, now);
        timeline.intervals.retain(|interval| interval.span.to > cutoff);
        timeline.compacted.retain(|day, _| Span::of_day(*day).to > cutoff);
        while self.ignores_age && timeline.compacted.len() > MAX_COMPACTED_DAYS {
            timeline.compacted.pop_first();
        }
        if timeline.intervals.len() > max_intervals {
            let mut timeline = std::mem::take(timeline);
            self.compact(&mut timeline, self.first_key(key), max_intervals);
            self.timelines.insert(key, Arc::new(timeline));
        }
    }

    /// Records that a check was disabled or removed. Unlike other unknown time, that ends its incident.
    pub fn record_stop(&mut self, key: ItemKey, at: Timestamp) {
        let open = self.timelines.get(&key).and_then(|timeline| timeline.open_interval());
        if open.is_none_or(|interval| interval.pause != Some(Pause::Stopped)) {
            self.record_change(key, Health::Unknown, "", at);
            self.mark_stopped(key);
        }
    }

    fn mark_stopped(&mut self, key: ItemKey) {
        if let Some(timeline) = self.timelines.get_mut(&key)
            && let Some(last) = Arc::make_mut(timeline).intervals.back_mut()
            && last.health == Health::Unknown
            && last.span.is_open()
        {
            last.pause = Some(Pause::Stopped);
        }
    }

    /// Deletes a check's history, as its removal does at feature level 1.
    pub fn delete(&mut self, key: ItemKey) {
        self.timelines.remove(&key);
    }

    /// How many intervals and compacted days it holds, as a measure of its size.
    pub fn entry_count(&self) -> usize {
        let removed = self.removed.values().map(|removed| &removed.timeline);
        self.timelines.values().chain(removed).map(|timeline| timeline.entry_count()).sum()
    }

    pub fn contains(&self, key: ItemKey) -> bool {
        self.timelines.contains_key(&key)
    }

    /// Records which checks are silenced from `at` on. `silenced` must list all of them.
    pub fn record_maintenance(&mut self, silenced: impl Iterator<Item = ItemKey>, at: Timestamp) {
        let now = at.as_millisecond();
        let cutoff = retention_cutoff(self.ignores_age, now);
        let first_key = |key: ItemKey| self.first_keys.get(&key).copied().unwrap_or(key);
        let with_history = self.timelines.iter().map(|(key, _)| first_key(*key));
        let removed = self.removed.values().map(|removed| removed.first_key);
        self.maintenance.record(silenced.map(first_key), with_history, removed, now, cutoff);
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
        self.during(key, Span { from: now - RETENTION_DAYS * DAY_MILLIS, to: now })
    }

    /// The history of one check, in which all time outside `period` counts as unmonitored.
    fn during(&self, key: ItemKey, period: Span) -> UptimeHistory {
        let timeline = self.timelines.get(&key).cloned().unwrap_or_else(|| Arc::new(Timeline::starting_at(period.to)));
        let known = Span { from: timeline.began.max(period.from), to: period.to };
        UptimeHistory::new(timeline, known, &self.maintenance_of(self.first_key(key)), &self.gaps)
    }

    /// The key by which `maintenance` knows a check: that of the first check that had its history.
    fn first_key(&self, key: ItemKey) -> ItemKey {
        self.first_keys.get(&key).copied().unwrap_or(key)
    }

    /// The times at which a check was silenced, oldest first.
    fn maintenance_of(&self, first_key: ItemKey) -> Vec<Span> {
        let mut spans = self.maintenance.spans_of(first_key);
        // From feature level 2, the spans of a restored backup may overlap this cluster's own.
        if self.ignores_age {
            spans.dedup_by(|next, previous| {
                let overlaps = next.from < previous.to;
                if overlaps {
                    previous.to = previous.to.max(next.to);
                }
                overlaps
            });
        }
        spans
    }

    /// How many intervals one check may keep.
    fn max_intervals(&self) -> usize {
        let fair_share = MAX_TOTAL_INTERVALS / self.timelines.len().max(1);
        fair_share.clamp(MIN_INTERVALS_PER_CHECK, MAX_INTERVALS_PER_CHECK)
    }

    /// Replaces all but the latest `keep` intervals by the difference that they made to each day's totals.
    fn compact(&self, timeline: &mut Timeline, first_key: ItemKey, keep: usize) {
        let maintenance = self.maintenance_of(first_key);
        while timeline.intervals.len() > keep {
            // An incident is counted with the last of its intervals. Feature level 1 counts every interval.
            let is_counted_later =
                self.ignores_age && timeline.incidents().next().is_some_and(|incident| incident.failure_count > 1);
            let Some(oldest) = timeline.intervals.pop_front() else { return };
            let span = oldest.span;
            let history_of = |intervals: VecDeque<Interval>| {
                let timeline = Arc::new(Timeline { intervals, ..Timeline::default() });
                UptimeHistory::new(timeline, span, &maintenance, &self.gaps)
            };
            let with_interval = history_of(VecDeque::from([oldest]));
            let without_interval = history_of(VecDeque::new());
            for day in span.days().take(MAX_COMPACTED_DAYS) {
                let mut difference = with_interval.totals(day) - without_interval.totals(day);
                if is_counted_later {
                    difference.incidents = 0;
                }
                *timeline.compacted.entry(day.from / DAY_MILLIS).or_default() += difference;
            }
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

    fn open_interval(&self) -> Option<&Interval> {
        self.intervals.back().filter(|interval| interval.span.is_open())
    }

    /// How many intervals and compacted days it holds, as a measure of its size.
    fn entry_count(&self) -> usize {
        self.intervals.len() + self.compacted.len()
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

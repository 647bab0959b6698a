//! The history as a backup holds it, and how a restore merges it with the cluster's own.
//!
//! The cluster's own record of a check is right from its first verdict on. A backup fills in the time before that.

use std::{collections::BTreeMap, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{
    DAY_MILLIS, History, Interval, MAX_COMPACTED_DAYS, MAX_DETAIL_LENGTH, MAX_GAPS, MAX_INTERVALS_PER_CHECK,
    Maintenance, Pause, RemovedCheck, Span, Timeline, Totals,
};
use crate::model::{
    Health, Invalid, ItemKey, invalid,
    text::{one_line, shorten},
};

/// The limits on one part, which bound the size of its log entry and the time that applying it takes.
const MAX_CHECKS_PER_PART: usize = 2000;
const MAX_ENTRIES_PER_PART: usize = 10_000;

/// The history of some checks, by name.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct SavedHistory {
    /// The time up to which it is known.
    until: i64,
    checks: Vec<SavedCheck>,
    maintenance: Maintenance,
    gaps: Vec<Span>,
}

/// The history of one check in a [`SavedHistory`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct SavedCheck {
    name: String,
    /// The key by which the saved maintenance knows it.
    key: ItemKey,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    removed_at: Option<i64>,
    timeline: Arc<Timeline>,
}

impl SavedHistory {
    pub fn check_count(&self) -> usize {
        self.checks.len()
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.checks.iter().map(|check| check.name.as_str())
    }

    /// Splits it into parts that can each be restored alone. Only the first has the monitoring gaps.
    pub fn into_parts(self) -> Vec<Self> {
        let Self { until, checks, maintenance, mut gaps } = self;
        let mut checks = checks.into_iter().peekable();
        let mut parts = Vec::new();
        while checks.peek().is_some() {
            let mut part = Vec::new();
            let mut entries = 0;
            while part.len() < MAX_CHECKS_PER_PART
                && entries < MAX_ENTRIES_PER_PART
                && let Some(check) = checks.next()
            {
                entries += check.timeline.entry_count();
                part.push(check);
            }
            let keys = part.iter().map(|check| (check.key, check.key)).collect();
            let maintenance = maintenance.extract(&keys, until);
            parts.push(Self { until, checks: part, maintenance, gaps: std::mem::take(&mut gaps) });
        }
        parts
    }

    /// Refuses what no cluster can have saved, and what could overflow the computation of uptime.
    pub fn validate(&self) -> Result<(), Invalid> {
        if let Some(check) = self.checks.iter().find(|check| !check.is_valid()) {
            return Err(invalid!("the history of check {:?} is out of range", shorten(&check.name, 80)));
        }
        let has_valid_gaps = self.gaps.len() <= MAX_GAPS && self.gaps.iter().all(|gap| gap.is_valid());
        if !Span::open(self.until).is_valid() || !has_valid_gaps || !self.maintenance.is_valid() {
            return Err(invalid!("the history of maintenance or of unwatched time is out of range"));
        }
        Ok(())
    }
}

impl SavedCheck {
    fn is_valid(&self) -> bool {
        let Timeline { began, intervals, compacted } = &*self.timeline;
        let is_valid_time = |time: i64| Span::open(time).is_valid();
        let is_valid_day = |(day, totals): (&i64, &Totals)| {
            day.checked_mul(DAY_MILLIS).is_some_and(is_valid_time) && totals.is_valid_difference()
        };
        is_valid_time(*began)
            && self.removed_at.is_none_or(is_valid_time)
            && intervals.len() <= MAX_INTERVALS_PER_CHECK
            && intervals.iter().all(|interval| interval.span.is_valid())
            && compacted.iter().all(is_valid_day)
    }
}

impl History {
    /// The history up to `until` of `checks`, which are all that exist, and of the removed ones.
    pub fn save<'a>(&self, checks: impl Iterator<Item = (ItemKey, &'a str)>, until: Timestamp) -> SavedHistory {
        let checks: BTreeMap<&str, ItemKey> = checks.map(|(key, name)| (name, key)).collect();
        let existing = checks.iter().filter_map(|(&name, &key)| {
            let timeline = self.timelines.get(&key)?.clone();
            Some(SavedCheck { name: name.to_owned(), key: self.first_key(key), removed_at: None, timeline })
        });
        // A restore goes by name, and a check may have been renamed to the name of a removed one.
        let removed = self.removed.iter().filter(|(name, _)| !checks.contains_key(name.as_str()));
        let removed = removed.map(|(name, removed)| SavedCheck {
            name: name.clone(),
            key: removed.first_key,
            removed_at: Some(removed.removed_at),
            timeline: removed.timeline.clone(),
        });
        SavedHistory {
            until: until.as_millisecond(),
            checks: existing.chain(removed).collect(),
            maintenance: self.maintenance.clone(),
            gaps: self.gaps.clone(),
        }
    }

    /// Merges a saved history into this one. Doing so twice changes nothing.
    ///
    /// `keys` has the check for each of [`SavedHistory::names`]. A name without one counts as removed, and gets a key
    /// from `new_key`.
    pub fn restore(
        &mut self,
        saved: &SavedHistory,
        keys: &[Option<ItemKey>],
        mut new_key: impl FnMut() -> ItemKey,
        at: Timestamp,
    ) {
        let now = at.as_millisecond();
        // The clock of the cluster that saved it may have been ahead.
        let until = saved.until.min(now);
        self.restore_gaps(&saved.gaps, until);

        let mut merged = Vec::new();
        let mut first_keys = BTreeMap::new();
        for (check, &key) in saved.checks.iter().zip(keys) {
            let removed = self.removed.get(&check.name);
            let (own, first_key) = match key {
                // A check was renamed to the name of a removed one, whose history is not its own.
                Some(_) if check.removed_at.is_some() && removed.is_some() => continue,
                Some(key) => (self.timelines.get(&key), Some(self.first_key(key))),
                None => (removed.map(|removed| &removed.timeline), removed.map(|removed| removed.first_key)),
            };
            let Some((timeline, max_intervals)) = check.timeline.followed_by(own.map(|own| &**own), until) else {
                continue;
            };
            let first_key = first_key.unwrap_or_else(&mut new_key);
            first_keys.insert(check.key, first_key);
            merged.push((check, key, first_key, timeline, max_intervals));
        }
        // Compaction takes maintenance into account, so that comes first.
        self.maintenance.import(saved.maintenance.extract(&first_keys, until));

        for (check, key, first_key, mut timeline, max_intervals) in merged {
            let keep = max_intervals.min(self.max_intervals());
            if timeline.intervals.len() > keep {
                self.compact(&mut timeline, first_key, keep);
            }
            while timeline.compacted.len() > MAX_COMPACTED_DAYS {
                timeline.compacted.pop_first();
            }
            let timeline = Arc::new(timeline);
            if let Some(key) = key {
                self.timelines.insert(key, timeline);
            } else {
                let own = self.removed.get(&check.name).map(|removed| removed.removed_at);
                let removed_at = own.or(check.removed_at).unwrap_or(now).min(now);
                self.removed.insert(check.name.clone(), RemovedCheck { removed_at, first_key, timeline });
            }
        }
        self.drop_excess_removed();
    }

    /// Adds the gaps from before this cluster watched any check. For later times, its own gaps are the right ones.
    fn restore_gaps(&mut self, gaps: &[Span], until: i64) {
        if gaps.is_empty() {
            return;
        }
        let own_start = self.timelines.values().map(|timeline| timeline.own_start()).fold(until, i64::min);
        for gap in gaps.iter().filter_map(|gap| gap.intersection(Span { from: i64::MIN, to: own_start })) {
            self.record_gap(gap);
        }
    }
}

impl Timeline {
    /// The position of the interval between the latest restored backup and this cluster's first verdict.
    fn restored_position(&self) -> Option<usize> {
        self.intervals.iter().rposition(|interval| interval.pause == Some(Pause::Restored))
    }

    /// When this cluster's own record starts.
    fn own_start(&self) -> i64 {
        self.restored_position().map_or(self.began, |position| self.intervals[position].span.to)
    }

    /// This saved timeline up to `until`, and then `own`. `None` if that adds nothing to `own`.
    ///
    /// It also returns how many intervals may stay uncompacted, since none may lie before a compacted one.
    fn followed_by(&self, own: Option<&Self>, until: i64) -> Option<(Self, usize)> {
        let Some(own) = own else { return Some((self.cut(until, i64::MAX)?, usize::MAX)) };
        let Some(position) = own.restored_position() else {
            let mut merged = self.cut(until.min(own.began), own.began)?;
            merged.intervals.extend(own.intervals.iter().cloned());
            for (day, totals) in &own.compacted {
                *merged.compacted.entry(*day).or_default() += *totals;
            }
            return Some((merged, if own.compacted.is_empty() { usize::MAX } else { own.intervals.len() }));
        };
        // A later backup of the same check replaces what an earlier restore brought.
        let unwatched = own.intervals[position].span;
        if self.began > own.began || until <= unwatched.from || until >= unwatched.to {
            return None;
        }
        let mut merged = self.cut(until, unwatched.to)?;
        merged.intervals.extend(own.intervals.iter().skip(position + 1).cloned());
        Some((merged, usize::MAX))
    }

    /// The part before `end`, followed by unwatched time until `resumed`. `None` if there is no such part.
    fn cut(&self, mut end: i64, resumed: i64) -> Option<Self> {
        let mut compacted = self.compacted.clone();
        // Compacted intervals have no time of day, so they can only be cut at midnight.
        if !compacted.is_empty() && self.intervals.front().is_none_or(|oldest| end < oldest.span.from) {
            let day = end / DAY_MILLIS;
            compacted.split_off(&day);
            end = day * DAY_MILLIS;
        }
        if end <= self.began {
            return None;
        }
        let before_end = self.intervals.iter().filter(|interval| interval.span.from < end).map(|interval| Interval {
            span: Span { from: interval.span.from, to: interval.span.to.min(end) },
            detail: shorten(&one_line(&interval.detail), MAX_DETAIL_LENGTH),
            ..*interval
        });
        let unwatched = Interval {
            health: Health::Unknown,
            span: Span { from: end, to: resumed },
            detail: String::new(),
            pause: Some(Pause::Restored),
        };
        Some(Self { began: self.began, intervals: before_end.chain([unwatched]).collect(), compacted })
    }
}

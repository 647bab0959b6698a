//! The history of which checks were silenced, and when.
//!
//! Spans are stored for each set of checks, so a nightly window over 100,000 checks costs one span a night.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{ClockCorrection, Span};
use crate::model::ItemKey;

const MAX_SETS: usize = 4096;
/// The limit on the runs of keys in all sets together.
const MAX_RUNS: usize = 250_000;
const MAX_SPANS_PER_SET: usize = 2000;
/// How many of the latest sets a new one is compared with. Each comparison costs O(checks).
const MAX_COMPARED_SETS: usize = 32;

/// The sets of checks that have been silenced together, with the most recently silenced set last.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Maintenance(Vec<Arc<SilencedSet>>);

/// A set of checks, and the times at which exactly these were silenced.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct SilencedSet {
    /// The checks' keys, as the first and the last of each run of consecutive keys.
    runs: Vec<(u64, u64)>,
    spans: Vec<Span>,
}

impl SilencedSet {
    fn of(keys: impl Iterator<Item = ItemKey>) -> Self {
        let mut set = Self::default();
        set.add_keys(keys);
        set
    }

    fn add_keys(&mut self, keys: impl Iterator<Item = ItemKey>) {
        self.add_runs(keys.map(|ItemKey(key)| (key, key)));
    }

    fn add_runs(&mut self, runs: impl Iterator<Item = (u64, u64)>) {
        self.runs.extend(runs);
        self.runs.sort();
        self.runs.dedup_by(|(first, last), (_, previous_last)| {
            let adjoins = *first <= previous_last.saturating_add(1);
            if adjoins {
                *previous_last = (*previous_last).max(*last);
            }
            adjoins
        });
        self.runs.shrink_to_fit();
    }

    fn contains(&self, ItemKey(key): ItemKey) -> bool {
        let index = self.runs.partition_point(|(_, last)| *last < key);
        self.runs.get(index).is_some_and(|(first, _)| *first <= key)
    }

    /// Opens a span at `now`, or reopens the last one if no time has passed since it ended.
    fn open_span(&mut self, now: i64) {
        let from = match self.spans.pop_if(|last| last.to >= now) {
            Some(adjoining) => adjoining.from,
            None => now,
        };
        self.spans.push(Span::open(from));
    }

    fn drop_old_spans(&mut self, cutoff: i64) {
        self.spans.retain(|span| span.to > cutoff);
        let excess = self.spans.len().saturating_sub(MAX_SPANS_PER_SET);
        self.spans.drain(..excess);
    }
}

impl Maintenance {
    /// Records that exactly the `silenced` checks are silenced from `now` on, and drops what ended by `cutoff`.
    ///
    /// Two sets count as the same if they agree on the checks in `with_history`. Adding a check under a silence
    /// therefore needs no new set, and neither does removing one: those in `removed` stay in the set.
    pub fn record(
        &mut self,
        silenced: impl Iterator<Item = ItemKey>,
        with_history: impl Iterator<Item = ItemKey> + Clone,
        removed: impl Iterator<Item = ItemKey>,
        now: i64,
        cutoff: i64,
    ) {
        self.close_open_span(now);
        let mut set = SilencedSet::of(silenced);
        if set.runs.is_empty() {
            return;
        }
        let is_same = |other: &SilencedSet| with_history.clone().all(|key| other.contains(key) == set.contains(key));
        let same = self.0.iter().enumerate().rev().take(MAX_COMPARED_SETS).find(|(_, other)| is_same(other));
        if let Some((index, _)) = same {
            let same = Arc::unwrap_or_clone(self.0.remove(index));
            set.add_keys(removed.filter(|key| same.contains(*key)));
            set.spans = same.spans;
        }
        set.open_span(now);
        set.drop_old_spans(cutoff);
        self.0.retain(|other| other.spans.last().is_some_and(|span| span.to > cutoff));
        self.0.push(Arc::new(set));
        self.drop_excess_sets();
    }

    pub fn correct(&mut self, correction: ClockCorrection) {
        for set in &mut self.0 {
            for span in &mut Arc::make_mut(set).spans {
                *span = correction.span(*span);
            }
        }
    }

    /// The times at which a check was silenced, oldest first.
    pub fn spans_of(&self, key: ItemKey) -> Vec<Span> {
        let sets = self.0.iter().filter(|set| set.contains(key));
        let mut spans: Vec<Span> = sets.flat_map(|set| &set.spans).copied().collect();
        spans.sort_unstable_by_key(|span| span.from);
        spans
    }

    /// The maintenance before `until` of the checks in `keys`, each under the key that it maps to.
    pub fn extract(&self, keys: &BTreeMap<ItemKey, ItemKey>, until: i64) -> Self {
        let mut sets = Vec::new();
        for set in &self.0 {
            let runs = set.runs.iter().filter(|(first, last)| first <= last);
            let members = runs.flat_map(|&(first, last)| keys.range(ItemKey(first)..=ItemKey(last)));
            let mut extracted = SilencedSet::of(members.map(|(_, key)| *key));
            if extracted.runs.is_empty() {
                continue;
            }
            let before = Span { from: i64::MIN, to: until };
            extracted.spans = set.spans.iter().filter_map(|span| span.intersection(before)).collect();
            if !extracted.spans.is_empty() {
                sets.push(Arc::new(extracted));
            }
        }
        Self(sets)
    }

    /// Adds the result of [`Self::extract`] as the oldest sets. A set that a restore has split is joined again.
    pub fn import(&mut self, other: Self) {
        let mut older = Vec::new();
        for set in other.0 {
            match self.0.iter_mut().find(|own| own.spans == set.spans) {
                Some(own) => Arc::make_mut(own).add_runs(set.runs.iter().copied()),
                None => older.push(set),
            }
        }
        self.0.splice(..0, older);
        self.drop_excess_sets();
    }

    /// Whether it is within the limits, and all its times are in range.
    pub fn is_valid(&self) -> bool {
        let is_valid = |set: &Arc<SilencedSet>| {
            set.spans.len() <= MAX_SPANS_PER_SET && set.spans.iter().all(|span| span.is_valid())
        };
        self.0.len() <= MAX_SETS && self.0.iter().all(is_valid)
    }

    /// Ends the current silence. Only the last span of the last set can be open.
    fn close_open_span(&mut self, now: i64) {
        if let Some(set) = self.0.last_mut()
            && set.spans.last().is_some_and(|span| span.is_open())
            && let Some(span) = Arc::make_mut(set).spans.last_mut()
        {
            span.to = now.max(span.from);
        }
    }

    /// Keeps the newest sets until they reach the limit on sets or on runs, and drops the rest.
    fn drop_excess_sets(&mut self) {
        let mut kept = 0;
        let mut runs = 0;
        for set in self.0.iter().rev().take(MAX_SETS) {
            if runs >= MAX_RUNS {
                break;
            }
            runs += set.runs.len();
            kept += 1;
        }
        self.0.drain(..self.0.len() - kept);
    }
}

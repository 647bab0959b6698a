//! The history of which checks were silenced, and when.
//!
//! Spans are stored for each set of checks, so a nightly window over 100,000 checks costs one span a night.

use std::sync::Arc;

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
    /// `keys` must be in ascending order.
    fn of(keys: impl Iterator<Item = ItemKey>) -> Self {
        let mut runs: Vec<(u64, u64)> = Vec::new();
        for ItemKey(key) in keys {
            match runs.last_mut() {
                Some((_, last)) if *last + 1 == key => *last = key,
                _ => runs.push((key, key)),
            }
        }
        Self { runs, spans: Vec::new() }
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
    /// therefore needs no new set.
    pub fn record(
        &mut self,
        silenced: impl Iterator<Item = ItemKey>,
        with_history: impl Iterator<Item = ItemKey> + Clone,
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
            set.spans = Arc::unwrap_or_clone(self.0.remove(index)).spans;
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

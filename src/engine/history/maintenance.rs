//! Which checks were silenced when. A nightly window over 100,000 checks costs one span a night.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{ClockCorrection, Span};
use crate::model::ItemKey;

const MAX_SETS: usize = 4096;
/// Of all covers together.
const MAX_RUNS: usize = 250_000;
const MAX_SPANS_PER_SET: usize = 2000;
/// Comparing costs as much as there are checks.
const MAX_COMPARED_SETS: usize = 32;

/// The one that was last in force comes last.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Maintenance(Vec<Arc<SilencedSet>>);

/// The times at which exactly these checks were silenced.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct SilencedSet {
    /// The first and last of each run of keys.
    runs: Vec<(u64, u64)>,
    spans: Vec<Span>,
}

impl SilencedSet {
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
        self.runs.get(self.runs.partition_point(|(_, last)| *last < key)).is_some_and(|(first, _)| *first <= key)
    }
}

impl Maintenance {
    /// Only the checks in `with_past` tell two covers apart, so adding one under a silence makes no new cover.
    pub fn record<K: Iterator<Item = ItemKey>>(
        &mut self,
        silenced: impl Iterator<Item = ItemKey>,
        with_past: impl Fn() -> K,
        now: i64,
        horizon: i64,
    ) {
        let mut cover = SilencedSet::of(silenced);
        if let Some(last) = self.0.last_mut().filter(|last| last.spans.last().is_some_and(|span| span.is_open())) {
            Arc::make_mut(last).spans.last_mut().into_iter().for_each(|span| span.to = now.max(span.from));
        }
        if cover.runs.is_empty() {
            return;
        }
        let is_same = |at: &usize| with_past().all(|key| self.0[*at].contains(key) == cover.contains(key));
        if let Some(at) = (0..self.0.len()).rev().take(MAX_COMPARED_SETS).find(is_same) {
            cover.spans = Arc::unwrap_or_clone(self.0.remove(at)).spans;
        }
        let from = cover.spans.pop_if(|last| last.to >= now).map_or(now, |unbroken| unbroken.from);
        cover.spans.push(Span::open(from));
        let is_kept = |span: &Span| span.to > horizon;
        cover.spans.retain(is_kept);
        cover.spans.drain(..cover.spans.len().saturating_sub(MAX_SPANS_PER_SET));
        self.0.retain(|cover| cover.spans.last().is_some_and(is_kept));
        self.0.push(cover.into());
        let sizes = self.0.iter().rev().scan(0, |runs, cover| Some(std::mem::replace(runs, *runs + cover.runs.len())));
        let kept = sizes.take_while(|newer_runs| *newer_runs < MAX_RUNS).take(MAX_SETS).count();
        self.0.drain(..self.0.len() - kept);
    }

    pub fn correct(&mut self, correction: ClockCorrection) {
        for cover in &mut self.0 {
            Arc::make_mut(cover).spans.iter_mut().for_each(|span| *span = correction.span(*span));
        }
    }

    /// In order.
    pub fn spans_of(&self, key: ItemKey) -> Vec<Span> {
        let mut spans: Vec<Span> =
            self.0.iter().filter(|cover| cover.contains(key)).flat_map(|cover| &cover.spans).copied().collect();
        spans.sort_unstable_by_key(|span| span.from);
        spans
    }
}

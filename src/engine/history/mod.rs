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
    span::{DAY, Span},
    uptime::{Record, Shade, Totals},
};
use crate::model::{Health, Key, is_default, text::shorten};

pub const KEPT_DAYS: i64 = 400;
/// Shared among the checks, within the bounds below.
const SPELLS_IN_ALL: usize = 500_000;
const SPELLS_PER_CHECK: (usize, usize) = (5, 200);
const MOST_GAPS: usize = 2000;
const LONGEST_DETAIL: usize = 120;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct History {
    timelines: BTreeMap<Key, Arc<Timeline>>,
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
    #[serde(default, skip_serializing_if = "VecDeque::is_empty")]
    spells: VecDeque<Spell>,
    /// By day, the difference that the spells made for which there is no more room.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    folded: BTreeMap<i64, Totals>,
}

/// A time for which a check was not up.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Spell {
    pub health: Health,
    pub span: Span,
    pub detail: String,
}

impl History {
    /// Notes a change of state. A disabled check is unknown.
    pub fn note(&mut self, key: Key, health: Health, detail: &str, at: Timestamp) {
        if health == Health::Unknown && !self.timelines.contains_key(&key) {
            return;
        }
        let room = (SPELLS_IN_ALL / self.timelines.len().max(1)).clamp(SPELLS_PER_CHECK.0, SPELLS_PER_CHECK.1);
        let began = at.as_millisecond();
        let timeline = self.timelines.entry(key).or_insert_with(|| Timeline { began, ..Timeline::default() }.into());
        let timeline = Arc::make_mut(timeline);
        let now = timeline.close_spell(began);
        if health != Health::Up {
            let detail = shorten(detail, LONGEST_DETAIL);
            timeline.spells.push_back(Spell { health, span: Span::open(now), detail });
        }
        let horizon = horizon(self.ignores_age, now);
        timeline.spells.retain(|spell| spell.span.to > horizon);
        timeline.folded.retain(|day, _| (day + 1) * DAY > horizon);
        while self.ignores_age && timeline.folded.len() > KEPT_DAYS as usize + 1 {
            timeline.folded.pop_first();
        }
        while self.timelines[&key].spells.len() > room {
            self.fold_oldest(key);
        }
    }

    pub fn forget(&mut self, key: Key) {
        self.timelines.remove(&key);
    }

    /// `silenced` is in order, and holds all the checks that are under a silence from now on.
    pub fn note_maintenance(&mut self, silenced: impl Iterator<Item = Key>, at: Timestamp) {
        let now = at.as_millisecond();
        self.maintenance.change(silenced, || self.timelines.keys().copied(), now, horizon(self.ignores_age, now));
    }

    pub fn note_gap(&mut self, mut gap: Span) {
        for joined in self.gaps.extract_if(.., |known| known.within(gap).is_some()).collect::<Vec<_>>() {
            gap = Span { from: gap.from.min(joined.from), to: gap.to.max(joined.to) };
        }
        self.gaps.retain(|known| known.to > horizon(self.ignores_age, gap.to));
        self.gaps.insert(self.gaps.partition_point(|known| known.from < gap.from), gap);
        // Two that are joined count the time between them as unwatched, which is better than counting either as up.
        if self.gaps.len() > MOST_GAPS {
            self.gaps[0].from = self.gaps.remove(0).from;
        }
    }

    pub fn knows_gap(&self, gap: Span) -> bool {
        self.gaps.iter().any(|known| gap.within(*known) == Some(gap))
    }

    /// All that is known of one check at `now`. It borrows nothing, so the state need not stay locked.
    pub fn record(&self, key: Key, now: Timestamp) -> Record {
        let now = now.as_millisecond();
        let never = || Arc::new(Timeline { began: now, ..Timeline::default() });
        let timeline = self.timelines.get(&key).cloned().unwrap_or_else(never);
        let known = Span { from: timeline.began.max(now - KEPT_DAYS * DAY), to: now };
        Record::paint(timeline, known, &self.maintenance.over(key), &self.gaps)
    }

    fn fold_oldest(&mut self, key: Key) {
        let Some(timeline) = self.timelines.get_mut(&key).map(Arc::make_mut) else { return };
        let Some(spell) = timeline.spells.pop_front() else { return };
        let (span, maintenance) = (spell.span, self.maintenance.over(key));
        let paint =
            |spells| Record::paint(Timeline { spells, ..Timeline::default() }.into(), span, &maintenance, &self.gaps);
        let (with, without) = (paint([spell].into()), paint([].into()));
        for day in span.days().take(KEPT_DAYS as usize + 1) {
            *timeline.folded.entry(day.from / DAY).or_default() += with.totals(day) - without.totals(day);
        }
    }
}

/// What ended before this time is dropped.
fn horizon(ignores_age: bool, now: i64) -> i64 {
    if ignores_age { i64::MIN } else { now - KEPT_DAYS * DAY }
}

impl Timeline {
    /// Returns `now`, or else the latest time that is noted, since a new master's clock may be behind.
    fn close_spell(&mut self, now: i64) -> i64 {
        let Some(Spell { span, .. }) = self.spells.back_mut() else { return now.max(self.began) };
        if span.is_open() {
            span.to = now.max(span.from);
        }
        now.max(span.to)
    }
}

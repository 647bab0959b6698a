//! Gives each moment of a check's past one shade, from which uptime over any period follows.

use std::{
    collections::BTreeMap,
    ops::{AddAssign, Index, Sub},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use super::{DAY_MILLIS, Interval, Span, Timeline};
use crate::model::Health;

/// Where several apply, the later one wins.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Category {
    Up,
    Degraded,
    Down,
    Maintenance,
    Unmonitored,
}

/// The milliseconds of each shade, and the incidents that began.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    millis: [i64; 5],
    pub incidents: i64,
}

pub struct UptimeHistory {
    timeline: Arc<Timeline>,
    /// In order, and apart. What they leave out is unwatched.
    segments: Vec<(Span, Category)>,
}

impl UptimeHistory {
    pub(super) fn new(timeline: Arc<Timeline>, known: Span, maintenance: &[Span], gaps: &[Span]) -> Self {
        // A silence excuses what begins during it, for as long as it lasts, and nothing that began before.
        let spells = timeline.intervals.iter().flat_map(|Interval { health, span, .. }| {
            let (shade, from) = match health {
                Health::Down => (Category::Down, end_of_maintenance(maintenance, span.from)),
                Health::Degraded => (Category::Degraded, end_of_maintenance(maintenance, span.from)),
                Health::Unknown | Health::Up => (Category::Unmonitored, span.from),
            };
            [(*span, (false, shade)), (Span { from: from.min(span.to), to: span.to }, (true, shade))]
        });
        let coats = (spells.chain([(known, (false, Category::Up))]))
            .chain(maintenance.iter().map(|span| (*span, (false, Category::Maintenance))))
            .chain(gaps.iter().map(|span| (*span, (true, Category::Unmonitored))));
        let mut edges: Vec<_> = (coats.filter_map(|(span, coat)| Some((span.intersection(known)?, coat))))
            .flat_map(|(span, coat)| [(span.from, coat, 1), (span.to, coat, -1)])
            .collect();
        edges.sort_unstable();

        let (mut depths, mut strokes, mut from) = (BTreeMap::new(), Vec::new(), known.from);
        for (to, coat, change) in edges {
            let top = depths.iter().rfind(|(_, depth)| **depth > 0).filter(|_| from < to);
            strokes.extend(top.map(|((_, shade), _)| (Span { from, to }, *shade)));
            *depths.entry(coat).or_insert(0) += change;
            from = to;
        }
        Self { timeline, segments: strokes }
    }

    pub fn latest_category(&self) -> Category {
        self.segments.last().map_or(Category::Unmonitored, |(_, shade)| *shade)
    }

    /// Newest first, without those that are folded into daily totals.
    pub fn incidents(&self) -> impl Iterator<Item = &Interval> {
        self.timeline.intervals.iter().rev().filter(|spell| spell.health != Health::Unknown)
    }

    /// The shades add up to the length of `period`.
    pub fn totals(&self, period: Span) -> Totals {
        let mut totals = Totals::default();
        let first = self.segments.partition_point(|(span, _)| span.to <= period.from);
        for (span, shade) in
            self.segments[first..].iter().map_while(|(span, shade)| Some((span.intersection(period)?, shade)))
        {
            totals.millis[*shade as usize] += span.length();
        }
        totals.incidents = self.incidents().filter(|spell| period.contains(spell.span.from)).count() as i64;
        self.add_compacted(period, &mut totals);
        totals.millis[Category::Unmonitored as usize] += period.length() - totals.millis.iter().sum::<i64>();
        totals
    }

    /// The hours of what is folded are no longer known, so a part of a day gets its share.
    fn add_compacted(&self, period: Span, totals: &mut Totals) {
        let Timeline { began, intervals: spells, compacted: folded } = &*self.timeline;
        let folded_time = Span { from: *began, to: spells.front().map_or(i64::MAX, |spell| spell.span.from + 1) };
        for (day, difference) in
            folded.range(period.from / DAY_MILLIS..).take_while(|(day, _)| **day * DAY_MILLIS < period.to)
        {
            let Some(whole) = folded_time.intersection(Span { from: day * DAY_MILLIS, to: (day + 1) * DAY_MILLIS })
            else {
                continue;
            };
            let part = whole.intersection(period).map_or(0, Span::length);
            let share = |amount: i64| amount * part / whole.length();
            totals.millis = std::array::from_fn(|at| (totals.millis[at] + share(difference.millis[at])).max(0));
            totals.incidents += share(difference.incidents);
        }
        let excess = totals.millis.iter().sum::<i64>() - period.length();
        totals.millis[Category::Up as usize] -= excess.clamp(0, totals[Category::Up]);
    }
}

/// The first moment from `at` on that is under none. `maintenance` is in order, and apart.
fn end_of_maintenance(maintenance: &[Span], at: i64) -> i64 {
    let later = &maintenance[maintenance.partition_point(|span| span.to <= at)..];
    later
        .iter()
        .try_fold(at, |at, span| if span.from <= at { Ok(at.max(span.to)) } else { Err(at) })
        .unwrap_or_else(|at| at)
}

impl Totals {
    /// Of the time that was watched and not under maintenance. A degraded check is available.
    pub fn uptime_percent(&self) -> Option<f64> {
        let available = self[Category::Up] + self[Category::Degraded];
        let judged = available + self[Category::Down];
        // Rounded down, so that 100 means that there was no outage.
        (judged > 0).then(|| (available * 100_000 / judged) as f64 / 1000.0)
    }
}

impl Index<Category> for Totals {
    type Output = i64;

    fn index(&self, shade: Category) -> &i64 {
        &self.millis[shade as usize]
    }
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.millis = std::array::from_fn(|at| self.millis[at] + other.millis[at]);
        self.incidents += other.incidents;
    }
}

impl Sub for Totals {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            millis: std::array::from_fn(|at| self.millis[at] - other.millis[at]),
            incidents: self.incidents - other.incidents,
        }
    }
}

//! Assigns each moment of a check's history to one [`Category`], from which the uptime over any period follows.

use std::{
    collections::BTreeMap,
    ops::{AddAssign, Index, Sub},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use super::{DAY_MILLIS, IncidentSpan, Interval, RETENTION_DAYS, Span, Timeline};
use crate::model::Health;

/// What a moment counts as. Where several apply, the one that is declared later wins.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Category {
    Up,
    Degraded,
    Down,
    Maintenance,
    Unmonitored,
}

/// The milliseconds of a period in each category, and the number of incidents that began in it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    millis: [i64; 5],
    pub incidents: i64,
}

/// The history of one check, combined with its silences and the cluster's monitoring gaps.
pub struct UptimeHistory {
    timeline: Arc<Timeline>,
    /// Sorted and not overlapping. Any time that they leave out is unmonitored.
    segments: Vec<(Span, Category)>,
}

/// A claim that some time belongs to a category. Where claims overlap, the greatest wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Layer {
    overrides_maintenance: bool,
    category: Category,
}

impl Layer {
    fn base(category: Category) -> Self {
        Self { overrides_maintenance: false, category }
    }

    fn overriding(category: Category) -> Self {
        Self { overrides_maintenance: true, category }
    }
}

impl UptimeHistory {
    /// Categorizes the time in `known`. `maintenance` must be sorted and not overlapping.
    pub(super) fn new(timeline: Arc<Timeline>, known: Span, maintenance: &[Span], gaps: &[Span]) -> Self {
        let mut layers = vec![(known, Layer::base(Category::Up))];
        layers.extend(maintenance.iter().map(|span| (*span, Layer::base(Category::Maintenance))));
        layers.extend(gaps.iter().map(|span| (*span, Layer::overriding(Category::Unmonitored))));
        for &Interval { health, span, .. } in &timeline.intervals {
            // An outage that begins during a silence counts as maintenance until that silence ends. A silence that
            // starts later does not change it.
            let (category, counts_from) = match health {
                Health::Down => (Category::Down, end_of_maintenance(maintenance, span.from)),
                Health::Degraded => (Category::Degraded, end_of_maintenance(maintenance, span.from)),
                Health::Unknown | Health::Up => (Category::Unmonitored, span.from),
            };
            layers.push((span, Layer::base(category)));
            layers.push((Span { from: counts_from.min(span.to), to: span.to }, Layer::overriding(category)));
        }
        Self { timeline, segments: flatten(&layers, known) }
    }

    pub fn latest_category(&self) -> Category {
        self.segments.last().map_or(Category::Unmonitored, |(_, category)| *category)
    }

    /// Whether any of `period` counts as down or degraded, which it does not during maintenance.
    pub fn has_counted_failure_in(&self, period: Span) -> bool {
        let totals = sum(&self.segments, period);
        totals[Category::Down] + totals[Category::Degraded] > 0
    }

    /// When the maintenance that goes on began, if any does.
    pub fn maintenance_since(&self) -> Option<i64> {
        let current = self.segments.iter().rev().take_while(|(_, category)| *category == Category::Maintenance);
        current.last().map(|(span, _)| span.from)
    }

    /// The intervals in which the check was down or degraded, newest first. Compacted ones are not included.
    pub fn failures(&self) -> impl Iterator<Item = &Interval> {
        self.timeline.intervals.iter().rev().filter(|interval| interval.is_failure())
    }

    /// Whether an interval that is still kept has the check down or degraded at `time`.
    pub fn has_failure_at(&self, time: i64) -> bool {
        self.failures().any(|interval| interval.span.contains(time))
    }

    /// The incidents, newest first. Compacted ones are not included.
    pub fn incidents(&self) -> impl Iterator<Item = IncidentSpan<'_>> {
        Vec::from_iter(self.timeline.incidents()).into_iter().rev()
    }

    /// The totals of `period`. Their categories add up to its length.
    pub fn totals(&self, period: Span) -> Totals {
        let mut totals = sum(&self.segments, period);
        totals.incidents =
            self.timeline.incidents().filter(|incident| period.contains(incident.span.from)).count() as i64;
        self.add_compacted(period, &mut totals);
        totals.millis[Category::Unmonitored as usize] += period.length() - totals.total_millis();
        totals
    }

    /// Adds the compacted intervals. Their times of day are lost, so a part of a day gets a proportional share.
    fn add_compacted(&self, period: Span, totals: &mut Totals) {
        let Timeline { began, intervals, compacted } = &*self.timeline;
        let compacted_until = intervals.front().map_or(i64::MAX, |oldest| oldest.span.from + 1);
        let compacted_span = Span { from: *began, to: compacted_until };
        for (&day, difference) in compacted.range(period.from / DAY_MILLIS..) {
            let day = Span::of_day(day);
            if day.from >= period.to {
                break;
            }
            let Some(whole) = compacted_span.intersection(day) else { continue };
            let part = whole.intersection(period).map_or(0, Span::length);
            let share = |amount: i64| amount * part / whole.length();
            for (total, change) in totals.millis.iter_mut().zip(difference.millis) {
                *total = (*total + share(change)).max(0);
            }
            totals.incidents += share(difference.incidents);
        }
        // Rounding and clamping may have made the sum longer than the period.
        let excess = totals.total_millis() - period.length();
        totals.millis[Category::Up as usize] -= excess.clamp(0, totals[Category::Up]);
    }
}

/// The history of several checks as one, which is down when any of them is.
pub struct CombinedHistory<'a> {
    members: Vec<&'a UptimeHistory>,
    segments: Vec<(Span, Category)>,
}

impl<'a> CombinedHistory<'a> {
    /// A moment is unmonitored only if it is for all, so that adding a check does not erase the past of the others.
    pub fn of(members: impl Iterator<Item = &'a UptimeHistory>) -> Self {
        let members = Vec::from_iter(members);
        let layer = |&(span, category): &(Span, Category)| match category {
            Category::Unmonitored => None,
            Category::Down | Category::Degraded => Some((span, Layer::overriding(category))),
            Category::Up | Category::Maintenance => Some((span, Layer::base(category))),
        };
        let layers = Vec::from_iter(members.iter().flat_map(|member| &member.segments).filter_map(layer));
        Self { segments: flatten(&layers, Span::open(i64::MIN)), members }
    }

    /// Compacted outages have lost their times, so those of different checks add up even if they overlapped.
    pub fn totals(&self, period: Span) -> Totals {
        let mut totals = sum(&self.segments, period);
        for member in &self.members {
            member.add_compacted(period, &mut totals);
        }
        totals.millis[Category::Unmonitored as usize] += (period.length() - totals.total_millis()).max(0);
        totals
    }
}

/// Adds up the parts of `segments` that lie in `period`.
fn sum(segments: &[(Span, Category)], period: Span) -> Totals {
    let mut totals = Totals::default();
    let first = segments.partition_point(|(span, _)| span.to <= period.from);
    for &(span, category) in &segments[first..] {
        let Some(overlap) = span.intersection(period) else { break };
        totals.millis[category as usize] += overlap.length();
    }
    totals
}

/// Cuts `known` into segments, each with the category of the greatest layer that covers it.
fn flatten(layers: &[(Span, Layer)], known: Span) -> Vec<(Span, Category)> {
    let mut edges = Vec::new();
    for &(span, layer) in layers {
        if let Some(span) = span.intersection(known) {
            edges.extend([(span.from, layer, 1), (span.to, layer, -1)]);
        }
    }
    edges.sort_unstable();

    // Sweep over the edges, counting how many spans of each layer are open.
    let mut open: BTreeMap<Layer, i32> = BTreeMap::new();
    let mut segments = Vec::new();
    let mut from = known.from;
    for (to, layer, change) in edges {
        if from < to
            && let Some((top, _)) = open.iter().rfind(|(_, count)| **count > 0)
        {
            segments.push((Span { from, to }, top.category));
        }
        *open.entry(layer).or_default() += change;
        from = to;
    }
    segments
}

/// The first time from `time` on that is outside `maintenance`, which must be sorted and not overlapping.
fn end_of_maintenance(maintenance: &[Span], mut time: i64) -> i64 {
    let first = maintenance.partition_point(|span| span.to <= time);
    for span in &maintenance[first..] {
        if span.from > time {
            break;
        }
        time = time.max(span.to);
    }
    time
}

impl Totals {
    /// The share of the monitored time outside maintenance in which the check was up or degraded, if there is any.
    pub fn uptime_percent(&self) -> Option<f64> {
        let available = self[Category::Up] + self[Category::Degraded];
        let counted = available + self[Category::Down];
        if counted <= 0 {
            return None;
        }
        // Rounded down to three decimals, so that 100 means that there was no outage.
        // The totals of many checks would overflow 64 bits.
        Some((i128::from(available) * 100_000 / i128::from(counted)) as f64 / 1000.0)
    }

    /// Whether compaction can have made this difference to one day's totals.
    pub(super) fn is_valid_difference(&self) -> bool {
        // The correction of a wrong clock can move many days into one.
        let max = RETENTION_DAYS * DAY_MILLIS;
        self.millis.iter().chain([&self.incidents]).all(|amount| (-max..=max).contains(amount))
    }

    fn total_millis(&self) -> i64 {
        self.millis.iter().sum()
    }
}

impl Index<Category> for Totals {
    type Output = i64;

    fn index(&self, category: Category) -> &i64 {
        &self.millis[category as usize]
    }
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.millis = std::array::from_fn(|index| self.millis[index] + other.millis[index]);
        self.incidents += other.incidents;
    }
}

impl Sub for Totals {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            millis: std::array::from_fn(|index| self.millis[index] - other.millis[index]),
            incidents: self.incidents - other.incidents,
        }
    }
}

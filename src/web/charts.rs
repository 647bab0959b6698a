//! The data for the two charts on the pages: daily uptime bars, and the latency graph.

use std::fmt::Write;

use jiff::Timestamp;

use super::format::{duration_rounded_up, millis};
use crate::{
    engine::history::{Category, Span, Totals, UptimeHistory},
    model::text::format_percent,
    protocol::history::{Latency, LatencyPoint},
};

/// How many days the uptime bars cover.
pub const BAR_DAYS: i64 = 90;
/// A day with less unmonitored time than this is drawn as fully up, so that the wait for a first verdict does not show.
const MIN_VISIBLE_GAP_MILLIS: i64 = 60_000;
/// The size of the latency graph's SVG `viewBox`, which the page stretches.
const WIDTH: f64 = 1000.0;
const HEIGHT: f64 = 100.0;

/// A check's uptime over the last [`BAR_DAYS`] days, with one bar for each day.
pub struct UptimeBars {
    /// Oldest first.
    pub days: Vec<DayBar>,
    /// The uptime over all the days, as a percentage.
    pub uptime: String,
    /// A description for screen readers.
    pub summary: String,
}

/// The bar of one day.
pub struct DayBar {
    /// The CSS class, which sets its colour and height.
    pub class: &'static str,
    pub tooltip: String,
}

impl UptimeBars {
    pub fn of(history: &UptimeHistory, now: Timestamp) -> Self {
        let period = Span::last_days(BAR_DAYS, now);
        let bar = |day: Span| {
            let totals = history.totals(day);
            let tooltip = format!("{}: {}", day.start().strftime("%b %-d"), describe(&totals));
            DayBar { class: css_class(&totals), tooltip }
        };
        let totals = history.totals(period);
        Self {
            days: period.days().map(bar).collect(),
            uptime: format_percent(totals.uptime_percent()),
            summary: format!("Last {BAR_DAYS} days: {}", describe(&totals)),
        }
    }
}

/// The CSS class for the worst thing that happened in a period.
fn css_class(totals: &Totals) -> &'static str {
    if totals[Category::Down] > 0 {
        "down"
    } else if totals[Category::Degraded] > 0 {
        "degraded"
    } else if totals[Category::Maintenance] > 0 {
        "maintenance"
    } else if totals[Category::Up] == 0 {
        "unwatched"
    } else if totals[Category::Unmonitored] >= MIN_VISIBLE_GAP_MILLIS {
        "partial"
    } else {
        "up"
    }
}

/// A period in words, such as `75% up, 6h down`.
fn describe(totals: &Totals) -> String {
    if css_class(totals) == "unwatched" {
        return "not monitored".into();
    }
    let mut parts = Vec::new();
    if let Some(uptime) = totals.uptime_percent() {
        parts.push(format!("{uptime}% up"));
    }
    for (category, label) in [
        (Category::Down, "down"),
        (Category::Degraded, "degraded"),
        (Category::Maintenance, "maintenance"),
        (Category::Unmonitored, "not monitored"),
    ] {
        if totals[category] > 0 {
            parts.push(format!("{} {label}", duration_rounded_up(totals[category])));
        }
    }
    parts.join(", ")
}

/// A graph of the mean and the maximum latency of one node's probes of a check.
pub struct LatencyChart {
    /// The SVG path of the mean. Both paths have gaps where no probe passed.
    pub mean: String,
    /// The SVG path of the maximum.
    pub max: String,
    /// The labels of the vertical axis, from the top down.
    pub scale: [String; 3],
    pub summary: String,
}

impl LatencyChart {
    /// `None` if there are no points. `interval_seconds` is the check's interval, which is not drawn as a gap.
    pub fn of(Latency { range, points, .. }: &Latency, interval_seconds: i64, now: Timestamp) -> Option<Self> {
        let (first, rest) = points.split_first()?;
        let mut overall = first.rollup;
        for point in rest {
            overall.merge(point.rollup);
        }
        let top = axis_top(overall.max_us);
        let (step_seconds, steps) = range.steps();
        let width_seconds = step_seconds * (steps - 1);

        let path = |value: fn(&LatencyPoint) -> u32| {
            let mut path = String::new();
            let mut previous_second = i64::MIN;
            for point in points {
                let second = point.at.as_second();
                let x = WIDTH * (1.0 - (range.slot(now) - second) as f64 / width_seconds as f64);
                let y = HEIGHT * (1.0 - f64::from(value(point)) / top);
                let follows_previous = second.saturating_sub(previous_second) <= step_seconds + interval_seconds;
                // `h0` is a line of no length, whose round caps make a lone point visible as a dot.
                let _ =
                    if follows_previous { write!(path, "L{x:.1} {y:.1}") } else { write!(path, "M{x:.1} {y:.1}h0") };
                previous_second = second;
            }
            path
        };
        Some(Self {
            mean: path(|point| point.rollup.mean_us),
            max: path(|point| point.rollup.max_us),
            scale: [top, top / 2.0, 0.0].map(millis),
            summary: format!(
                "mean {}, maximum {}, in {} probes",
                millis(overall.mean_us),
                millis(overall.max_us),
                overall.probes
            ),
        })
    }
}

/// The top of the vertical axis: `micros`, rounded up to 1, 2 or 5 times a power of ten.
fn axis_top(micros: u32) -> f64 {
    let mut candidates = (2..10).flat_map(|power| [1.0, 2.0, 5.0].map(|digit| digit * 10_f64.powi(power)));
    candidates.find(|top| *top >= f64::from(micros)).unwrap_or(f64::from(u32::MAX))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        engine::history::{
            DAY_MILLIS, History,
            latency::{LatencyRange, Rollup},
        },
        fixtures::node,
        model::{Health, ItemKey},
    };

    #[test]
    fn each_day_is_drawn_as_the_worst_that_happened_on_it() {
        let mut history = History::default();
        let at = |days: f64| Timestamp::from_millisecond((days * DAY_MILLIS as f64) as i64).unwrap();
        for (day, health) in [(100.5, Health::Up), (102.25, Health::Down), (102.5, Health::Up)] {
            history.record_change(ItemKey(1), health, "", at(day));
        }
        history.record_maintenance([ItemKey(1)].into_iter(), at(103.0));

        let bars = UptimeBars::of(&history.of_check(ItemKey(1), at(103.5)), at(103.5));
        let classes: Vec<_> = bars.days[85..].iter().map(|day| day.class).collect();
        assert_eq!(classes, ["unwatched", "partial", "up", "down", "maintenance"]);
        assert_eq!(bars.days[88].tooltip, "Apr 13: 75% up, 6h down");
        assert_eq!(bars.uptime, "90%");
    }

    #[test]
    fn the_latency_line_has_a_gap_where_no_probe_passed() {
        let at = |minute: i64| Timestamp::from_second(minute * 60).unwrap();
        let points = [(0, 1000), (1, 2000), (119, 500)]
            .map(|(minute, micros)| LatencyPoint { at: at(minute), rollup: Rollup::of(micros) });
        let latency =
            Latency { node_id: node("a"), range: LatencyRange::Hours, step_seconds: 60, points: points.into() };
        assert_eq!(LatencyChart::of(&latency, 30, at(119)).unwrap().mean, "M0.0 50.0h0L8.4 0.0M1000.0 75.0h0");
    }
}

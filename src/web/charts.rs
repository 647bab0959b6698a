//! History and latency, as the shapes and words that the templates draw.

use std::fmt::Write;

use jiff::Timestamp;

use crate::{
    engine::history::{Category, Span, Totals, UptimeHistory},
    model::text::{format_percent, format_seconds},
    protocol::history::{Latency, LatencyPoint},
};

pub const BAR_DAYS: i64 = 90;
/// The wait for a first verdict does not spoil a day's bar.
const MIN_VISIBLE_GAP_MILLIS: i64 = 60_000;
/// The chart's own units, which the page stretches.
const WIDTH: f64 = 1000.0;
const HEIGHT: f64 = 100.0;

pub struct Bars {
    /// Each day's class and description.
    pub days: Vec<(&'static str, String)>,
    pub uptime: String,
    /// For those who cannot see the bars.
    pub summary: String,
}

impl Bars {
    pub fn of(record: &UptimeHistory, now: Timestamp) -> Self {
        let period = Span::last_days(BAR_DAYS, now);
        let day = |day: Span| {
            let totals = record.totals(day);
            (class(&totals), format!("{}: {}", day.start().strftime("%b %-d"), describe(&totals)))
        };
        let totals = record.totals(period);
        let summary = format!("Last {BAR_DAYS} days: {}", describe(&totals));
        Self { days: period.days().map(day).collect(), uptime: format_percent(totals.uptime_percent()), summary }
    }
}

fn class(totals: &Totals) -> &'static str {
    match () {
        () if totals[Category::Down] > 0 => "down",
        () if totals[Category::Degraded] > 0 => "degraded",
        () if totals[Category::Maintenance] > 0 => "maintenance",
        () if totals[Category::Up] == 0 => "unwatched",
        () if totals[Category::Unmonitored] >= MIN_VISIBLE_GAP_MILLIS => "partial",
        () => "up",
    }
}

fn describe(totals: &Totals) -> String {
    let shades = [
        (Category::Down, "down"),
        (Category::Degraded, "degraded"),
        (Category::Maintenance, "maintenance"),
        (Category::Unmonitored, "not watched"),
    ];
    let parts = shades
        .iter()
        .filter(|(shade, _)| totals[*shade] > 0)
        .map(|(shade, word)| format!("{} {word}", format_seconds((totals[*shade] + 999) / 1000)));
    match class(totals) {
        "unwatched" => "not watched".into(),
        _ => totals
            .uptime_percent()
            .map(|share| format!("{share}% up"))
            .into_iter()
            .chain(parts)
            .collect::<Vec<_>>()
            .join(", "),
    }
}

pub struct Chart {
    /// SVG paths, which break where there was no probe.
    pub mean: String,
    pub max: String,
    /// From the top down.
    pub scale: [String; 3],
    pub summary: String,
}

impl Chart {
    pub fn of(Latency { range, points, .. }: &Latency, interval_seconds: i64, now: Timestamp) -> Option<Self> {
        let mut all = points.first()?.rollup;
        points[1..].iter().for_each(|point| all.merge(point.rollup));
        let ((step, count), top) = (range.steps(), round_up(all.max_us));
        let path = |value: fn(&LatencyPoint) -> u32| {
            let (mut path, mut last) = (String::new(), i64::MIN);
            for point in points {
                let (second, y) = (point.at.as_second(), HEIGHT * (1.0 - f64::from(value(point)) / top));
                let x = WIDTH * (1.0 - (range.slot(now) - second) as f64 / (step * (count - 1)) as f64);
                let is_joined = second.saturating_sub(last) <= step + interval_seconds;
                // A lone point is a line of no length, whose round caps make a dot.
                let _ = if is_joined { write!(path, "L{x:.1} {y:.1}") } else { write!(path, "M{x:.1} {y:.1}h0") };
                last = second;
            }
            path
        };
        Some(Self {
            mean: path(|point| point.rollup.mean_us),
            max: path(|point| point.rollup.max_us),
            scale: [top, top / 2.0, 0.0].map(millis),
            summary: format!(
                "{} on average and {} at most, in {} probes",
                millis(all.mean_us),
                millis(all.max_us),
                all.probes
            ),
        })
    }
}

/// To 1, 2 or 5 times a power of ten.
fn round_up(micros: u32) -> f64 {
    let candidates = (2..10).flat_map(|power| [1.0, 2.0, 5.0].map(|digit| digit * 10_f64.powi(power)));
    candidates.into_iter().find(|top| *top >= f64::from(micros)).unwrap_or(f64::from(u32::MAX))
}

pub fn millis(micros: impl Into<f64>) -> String {
    let millis = micros.into() / 1000.0;
    format!("{} ms", if millis < 10.0 { (millis * 100.0).round() / 100.0 } else { millis.round() })
}

pub fn clock(time: &Timestamp) -> String {
    time.strftime("%b %-d, %Y, %H:%M:%S UTC").to_string()
}

pub fn age(since: &Timestamp) -> String {
    format_seconds(Timestamp::now().duration_since(*since).as_secs())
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
        let (mut history, at) =
            (History::default(), |days: f64| Timestamp::from_millisecond((days * DAY_MILLIS as f64) as i64).unwrap());
        for (day, health) in [(100.5, Health::Up), (102.25, Health::Down), (102.5, Health::Up)] {
            history.record_change(ItemKey(1), health, "", at(day));
        }
        history.record_maintenance([ItemKey(1)].into_iter(), at(103.0));
        let bars = Bars::of(&history.of_check(ItemKey(1), at(103.5)), at(103.5));
        let classes: Vec<_> = bars.days[85..].iter().map(|(class, _)| *class).collect();
        assert_eq!(classes, ["unwatched", "partial", "up", "down", "maintenance"]);
        assert_eq!((bars.days[88].1.as_str(), bars.uptime.as_str()), ("Apr 13: 75% up, 6h down", "90%"));
    }

    #[test]
    fn the_line_breaks_where_no_probe_passed() {
        let at = |minute: i64| Timestamp::from_second(minute * 60).unwrap();
        let points = [(0, 1000), (1, 2000), (119, 500)]
            .map(|(minute, micros)| LatencyPoint { at: at(minute), rollup: Rollup::of(micros) });
        let latency =
            Latency { node_id: node("a"), range: LatencyRange::Hours, step_seconds: 60, points: points.into() };
        assert_eq!(Chart::of(&latency, 30, at(119)).unwrap().mean, "M0.0 50.0h0L8.4 0.0M1000.0 75.0h0");
    }
}

//! The data for the graph of a check's latency.

use std::{collections::BTreeMap, fmt::Write, time::Duration};

use jiff::Timestamp;

use super::format::millis;
use crate::{
    engine::history::{
        UptimeHistory,
        latency::{LatencyRange, Rollup},
    },
    model::Health,
    protocol::{
        history::{Latency, LatencyPoint},
        hostnames::Hostnames,
    },
};

/// The size of the SVG's `viewBox`, which the page stretches.
const WIDTH: f64 = 1000.0;
const HEIGHT: f64 = 100.0;
/// So that an outage of a few seconds shows in a chart of a month.
const MIN_OUTAGE_WIDTH: f64 = 3.0;
/// How many styles of line the style sheet has.
const LINE_STYLES: usize = 5;

/// The mean latency of each node's passing probes, and the outages.
pub struct LatencyChart {
    pub lines: Vec<Line>,
    /// The SVG path of the maximum over all nodes.
    pub max: String,
    pub outages: Vec<Band>,
    /// One for each step that has a probe, with its values.
    pub steps: Vec<Band>,
    /// The labels of the vertical axis, from the top down.
    pub scale: [String; 3],
    pub summary: String,
}

/// One node.
pub struct Line {
    pub node: String,
    pub style: usize,
    /// An SVG path, with gaps where no probe passed.
    pub path: String,
    /// Over the whole period.
    pub mean: String,
}

/// A part of the period, over the chart's whole height.
pub struct Band {
    pub x: f64,
    pub width: f64,
    pub start: Timestamp,
    /// The state of an outage, or the values of a step.
    pub text: String,
}

/// Converts times and latencies to coordinates.
struct Axes {
    end_second: i64,
    step_seconds: i64,
    width_seconds: i64,
    /// Points that are no further apart than this are joined.
    max_gap_seconds: i64,
    top_micros: f64,
}

impl LatencyChart {
    /// `None` if there are no points. `interval` is the check's, which is not drawn as a gap.
    pub fn of(
        latencies: &[Latency],
        hostnames: &Hostnames,
        history: &UptimeHistory,
        interval: Duration,
        now: Timestamp,
    ) -> Option<Self> {
        let all_points = || latencies.iter().flat_map(|latency| &latency.points);
        let overall = merged(all_points())?;
        let axes = Axes::new(latencies.first()?.range, interval, overall.max_us, now);

        let mut lines = Vec::new();
        let mut steps = BTreeMap::<Timestamp, (u32, Vec<String>)>::new();
        for Latency { node_id, points, .. } in latencies {
            let Some(own) = merged(points.iter()) else { continue };
            let node = hostnames.label(node_id);
            for LatencyPoint { at, rollup } in points {
                let (max, values) = steps.entry(*at).or_default();
                *max = rollup.max_us.max(*max);
                values.push(format!("{node} {}", millis(rollup.mean_us)));
            }
            let path = axes.path(points.iter().map(|point| (point.at, point.rollup.mean_us)));
            lines.push(Line { node, style: lines.len() % LINE_STYLES, path, mean: millis(own.mean_us) });
        }
        let step = |(at, (max, values)): (&Timestamp, &(u32, Vec<String>))| {
            let width = rounded(WIDTH * axes.step_seconds as f64 / axes.width_seconds as f64);
            let text = format!("{}; maximum {}", values.join(", "), millis(*max));
            Band { x: rounded(axes.x(*at) - width / 2.0), width, start: *at, text }
        };
        Some(Self {
            lines,
            max: axes.path(steps.iter().map(|(at, (max, _))| (*at, *max))),
            outages: axes.outages(history, now),
            steps: steps.iter().map(step).collect(),
            scale: [axes.top_micros, axes.top_micros / 2.0, 0.0].map(millis),
            summary: format!(
                "mean {}, maximum {}, in {} probes",
                millis(overall.mean_us),
                millis(overall.max_us),
                overall.probes
            ),
        })
    }
}

impl Axes {
    fn new(range: LatencyRange, interval: Duration, max_micros: u32, now: Timestamp) -> Self {
        let (step_seconds, steps) = range.steps();
        // The top is rounded up to 1, 2 or 5 times a power of ten.
        let mut tops = (2..10).flat_map(|power| [1.0, 2.0, 5.0].map(|digit| digit * 10_f64.powi(power)));
        Self {
            end_second: range.slot(now),
            step_seconds,
            width_seconds: step_seconds * (steps - 1),
            max_gap_seconds: step_seconds + interval.as_secs() as i64,
            top_micros: tops.find(|top| *top >= f64::from(max_micros)).unwrap_or(f64::from(u32::MAX)),
        }
    }

    fn x(&self, at: Timestamp) -> f64 {
        (WIDTH * (1.0 - (self.end_second - at.as_second()) as f64 / self.width_seconds as f64)).clamp(0.0, WIDTH)
    }

    fn path(&self, points: impl Iterator<Item = (Timestamp, u32)>) -> String {
        let mut path = String::new();
        let mut previous_second = i64::MIN;
        for (at, micros) in points {
            let (x, y) = (self.x(at), HEIGHT * (1.0 - f64::from(micros) / self.top_micros));
            let follows_previous = at.as_second().saturating_sub(previous_second) <= self.max_gap_seconds;
            // `h0` is a line of no length, whose round caps make a lone point visible as a dot.
            let _ = if follows_previous { write!(path, "L{x:.1} {y:.1}") } else { write!(path, "M{x:.1} {y:.1}h0") };
            previous_second = at.as_second();
        }
        path
    }

    fn outages(&self, history: &UptimeHistory, now: Timestamp) -> Vec<Band> {
        let spans = history.incidents().map(|it| (it.span.start(), it.span.end().unwrap_or(now), it.health));
        let shown = spans.filter(|(_, end, _)| end.as_second() >= self.end_second - self.width_seconds);
        let band = |(start, end, health): (_, _, Health)| {
            let width = (self.x(end) - self.x(start)).max(MIN_OUTAGE_WIDTH);
            Band {
                x: rounded(self.x(start).min(WIDTH - width)),
                width: rounded(width),
                start,
                text: health.word().into(),
            }
        };
        shown.map(band).collect()
    }
}

fn merged<'a>(points: impl Iterator<Item = &'a LatencyPoint>) -> Option<Rollup> {
    points.map(|point| point.rollup).reduce(|mut sum, rollup| {
        sum.merge(rollup);
        sum
    })
}

fn rounded(coordinate: f64) -> f64 {
    (coordinate * 10.0).round() / 10.0
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{engine::history::History, fixtures::node, model::ItemKey};

    #[test]
    fn each_node_has_a_line_with_gaps_where_no_probe_passed_and_outages_are_marked() {
        let at = |minute: i64| Timestamp::from_second(minute * 60).unwrap();
        let latency = |name, points: &[(i64, u32)]| {
            let points =
                points.iter().map(|&(minute, micros)| LatencyPoint { at: at(minute), rollup: Rollup::of(micros) });
            Latency { node_id: node(name), range: LatencyRange::Hours, step_seconds: 60, points: points.collect() }
        };
        let mut history = History::default();
        for (minute, health) in [(0, Health::Up), (2, Health::Down), (119, Health::Up)] {
            history.record_change(ItemKey(1), health, "", at(minute));
        }
        let latencies =
            [latency("a", &[(0, 1000), (1, 2000), (119, 500)]), latency("b", &[(0, 1500)]), latency("c", &[])];
        let history = history.of_check(ItemKey(1), at(119));
        let chart =
            LatencyChart::of(&latencies, &Hostnames::default(), &history, Duration::from_secs(30), at(119)).unwrap();
        assert_eq!(
            Vec::from_iter(chart.lines.iter().map(|line| &line.path)),
            ["M0.0 50.0h0L8.4 0.0M1000.0 75.0h0", "M0.0 25.0h0"]
        );
        assert_eq!(chart.steps[0].text, "a 1 ms, b 1.5 ms; maximum 1.5 ms");
        assert_eq!((chart.outages[0].x, chart.outages[0].width), (16.8, 983.2));
    }
}

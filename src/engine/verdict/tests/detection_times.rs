//! Measures the table of failure rates against the time to alert, and checks that the manual gives it.
//!
//! `QU_BLESS=1` rewrites the table.

use super::trial::{Trial, failing};
use crate::{fixtures::Rng, model::Health};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/partial-outages.md");
const HEADER: &str =
    "| Probes that fail | qu: first alert | qu: incidents | 3 in a row: first alert | 3 in a row: incidents |
|---|---|---|---|---|
";
const RUNS: u64 = 100;
/// The length of a run, in intervals of 30 s: four hours.
const INTERVALS: u32 = 480;
const FAILURES_IN_A_ROW: u32 = 3;
const PASSES_IN_A_ROW: u32 = 2;

/// The intervals until the first alert, if there was one, and the number of incidents.
type Run = (Option<f64>, usize);

fn run_qu(seed: u64, percent: u64) -> Run {
    let mut trial = Trial::new(seed, 30);
    trial.run(INTERVALS, failing(percent));
    let first = trial.decisions.iter().find(|(_, decision)| decision.health != Health::Up);
    (first.map(|(time, _)| *time), trial.incidents())
}

/// One prober that alerts after three failures in a row, and resolves after two passes.
fn run_consecutive_rule(seed: u64, percent: u64) -> Run {
    let mut rng = Rng(seed);
    let phase = rng.below(1000) as f64 / 1000.0;
    let mut alerts = Vec::new();
    let mut is_down = false;
    let mut disagreeing = 0;
    for interval in 0..INTERVALS {
        let has_failed = rng.below(100) < percent;
        disagreeing = if has_failed == is_down { 0 } else { disagreeing + 1 };
        if disagreeing == if is_down { PASSES_IN_A_ROW } else { FAILURES_IN_A_ROW } {
            is_down = has_failed;
            disagreeing = 0;
            alerts.extend(is_down.then_some(phase + f64::from(interval)));
        }
    }
    (alerts.first().copied(), alerts.len())
}

/// Two cells: the median and the 95th percentile of the time to alert, and the mean number of incidents.
fn cells(run: fn(u64, u64) -> Run, percent: u64) -> String {
    let runs: Vec<Run> = (0..RUNS).map(|seed| run(seed, percent)).collect();
    let mut times: Vec<f64> = runs.iter().filter_map(|(time, _)| *time).collect();
    times.sort_by(f64::total_cmp);
    let percentile = |share: u64| match times.get((RUNS * share / 100 - 1) as usize) {
        Some(time) if *time < 10.0 => format!("{time:.1}"),
        Some(time) => format!("{time:.0}"),
        None => "none".into(),
    };
    let incidents = runs.iter().map(|(_, incidents)| incidents).sum::<usize>() as f64 / RUNS as f64;
    format!("{}; {} | {incidents:.2}", percentile(50), percentile(95))
}

#[test]
fn the_manual_gives_the_measured_times_to_alert() {
    let row =
        |percent| format!("| {percent}% | {} | {} |\n", cells(run_qu, percent), cells(run_consecutive_rule, percent));
    let rows = [1, 5, 8, 12, 15, 25, 35, 50, 70, 90, 100].map(row).concat();
    let page = std::fs::read_to_string(PAGE).unwrap();
    let (before, rest) = page.split_once(HEADER).unwrap();
    let (published, after) = rest.split_once("\n\n").unwrap();
    if std::env::var_os("QU_BLESS").is_some() {
        std::fs::write(PAGE, format!("{before}{HEADER}{rows}\n{after}")).unwrap();
    } else {
        assert_eq!(published, rows.trim_end(), "run this with QU_BLESS=1");
    }
}

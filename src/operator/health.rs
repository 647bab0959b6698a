//! Reports the operator's health to its daemon, which shows it in `qu status` and in the metrics.

use std::time::{Duration, Instant};

use tracing::{info, warn};

use crate::{
    client::Client,
    model::{
        OperatorHealth,
        text::{one_line, shorten},
    },
    protocol::{control::ReportOperator, status::OperatorReport},
};

pub const REPORT_INTERVAL: Duration = Duration::from_secs(1);
const MAX_PROBLEMS: usize = 10;
const MAX_PROBLEM_LENGTH: usize = 600;

/// The state of the sync loop at the time of a report.
pub struct SyncHealth {
    /// What the operator cannot see or do.
    pub problems: Vec<String>,
    /// Whether the first lists are still running.
    pub is_starting: bool,
    /// How many resources have their spec applied.
    pub applied: usize,
    /// How many do not.
    pub stalled: usize,
    pub unwatched_namespaces: Vec<String>,
}

/// Sends a report every [`REPORT_INTERVAL`], and logs each problem when it first appears.
pub struct HealthReporter {
    next_report: Instant,
    /// The problems in the last report.
    reported: Vec<String>,
}

impl HealthReporter {
    pub fn new(now: Instant) -> Self {
        Self { next_report: now, reported: Vec::new() }
    }

    pub fn is_due(&self, now: Instant) -> bool {
        now >= self.next_report
    }

    pub async fn report(&mut self, daemon: &Client, health: SyncHealth, now: Instant) {
        self.next_report = now + REPORT_INTERVAL;
        let problems = bounded(health.problems);
        self.log_changes(&problems);

        let report = OperatorReport {
            is_syncing: true,
            is_failing: !problems.is_empty() || health.is_starting,
            applied: health.applied,
            stalled: health.stalled,
        };
        let health = OperatorHealth { problems, stalled: health.stalled, unwatched: health.unwatched_namespaces };
        // A lost report is replaced by the next one.
        let _ = daemon.call(ReportOperator { report, health: Some(health) }).await;
    }

    fn log_changes(&mut self, problems: &[String]) {
        for problem in problems.iter().filter(|problem| !self.reported.contains(problem)) {
            warn!(%problem, "sync is incomplete");
        }
        if problems.is_empty() && !self.reported.is_empty() {
            info!("sync has recovered");
        }
        self.reported = problems.to_vec();
    }
}

/// Limits the number of problems, and makes each one line of limited length.
fn bounded(mut problems: Vec<String>) -> Vec<String> {
    if problems.len() > MAX_PROBLEMS {
        let omitted = problems.split_off(MAX_PROBLEMS - 1).len();
        problems.push(format!("the operator has {omitted} more problems"));
    }
    problems.iter().map(|problem| shorten(&one_line(problem), MAX_PROBLEM_LENGTH)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_has_a_bounded_number_of_short_lines() {
        let problems = bounded(vec![format!("a\n{}", "b".repeat(1000)); 25]);
        assert_eq!(problems.len(), MAX_PROBLEMS);
        assert!(problems[0].starts_with("a b") && problems[0].chars().count() == MAX_PROBLEM_LENGTH);
        assert_eq!(problems[MAX_PROBLEMS - 1], "the operator has 16 more problems");
    }
}

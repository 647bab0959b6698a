//! The latest report of the Kubernetes operator that runs beside this node.

use std::{sync::Arc, time::Instant};

use jiff::Timestamp;
use parking_lot::Mutex;

use crate::{model::OperatorHealth, os::clock, protocol::status::OperatorReport};

/// A shared handle to the operator's latest report. The service writes it; the metrics and the leader read it.
#[derive(Clone, Default)]
pub struct OperatorReports(Arc<Mutex<Option<Received>>>);

struct Received {
    report: OperatorReport,
    health: OperatorHealth,
    wall_time: Timestamp,
    at: Instant,
}

impl OperatorReports {
    /// Replaces the report. An operator on standby, or of release 0.4.0, sends no `health`.
    pub fn record(&self, report: OperatorReport, health: Option<OperatorHealth>) {
        let health = health.unwrap_or(OperatorHealth { stalled: report.stalled, ..OperatorHealth::default() });
        *self.0.lock() = Some(Received { report, health, wall_time: Timestamp::now(), at: clock::now() });
    }

    /// The latest report, and when it arrived.
    pub fn report(&self) -> Option<(Timestamp, OperatorReport)> {
        self.0.lock().as_ref().map(|received| (received.wall_time, received.report))
    }

    /// The latest health, and when it arrived.
    pub fn health(&self) -> Option<(Instant, OperatorHealth)> {
        self.0.lock().as_ref().map(|received| (received.at, received.health.clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_without_health_still_counts_its_stalled_resources() {
        let reports = OperatorReports::default();
        assert!(reports.health().is_none());
        reports.record(OperatorReport { is_syncing: true, is_failing: false, applied: 5, stalled: 2 }, None);
        assert_eq!(reports.health().unwrap().1.stalled, 2);
        assert_eq!(reports.report().unwrap().1.applied, 5);
    }
}

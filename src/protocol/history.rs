//! Uptime, incidents and latency, as the CLI and the API return them.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    engine::history::{
        Category, Interval, Span, Totals, UptimeHistory,
        latency::{LatencyRange, Rollup},
    },
    model::{Check, Health, NodeId},
};

/// The uptime of one check over one period. The seconds add up to the period's length, apart from rounding.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Uptime {
    /// `None` if the check was not monitored at any time in the period.
    pub uptime_percent: Option<f64>,
    pub incident_count: i64,
    pub up_seconds: i64,
    pub degraded_seconds: i64,
    pub down_seconds: i64,
    pub maintenance_seconds: i64,
    pub unwatched_seconds: i64,
}

impl From<Totals> for Uptime {
    fn from(totals: Totals) -> Self {
        let seconds = |category| (totals[category] + 500) / 1000;
        Self {
            uptime_percent: totals.uptime_percent(),
            incident_count: totals.incidents,
            up_seconds: seconds(Category::Up),
            degraded_seconds: seconds(Category::Degraded),
            down_seconds: seconds(Category::Down),
            maintenance_seconds: seconds(Category::Maintenance),
            unwatched_seconds: seconds(Category::Unmonitored),
        }
    }
}

/// The uptime of several checks over one period.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct UptimeReport {
    pub from: Timestamp,
    pub to: Timestamp,
    pub checks: Vec<UptimeReportRow>,
}

/// One check in an [`UptimeReport`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct UptimeReportRow {
    pub id: String,
    pub name: String,
    #[serde(flatten)]
    pub uptime: Uptime,
}

impl UptimeReportRow {
    pub fn of(check: &Check, history: &UptimeHistory, period: Span) -> Self {
        Self { id: check.id.clone(), name: check.name.clone(), uptime: history.totals(period).into() }
    }
}

/// The uptime and the incidents of one check over one period.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CheckHistory {
    pub from: Timestamp,
    pub to: Timestamp,
    #[serde(flatten)]
    pub summary: UptimeReportRow,
    /// The incidents that overlap the period, newest first. For a check that flaps, only the latest are kept.
    pub incidents: Vec<PastIncident>,
}

impl CheckHistory {
    pub fn of(check: &Check, history: &UptimeHistory, period: Span, now: Timestamp) -> Self {
        let incidents =
            history.incidents().filter(|interval| interval.span.from < period.to && interval.span.to > period.from);
        Self {
            from: period.start(),
            to: period.end().unwrap_or(now),
            summary: UptimeReportRow::of(check, history, period),
            incidents: incidents.map(|interval| PastIncident::of(interval, now)).collect(),
        }
    }
}

/// A time in which a check was down or degraded.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PastIncident {
    pub state: Health,
    pub started: Timestamp,
    /// `None` while the incident is open.
    pub ended: Option<Timestamp>,
    pub seconds: i64,
    pub detail: String,
}

impl PastIncident {
    pub fn of(Interval { health, span, detail }: &Interval, now: Timestamp) -> Self {
        let seconds = (Span::between(span.start(), span.end().unwrap_or(now)).length() + 500) / 1000;
        Self { state: *health, started: span.start(), ended: span.end(), seconds, detail: detail.clone() }
    }
}

/// The latency of one check on one node, from the probes that passed.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Latency {
    pub node_id: NodeId,
    pub range: LatencyRange,
    pub step_seconds: i64,
    pub points: Vec<LatencyPoint>,
}

/// The latency in one step of a [`Latency`] series.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LatencyPoint {
    pub at: Timestamp,
    #[serde(flatten)]
    pub rollup: Rollup,
}

//! Views of the past, for people and programs.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    engine::history::{
        Category, Interval, Span, Totals, UptimeHistory,
        latency::{LatencyRange, Rollup},
    },
    model::{Check, Health, NodeId},
};

/// One check over one period. The seconds add up to its length, but for rounding.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Uptime {
    /// Absent if no time was judged.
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
        let seconds = |shade| (totals[shade] + 500) / 1000;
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

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct UptimeReport {
    pub from: Timestamp,
    pub to: Timestamp,
    pub checks: Vec<UptimeReportRow>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct UptimeReportRow {
    pub id: String,
    pub name: String,
    #[serde(flatten)]
    pub uptime: Uptime,
}

impl UptimeReportRow {
    pub fn of(check: &Check, record: &UptimeHistory, period: Span) -> Self {
        Self { id: check.id.clone(), name: check.name.clone(), uptime: record.totals(period).into() }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CheckHistory {
    pub from: Timestamp,
    pub to: Timestamp,
    #[serde(flatten)]
    pub summary: UptimeReportRow,
    /// Those that reach into the period, newest first. Of a check that flaps, only the latest are listed.
    pub incidents: Vec<PastIncident>,
}

impl CheckHistory {
    pub fn of(check: &Check, record: &UptimeHistory, period: Span, now: Timestamp) -> Self {
        let incidents = record.incidents().filter(|spell| spell.span.from < period.to && spell.span.to > period.from);
        Self {
            from: period.start(),
            to: period.end().unwrap_or(now),
            summary: UptimeReportRow::of(check, record, period),
            incidents: incidents.map(|spell| PastIncident::of(spell, now)).collect(),
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PastIncident {
    pub state: Health,
    pub started: Timestamp,
    /// Absent while it lasts.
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

/// Of the probes that passed, on one node.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Latency {
    pub node_id: NodeId,
    pub range: LatencyRange,
    pub step_seconds: i64,
    pub points: Vec<LatencyPoint>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LatencyPoint {
    pub at: Timestamp,
    #[serde(flatten)]
    pub rollup: Rollup,
}

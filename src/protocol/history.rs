//! Uptime, incidents and latency, as the CLI and the API return them.

use std::collections::BTreeMap;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    engine::history::{
        Category, ErrorBudget, IncidentSpan, Span, Totals, UptimeHistory,
        latency::{LatencyRange, Rollup},
    },
    model::{
        Check, Health, NodeId, Objective, TimestampSchema,
        text::{comma_list, format_seconds, rounded_seconds},
    },
};

/// The uptime of one check over one period. The seconds add up to the period's length, apart from rounding.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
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
        let seconds = |category| rounded_seconds(totals[category]);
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

/// How a check stands against its objective.
#[derive(Debug, Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct ObjectiveStatus {
    pub objective: Objective,
    /// Whether the uptime over the period reached it. `None` if there is no uptime.
    pub objective_met: Option<bool>,
    /// The downtime that the objective allows in 30 days.
    pub error_budget_seconds: i64,
    /// What the 30 days before the period's end have left of it. Negative if it is overspent.
    pub error_budget_remaining_seconds: i64,
    pub error_budget_remaining_percent: f64,
}

impl ObjectiveStatus {
    /// `None` if the check has no objective.
    pub fn of(check: &Check, history: &UptimeHistory, period: Span) -> Option<Self> {
        let objective = check.options.objective?;
        let budget @ ErrorBudget { total_millis, remaining_millis } = history.error_budget(objective, period.to);
        Some(Self {
            objective,
            objective_met: history.totals(period).meets(objective),
            // Both are rounded down, so that an overspent budget is negative and an untouched one is whole.
            error_budget_seconds: total_millis / 1000,
            error_budget_remaining_seconds: remaining_millis.div_euclid(1000),
            error_budget_remaining_percent: budget.remaining_percent(),
        })
    }

    pub fn is_overspent(&self) -> bool {
        self.error_budget_remaining_seconds < 0
    }

    /// The remaining budget, as in `21m 36s (50%)` or `-5m (-11.6%)`.
    pub fn remaining_text(&self) -> String {
        let sign = if self.is_overspent() { "-" } else { "" };
        let time = format_seconds(self.error_budget_remaining_seconds.abs());
        format!("{sign}{time} ({}%)", self.error_budget_remaining_percent)
    }
}

/// The uptime of several checks over one period.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Report")]
pub struct UptimeReport {
    #[schemars(with = "TimestampSchema")]
    pub from: Timestamp,
    #[schemars(with = "TimestampSchema")]
    pub to: Timestamp,
    pub checks: Vec<UptimeReportRow>,
    /// The label by which `groups` are formed, if the report is grouped.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group_by: Option<String>,
    /// Sorted by value, with the checks that lack the label last.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub groups: Option<Vec<UptimeGroup>>,
}

/// The totals of the checks that have one value of a label.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct UptimeGroup {
    /// `None` for the checks that lack the label.
    pub value: Option<String>,
    #[serde(flatten)]
    pub counts: GroupCounts,
    /// The sums over the checks, and the uptime that follows from them.
    #[serde(flatten)]
    pub uptime: Uptime,
}

/// How many checks an [`UptimeGroup`] has.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct GroupCounts {
    pub check_count: usize,
    /// How many of them have an objective.
    pub objective_count: usize,
    /// How many of them missed it over the period.
    pub objectives_missed: usize,
}

/// Sums the totals of checks for each value of a label.
#[derive(Default)]
pub struct GroupTotals(BTreeMap<Option<String>, (GroupCounts, Totals)>);

impl GroupTotals {
    pub fn add(&mut self, value: Option<&String>, totals: Totals, objective: Option<Objective>) {
        let (counts, sum) = self.0.entry(value.cloned()).or_default();
        *sum += totals;
        counts.check_count += 1;
        if let Some(objective) = objective {
            counts.objective_count += 1;
            counts.objectives_missed += usize::from(totals.meets(objective) == Some(false));
        }
    }

    pub fn into_groups(self) -> Vec<UptimeGroup> {
        let groups = self.0.into_iter().map(|(value, (counts, sum))| UptimeGroup { value, counts, uptime: sum.into() });
        let mut groups: Vec<UptimeGroup> = groups.collect();
        groups.sort_by_key(|group| group.value.is_none());
        groups
    }
}

/// One check in an [`UptimeReport`].
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct UptimeReportRow {
    pub id: String,
    pub name: String,
    #[serde(flatten)]
    pub uptime: Uptime,
    #[serde(flatten)]
    pub objective: Option<ObjectiveStatus>,
}

impl UptimeReportRow {
    pub fn of(check: &Check, history: &UptimeHistory, period: Span) -> Self {
        Self {
            id: check.id.clone(),
            name: check.name.clone(),
            uptime: history.totals(period).into(),
            objective: ObjectiveStatus::of(check, history, period),
        }
    }
}

/// The uptime and the incidents of one check over one period.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "History")]
pub struct CheckHistory {
    #[schemars(with = "TimestampSchema")]
    pub from: Timestamp,
    #[schemars(with = "TimestampSchema")]
    pub to: Timestamp,
    #[serde(flatten)]
    pub summary: UptimeReportRow,
    /// The incidents that overlap the period, newest first. For a check that flaps, only the latest are kept.
    pub incidents: Vec<PastIncident>,
}

impl CheckHistory {
    pub fn of(check: &Check, history: &UptimeHistory, period: Span, now: Timestamp) -> Self {
        let incidents =
            history.incidents().filter(|incident| incident.span.from < period.to && incident.span.to > period.from);
        Self {
            from: period.start(),
            to: period.end().unwrap_or(now),
            summary: UptimeReportRow::of(check, history, period),
            incidents: incidents.map(|incident| PastIncident::of(incident, history, now)).collect(),
        }
    }
}

/// The time from when a check went down or degraded until it was up again, disabled or removed.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct PastIncident {
    /// The worst state that it reached.
    pub state: Health,
    #[schemars(with = "TimestampSchema")]
    pub started: Timestamp,
    /// `None` while the incident is open.
    #[schemars(with = "Option<TimestampSchema>")]
    pub ended: Option<Timestamp>,
    pub seconds: i64,
    /// `None` from release 0.4.0.
    #[serde(flatten)]
    pub time: Option<IncidentTime>,
    pub detail: String,
}

impl PastIncident {
    pub fn of(
        IncidentSpan { span, health, detail, .. }: IncidentSpan<'_>,
        history: &UptimeHistory,
        now: Timestamp,
    ) -> Self {
        let so_far = Span::between(span.start(), span.end().unwrap_or(now));
        Self {
            state: health,
            started: span.start(),
            ended: span.end(),
            seconds: rounded_seconds(so_far.length()),
            time: Some(IncidentTime::of(history, so_far)),
            detail: detail.to_owned(),
        }
    }

    /// Its length and, unless all of it counts as its state, the parts.
    pub fn length_text(&self) -> String {
        describe_length(self.seconds, self.time, self.state)
    }
}

/// What an incident's length counts as in the uptime figures. The seconds add up to it, apart from rounding.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct IncidentTime {
    pub down_seconds: i64,
    pub degraded_seconds: i64,
    pub maintenance_seconds: i64,
    pub unwatched_seconds: i64,
}

impl IncidentTime {
    pub fn of(history: &UptimeHistory, span: Span) -> Self {
        let Uptime { down_seconds, degraded_seconds, maintenance_seconds, unwatched_seconds, .. } =
            history.totals(span).into();
        Self { down_seconds, degraded_seconds, maintenance_seconds, unwatched_seconds }
    }

    /// The parts of the length, as in `2m down, 8m maintenance`. `None` if all of it counts as `state`.
    fn breakdown(&self, state: Health) -> Option<String> {
        let mut parts = vec![
            (self.down_seconds, "down"),
            (self.degraded_seconds, "degraded"),
            (self.maintenance_seconds, "maintenance"),
            (self.unwatched_seconds, "unwatched"),
        ];
        parts.retain(|(seconds, _)| *seconds > 0);
        if parts.iter().all(|(_, word)| *word == state.word()) {
            return None;
        }
        Some(comma_list(parts.iter().map(|(seconds, word)| format!("{} {word}", format_seconds(*seconds)))))
    }
}

/// The length of an incident in `state`, as in `10m` or `10m (2m down, 8m maintenance)`.
pub(super) fn describe_length(seconds: i64, time: Option<IncidentTime>, state: Health) -> String {
    let length = format_seconds(seconds);
    match time.and_then(|time| time.breakdown(state)) {
        Some(parts) => format!("{length} ({parts})"),
        None => length,
    }
}

/// The latency of one check on one node, from the probes that passed.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Latency {
    pub node_id: NodeId,
    #[schemars(extend("enum" = LatencyRange::ALL))]
    pub range: LatencyRange,
    pub step_seconds: i64,
    pub points: Vec<LatencyPoint>,
}

/// The latency in one step of a [`Latency`] series.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct LatencyPoint {
    #[schemars(with = "TimestampSchema")]
    pub at: Timestamp,
    #[serde(flatten)]
    pub rollup: Rollup,
}

//! `qu report` and `qu check history`: uptime and incidents over a period.

use std::io::Write;

use anyhow::{Result, bail};
use clap::{Args, ValueEnum};
use jiff::Timestamp;

use super::output::{Format, optional_cell, say, table};
use crate::{
    client::Client,
    engine::history::Span,
    model::{
        Selector, is_label_char,
        text::{format_percent, format_seconds, format_timestamp},
    },
    protocol::{
        control::{GetHistory, GetReport},
        history::{
            CheckHistory, GroupCounts, ObjectiveStatus, PastIncident, Uptime, UptimeGroup, UptimeReport,
            UptimeReportRow,
        },
    },
};

/// The CSV columns that checks and groups share.
const UPTIME_COLUMNS: &str = "from,to,uptime_percent,incident_count,up_seconds,degraded_seconds,down_seconds,\
    maintenance_seconds,unwatched_seconds";
/// The CSV columns that follow if any check in the report has an objective.
const OBJECTIVE_COLUMNS: &str =
    "objective,objective_met,error_budget_seconds,error_budget_remaining_seconds,error_budget_remaining_percent";

/// The `--from` and `--to` flags.
#[derive(Args)]
pub struct TimeRange {
    /// Start of the period: a date in UTC, a time such as 2027-01-31T22:00:00+01:00, or a duration before now
    #[arg(long, value_name = "TIME", default_value = "30d")]
    from: String,
    /// End of the period (exclusive)
    #[arg(long, value_name = "TIME", default_value = "now")]
    to: String,
}

impl TimeRange {
    fn period(&self) -> Result<Span> {
        Ok(Span::parse(&self.from, &self.to, Timestamp::now())?)
    }
}

/// The arguments of `qu report`.
#[derive(Args)]
pub struct Command {
    #[command(flatten)]
    range: TimeRange,
    /// Include only checks with these labels, such as team=db,env!=dev
    #[arg(long)]
    selector: Option<Selector>,
    /// Show the totals for each value of this label, such as team
    #[arg(long, value_name = "LABEL", value_parser = parse_label)]
    group_by: Option<String>,
    /// Output format
    #[arg(short, long, value_enum, default_value = "text")]
    output: Style,
}

/// The values of `--output`. Unlike other commands, a report can be CSV.
#[derive(Clone, Copy, ValueEnum)]
enum Style {
    #[value(alias = "table")]
    Text,
    Json,
    Csv,
}

fn parse_label(text: &str) -> Result<String> {
    if text.is_empty() || !text.chars().all(is_label_char) {
        bail!("give the name of one label, such as team");
    }
    Ok(text.to_owned())
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        let period = self.range.period()?;
        let call = GetReport { period, selector: self.selector.unwrap_or_default(), group_by: self.group_by.clone() };
        let report = daemon.call(call).await?;
        if report.group_by != self.group_by {
            bail!("the daemon is too old for --group-by; restart it with this release");
        }
        let grouped = report.group_by.as_deref().zip(report.groups.as_deref());
        if let Some((label, [UptimeGroup { value: None, .. }])) = grouped {
            writeln!(std::io::stderr(), "warning: no check in the report has the label {label}")?;
        }
        let heading = format!("from {:.0} to {:.0}", report.from, report.to);
        match (self.output, grouped) {
            (Style::Json, _) => say!("{}", serde_json::to_string_pretty(&report)?),
            (Style::Text, None) => say!("{heading}\n\n{}", uptime_table(&report.checks)),
            (Style::Text, Some((label, groups))) => say!("{heading}\n\n{}", groups_table(label, groups)),
            (Style::Csv, None) => say!("{}", checks_csv(&report)),
            (Style::Csv, Some((label, groups))) => say!("{}", groups_csv(&report, label, groups)),
        }
        Ok(())
    }
}

/// `qu check history`.
pub async fn history(daemon: &Client, reference: String, range: TimeRange, format: Format) -> Result<()> {
    let history = daemon.call(GetHistory { reference, period: range.period()? }).await?;
    format.print(&history, |CheckHistory { from, to, summary, incidents }| {
        let uptime = uptime_table(std::slice::from_ref(summary));
        format!("from {from:.0} to {to:.0}\n\n{uptime}\n\n{}", incidents_table(incidents))
    })
}

fn incidents_table(incidents: &[PastIncident]) -> String {
    if incidents.is_empty() {
        return "no incidents on record in this period".into();
    }
    let row = |incident: &PastIncident| {
        [
            format_timestamp(incident.started),
            optional_cell(incident.ended.map(format_timestamp)),
            incident.length_text(),
            incident.state.to_string(),
            incident.detail.clone(),
        ]
    };
    table(["STARTED", "ENDED", "LENGTH", "STATE", "DETAIL"], incidents.iter().map(row))
}

fn has_objectives(rows: &[UptimeReportRow]) -> bool {
    rows.iter().any(|row| row.objective.is_some())
}

fn uptime_table(rows: &[UptimeReportRow]) -> String {
    if !has_objectives(rows) {
        let header = ["NAME", "UPTIME", "INCIDENTS", "DOWN", "DEGRADED", "MAINTENANCE", "UNWATCHED"];
        return table(header, rows.iter().map(|row| uptime_cells(&row.name, &row.uptime)));
    }
    let row = |row: &UptimeReportRow| {
        let objective = row.objective.map(|status| match status.objective_met {
            Some(true) => format!("{}% met", status.objective),
            Some(false) => format!("{}% missed", status.objective),
            None => format!("{}%", status.objective),
        });
        let budget = row.objective.as_ref().map(ObjectiveStatus::remaining_text);
        append(uptime_cells(&row.name, &row.uptime), [optional_cell(objective), optional_cell(budget)])
    };
    let header =
        ["NAME", "UPTIME", "INCIDENTS", "DOWN", "DEGRADED", "MAINTENANCE", "UNWATCHED", "OBJECTIVE", "BUDGET_LEFT"];
    table(header, rows.iter().map(row))
}

fn groups_table(label: &str, groups: &[UptimeGroup]) -> String {
    let row = |UptimeGroup { value, counts, uptime }: &UptimeGroup| {
        let name = match value.as_deref() {
            None => "(none)",
            Some("") => "(empty)",
            Some(value) => value,
        };
        let GroupCounts { check_count, objective_count, objectives_missed } = *counts;
        let missed = (objective_count > 0).then(|| format!("{objectives_missed} of {objective_count}"));
        append(uptime_cells(name, uptime), [check_count.to_string(), optional_cell(missed)])
    };
    let label = label.to_uppercase();
    let header =
        [&label, "UPTIME", "INCIDENTS", "DOWN", "DEGRADED", "MAINTENANCE", "UNWATCHED", "CHECKS", "OBJECTIVES_MISSED"];
    table(header, groups.iter().map(row))
}

fn uptime_cells(name: &str, uptime: &Uptime) -> [String; 7] {
    [
        name.to_owned(),
        format_percent(uptime.uptime_percent),
        uptime.incident_count.to_string(),
        format_seconds(uptime.down_seconds),
        format_seconds(uptime.degraded_seconds),
        format_seconds(uptime.maintenance_seconds),
        format_seconds(uptime.unwatched_seconds),
    ]
}

fn append(cells: [String; 7], more: [String; 2]) -> [String; 9] {
    let mut cells = cells.into_iter().chain(more);
    std::array::from_fn(|_| cells.next().unwrap_or_default())
}

fn checks_csv(report: &UptimeReport) -> String {
    let has_objectives = has_objectives(&report.checks);
    let more_columns = if has_objectives { format!(",{OBJECTIVE_COLUMNS}") } else { String::new() };
    let mut lines = vec![format!("name,id,{UPTIME_COLUMNS}{more_columns}")];
    for UptimeReportRow { id, name, uptime, objective } in &report.checks {
        let mut cells = vec![csv_text(name), csv_text(id), uptime_csv(report, uptime)];
        if has_objectives {
            cells.extend(objective.map(objective_csv).unwrap_or_default());
        }
        lines.push(cells.join(","));
    }
    lines.join("\n")
}

fn groups_csv(report: &UptimeReport, label: &str, groups: &[UptimeGroup]) -> String {
    let mut lines = vec![format!("label,value,{UPTIME_COLUMNS},check_count,objective_count,objectives_missed")];
    for UptimeGroup { value, counts, uptime } in groups {
        let GroupCounts { check_count, objective_count, objectives_missed } = counts;
        let cells = [
            csv_text(label),
            value.as_deref().map(csv_text).unwrap_or_default(),
            uptime_csv(report, uptime),
            format!("{check_count},{objective_count},{objectives_missed}"),
        ];
        lines.push(cells.join(","));
    }
    lines.join("\n")
}

/// The values of [`UPTIME_COLUMNS`].
fn uptime_csv(UptimeReport { from, to, .. }: &UptimeReport, uptime: &Uptime) -> String {
    let Uptime { up_seconds, degraded_seconds, down_seconds, maintenance_seconds, unwatched_seconds, .. } = uptime;
    let cells = [
        format!("{from:.0},{to:.0}"),
        uptime.uptime_percent.map(|share| share.to_string()).unwrap_or_default(),
        uptime.incident_count.to_string(),
        format!("{up_seconds},{degraded_seconds},{down_seconds},{maintenance_seconds},{unwatched_seconds}"),
    ];
    cells.join(",")
}

/// The values of [`OBJECTIVE_COLUMNS`].
fn objective_csv(status: ObjectiveStatus) -> [String; 5] {
    [
        status.objective.to_string(),
        status.objective_met.map(|is_met| is_met.to_string()).unwrap_or_default(),
        status.error_budget_seconds.to_string(),
        status.error_budget_remaining_seconds.to_string(),
        status.error_budget_remaining_percent.to_string(),
    ]
}

/// Quotes text for CSV, and guards against formula injection.
///
/// A spreadsheet evaluates a cell that starts like a formula even if it is quoted, and may also split cells at a
/// semicolon. So each part that starts like a formula gets a leading apostrophe.
fn csv_text(text: &str) -> String {
    let starts_formula = |text: &str| text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    let parts = text.split(';').map(|part| if starts_formula(part) { format!("'{part}") } else { part.to_owned() });
    format!("\"{}\"", parts.collect::<Vec<_>>().join(";").replace('"', "\"\""))
}

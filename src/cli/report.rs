//! `qu report` and `qu check history`: uptime and incidents over a period.

use anyhow::Result;
use clap::{Args, ValueEnum};
use jiff::Timestamp;

use super::output::{Format, optional_cell, say, table};
use crate::{
    client::Client,
    engine::history::Span,
    model::{
        Selector,
        text::{format_percent, format_seconds, format_timestamp},
    },
    protocol::{
        control::{GetHistory, GetReport},
        history::{CheckHistory, PastIncident, Uptime, UptimeReport, UptimeReportRow},
    },
};

const CSV_HEADER: &str = "name,id,from,to,uptime_percent,incident_count,up_seconds,degraded_seconds,down_seconds,\
    maintenance_seconds,unwatched_seconds";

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

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        let call = GetReport { period: self.range.period()?, selector: self.selector.unwrap_or_default() };
        let report = daemon.call(call).await?;
        match self.output {
            Style::Text => say!("from {:.0} to {:.0}\n\n{}", report.from, report.to, uptime_table(&report.checks)),
            Style::Json => say!("{}", serde_json::to_string_pretty(&report)?),
            Style::Csv => say!("{}", csv(&report)),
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
    let row = |PastIncident { state, started, ended, seconds, detail }: &PastIncident| {
        let ended = optional_cell(ended.map(format_timestamp));
        [format_timestamp(*started), ended, format_seconds(*seconds), state.to_string(), detail.clone()]
    };
    table(["STARTED", "ENDED", "LENGTH", "STATE", "DETAIL"], incidents.iter().map(row))
}

fn uptime_table(lines: &[UptimeReportRow]) -> String {
    let row = |UptimeReportRow { name, uptime, .. }: &UptimeReportRow| {
        [
            name.clone(),
            format_percent(uptime.uptime_percent),
            uptime.incident_count.to_string(),
            format_seconds(uptime.down_seconds),
            format_seconds(uptime.degraded_seconds),
            format_seconds(uptime.maintenance_seconds),
            format_seconds(uptime.unwatched_seconds),
        ]
    };
    table(["NAME", "UPTIME", "INCIDENTS", "DOWN", "DEGRADED", "MAINTENANCE", "UNWATCHED"], lines.iter().map(row))
}

fn csv(UptimeReport { from, to, checks }: &UptimeReport) -> String {
    let mut lines = vec![CSV_HEADER.to_owned()];
    for UptimeReportRow { id, name, uptime } in checks {
        let Uptime { up_seconds, degraded_seconds, down_seconds, maintenance_seconds, unwatched_seconds, .. } = uptime;
        let cells = [
            csv_text(name),
            csv_text(id),
            format!("{from:.0}"),
            format!("{to:.0}"),
            uptime.uptime_percent.map(|share| share.to_string()).unwrap_or_default(),
            uptime.incident_count.to_string(),
            format!("{up_seconds},{degraded_seconds},{down_seconds},{maintenance_seconds},{unwatched_seconds}"),
        ];
        lines.push(cells.join(","));
    }
    lines.join("\n")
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

//! `qu report` and `qu check history`.

use anyhow::Result;
use clap::{Args, ValueEnum};
use jiff::Timestamp;

use super::output::{Format, or_dash, say, table};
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

#[derive(Args)]
pub struct TimeRange {
    /// The start: a date in UTC, a time as in 2027-01-31T22:00:00+01:00, or how long ago
    #[arg(long, value_name = "TIME", default_value = "30d")]
    from: String,
    /// The end, which is not included
    #[arg(long, value_name = "TIME", default_value = "now")]
    to: String,
}

impl TimeRange {
    fn period(&self) -> Result<Span> {
        Ok(Span::parse(&self.from, &self.to, Timestamp::now())?)
    }
}

#[derive(Args)]
pub struct Command {
    #[command(flatten)]
    when: TimeRange,
    /// Only the checks with these labels, as in team=db,env!=dev
    #[arg(long)]
    selector: Option<Selector>,
    /// How to print it
    #[arg(short, long, value_enum, default_value = "text")]
    output: Style,
}

#[derive(Clone, Copy, ValueEnum)]
enum Style {
    #[value(alias = "table")]
    Text,
    Json,
    Csv,
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        let report =
            daemon.call(GetReport { period: self.when.period()?, selector: self.selector.unwrap_or_default() }).await?;
        match self.output {
            Style::Text => say!("from {:.0} to {:.0}\n\n{}", report.from, report.to, uptime_table(&report.checks)),
            Style::Json => say!("{}", serde_json::to_string_pretty(&report)?),
            Style::Csv => say!("{}", csv(&report)),
        }
        Ok(())
    }
}

pub async fn history(daemon: &Client, reference: String, when: TimeRange, format: Format) -> Result<()> {
    let history = daemon.call(GetHistory { reference, period: when.period()? }).await?;
    format.print(&history, |CheckHistory { from, to, summary, incidents }| {
        let row = |PastIncident { state, started, ended, seconds, detail }: &PastIncident| {
            let ended = or_dash(ended.map(format_timestamp).unwrap_or_default());
            [format_timestamp(*started), ended, format_seconds(*seconds), state.to_string(), detail.clone()]
        };
        let listed = match incidents.is_empty() {
            true => "no incident is listed".into(),
            false => table(["STARTED", "ENDED", "LENGTH", "STATE", "DETAIL"], incidents.iter().map(row)),
        };
        format!("from {from:.0} to {to:.0}\n\n{}\n\n{listed}", uptime_table(std::slice::from_ref(summary)))
    })
}

fn seconds_by_category(it: &Uptime) -> [i64; 5] {
    [it.up_seconds, it.degraded_seconds, it.down_seconds, it.maintenance_seconds, it.unwatched_seconds]
}

fn uptime_table(lines: &[UptimeReportRow]) -> String {
    let row = |UptimeReportRow { name, uptime, .. }: &UptimeReportRow| {
        let [_, degraded, down, maintenance, unwatched] = seconds_by_category(uptime).map(format_seconds);
        [
            name.clone(),
            format_percent(uptime.uptime_percent),
            uptime.incident_count.to_string(),
            down,
            degraded,
            maintenance,
            unwatched,
        ]
    };
    table(["NAME", "UPTIME", "INCIDENTS", "DOWN", "DEGRADED", "MAINTENANCE", "UNWATCHED"], lines.iter().map(row))
}

fn csv(UptimeReport { from, to, checks }: &UptimeReport) -> String {
    let header = "name,id,from,to,uptime_percent,incident_count,up_seconds,degraded_seconds,down_seconds,\
        maintenance_seconds,unwatched_seconds";
    let row = |UptimeReportRow { id, name, uptime }: &UptimeReportRow| {
        let share = uptime.uptime_percent.map(|share| share.to_string()).unwrap_or_default();
        let seconds = seconds_by_category(uptime).map(|seconds| seconds.to_string()).join(",");
        format!("{},{},{from:.0},{to:.0},{share},{},{seconds}", csv_text(name), csv_text(id), uptime.incident_count)
    };
    [header.to_owned()].into_iter().chain(checks.iter().map(row)).collect::<Vec<_>>().join("\n")
}

/// A spreadsheet runs what starts like a formula even between quotes, and may split cells at a semicolon.
fn csv_text(text: &str) -> String {
    let starts_formula = |text: &str| text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    let parts = text.split(';').map(|part| if starts_formula(part) { format!("'{part}") } else { part.to_owned() });
    format!("\"{}\"", parts.collect::<Vec<_>>().join(";").replace('"', "\"\""))
}

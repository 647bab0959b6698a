//! `qu incident`: lists incidents, shows the timeline of one, and adds notes.

use std::io::Write;

use anyhow::Result;
use clap::{Args, Subcommand};
use jiff::Timestamp;

use super::output::{Format, optional_cell, or_dash, say, table};
use crate::{
    client::Client,
    engine::{history::Span, incidents::IncidentAction},
    model::{
        CommonCause, Selector,
        text::{abbreviated_list, comma_list, format_timestamp, printable_lines, shell_word},
    },
    os::user,
    protocol::{
        control::{ActOnIncidents, GetCluster, GetIncident, ListIncidents},
        incidents::{IncidentDetails, IncidentFilter, IncidentList, IncidentSummary, IncidentTarget},
    },
};

/// The subcommands of `qu incident`.
#[derive(Subcommand)]
pub enum Command {
    /// List the open incidents, and then the closed ones, newest first
    List(List),
    /// Show an incident with its timeline: why it opened, and who was notified or not
    Show {
        /// The incident's id, or a check's name for its latest incident
        #[arg(value_name = "ID_OR_CHECK")]
        incident: String,
        #[command(flatten)]
        format: Format,
    },
    /// Add a note to the timeline of an incident. It notifies nobody
    Note {
        /// The incident's id, or a check's name for its latest incident
        #[arg(value_name = "ID_OR_CHECK")]
        incident: String,
        /// The note
        text: String,
    },
}

/// The arguments of `qu incident list`.
#[derive(Args)]
pub struct List {
    /// List only the incidents of this check, which may have been removed
    check: Option<String>,
    /// List only the incidents that have not ended
    #[arg(long)]
    open: bool,
    /// List only the incidents of checks with these labels, such as team=db,env!=dev
    #[arg(long)]
    selector: Option<Selector>,
    /// Leave out the incidents that ended before this time: a date in UTC, a time, or a duration before now
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// The most incidents to list; 0 for all
    #[arg(long, value_name = "NUMBER", default_value = "100")]
    limit: usize,
    #[command(flatten)]
    format: Format,
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        if !matches!(self, Self::Note { .. }) && daemon.call(GetCluster {}).await?.stale {
            writeln!(
                std::io::stderr(),
                "warning: no master has confirmed this node's state, so it may be out of date"
            )?;
        }
        match self {
            Self::List(list) => list.run(daemon).await,
            Self::Show { incident, format } => {
                let details = daemon.call(GetIncident { reference: incident }).await?;
                format.print(&details, |details| describe(details, Timestamp::now()))
            }
            Self::Note { incident, text } => {
                for incident in act(daemon, IncidentTarget::One(incident), IncidentAction::Note(text)).await? {
                    say!("added a note to incident {} of {}", incident.id, incident.check);
                }
                Ok(())
            }
        }
    }
}

impl List {
    async fn run(self, daemon: &Client) -> Result<()> {
        let now = Timestamp::now();
        let period = self.from.map(|from| Span::parse(&from, "now", now)).transpose()?;
        let filter = IncidentFilter {
            check: self.check,
            selector: self.selector.unwrap_or_default(),
            only_open: self.open,
            since: period.map(|period| period.start()),
            limit: if self.limit == 0 { usize::MAX } else { self.limit },
            ..IncidentFilter::default()
        };
        let IncidentList { incidents, total, common_causes } = daemon.call(ListIncidents { filter }).await?;
        self.format.print(&incidents, |incidents| {
            let mut paragraphs: Vec<String> = common_causes.iter().map(describe_cause).collect();
            paragraphs.push(incidents_table(incidents, now));
            paragraphs.join("\n\n")
        })?;
        if total > incidents.len() {
            writeln!(std::io::stderr(), "{} of {total} incidents are listed; --limit 0 lists all", incidents.len())?;
        }
        Ok(())
    }
}

/// Takes an action in the name of the user who runs this command, and returns the incidents that it applied to.
pub async fn act(daemon: &Client, target: IncidentTarget, action: IncidentAction) -> Result<Vec<IncidentSummary>> {
    Ok(daemon.call(ActOnIncidents { target, action, user: user::name() }).await?)
}

/// What a group of checks shares, which checks they are, and the command that acknowledges them all.
fn describe_cause(cause: &CommonCause) -> String {
    let names: Vec<String> = cause.checks.iter().map(|(_, name)| name.clone()).collect();
    let (flag, value) = match &cause.selector {
        Some(selector) => ("--selector", selector.as_str()),
        None => ("--same-cause-as", names.first().map_or("", String::as_str)),
    };
    let value = shell_word(value);
    format!("{}.\nChecks: {}\nTo acknowledge them: qu ack {flag} {value}", cause.summary(), abbreviated_list(&names))
}

fn incidents_table(incidents: &[IncidentSummary], now: Timestamp) -> String {
    let row = |incident: &IncidentSummary| {
        [
            incident.id.to_string(),
            incident.check.clone(),
            incident.state.to_string(),
            format_timestamp(incident.started),
            incident.ended.map_or_else(|| "(open)".into(), format_timestamp),
            incident.length_text(now),
            optional_cell(incident.acknowledgement.as_ref().map(|acknowledgement| &acknowledgement.by.name)),
            incident.detail.clone(),
        ]
    };
    table(["ID", "CHECK", "STATE", "STARTED", "ENDED", "LENGTH", "ACKNOWLEDGED", "DETAIL"], incidents.iter().map(row))
}

fn describe(details: &IncidentDetails, now: Timestamp) -> String {
    let mut sections =
        vec![describe_summary(&details.summary, now), format!("TIMELINE\n{}", describe_timeline(details))];
    if !details.error_body.is_empty() {
        sections.push(format!("LAST ERROR RESPONSE\n{}", describe_error_body(details)));
    }
    sections.join("\n\n")
}

pub fn describe_error_body(details: &IncidentDetails) -> String {
    printable_lines(&details.error_body).map(|line| format!("  {line}")).collect::<Vec<_>>().join("\n")
}

pub fn describe_summary(incident: &IncidentSummary, now: Timestamp) -> String {
    let mut fields = vec![("incident", incident.id.to_string()), ("check", incident.check.clone())];
    if !incident.labels.is_empty() {
        fields.push(("labels", comma_list(incident.labels.iter().map(|(name, value)| format!("{name}={value}")))));
    }
    fields.push(("state", incident.state.to_string()));
    fields.push(("detail", or_dash(incident.detail.clone())));
    if !incident.diagnosis.is_empty() {
        fields.push(("diagnosis", incident.diagnosis.clone()));
    }
    fields.extend(incident.common_cause.clone().map(|cause| ("common cause", cause)));
    fields.push(("started", format_timestamp(incident.started)));
    if let Some((ended, resolution)) = incident.ended.zip(incident.resolution) {
        fields.push(("ended", format!("{} ({resolution})", format_timestamp(ended))));
    }
    if let Some(acknowledgement) = &incident.acknowledgement {
        fields.push(("acknowledged", acknowledgement.to_string()));
    } else if incident.ended.is_none() {
        fields.push(("acknowledged", format!("no; run `qu ack {}`", incident.id)));
    }
    fields.push(("length", incident.length_text(now)));
    let lines: Vec<String> = fields.iter().map(|(label, value)| format!("{label:<13} {value}")).collect();
    lines.join("\n")
}

pub fn describe_timeline(details: &IncidentDetails) -> String {
    let mut lines = Vec::new();
    for entry in &details.timeline {
        // The further lines of a note are indented, so that none can pass for an entry.
        let mut margin = format_timestamp(entry.at);
        for line in printable_lines(&entry.event.to_string()) {
            lines.push(format!("{margin}  {line}"));
            margin = " ".repeat(margin.len());
        }
    }
    if details.omitted_entries > 0 {
        lines.push(format!("({} earlier entries were dropped)", details.omitted_entries));
    }
    lines.join("\n")
}

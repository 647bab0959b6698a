//! The lines of the detail view of a check or an incident.

use jiff::Timestamp;
use ratatui::{
    style::Stylize,
    text::{Line, Span},
};

use super::{
    detail::{CheckDetail, Detail},
    tabs::badge,
};
use crate::{
    cli::{incident, probe_results},
    engine::verdict::NodeResult,
    model::{
        Health,
        text::{abbreviated_list, format_percent, format_timestamp},
    },
    protocol::{history::CheckHistory, hostnames::Hostnames, incidents::IncidentDetails, status::CheckExplanation},
};

type Lines = Vec<Line<'static>>;

pub fn lines(detail: &Detail, hostnames: &Hostnames) -> Lines {
    match detail {
        Detail::Check(check) => check_lines(check, hostnames),
        Detail::Incident(details) => {
            [plain(&incident::describe_summary(&details.summary, Timestamp::now())), timeline_lines(details)].concat()
        }
        Detail::Failed(error) => vec![error.clone().red().into()],
    }
}

fn check_lines(detail: &CheckDetail, hostnames: &Hostnames) -> Lines {
    let results = &detail.explanation.explanation.results;
    let mut lines = explanation_lines(&detail.explanation);
    lines.extend(vote_lines(results, hostnames));
    lines.extend(address_lines("ADDRESSES", results, hostnames));
    lines.extend(address_lines(
        "ADDRESSES  probed once, when this view opened",
        detail.address_survey.as_slice(),
        hostnames,
    ));
    if let Some(incident) = &detail.incident {
        lines.extend(open_incident_lines(incident));
    }
    lines.extend(history_lines(&detail.history));
    lines
}

/// The check, and the reason for its state.
fn explanation_lines(CheckExplanation { check, explanation }: &CheckExplanation) -> Lines {
    let mut lines = vec![Line::from(vec![
        badge(check.state, check.disabled),
        format!("  {}  ", check.name).bold(),
        format!("{} {}", check.kind, check.target).into(),
    ])];
    lines.extend(check.summary(Timestamp::now()).map(Line::from));
    lines.extend(explanation.reasoning.iter().cloned().map(Line::from));
    for silence in &check.silenced_by {
        lines.push(format!("Notifications are suppressed by the silence {silence}.").into());
    }
    lines
}

fn vote_lines(results: &[NodeResult], hostnames: &Hostnames) -> Lines {
    let line = |NodeResult { vote, details, .. }: &NodeResult| {
        let millis = details.latency().as_secs_f64() * 1000.0;
        let node = hostnames.label_host_first(&vote.node);
        state_line(vote.state, format!("{node}  {millis:.1}ms  {}", vote.detail))
    };
    section("VOTES", results.iter().map(line).collect())
}

fn address_lines(title: &str, results: &[NodeResult], hostnames: &Hostnames) -> Lines {
    let lines = probe_results::findings_by_address(results, hostnames).into_iter().map(|finding| {
        let nodes = abbreviated_list(&finding.nodes);
        state_line(finding.state, format!("{}  from {nodes}  {}", finding.address, finding.detail))
    });
    section(title, lines.collect())
}

fn open_incident_lines(details: &IncidentDetails) -> Lines {
    let summary = &details.summary;
    let acknowledgement = match &summary.acknowledgement {
        Some(acknowledgement) => format!("Acknowledged {acknowledgement}"),
        None => "Not acknowledged.".into(),
    };
    let mut lines = vec![Line::from(acknowledgement)];
    lines.extend(summary.common_cause.iter().map(|cause| Line::from(format!("Common cause: {cause}."))));
    [section(&format!("INCIDENT {}", summary.id), lines), timeline_lines(details)].concat()
}

/// The timeline of an incident, and its error response.
fn timeline_lines(details: &IncidentDetails) -> Lines {
    let timeline = section("TIMELINE", plain(&incident::describe_timeline(details)));
    [timeline, section("LAST ERROR RESPONSE", plain(&incident::describe_error_body(details)))].concat()
}

/// Uptime, the error budget and past incidents.
fn history_lines(history: &CheckHistory) -> Lines {
    let uptime = &history.summary.uptime;
    let title =
        format!("HISTORY  uptime {}, incidents {}", format_percent(uptime.uptime_percent), uptime.incident_count);
    let mut lines = vec![Line::default(), title.bold().into()];
    if let Some(status) = &history.summary.objective {
        let text =
            format!("Objective {}%. Error budget left of 30 days: {}", status.objective, status.remaining_text());
        lines.push(if status.is_overspent() { text.red().into() } else { text.into() });
    }
    for incident in &history.incidents {
        let started = format_timestamp(incident.started);
        let length = incident.length_text();
        let ongoing = if incident.ended.is_none() { " so far" } else { "" };
        lines.push(state_line(incident.state, format!("{started}  {length}{ongoing}  {}", incident.detail)));
    }
    lines
}

/// `lines` under a heading, or nothing if there are none.
fn section(title: &str, lines: Lines) -> Lines {
    if lines.is_empty() {
        return lines;
    }
    [vec![Line::default(), title.to_owned().bold().into()], lines].concat()
}

fn plain(text: &str) -> Lines {
    text.lines().map(|line| line.to_owned().into()).collect()
}

/// A line that starts with a state's badge, padded so that the texts line up.
fn state_line(state: Health, text: String) -> Line<'static> {
    let badge = badge(state, false);
    Line::from(vec![Span::styled(format!("{:11}", badge.content), badge.style), text.into()])
}

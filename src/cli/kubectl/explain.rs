//! `kubectl qu explain`: the status of an `UptimeCheck`, laid out for reading.

use anyhow::{Context, Result};
use clap::Args;

use super::{Tenant, resource_name};
use crate::{
    cli::output::{Format, or_dash, table},
    model::{
        FAILURE_RATE_WORDS,
        text::{comma_list, printable},
    },
    resources::crd::{CheckState, OpenIncident, UptimeCheck, UptimeCheckStatus},
};

/// The arguments of `kubectl qu explain`.
#[derive(Args)]
pub struct Explain {
    #[arg(value_parser = resource_name)]
    check: String,
    #[command(flatten)]
    format: Format,
}

impl Explain {
    pub async fn run(self, tenant: &Tenant) -> Result<()> {
        let check: UptimeCheck = tenant.request(tenant.api().get(&self.check)).await?;
        let status = check.status.filter(|status| status.state.is_some());
        let status = status
            .with_context(|| format!("{} has no status yet; the operator may not watch this namespace", self.check))?;
        self.format.print(&status, |status| describe(&self.check, status))
    }
}

fn describe(name: &str, status: &UptimeCheckStatus) -> String {
    let message_of =
        |kind: &str| status.conditions.iter().find(|condition| condition.kind == kind).map(|it| it.message.as_str());
    let state = status.state.unwrap_or(CheckState::Unknown).word();
    let mut fields = vec![
        ("target", status.target.clone()),
        ("spec", message_of("Ready").unwrap_or_default().into()),
        ("alerts", message_of("Alerting").unwrap_or_default().into()),
    ];
    fields.extend(status.incident.iter().flat_map(|incident| incident_fields(name, incident)));
    if status.message.contains(FAILURE_RATE_WORDS) {
        let note = "updated only when it changes a lot. After a fix, the state stays until enough probes have passed";
        fields.push(("failure rate", note.into()));
    }
    fields.retain(|(_, value)| !value.is_empty());
    let lines: Vec<String> = fields.iter().map(|(label, value)| format!("{label:<13} {}", printable(value))).collect();
    let mut sections = vec![
        format!("{name} is {state}: {}", printable(message_of("Up").unwrap_or(&status.message))),
        lines.join("\n"),
    ];

    if !status.votes.is_empty() {
        let rows = status.votes.iter().map(|vote| {
            let result = vote.ok.map_or("unknown", |ok| if ok { "ok" } else { "fail" });
            [printable(&vote.node), result.into(), or_dash(printable(&vote.detail))]
        });
        sections.push(table(["NODE", "RESULT", "DETAIL"], rows));
    }
    if !status.recent_incidents.is_empty() {
        let rows = status.recent_incidents.iter().map(|incident| {
            let cause = if incident.diagnosis.is_empty() { &incident.message } else { &incident.diagnosis };
            [&incident.id, incident.state.word(), &incident.since, &incident.until, cause].map(printable)
        });
        sections.push(table(["INCIDENT", "STATE", "STARTED", "ENDED", "CAUSE"], rows));
    }
    sections.join("\n\n")
}

fn incident_fields(name: &str, incident: &OpenIncident) -> [(&'static str, String); 4] {
    let notified = if incident.notified.is_empty() { "nobody".into() } else { comma_list(&incident.notified) };
    let acknowledged = if incident.acknowledged {
        incident.acknowledgement.clone()
    } else {
        format!("no; run `kubectl qu ack {name}`")
    };
    [
        ("incident", format!("{}, since {}", incident.id, incident.since)),
        ("diagnosis", incident.diagnosis.clone()),
        ("notified", notified),
        ("acknowledged", acknowledged),
    ]
}

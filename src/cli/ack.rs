//! `qu ack` and `qu unack`: says that someone is handling an incident, and takes that back.

use anyhow::Result;
use clap::Args;

use super::{incident::act, output::Format};
use crate::{
    client::Client,
    engine::incidents::IncidentAction,
    model::{Period, Selector, text::format_timestamp},
    protocol::incidents::{IncidentSummary, IncidentTarget},
};

/// The arguments of `qu ack`.
#[derive(Args)]
pub struct Ack {
    #[command(flatten)]
    target: Target,
    /// How long the acknowledgement lasts [default: until the check recovers or gets worse]
    #[arg(long = "for", value_name = "DURATION")]
    duration: Option<Period>,
    /// A note for the timeline, and for those who were notified
    #[arg(long, value_name = "TEXT")]
    note: Option<String>,
    #[command(flatten)]
    format: Format,
}

/// The arguments of `qu unack`.
#[derive(Args)]
pub struct Unack {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    format: Format,
}

/// One incident, or those of several checks.
#[derive(Args)]
#[group(required = true, multiple = false)]
struct Target {
    /// The name of a check, or the id of its open incident
    check: Option<String>,
    /// Act on the open incidents of all checks with these labels, such as team=db,env!=dev
    #[arg(long)]
    selector: Option<Selector>,
    /// Act on the open incidents of all checks that have a common cause with this one
    #[arg(long, value_name = "CHECK")]
    same_cause_as: Option<String>,
}

impl From<Target> for IncidentTarget {
    fn from(target: Target) -> Self {
        match target {
            Target { check: Some(reference), .. } => Self::One(reference),
            Target { same_cause_as: Some(reference), .. } => Self::SameCauseAs(reference),
            Target { selector, .. } => Self::Matching(selector.unwrap_or_default()),
        }
    }
}

impl Ack {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        let action = IncidentAction::Acknowledge { duration: self.duration, note: self.note.unwrap_or_default() };
        let incidents = act(daemon, self.target.into(), action).await?;
        self.format.print(&incidents, |incidents| describe_each("acknowledged", incidents))
    }
}

impl Unack {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        let incidents = act(daemon, self.target.into(), IncidentAction::Unacknowledge).await?;
        self.format.print(&incidents, |incidents| describe_each("unacknowledged", incidents))
    }
}

/// One line for each incident, as in `acknowledged incident 7kq2m9xd of shop until 2027-01-31T22:00:00Z`.
fn describe_each(verb: &str, incidents: &[IncidentSummary]) -> String {
    let line = |IncidentSummary { id, check, ended, acknowledgement, .. }: &IncidentSummary| {
        if ended.is_some() {
            return format!("incident {id} of {check} has just ended");
        }
        match acknowledgement.as_ref().and_then(|acknowledgement| acknowledgement.until) {
            Some(until) => format!("{verb} incident {id} of {check} until {}", format_timestamp(until)),
            None => format!("{verb} incident {id} of {check}"),
        }
    };
    incidents.iter().map(line).collect::<Vec<_>>().join("\n")
}

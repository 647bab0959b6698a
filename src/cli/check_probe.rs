//! `qu check probe`: a fresh round of a check on all its nodes, with the result as the exit status.

use std::{io::Write, time::Duration};

use anyhow::Result;
use clap::Args;

use super::{
    output::{ExitStatus, Format},
    probe_results::describe_results,
    status::fetch_hostnames,
};
use crate::{
    client::{Client, ControlError},
    engine::{state::RefusalKind, verdict::RoundResult},
    model::{Health, Period, text::abbreviated_list},
    os::clock,
    protocol::{
        control::{PROBE_CHECK_TIMEOUT, ProbeCheck},
        hostnames::Hostnames,
    },
};

/// The pause between two rounds of `--wait`.
pub const RETRY_DELAY: Duration = Duration::from_secs(2);

/// The arguments of `qu check probe`.
#[derive(Args)]
pub struct CheckProbe {
    #[arg(value_name = "ID_OR_NAME")]
    check: String,
    /// Repeat the round every 2s until the check is up, for at most this long
    #[arg(long, value_name = "DURATION")]
    wait: Option<Period>,
    #[command(flatten)]
    format: Format,
}

impl CheckProbe {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        let result = self.last_round(&daemon.with_timeout(PROBE_CHECK_TIMEOUT)).await?;
        let hostnames = fetch_hostnames(daemon, self.format).await;
        self.format.print(&result, |result| describe(result, &hostnames))?;
        exit_status(result.state)
    }

    /// Runs rounds until one is up or the time to wait is over, and returns the last.
    async fn last_round(&self, daemon: &Client) -> Result<RoundResult, ControlError> {
        let started = clock::now();
        let wait = self.wait.unwrap_or_default().0;
        let mut last_told = String::new();
        loop {
            let round = daemon.call(ProbeCheck { reference: self.check.clone() }).await;
            let obstacle = match &round {
                Ok(result) if result.state != Health::Up => summary(result),
                Err(ControlError::Refused(refusal)) if refusal.kind == RefusalKind::Unavailable => refusal.to_string(),
                _ => return round,
            };
            let remaining = wait.saturating_sub(clock::now() - started);
            if remaining.is_zero() {
                return round;
            }
            if obstacle != last_told {
                let _ = writeln!(std::io::stderr(), "waiting: {obstacle}");
                last_told = obstacle;
            }
            tokio::time::sleep(RETRY_DELAY.min(remaining)).await;
        }
    }
}

/// Ends a command with the status for the result of a round.
pub fn exit_status(state: Health) -> Result<()> {
    // Any error gives 1, which therefore has to mean that qu cannot tell.
    match state {
        Health::Up => Ok(()),
        Health::Unknown => Err(ExitStatus(1).into()),
        Health::Down => Err(ExitStatus(2).into()),
        Health::Degraded => Err(ExitStatus(3).into()),
    }
}

/// As in `shop is down: 1/3 OK, status 503`.
pub fn summary(RoundResult { check, state, count, .. }: &RoundResult) -> String {
    match state {
        Health::Unknown if count.total == 0 && count.detail.is_empty() => {
            format!("cannot tell whether {check} is up: no node gave a result")
        }
        Health::Unknown => format!("cannot tell whether {check} is up, with too few votes: {count}"),
        state => format!("{check} is {state}: {count}"),
    }
}

fn describe(result: &RoundResult, hostnames: &Hostnames) -> String {
    let mut lines = vec![summary(result)];
    if !result.missing_nodes.is_empty() {
        let nodes: Vec<String> = result.missing_nodes.iter().map(|node| hostnames.label(node)).collect();
        lines.push(format!("No result came in time from {}.", abbreviated_list(&nodes)));
    }
    lines.extend(result.missing_locations.iter().map(|location| format!("No live node probes from {location}.")));
    let mut paragraphs = vec![lines.join("\n")];
    paragraphs.extend(describe_results(&result.results, hostnames));
    paragraphs.join("\n\n")
}

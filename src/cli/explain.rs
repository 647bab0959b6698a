//! `qu probe` and `qu check explain`: what a probe found, and what became of it.

use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use jiff::Timestamp;
use serde::Serialize;

use super::{
    flags::Flags,
    output::{Format, or_dash, table},
};
use crate::{
    client::Client,
    engine::verdict::NodeResult,
    model::{
        Check, CheckKind, Health, Outcome, ProbeDetails, VoteView,
        text::{format_duration_rough, format_timestamp},
    },
    net::Dns,
    probe,
    protocol::{control::ExplainCheck, status::CheckExplanation},
    server::{
        data_dir::Setup,
        settings::{DataDir, Settings, SettingsLayer},
    },
};

#[derive(Args)]
pub struct Probe {
    /// http, tcp, icmp, tls, dns or grpc
    #[arg(value_name = "TYPE")]
    kind: CheckKind,
    /// A URL for http; host:port for tcp and grpc; a host for icmp; any of those for tls; a name for dns
    target: String,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    options: Flags<Check>,
}

impl Probe {
    pub async fn run(self) -> Result<()> {
        if self.kind == CheckKind::Push {
            bail!("a push check is not probed; its job calls /push/TOKEN on a node");
        }
        let mut check = Check::new("probe".into(), "probe".into(), self.kind, self.target);
        self.options.apply(&mut check)?;
        // It needs a node's resolvers and denied ranges, but not its identity.
        let nameless = SettingsLayer { node_id: Some("probe".parse()?), ..SettingsLayer::default() };
        let Settings { dns_servers, deny_ranges, .. } = Setup::read(&DataDir::from_environment(), nameless)?.settings;
        let seen = probe::Probe::new(check.into())?
            .run(&Dns::default().with_servers(dns_servers).with_denied_ranges(deny_ranges), &[])
            .await;
        let (state, detail) = (seen.outcome.health(), seen.outcome.detail());
        self.format.print(&ProbeOutput { state, detail, evidence: &seen.details }, describe)?;
        match seen.outcome {
            Outcome::Pass | Outcome::Degraded(_) => Ok(()),
            Outcome::Fail(detail) | Outcome::Abstain(detail) => bail!(detail),
        }
    }
}

/// The same keys as a result of `qu check explain`.
#[derive(Serialize)]
struct ProbeOutput<'a> {
    state: Health,
    detail: &'a str,
    #[serde(flatten)]
    evidence: &'a ProbeDetails,
}

fn describe(&ProbeOutput { state, detail, evidence }: &ProbeOutput<'_>) -> String {
    let labels = ["result", "reason", "address", "dns", "connect", "tls", "first byte", "total"];
    let more = [("certificate", certificate_expiry(evidence).unwrap_or_default()), ("detail", detail.to_owned())];
    let lines =
        labels.into_iter().zip(result_cells(state, evidence)).chain(more).filter(|(_, value)| !value.is_empty());
    lines.map(|(label, value)| format!("{label:<13}{value}")).collect::<Vec<_>>().join("\n")
}

fn result_cells(state: Health, evidence: &ProbeDetails) -> [String; 8] {
    let ProbeDetails { reason, address, dns_us, connect_us, tls_us, first_byte_us, total_us, .. } = *evidence;
    let [dns, connect, tls, first_byte, total] = [dns_us, connect_us, tls_us, first_byte_us, total_us]
        .map(|micros| if micros == 0 { String::new() } else { format!("{:.2}ms", f64::from(micros) / 1000.0) });
    let result = if state == Health::Unknown { "abstains" } else { state.word() };
    [
        result.into(),
        reason.to_string(),
        address.map(|ip| ip.to_string()).unwrap_or_default(),
        dns,
        connect,
        tls,
        first_byte,
        total,
    ]
}

fn certificate_expiry(evidence: &ProbeDetails) -> Option<String> {
    let (end, now) = (evidence.cert_expires?, Timestamp::now());
    let (verb, distance) =
        (if end < now { "ended" } else { "ends" }, format_duration_rough(end.duration_since(now).unsigned_abs()));
    Some(format!("{verb} {} ({distance} {})", format_timestamp(end), if end < now { "ago" } else { "from now" }))
}

pub async fn check(daemon: &Client, reference: String, format: Format) -> Result<()> {
    format.print(&daemon.call(ExplainCheck { reference }).await?, |CheckExplanation { check, explanation: hearing }| {
        let row =
            |NodeResult { vote: VoteView { node, state, detail, .. }, details: evidence, age_ms }: &NodeResult| {
                let [result, reason, address, dns, connect, tls, first_byte, total] =
                    result_cells(*state, evidence).map(or_dash);
                let age = format_duration_rough(Duration::from_millis(*age_ms));
                [node.to_string(), age, result, reason, address, dns, connect, tls, first_byte, total, detail.clone()]
            };
        let header =
            ["NODE", "AGE", "RESULT", "REASON", "ADDRESS", "DNS", "CONNECT", "TLS", "FIRST_BYTE", "TOTAL", "DETAIL"];
        let since = check.since.map(|since| format!(" since {}", format_timestamp(since))).unwrap_or_default();
        let mut lines = vec![format!("{} ({} {}) is {}{since}.", check.name, check.kind, check.target, check.state)];
        lines.extend(hearing.reasoning.iter().cloned());
        lines.extend(
            check.silenced_by.iter().map(|silence| format!("Nothing is sent about it during the silence {silence}.")),
        );
        lines.extend(
            check.inhibited_by.iter().map(|parent| format!("Its alerts are held back while {parent} is down.")),
        );
        lines.extend(
            hearing
                .results
                .iter()
                .find_map(|it| Some(format!("Its certificate {}.", certificate_expiry(&it.details)?))),
        );
        match hearing.results.as_slice() {
            [] => lines.extend(Some(&check.count.detail).filter(|detail| !detail.is_empty()).cloned()),
            results => lines.push(format!("\n{}", table(header, results.iter().map(row)))),
        }
        lines.join("\n")
    })
}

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
    engine::verdict::Testimony,
    model::{
        Check, CheckKind, Evidence, Health, Outcome, ShownVote,
        text::{roughly, whole_seconds},
    },
    net::Dns,
    probe,
    protocol::{control::ExplainCheck, status::Explanation},
    server::{
        data_dir::Setup,
        settings::{DataDir, Layer, Settings},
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
        let nameless = Layer { node_id: Some("probe".parse()?), ..Layer::default() };
        let Settings { dns_servers, deny_ranges, .. } = Setup::read(&DataDir::from_environment(), nameless)?.settings;
        let seen =
            probe::Probe::new(check.into())?.run(&Dns::default().asking(dns_servers).denying(deny_ranges), &[]).await;
        let (state, detail) = (seen.outcome.health(), seen.outcome.detail());
        self.format.print(&Found { state, detail, evidence: &seen.evidence }, describe)?;
        match seen.outcome {
            Outcome::Pass | Outcome::Degraded(_) => Ok(()),
            Outcome::Fail(detail) | Outcome::Abstain(detail) => bail!(detail),
        }
    }
}

/// The same keys as a result of `qu check explain`.
#[derive(Serialize)]
struct Found<'a> {
    state: Health,
    detail: &'a str,
    #[serde(flatten)]
    evidence: &'a Evidence,
}

fn describe(&Found { state, detail, evidence }: &Found<'_>) -> String {
    let labels = ["result", "reason", "address", "dns", "connect", "tls", "first byte", "total"];
    let more = [("certificate", certificate(evidence).unwrap_or_default()), ("detail", detail.to_owned())];
    let lines = labels.into_iter().zip(cells(state, evidence)).chain(more).filter(|(_, value)| !value.is_empty());
    lines.map(|(label, value)| format!("{label:<13}{value}")).collect::<Vec<_>>().join("\n")
}

fn cells(state: Health, evidence: &Evidence) -> [String; 8] {
    let Evidence { reason, address, dns_us, connect_us, tls_us, first_byte_us, total_us, .. } = *evidence;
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

fn certificate(evidence: &Evidence) -> Option<String> {
    let (end, now) = (evidence.cert_expires?, Timestamp::now());
    let (verb, distance) = (if end < now { "ended" } else { "ends" }, roughly(end.duration_since(now).unsigned_abs()));
    Some(format!("{verb} {} ({distance} {})", whole_seconds(end), if end < now { "ago" } else { "from now" }))
}

pub async fn check(daemon: &Client, reference: String, format: Format) -> Result<()> {
    format.print(&daemon.call(ExplainCheck { reference }).await?, |Explanation { check, hearing }| {
        let row = |Testimony { vote: ShownVote { node, state, detail, .. }, evidence, age_ms }: &Testimony| {
            let [result, reason, address, dns, connect, tls, first_byte, total] = cells(*state, evidence).map(or_dash);
            let age = roughly(Duration::from_millis(*age_ms));
            [node.to_string(), age, result, reason, address, dns, connect, tls, first_byte, total, detail.clone()]
        };
        let header =
            ["NODE", "AGE", "RESULT", "REASON", "ADDRESS", "DNS", "CONNECT", "TLS", "FIRST_BYTE", "TOTAL", "DETAIL"];
        let since = check.since.map(|since| format!(" since {}", whole_seconds(since))).unwrap_or_default();
        let mut lines = vec![format!("{} ({} {}) is {}{since}.", check.name, check.kind, check.target, check.state)];
        lines.extend(hearing.reasoning.iter().cloned());
        lines.extend(
            check.silenced_by.iter().map(|silence| format!("Nothing is sent about it during the silence {silence}.")),
        );
        lines.extend(
            check.held_back_by.iter().map(|parent| format!("Its alerts are held back while {parent} is down.")),
        );
        lines.extend(
            hearing.results.iter().find_map(|it| Some(format!("Its certificate {}.", certificate(&it.evidence)?))),
        );
        match hearing.results.as_slice() {
            [] => lines.extend(Some(&check.count.detail).filter(|detail| !detail.is_empty()).cloned()),
            results => lines.push(format!("\n{}", table(header, results.iter().map(row)))),
        }
        lines.join("\n")
    })
}

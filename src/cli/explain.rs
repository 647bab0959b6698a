//! `qu probe` and `qu check explain`: the details of probe results, and the state that the cluster derives from them.

use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use jiff::Timestamp;
use serde::Serialize;

use super::{
    flags::Flags,
    output::{Format, or_dash, table},
    status::fetch_hostnames,
};
use crate::{
    client::Client,
    engine::verdict::NodeResult,
    model::{
        Check, CheckKind, Health, Outcome, ProbeDetails, TargetForm, VoteView,
        text::{format_duration_rough, format_timestamp, or_list},
    },
    net::Dns,
    probe,
    protocol::{control::ExplainCheck, hostnames::Hostnames, status::CheckExplanation},
    server::{
        data_dir::Setup,
        settings::{DataDir, Settings, SettingsLayer},
    },
};

/// The arguments of `qu probe`.
#[derive(Args)]
pub struct Probe {
    #[arg(value_name = "TYPE", help = probed_kinds())]
    kind: CheckKind,
    #[arg(help = TargetForm::help())]
    target: String,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    options: Flags<Check>,
}

/// The help for the type: every type that can be probed.
fn probed_kinds() -> String {
    let kinds = CheckKind::VALUES.iter().filter(|kind| kind.is_probed());
    or_list(&kinds.map(|kind| kind.word()).collect::<Vec<_>>())
}

impl Probe {
    /// Runs one probe and prints its result. Fails unless the target is up or degraded.
    pub async fn run(self) -> Result<()> {
        if self.kind == CheckKind::Push {
            bail!("a push check is not probed; its job calls /push/TOKEN on a node");
        }
        let mut check = Check::new("probe".into(), "probe".into(), self.kind, self.target);
        self.options.apply(&mut check)?;

        // The probe uses the node's resolvers and denied ranges. It needs no identity, so any id will do.
        let flags = SettingsLayer { node_id: Some("probe".parse()?), ..SettingsLayer::default() };
        let Settings { dns_servers, deny_ranges, error_bodies, .. } =
            Setup::read(&DataDir::from_environment(), flags)?.settings;
        let dns = Dns::default().with_servers(dns_servers).with_denied_ranges(deny_ranges);
        let result = probe::Probe::new(check.into())?.with_error_bodies(error_bodies).run(&dns, &[]).await;

        let output =
            ProbeOutput { state: result.outcome.health(), detail: result.outcome.detail(), details: &result.details };
        self.format.print(&output, ProbeOutput::describe)?;
        match result.outcome {
            Outcome::Pass | Outcome::Degraded(_) => Ok(()),
            Outcome::Fail(detail) | Outcome::Abstain(detail) => bail!(detail),
        }
    }
}

/// What `qu probe` prints. Its JSON has the same keys as a result in `qu check explain`.
#[derive(Serialize)]
struct ProbeOutput<'a> {
    state: Health,
    detail: &'a str,
    #[serde(flatten)]
    details: &'a ProbeDetails,
}

impl ProbeOutput<'_> {
    /// One labelled line for each value that is set.
    fn describe(&self) -> String {
        let labels = ["result", "reason", "address", "dns", "connect", "tls", "first byte", "total"];
        let mut values: Vec<(&str, String)> = labels.into_iter().zip(result_cells(self.state, self.details)).collect();
        values.push(("certificate", certificate_expiry(self.details).unwrap_or_default()));
        values.push(("detail", self.detail.to_owned()));
        values.push(("body", self.details.error_body().to_owned()));
        values.retain(|(_, value)| !value.is_empty());
        values.iter().map(|(label, value)| format!("{label:<13}{value}")).collect::<Vec<_>>().join("\n")
    }
}

/// The result, the reason, the address and the five timings of a probe, as text. What is unknown is empty.
fn result_cells(state: Health, details: &ProbeDetails) -> [String; 8] {
    let millis = |micros: u32| if micros == 0 { String::new() } else { format!("{:.2}ms", f64::from(micros) / 1000.0) };
    let result = if state == Health::Unknown { "abstains" } else { state.word() };
    [
        result.into(),
        details.reason.to_string(),
        details.address.map(|ip| ip.to_string()).unwrap_or_default(),
        millis(details.dns_us),
        millis(details.connect_us),
        millis(details.tls_us),
        millis(details.first_byte_us),
        millis(details.total_us),
    ]
}

/// When the certificate expires, if the probe saw one: `expires 2027-01-31T22:00:00Z (9d from now)`.
fn certificate_expiry(details: &ProbeDetails) -> Option<String> {
    let expiry = details.cert_expires?;
    let now = Timestamp::now();
    let time = format_timestamp(expiry);
    let distance = format_duration_rough(expiry.duration_since(now).unsigned_abs());
    if expiry < now {
        Some(format!("expired {time} ({distance} ago)"))
    } else {
        Some(format!("expires {time} ({distance} from now)"))
    }
}

/// `qu check explain`.
pub async fn check(daemon: &Client, reference: String, format: Format) -> Result<()> {
    let (explanation, hostnames) =
        tokio::join!(daemon.call(ExplainCheck { reference }), fetch_hostnames(daemon, format));
    format.print(&explanation?, |explanation| describe_explanation(explanation, &hostnames))
}

fn describe_explanation(CheckExplanation { check, explanation }: &CheckExplanation, hostnames: &Hostnames) -> String {
    let results = &explanation.results;

    let mut lines = vec![format!("{} ({} {})", check.name, check.kind, check.target)];
    lines.extend(check.summary(Timestamp::now()));
    lines.extend(explanation.reasoning.iter().cloned());
    if let Some(since) = check.since {
        lines.push(format!("The state last changed at {}.", format_timestamp(since)));
    }
    for silence in &check.silenced_by {
        lines.push(format!("Notifications are suppressed by the silence {silence}."));
    }
    if let Some(dependency) = &check.inhibited_by {
        lines.push(format!("Notifications are held back while its dependency {dependency} is down."));
    }
    if let Some(expiry) = results.iter().find_map(|result| certificate_expiry(&result.details)) {
        lines.push(format!("The certificate {expiry}."));
    }
    if !results.is_empty() {
        lines.push(format!("\n{}", results_table(results, hostnames)));
    }
    lines.join("\n")
}

fn results_table(results: &[NodeResult], hostnames: &Hostnames) -> String {
    let row = |result: &NodeResult| {
        let VoteView { node, state, detail, .. } = &result.vote;
        let age = format_duration_rough(Duration::from_millis(result.age_ms));
        let [state, reason, address, dns, connect, tls, first_byte, total] =
            result_cells(*state, &result.details).map(or_dash);
        [hostnames.label(node), age, state, reason, address, dns, connect, tls, first_byte, total, detail.clone()]
    };
    let header =
        ["NODE", "AGE", "RESULT", "REASON", "ADDRESS", "DNS", "CONNECT", "TLS", "FIRST_BYTE", "TOTAL", "DETAIL"];
    table(header, results.iter().map(row))
}

//! `qu probe` and `qu check explain`: the details of probe results, and the state that the cluster derives from them.

use anyhow::{Result, bail};
use clap::Args;
use jiff::Timestamp;
use serde::Serialize;

use super::{
    flags::Flags,
    output::Format,
    probe_results::{self, describe_results, result_cells},
    status::fetch_hostnames,
};
use crate::{
    client::{Client, ControlError},
    engine::{state::RefusalKind, verdict::NodeResult},
    model::{
        Check, CheckKind, Health, Outcome, ProbeDetails, TargetForm,
        text::{format_duration_rough, format_timestamp, or_list, shell_word},
    },
    net::Dns,
    probe,
    protocol::{
        control::{ExplainCheck, SurveyAddresses},
        hostnames::Hostnames,
        status::CheckExplanation,
    },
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
    /// One labelled line for each value that is set, and then the addresses.
    fn describe(&self) -> String {
        let labels = ["result", "reason", "address", "dns", "connect", "tls", "first byte", "total"];
        let mut values: Vec<(&str, String)> = labels.into_iter().zip(result_cells(self.state, self.details)).collect();
        values.push(("certificate", certificate_expiry(self.details).unwrap_or_default()));
        values.push(("detail", self.detail.to_owned()));
        values.push(("body", self.details.error_body().to_owned()));
        values.retain(|(_, value)| !value.is_empty());
        let mut lines: Vec<String> = values.iter().map(|(label, value)| format!("{label:<13}{value}")).collect();
        lines.extend(probe_results::addresses(self.details).map(|table| format!("\n{table}")));
        lines.join("\n")
    }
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

/// What `qu check explain` prints.
#[derive(Serialize)]
struct ExplainOutput {
    #[serde(flatten)]
    explanation: CheckExplanation,
    /// A probe of every address, if the check's own probes use only one of several.
    #[serde(skip_serializing_if = "Option::is_none")]
    address_survey: Option<NodeResult>,
}

/// `qu check explain`.
pub async fn check(daemon: &Client, reference: String, format: Format) -> Result<()> {
    let (explanation, survey, hostnames) = tokio::join!(
        daemon.call(ExplainCheck { reference: reference.clone() }),
        daemon.call(SurveyAddresses { reference }),
        fetch_hostnames(daemon, format)
    );
    // Any other error is also that of the explanation, or comes from a daemon that is too old.
    let survey_note = match &survey {
        Err(ControlError::Refused(refusal)) if refusal.kind == RefusalKind::Unavailable => {
            Some(format!("The name's other addresses were not probed: {refusal}."))
        }
        _ => None,
    };
    let output = ExplainOutput { explanation: explanation?, address_survey: survey.unwrap_or_default() };
    format.print(&output, |ExplainOutput { explanation, address_survey }| {
        let mut paragraphs = vec![describe_explanation(explanation)];
        paragraphs.extend(describe_results(&explanation.explanation.results, &hostnames));
        paragraphs.extend(address_survey.iter().flat_map(|survey| describe_survey(survey, explanation, &hostnames)));
        paragraphs.extend(survey_note);
        paragraphs.join("\n\n")
    })
}

/// The paragraphs about the addresses that the check's own probes may never use.
fn describe_survey(survey: &NodeResult, explanation: &CheckExplanation, hostnames: &Hostnames) -> Vec<String> {
    let node = hostnames.label(&survey.vote.node);
    let mut lines =
        vec![format!("The check's probes use only one of the name's addresses. {node} has just probed each:")];
    lines.extend(probe_results::addresses(&survey.details));
    if survey.vote.state == Health::Degraded {
        let name = shell_word(&explanation.check.name);
        lines.push(format!("To be notified when only some of them fail: `qu check edit {name} --each-address`"));
    }
    let mut paragraphs = vec![lines.join("\n")];
    if explanation.explanation.results.iter().all(|result| result.details.error_body().is_empty()) {
        paragraphs.extend(probe_results::error_body(std::slice::from_ref(survey), hostnames));
    }
    paragraphs
}

fn describe_explanation(CheckExplanation { check, explanation }: &CheckExplanation) -> String {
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
    lines.join("\n")
}

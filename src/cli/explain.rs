//! `qu check explain`: the details of probe results, and the state that the cluster derives from them.

use anyhow::Result;
use jiff::Timestamp;
use serde::Serialize;

use super::{
    output::Format,
    probe_results::{self, describe_expiry, describe_results},
    status::fetch_hostnames,
};
use crate::{
    client::{Client, ControlError},
    engine::{state::RefusalKind, verdict::NodeResult},
    model::{
        Health,
        text::{format_timestamp, shell_word},
    },
    protocol::{
        control::{ExplainCheck, SurveyAddresses},
        hostnames::Hostnames,
        status::CheckExplanation,
    },
};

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
    // Other errors need no note: the explanation fails with them too, or the daemon is too old for surveys.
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
    if let Some(expiry) = results.iter().find_map(|result| result.details.cert_expires) {
        lines.push(format!("The certificate {}.", describe_expiry(expiry)));
    }
    if let Some(expiry) = results.iter().find_map(|result| result.details.domain_expires()) {
        lines.push(format!("The domain {}.", describe_expiry(expiry)));
    }
    lines.join("\n")
}

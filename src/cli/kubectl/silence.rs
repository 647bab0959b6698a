//! `kubectl qu silence`: creates an `UptimeSilence`, and waits until it is active.

use std::io::Write;

use anyhow::{Result, anyhow};
use clap::{ArgGroup, Args};
use kube::{
    ResourceExt,
    api::{DeleteParams, ListParams, PostParams},
};
use serde_json::json;

use super::{PROGRAM, Tenant, resource_name};
use crate::{
    cli::output::say,
    model::{Period, Selector, text::printable},
    resources::crd::{UptimeCheck, UptimeSilence},
};

const MANAGED_BY_LABEL: &str = "app.kubernetes.io/managed-by";

/// The arguments of `kubectl qu silence`.
#[derive(Args)]
#[command(group(ArgGroup::new("target").required(true).multiple(true)))]
pub struct Silence {
    /// The checks to silence
    #[arg(value_name = "CHECK", value_parser = resource_name, group = "target")]
    checks: Vec<String>,
    /// Silence the checks with these labels in their spec, as in team=db,env!=dev
    #[arg(short = 'l', long, group = "target")]
    selector: Option<Selector>,
    /// Silence every check of the namespace
    #[arg(long, group = "target", conflicts_with_all = ["checks", "selector"])]
    all: bool,
    /// How long the silence lasts
    #[arg(long = "for", value_name = "DURATION")]
    duration: Period,
    /// The reason for the silence
    #[arg(long, value_name = "TEXT")]
    comment: Option<String>,
}

impl Silence {
    pub async fn run(self, tenant: &Tenant) -> Result<()> {
        for name in &self.checks {
            tenant.request(tenant.api::<UptimeCheck>().get_metadata(name)).await?;
        }
        delete_ended(tenant).await?;
        let created = tenant.request(tenant.api().create(&PostParams::default(), &self.resource()?)).await?;
        let name = created.name_any();
        let result = tenant.await_answer(&name, outcome).await.and_then(|outcome| outcome);
        if result.is_err() {
            // Delete the silence, or it could become active later, when nobody expects it.
            let _ = tenant.request(tenant.api::<UptimeSilence>().delete(&name, &DeleteParams::default())).await;
        }
        writeln!(std::io::stderr(), "{}; to end it early, delete it", result?)?;
        say!("uptimesilence/{name}");
        Ok(())
    }

    fn resource(&self) -> Result<UptimeSilence> {
        let check_refs = Vec::from_iter(self.checks.iter().map(|name| json!({ "name": name })));
        let mut spec = json!({ "duration": self.duration });
        for (field, value) in [
            ("checkRefs", (!check_refs.is_empty()).then(|| json!(check_refs))),
            ("selector", self.selector.as_ref().map(|selector| json!(selector))),
            ("all", self.all.then_some(json!(true))),
            ("comment", self.comment.as_ref().map(|comment| json!(comment))),
        ] {
            if let Some(value) = value {
                spec[field] = value;
            }
        }
        let mut silence = UptimeSilence::new("", serde_json::from_value(spec)?);
        silence.metadata.name = None;
        silence.metadata.generate_name = Some("qu-".into());
        silence.labels_mut().insert(MANAGED_BY_LABEL.into(), PROGRAM.into());
        Ok(silence)
    }
}

/// What to tell the user, once the operator has written a status.
fn outcome(silence: UptimeSilence) -> Option<Result<String>> {
    let status = silence.status.filter(|status| Some(status.observed_generation) == silence.metadata.generation)?;
    let message = printable(&status.message);
    let is_active = status.conditions.iter().any(|condition| condition.kind == "Active" && condition.status == "True");
    Some(match status.ends {
        Some(end) if is_active => Ok(format!("until {end}, {message}")),
        _ => Err(anyhow!("the silence is not active: {message}")),
    })
}

/// Deletes the silences that this command has made and that have ended. They would count towards the namespace's quota.
async fn delete_ended(tenant: &Tenant) -> Result<()> {
    let silences = tenant.api::<UptimeSilence>();
    for silence in
        tenant.request(silences.list(&ListParams::default().labels(&format!("{MANAGED_BY_LABEL}={PROGRAM}")))).await?
    {
        if silence.status.iter().flat_map(|status| &status.conditions).any(|condition| condition.reason == "Ended") {
            // Another run may have deleted it meanwhile.
            let _ = tenant.request(silences.delete(&silence.name_any(), &DeleteParams::default())).await;
        }
    }
    Ok(())
}

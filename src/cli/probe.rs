//! `qu probe`: probes a target, or the checks in manifests, once and without a daemon.

use std::{path::PathBuf, sync::Arc};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use serde::Serialize;

use super::{
    apply::load_manifests,
    flags::Flags,
    output::Format,
    probe_results::{self, describe_expiry, result_cells},
};
use crate::{
    model::{
        Check, CheckKind, Health, Item, ProbeDetails, TargetForm,
        text::{abbreviated_list, or_list},
    },
    net::Dns,
    probe::Probe,
    resources,
    server::{
        data_dir::Setup,
        settings::{DataDir, Settings, SettingsLayer},
    },
};

/// The arguments of `qu probe`.
#[derive(Args)]
pub struct Command {
    #[arg(value_name = "TYPE", help = probed_kinds(), required_unless_present = "filename")]
    kind: Option<CheckKind>,
    #[arg(help = TargetForm::help(), required_unless_present = "filename")]
    target: Option<String>,
    /// Probe each UptimeCheck in a file, a directory or - for standard input. Give its Secrets in the same way
    #[arg(short, long, value_name = "PATH", conflicts_with_all = ["kind", "target"])]
    filename: Vec<PathBuf>,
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

impl Command {
    /// Runs each probe and prints its result. Fails unless every target is up or degraded.
    pub async fn run(self) -> Result<()> {
        let checks = self.checks()?;
        // The probe uses the node's resolvers and denied ranges. It needs no identity, so any id will do.
        let flags = SettingsLayer { node_id: Some("probe".parse()?), ..SettingsLayer::default() };
        let Settings { dns_servers, deny_ranges, error_bodies, .. } =
            Setup::read(&DataDir::from_environment(), flags)?.settings;
        let dns = Dns::default().with_servers(dns_servers).with_denied_ranges(deny_ranges);

        let mut outputs = Vec::new();
        for check in checks {
            let name = if self.filename.is_empty() { None } else { Some(check.name.clone()) };
            let result = Probe::new(Arc::new(check))?.with_error_bodies(error_bodies).run(&dns, &[]).await;
            let detail = result.outcome.detail().to_owned();
            outputs.push(ProbeOutput { check: name, state: result.outcome.health(), detail, details: result.details });
        }
        if let [output] = &outputs[..] {
            self.format.print(output, ProbeOutput::describe)?;
            ensure!(output.has_passed(), "{}", output.detail);
        } else {
            let describe =
                |outputs: &Vec<ProbeOutput>| Vec::from_iter(outputs.iter().map(ProbeOutput::describe)).join("\n\n");
            self.format.print(&outputs, describe)?;
            let failed: Vec<&String> =
                outputs.iter().filter(|output| !output.has_passed()).flat_map(|output| &output.check).collect();
            ensure!(
                failed.is_empty(),
                "{} of {} checks failed: {}",
                failed.len(),
                outputs.len(),
                abbreviated_list(&failed)
            );
        }
        Ok(())
    }

    /// The checks to probe, with the flags applied to each.
    fn checks(&self) -> Result<Vec<Check>> {
        if let Some((kind, target)) = self.kind.zip(self.target.clone()) {
            if kind == CheckKind::Push {
                bail!("a push check is not probed; its job calls /push/TOKEN on a node");
            }
            let mut check = Check::new("probe".into(), "probe".into(), kind, target);
            self.options.apply(&mut check)?;
            return Ok(vec![check]);
        }
        let mut checks = resources::read_probed_checks(&load_manifests(&self.filename)?)?;
        ensure!(!checks.is_empty(), "the files contain no UptimeCheck that can be probed");
        for check in &mut checks {
            check.set_id("probe".into());
            self.options.apply(check).with_context(|| check.name.clone())?;
        }
        Ok(checks)
    }
}

/// What `qu probe` prints. Its JSON has the same keys as a result in `qu check explain`.
#[derive(Serialize)]
struct ProbeOutput {
    /// The name of a check from a manifest.
    #[serde(skip_serializing_if = "Option::is_none")]
    check: Option<String>,
    state: Health,
    detail: String,
    #[serde(flatten)]
    details: ProbeDetails,
}

impl ProbeOutput {
    fn has_passed(&self) -> bool {
        matches!(self.state, Health::Up | Health::Degraded)
    }

    /// One labelled line for each value that is set, and then the steps and the addresses.
    fn describe(&self) -> String {
        let labels = ["result", "reason", "address", "dns", "connect", "tls", "first byte", "total"];
        let mut values = vec![("check", self.check.clone().unwrap_or_default())];
        values.extend(labels.into_iter().zip(result_cells(self.state, &self.details)));
        values.push(("certificate", self.details.cert_expires.map(describe_expiry).unwrap_or_default()));
        values.push(("domain", self.details.domain_expires().map(describe_expiry).unwrap_or_default()));
        values.push(("detail", self.detail.clone()));
        values.push(("note", self.details.note().to_owned()));
        values.push(("body", self.details.error_body().to_owned()));
        values.retain(|(_, value)| !value.is_empty());
        let mut lines: Vec<String> = values.iter().map(|(label, value)| format!("{label:<13}{value}")).collect();
        let tables = [probe_results::steps(&self.details), probe_results::addresses(&self.details)];
        lines.extend(tables.into_iter().flatten().map(|table| format!("\n{table}")));
        lines.join("\n")
    }
}

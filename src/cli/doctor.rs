//! `qu doctor`: prints a diagnosis of this node, whether or not its daemon is running.

use anyhow::{Result, ensure};

use super::output::{Format, table};
use crate::{
    client::{Client, ControlError},
    protocol::{
        control::Examine,
        doctor::{Diagnosis, DiagnosisResult},
    },
    server::{
        data_dir::{Setup, doctor},
        settings::{DataDir, SettingsLayer},
    },
};

/// Prints every diagnosis, and fails if any of them is a failure.
pub async fn run(daemon: &Client, format: Format) -> Result<()> {
    let diagnoses = daemon.call(Examine {}).await.unwrap_or_else(diagnose_without_daemon);
    format.print(&diagnoses, |diagnoses| diagnoses_table(diagnoses))?;
    let failed = diagnoses.iter().filter(|diagnosis| diagnosis.result == DiagnosisResult::Fail).count();
    ensure!(failed == 0, "{failed} of {} failed", diagnoses.len());
    Ok(())
}

/// Examines the data directory and the settings, and reports `error` as the reason that the daemon did not answer.
fn diagnose_without_daemon(error: ControlError) -> Vec<Diagnosis> {
    let dir = DataDir::from_environment();
    let mut diagnoses = doctor::diagnose(&dir);
    if let Err(error) = Setup::read(&dir, SettingsLayer::default()) {
        diagnoses.push(Diagnosis::fail("settings", format!("{error:#}"), "correct the setting, then start qu"));
    }
    let fix = "if it should be running, read its log, for example with `journalctl -u quptime`";
    diagnoses.push(Diagnosis::fail("daemon", error, fix));
    diagnoses
}

fn diagnoses_table(diagnoses: &[Diagnosis]) -> String {
    let mut rows = Vec::new();
    for Diagnosis { topic, result, detail, fix } in diagnoses {
        rows.push([result.to_string(), topic.clone(), detail.clone()]);
        if let Some(fix) = fix {
            rows.push([String::new(), String::new(), format!("fix: {fix}")]);
        }
    }
    table(["RESULT", "TOPIC", "DETAIL"], rows)
}

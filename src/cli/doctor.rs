//! `qu doctor`.

use anyhow::{Result, ensure};

use super::output::{Format, table};
use crate::{
    client::Client,
    protocol::{
        control::Examine,
        doctor::{Diagnosis, DiagnosisResult},
    },
    server::{
        data_dir::{Setup, doctor},
        settings::{DataDir, SettingsLayer},
    },
};

pub async fn run(daemon: &Client, format: Format) -> Result<()> {
    let found = daemon.call(Examine {}).await.unwrap_or_else(|why| {
        let dir = DataDir::from_environment();
        let settings = Setup::read(&dir, SettingsLayer::default())
            .err()
            .map(|why| Diagnosis::fail("settings", format!("{why:#}"), "correct it, and start qu"));
        let daemon =
            Diagnosis::fail("daemon", why, "if it should be running, read its log, as with `journalctl -u quptime`");
        doctor::diagnose(&dir).into_iter().chain(settings).chain([daemon]).collect()
    });
    let rows = |Diagnosis { topic, result, detail, fix }: &Diagnosis| {
        let fix = fix.as_ref().map(|fix| [String::new(), String::new(), format!("fix: {fix}")]);
        [[result.to_string(), topic.clone(), detail.clone()]].into_iter().chain(fix)
    };
    format.print(&found, |found| table(["RESULT", "TOPIC", "DETAIL"], found.iter().flat_map(rows)))?;
    let failed = found.iter().filter(|it| it.result == DiagnosisResult::Fail).count();
    ensure!(failed == 0, "{failed} of {} failed", found.len());
    Ok(())
}

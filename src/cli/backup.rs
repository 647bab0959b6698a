//! `qu backup` and `qu restore`: the configuration and the history as a single file.

use std::{
    fs::File,
    io::{Read, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result, bail};
use clap::Args;

use super::{
    item::mutate,
    output::{Confirmation, say, show_progress, version_suffix},
    paging,
};
use crate::{
    client::Client,
    engine::state::{
        Backup, Mutation, Records,
        envelope::{decode, encode},
    },
    model::{
        Check, FeatureLevel,
        text::{abbreviated_list, format_timestamp},
    },
    os::files,
    protocol::{
        MAX_CONTROL_RESPONSE, MAX_MUTATION_SIZE,
        control::{GetCluster, ListTokens, TakeBackup},
        encoded_size,
    },
};

/// How many leading bytes are the same in every backup.
const SIGNATURE_BYTES: usize = 10;
/// The size of each write that restores a configuration which is too large for one.
const PART_SIZE: usize = 4 << 20;

/// The arguments of `qu backup`.
#[derive(Args)]
pub struct Save {
    /// The file to write, or - for standard output. It contains credentials
    file: PathBuf,
    /// Leave out the history of uptime and incidents
    #[arg(long)]
    without_history: bool,
}

impl Save {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        let backup = daemon.call(TakeBackup { without_history: Some(self.without_history) }).await?;
        if daemon.call(GetCluster {}).await?.leader.is_none() {
            writeln!(std::io::stderr(), "warning: this node has no master, so the backup may be out of date")?;
        }
        // Use the lowest format that can hold the configuration, so that an older release can restore it if possible.
        // Release 0.4.0 ignores the records.
        let format = backup.requirement().map(|requirement| requirement.level).unwrap_or_default();
        let bytes = encode("backup", format, &backup);
        if self.file == Path::new("-") {
            let mut stdout = std::io::stdout();
            return stdout.write_all(&bytes).and_then(|()| stdout.flush()).context("cannot write the backup");
        }
        ensure_safe_to_overwrite(&self.file, &bytes[..SIGNATURE_BYTES])?;
        files::write(&self.file, &bytes, files::PRIVATE)?;
        say!("saved {} of version {} to {}", describe_contents(&backup), backup.version, self.file.display());
        if let Some(records) = &backup.records {
            writeln!(std::io::stderr(), "it also holds {}", describe_records(records))?;
        }
        Ok(())
    }
}

/// Fails unless `path` is missing, empty or an earlier backup, which starts with `signature`.
fn ensure_safe_to_overwrite(path: &Path, signature: &[u8]) -> Result<()> {
    // The backup is renamed into place, which would destroy a device or a symbolic link.
    if path.symlink_metadata().is_ok_and(|metadata| !metadata.is_file()) {
        bail!("{} is not a regular file; name one, or - for standard output", path.display());
    }
    let mut start = Vec::new();
    let read = File::open(path).and_then(|file| file.take(signature.len() as u64).read_to_end(&mut start));
    if read.is_ok() && !start.is_empty() && start != signature {
        bail!("{} exists and is not a backup; remove it, or name another file", path.display());
    }
    Ok(())
}

/// The arguments of `qu restore`.
#[derive(Args)]
pub struct Restore {
    /// A file from `qu backup`, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    confirmation: Confirmation,
}

impl Restore {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        let is_stdin = self.file == Path::new("-");
        if is_stdin && !self.confirmation.yes {
            bail!("a restore from standard input cannot ask for confirmation, so it needs -y");
        }
        let bytes = files::read_input(&self.file, MAX_CONTROL_RESPONSE as u64)?;
        if is_stdin && bytes.is_empty() {
            bail!("standard input is empty; `kubectl exec` needs -i to pass it on");
        }
        let context = || format!("cannot restore {}", self.file.display());
        let mut backup: Backup = decode("backup", &bytes).with_context(context)?;
        let records = *backup.records.take().unwrap_or_default();
        records.validate().with_context(context)?;

        let current = paging::all_items(daemon).await?.value;
        let contents = describe_contents(&backup);
        self.confirmation.confirm(&format!(
            "replace the current {} checks and {} alerts with the {contents} saved at {}?",
            current.checks.len(),
            current.alerts.len(),
            format_timestamp(backup.taken_at)
        ))?;

        let managed = backup.checks.iter().filter(|check| check.managed_by.is_some()).count()
            + backup.alerts.iter().filter(|alert| alert.managed_by.is_some()).count();
        let version = if encoded_size(&backup) <= MAX_MUTATION_SIZE - PART_SIZE {
            mutate(daemon, Mutation::Restore(backup)).await?
        } else {
            restore_in_parts(daemon, backup, &current.checks).await?
        };
        drop(current);
        say!("restored {contents} {}", version_suffix(version));
        if managed > 0 {
            writeln!(
                std::io::stderr(),
                "note: Kubernetes owns {managed} of them; the operator removes any whose resource no longer exists"
            )?;
        }
        restore_records(daemon, records).await
    }
}

/// Returns the version of the configuration after the last part.
async fn restore_in_parts(daemon: &Client, backup: Backup, current: &[Arc<Check>]) -> Result<u64> {
    backup.validate()?;
    let parts = backup.into_parts(current, PART_SIZE, encoded_size);
    let (count, mut version) = (parts.len(), 0);
    for (done, part) in parts.into_iter().enumerate() {
        show_progress(&format!("committing part {} of {count}", done + 1));
        version = mutate(daemon, Mutation::RestorePart(Box::new(part)))
            .await
            .with_context(|| format!("only {done} of {count} parts are restored; it is safe to restore again"))?;
    }
    Ok(version)
}

/// Commits the records in parts. The checks must exist already, because history is matched to them by name.
async fn restore_records(daemon: &Client, records: Records) -> Result<()> {
    let description = describe_records(&records);
    let known = daemon.call(ListTokens {}).await?;
    let new_grants = records.grants.iter().filter(|grant| known.iter().all(|token| token.id != grant.id));
    let new_grants: Vec<String> = new_grants.map(|grant| format!("{} ({})", grant.id, grant.location)).collect();
    let parts = records.into_parts();
    if parts.is_empty() {
        return Ok(());
    }
    // Committing them would raise the level, after which no node could go back to the old release.
    if daemon.call(GetCluster {}).await?.feature_level < FeatureLevel::V2 {
        writeln!(
            std::io::stderr(),
            "warning: a cluster at feature level 1 cannot restore {description}; \
             run `qu cluster upgrade finalize`, and restore again"
        )?;
        return Ok(());
    }
    for part in parts {
        mutate(daemon, Mutation::RestoreRecords(Box::new(part))).await.with_context(|| {
            format!("the configuration is restored, but not all of {description}; it is safe to restore again")
        })?;
    }
    writeln!(std::io::stderr(), "also restored {description}")?;
    if !new_grants.is_empty() {
        writeln!(
            std::io::stderr(),
            "note: these probe credentials are valid again, even if they were revoked after the backup: {}",
            abbreviated_list(&new_grants)
        )?;
    }
    Ok(())
}

fn describe_records(Records { history, incidents, announcements, grants }: &Records) -> String {
    format!(
        "the history of {} checks, {} incidents, {} announcements and {} probe credentials",
        history.check_count(),
        incidents.count(),
        announcements.len(),
        grants.len()
    )
}

fn describe_contents(backup: &Backup) -> String {
    format!("{} checks and {} alerts", backup.checks.len(), backup.alerts.len())
}

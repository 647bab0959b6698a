//! `qu backup` and `qu restore`: the configuration as a single file.

use std::{
    fs::File,
    io::{Read, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use clap::Args;

use super::{
    item::mutate,
    output::{Confirmation, say, version_suffix},
};
use crate::{
    client::Client,
    engine::state::{
        Backup, Mutation,
        envelope::{decode, encode},
    },
    model::text::format_timestamp,
    os::files,
    protocol::{
        MAX_MUTATION_SIZE,
        control::{GetCluster, GetItems, TakeBackup},
    },
};

/// How many leading bytes are the same in every backup.
const SIGNATURE_BYTES: usize = 10;

/// The arguments of `qu backup`.
#[derive(Args)]
pub struct Save {
    /// The file to write, or - for standard output. It contains the alerts' credentials
    file: PathBuf,
}

impl Save {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        let backup = daemon.call(TakeBackup {}).await?;
        if daemon.call(GetCluster {}).await?.leader.is_none() {
            writeln!(std::io::stderr(), "warning: this node has no master, so the backup may be out of date")?;
        }
        // Use the lowest format that can hold the backup, so that an older release can restore it if possible.
        let format = backup.requirement().map(|requirement| requirement.level).unwrap_or_default();
        let bytes = encode("backup", format, &backup);
        if self.file == Path::new("-") {
            let mut stdout = std::io::stdout();
            return stdout.write_all(&bytes).and_then(|()| stdout.flush()).context("cannot write the backup");
        }
        ensure_safe_to_overwrite(&self.file, &bytes[..SIGNATURE_BYTES])?;
        files::write(&self.file, &bytes, files::PRIVATE)?;
        say!("saved {} of version {} to {}", describe_contents(&backup), backup.version, self.file.display());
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
        let bytes = files::read_input(&self.file, MAX_MUTATION_SIZE as u64)?;
        if is_stdin && bytes.is_empty() {
            bail!("standard input is empty; `kubectl exec` needs -i to pass it on");
        }
        let backup: Backup =
            decode("backup", &bytes).with_context(|| format!("cannot restore {}", self.file.display()))?;

        let current = daemon.call(GetItems {}).await?.value;
        let contents = describe_contents(&backup);
        self.confirmation.confirm(&format!(
            "replace the current {} checks and {} alerts with the {contents} saved at {}?",
            current.checks.len(),
            current.alerts.len(),
            format_timestamp(backup.taken_at)
        ))?;

        let managed = backup.checks.iter().filter(|check| check.managed_by.is_some()).count()
            + backup.alerts.iter().filter(|alert| alert.managed_by.is_some()).count();
        let version = mutate(daemon, Mutation::Restore(backup)).await?;
        say!("restored {contents} {}", version_suffix(version));
        if managed > 0 {
            writeln!(
                std::io::stderr(),
                "note: Kubernetes owns {managed} of them; the operator removes any whose resource no longer exists"
            )?;
        }
        Ok(())
    }
}

fn describe_contents(backup: &Backup) -> String {
    format!("{} checks and {} alerts", backup.checks.len(), backup.alerts.len())
}

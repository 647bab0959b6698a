//! `qu backup` and `qu restore`.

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

#[derive(Args)]
pub struct Save {
    /// Where to write it, or - for standard output. It holds the alerts' passwords
    file: PathBuf,
}

impl Save {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        let backup = daemon.call(TakeBackup {}).await?;
        if daemon.call(GetCluster {}).await?.leader.is_none() {
            writeln!(std::io::stderr(), "warning: this node follows no master, so its copy may be behind")?;
        }
        // The lowest format that can hold it, so that an older release can restore it if it knows the options.
        let format = backup.requirement().map(|needs| needs.level).unwrap_or_default();
        let sealed = encode("backup", format, &backup);
        if self.file == Path::new("-") {
            return std::io::stdout()
                .write_all(&sealed)
                .and_then(|()| std::io::stdout().flush())
                .context("cannot write the backup");
        }
        // Renaming over a device or a link would destroy it.
        if self.file.symlink_metadata().is_ok_and(|found| !found.is_file()) {
            bail!("{} is not a regular file; name one, or - for standard output", self.file.display());
        }
        let mut start = Vec::new();
        if File::open(&self.file)
            .and_then(|file| file.take(10).read_to_end(&mut start))
            .is_ok_and(|read| read > 0 && start != sealed[..10])
        {
            bail!("{} exists and is not a backup; remove it, or name another file", self.file.display());
        }
        files::write(&self.file, &sealed, files::PRIVATE)?;
        say!("saved {} of version {} to {}", describe_contents(&backup), backup.version, self.file.display());
        Ok(())
    }
}

#[derive(Args)]
pub struct Restore {
    /// A file from `qu backup`, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    consent: Confirmation,
}

impl Restore {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        if self.file == Path::new("-") && !self.consent.yes {
            bail!("a restore from standard input cannot ask, so it needs -y");
        }
        let sealed = files::read_input(&self.file, MAX_MUTATION_SIZE as u64)?;
        if sealed.is_empty() && self.file == Path::new("-") {
            bail!("standard input is empty; `kubectl exec` needs -i to pass it on");
        }
        let backup: Backup =
            decode("backup", &sealed).with_context(|| format!("cannot restore {}", self.file.display()))?;
        let (present, restored) = (daemon.call(GetItems {}).await?.value, describe_contents(&backup));
        self.consent.confirm(&format!(
            "replace the present {} checks and {} alerts with the {restored} of {}?",
            present.checks.len(),
            present.alerts.len(),
            format_timestamp(backup.taken_at)
        ))?;
        let managers = backup.checks.iter().map(|it| it.managed_by).chain(backup.alerts.iter().map(|it| it.managed_by));
        let owned = managers.flatten().count();
        let version = mutate(daemon, Mutation::Restore(backup)).await?;
        say!("restored {restored} {}", version_suffix(version));
        if owned > 0 {
            writeln!(
                std::io::stderr(),
                "note: Kubernetes owns {owned} of them; the operator removes those whose resources are gone"
            )?;
        }
        Ok(())
    }
}

fn describe_contents(backup: &Backup) -> String {
    format!("{} checks and {} alerts", backup.checks.len(), backup.alerts.len())
}

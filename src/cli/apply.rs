//! `qu apply`, `qu export` and `qu import`.

use std::{
    io::Write,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, Subcommand};
use serde_json::Value;

use super::{
    item::mutate,
    output::{say, version_suffix},
};
use crate::{
    client::Client,
    engine::state::Mutation,
    model::{input_limits::InputBudget, yaml},
    os::{files, random},
    protocol::control::{GetItems, Items, Versioned},
    resources::{self, Conversion, Manifest},
};

#[derive(Args)]
pub struct Apply {
    /// A file, a directory of .yaml, .yml and .json files, or - for standard input
    #[arg(short, long, required = true, value_name = "PATH")]
    filename: Vec<PathBuf>,
    /// Print the changes, and make none
    #[arg(long)]
    dry_run: bool,
    /// Also remove every check, alert and recurring silence that is not in the files, unless Kubernetes owns it
    #[arg(long)]
    prune: bool,
}

#[derive(Args)]
pub struct Export {
    /// Leave the Secrets out, as for a repository
    #[arg(long)]
    no_secrets: bool,
}

#[derive(Subcommand)]
pub enum Import {
    /// From Gatus's config.yaml, with its variables taken from the environment
    Gatus { file: PathBuf },
    /// From the modules of blackbox_exporter, and the Probe resources that use them
    Blackbox {
        #[arg(required = true)]
        files: Vec<PathBuf>,
    },
}

impl Apply {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        let manifests = load_manifests(&self.filename)?;
        let wanted = resources::read(&manifests)?;
        for other in manifests.iter().filter(|it| it.is_unrelated()) {
            writeln!(
                std::io::stderr(),
                "note: {} is a {}, which is passed over",
                other.origin,
                other.kind().escape_debug()
            )?;
        }
        // An empty pipe must not be taken for the wish to prune everything.
        ensure!(
            wanted.checks.len() + wanted.alerts.len() + wanted.silences.len() > 0,
            "the files hold no check, alert or silence"
        );
        let Versioned { version, value: present } = daemon.call(GetItems {}).await?;
        let (diff, lines) = resources::plan(&wanted, &present, self.prune, random::uuid)?;
        let ending = match diff.is_empty() {
            true => "nothing to change".into(),
            false if self.dry_run => "this was a dry run, so nothing was changed".into(),
            false => format!(
                "applied {}",
                version_suffix(mutate(daemon, Mutation::ReplaceConfig { base_version: version, diff }).await?)
            ),
        };
        lines.iter().chain([&ending]).for_each(|line| say!("{line}"));
        Ok(())
    }
}

impl Export {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        print_manifests(&daemon.call(GetItems {}).await?.value, |manifest| {
            !self.no_secrets || manifest["kind"] != "Secret"
        });
        Ok(())
    }
}

impl Import {
    pub fn run(self) -> Result<()> {
        let Conversion { items, dropped, .. } = match self {
            Self::Gatus { file } => {
                let config =
                    load_manifests(std::slice::from_ref(&file))?.into_iter().map(|it| it.object).collect::<Vec<_>>();
                let [config] = <[Value; 1]>::try_from(config).ok().context("give one file, with one document")?;
                resources::from_gatus(config, |name| std::env::var(name).ok())
                    .with_context(|| file.display().to_string())?
            }
            Self::Blackbox { files } => resources::from_blackbox(&load_manifests(&files)?)?,
        };
        print_manifests(&items, |_| true);
        if !dropped.is_empty() {
            bail!("the manifests lack what could not be converted:\n  {}", dropped.join("\n  "));
        }
        Ok(())
    }
}

fn print_manifests(items: &Items, is_wanted: impl Fn(&Value) -> bool) {
    resources::export(items)
        .into_iter()
        .filter(is_wanted)
        .for_each(|it| say!("---\n{}", yaml::render_plain(&it).strip_suffix('\n').unwrap_or_default()));
}

fn load_manifests(paths: &[PathBuf]) -> Result<Vec<Manifest>> {
    let mut manifests = Vec::new();
    let mut budget = InputBudget::default();
    for path in paths {
        for file in if path.is_dir() {
            manifest_files(path).with_context(|| path.display().to_string())?
        } else {
            vec![path.clone()]
        } {
            manifests.extend(Manifest::parse_all(
                &file.display().to_string(),
                &files::read_input(&file, yaml::MAX_FILE_BYTES)?,
                &mut budget,
            )?);
        }
    }
    Ok(manifests)
}

fn manifest_files(directory: &Path) -> std::io::Result<Vec<PathBuf>> {
    let mut paths = directory.read_dir()?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    paths.retain(|path| {
        path.is_file()
            && path
                .extension()
                .is_some_and(|it| ["yaml", "yml", "json"].iter().any(|known| it.eq_ignore_ascii_case(known)))
    });
    paths.sort();
    Ok(paths)
}

//! `qu apply` and `qu export`: the configuration as Kubernetes-style manifests.

use std::{
    collections::HashSet,
    io::Write,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use jiff::Timestamp;
use serde_json::Value;

use super::{
    check::warn_if_display_name_is_shared,
    item::mutate,
    output::{DRY_RUN_NOTE, say, show_progress, version_suffix},
    paging,
};
use crate::{
    client::Client,
    engine::state::Mutation,
    model::{FeatureLevel, input_limits::InputBudget, yaml},
    os::{files, random},
    protocol::control::{Applied, ApplyItems, GetCluster, GetItemsNamed, Items, Versioned},
    resources::{self, Manifest, PackedManifest},
};

const MANIFEST_EXTENSIONS: [&str; 3] = ["yaml", "yml", "json"];
const MAX_WARNINGS: usize = 10;
// From these sizes on, the progress of each step is printed.
const LARGE_FILE_BYTES: usize = 1 << 20;
const MANY_ITEMS: usize = 5000;

/// The arguments of `qu apply`.
#[derive(Args)]
pub struct Apply {
    /// A file, a directory of .yaml, .yml and .json files, or - for standard input
    #[arg(short, long, required = true, value_name = "PATH")]
    filename: Vec<PathBuf>,
    /// Print the changes without making them
    #[arg(long)]
    dry_run: bool,
    /// Also remove every check, alert, page and recurring silence that is not in the files, unless Kubernetes manages it
    #[arg(long)]
    prune: bool,
}

/// The arguments of `qu export`.
#[derive(Args)]
pub struct Export {
    /// Omit the Secrets, so that the output can go into version control
    #[arg(long)]
    no_secrets: bool,
}

impl Apply {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        let desired = read_items(&self.filename)?;
        // Otherwise an empty pipe with --prune would remove everything.
        let count = desired.checks.len() + desired.alerts.len() + desired.silences.len() + desired.pages.len();
        ensure!(count > 0, "the files contain no check, alert or silence, and no page");

        let mut display_names = HashSet::new();
        let repeated = desired.checks.iter().filter(|check| check.public && !display_names.insert(check.public_name()));
        let repeated = Vec::from_iter(repeated.take(MAX_WARNINGS).map(|check| check.name.clone()));

        let call = ApplyItems { items: desired, prune: self.prune, dry_run: self.dry_run };
        let Applied { changes, version } =
            if daemon.is_remote() { daemon.call(call).await? } else { apply_on_socket(daemon, call).await? };
        let summary = match version {
            Some(version) => format!("applied {}", version_suffix(version)),
            None if changes.is_empty() => "nothing to change".to_owned(),
            None => DRY_RUN_NOTE.to_owned(),
        };
        for change in changes {
            say!("{change}");
        }
        say!("{summary}");
        for name in repeated {
            warn_if_display_name_is_shared(daemon, &name).await?;
        }
        Ok(())
    }
}

fn read_items(paths: &[PathBuf]) -> Result<Items> {
    let mut packed = Vec::new();
    let mut budget = InputBudget::default();
    for file in input_files(paths)? {
        let bytes = files::read_input(&file, yaml::MAX_FILE_BYTES)?;
        if bytes.len() >= LARGE_FILE_BYTES {
            show_progress(&format!("reading {}", file.display()));
        }
        packed.extend(PackedManifest::parse_all(&file.display().to_string(), &bytes, &mut budget)?);
    }
    if packed.len() >= MANY_ITEMS {
        show_progress(&format!("validating {} manifests", packed.len()));
    }
    let manifests = packed.iter().map(PackedManifest::unpack);
    let items = resources::read(manifests, Timestamp::from_second(Timestamp::now().as_second())?)?;
    for skipped in packed.iter().filter(|manifest| manifest.is_unrelated).map(PackedManifest::unpack) {
        writeln!(std::io::stderr(), "note: skipped {}, which is a {}", skipped.origin, skipped.kind().escape_debug())?;
    }
    Ok(items)
}

/// Compares the items here, which also works with a daemon of release 0.4.0.
async fn apply_on_socket(daemon: &Client, ApplyItems { items, prune, dry_run }: ApplyItems) -> Result<Applied> {
    let Versioned { version: base_version, value: current } =
        if prune || daemon.call(GetCluster {}).await?.feature_level < FeatureLevel::V2 {
            paging::all_items(daemon).await?
        } else {
            daemon.call(GetItemsNamed { checks: items.checks.iter().map(|check| check.name.clone()).collect() }).await?
        };
    let (diff, changes) = resources::plan(items, &current, prune, random::uuid)?;
    drop(current);
    if dry_run || diff.is_empty() {
        return Ok(Applied { changes, version: None });
    }
    if changes.len() >= MANY_ITEMS {
        show_progress(&format!("committing {} changes", changes.len()));
    }
    Ok(Applied { changes, version: Some(mutate(daemon, Mutation::ReplaceConfig { base_version, diff }).await?) })
}

impl Export {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        ensure!(self.no_secrets || !daemon.is_remote(), "the HTTP API gives no credentials; add --no-secrets");
        resources::export_each(&paging::all_items(daemon).await?.value, |manifest| {
            if !self.no_secrets || manifest["kind"] != "Secret" {
                print_manifests(&[manifest]);
            }
        });
        Ok(())
    }
}

pub fn print_manifests(manifests: &[Value]) {
    for manifest in manifests {
        say!("---\n{}", yaml::render_plain(manifest).strip_suffix('\n').unwrap_or_default());
    }
}

/// Parses every document in the given files and directories. All files share one input limit.
pub fn load_manifests(paths: &[PathBuf]) -> Result<Vec<Manifest>> {
    let mut manifests = Vec::new();
    let mut budget = InputBudget::default();
    for file in input_files(paths)? {
        manifests.extend(load_file(&file, &mut budget)?);
    }
    Ok(manifests)
}

/// `paths`, with each directory replaced by its manifest files.
pub fn input_files(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for path in paths {
        if path.is_dir() {
            files.extend(manifest_files(path).with_context(|| path.display().to_string())?);
        } else {
            files.push(path.clone());
        }
    }
    Ok(files)
}

pub fn load_file(file: &Path, budget: &mut InputBudget) -> Result<Vec<Manifest>> {
    let bytes = files::read_input(file, yaml::MAX_FILE_BYTES)?;
    Ok(Manifest::parse_all(&file.display().to_string(), &bytes, budget)?)
}

/// The YAML and JSON files directly in `directory`, sorted by name.
fn manifest_files(directory: &Path) -> std::io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in directory.read_dir()? {
        let path = entry?.path();
        let extension = path.extension().unwrap_or_default();
        if path.is_file() && MANIFEST_EXTENSIONS.iter().any(|known| extension.eq_ignore_ascii_case(known)) {
            paths.push(path);
        }
    }
    paths.sort();
    Ok(paths)
}

/// `paths`, and every directory below them. Hidden ones and symbolic links are left out.
pub fn with_subdirectories(mut paths: Vec<PathBuf>) -> Result<Vec<PathBuf>> {
    let mut next = 0;
    while let Some(path) = paths.get(next).cloned() {
        next += 1;
        if !path.is_dir() {
            continue;
        }
        let mut below = Vec::new();
        for entry in path.read_dir().with_context(|| path.display().to_string())? {
            let entry = entry?;
            if entry.file_type()?.is_dir() && !entry.file_name().as_encoded_bytes().starts_with(b".") {
                below.push(entry.path());
            }
        }
        below.sort();
        paths.extend(below);
    }
    Ok(paths)
}

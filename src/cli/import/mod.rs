//! `qu import`: reads another monitor's files, and prints manifests and a summary.

mod referenced_files;

use std::{
    io::Write,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use clap::Subcommand;
use jiff::Timestamp;
use regex::Regex;

use self::referenced_files::{FileSearch, read_target_files};
use super::apply::{input_files, print_manifests, with_subdirectories};
use crate::{
    model::{MAX_LOGO_LENGTH, yaml::MAX_FILE_BYTES},
    os::files,
    resources::{self, Conversion, InputFile, kuma},
    server::kuma_database,
};

/// The limit on the settings in a database of Uptime Kuma.
const MAX_KUMA_BYTES: usize = 128 << 20;

/// The subcommands of `qu import`.
#[derive(Subcommand)]
pub enum Import {
    /// Convert a Gatus configuration, expanding its variables from the environment
    Gatus {
        /// Files or directories with the configuration, which may be in ConfigMaps or Helm values; - for standard input
        #[arg(required = true, value_name = "FILE")]
        file: Vec<PathBuf>,
    },
    /// Convert blackbox_exporter modules, and the scrape jobs and Probe resources that use them
    Blackbox {
        /// Files or directories with the modules and the targets, which may be in ConfigMaps or Helm values
        #[arg(required = true)]
        files: Vec<PathBuf>,
    },
    /// Convert the SQLite database of Uptime Kuma 1.23 or 2, without changing it
    Kuma {
        /// Kuma's data directory, or its kuma.db
        path: PathBuf,
    },
}

impl Import {
    /// Prints what could be converted, and then fails if anything needs a person.
    pub fn run(self) -> Result<()> {
        let env_var = |name: &str| std::env::var(name).ok();
        let conversion = match self {
            Self::Gatus { file: paths } => {
                let files = read_files(&paths)?;
                let search = FileSearch::new(&paths, &files);
                resources::from_gatus(&files, &|path| search.read(path), env_var)?
            }
            Self::Blackbox { files: paths } => {
                let files = read_files(&paths)?;
                let search = FileSearch::new(&paths, &files);
                let target_files = |directory: &str, name: &Regex| read_target_files(&files, directory, name);
                resources::from_blackbox(&files, &target_files, &|path| search.read(path), env_var)?
            }
            Self::Kuma { path } => import_kuma(&path)?,
        };
        print_manifests(&conversion.manifests());
        print_summary(&conversion)
    }
}

fn print_summary(conversion: &Conversion) -> Result<()> {
    let mut out = std::io::stderr();
    for note in conversion.report.notes() {
        writeln!(out, "note: {note}")?;
    }
    writeln!(out, "made {}", conversion.counts())?;
    match conversion.report.problems() {
        [] => Ok(()),
        problems => {
            bail!("these could not be converted, so the manifests lack them or test less:\n  {}", problems.join("\n  "))
        }
    }
}

/// Reads the given files, and the YAML and JSON files at any depth of the given directories.
fn read_files(paths: &[PathBuf]) -> Result<Vec<InputFile>> {
    let mut found = input_files(&with_subdirectories(paths.to_vec())?)?;
    found.sort_by_key(|file| paths.iter().position(|path| file.starts_with(path)));
    let (mut read, mut total_bytes) = (Vec::<InputFile>::new(), 0);
    for file in found {
        let path = file.display().to_string();
        // A file may be named, and be in a directory that is named too.
        if read.iter().any(|earlier| earlier.path == path) {
            continue;
        }
        let bytes = files::read_input(&file, MAX_FILE_BYTES)?;
        total_bytes += bytes.len() as u64;
        ensure!(total_bytes <= MAX_FILE_BYTES, "the files have more than {} MiB in all", MAX_FILE_BYTES >> 20);
        read.push(InputFile { path, bytes, is_from_directory: !paths.contains(&file) });
    }
    Ok(read)
}

fn import_kuma(path: &Path) -> Result<Conversion> {
    let file = kuma_database::locate(path)?;
    let database = kuma_database::read(&file, MAX_KUMA_BYTES).with_context(|| file.display().to_string())?;
    let upload = |name: &str| {
        let path = file.with_file_name("upload").join(Path::new(name).file_name()?);
        path.is_file().then(|| files::read(&path, MAX_LOGO_LENGTH as u64).ok()?)?
    };
    Ok(kuma::from_kuma(&database, &upload, Timestamp::now())?)
}

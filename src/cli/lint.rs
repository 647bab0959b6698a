//! `qu lint`: validates manifests without a daemon or a cluster.

use std::{
    collections::BTreeSet,
    io::Write,
    path::{Path, PathBuf},
};

use anyhow::{Result, ensure};
use clap::Args;
use jiff::Timestamp;

use super::{
    apply::{input_files, load_file, with_subdirectories},
    output::{ExitStatus, say},
};
use crate::{
    model::{input_limits::InputBudget, invalid},
    operator::lint_annotations,
    resources::{self, Problems},
};

/// The arguments of `qu lint`.
#[derive(Args)]
pub struct Lint {
    /// Files, directories with .yaml, .yml and .json files at any depth, or - for standard input
    #[arg(short, long, required = true, num_args = 1.., value_name = "PATH")]
    filename: Vec<PathBuf>,
    /// Fail on warnings too
    #[arg(long)]
    strict: bool,
}

impl Lint {
    pub fn run(self) -> Result<()> {
        let mut manifests = Vec::new();
        let mut unreadable = Vec::new();
        let mut budget = InputBudget::default();
        for file in
            input_files(&with_subdirectories(self.filename)?)?.into_iter().filter(|file| !is_kustomization(file))
        {
            match load_file(&file, &mut budget) {
                Ok(parsed) => manifests.extend(parsed),
                Err(error) => unreadable.push(invalid!("{error:#}")),
            }
        }
        let mut of_annotations = Problems::default();
        let mut discovered = BTreeSet::new();
        let mut count = 0;
        for manifest in &manifests {
            let is_annotated = lint_annotations(manifest, &mut of_annotations, &mut discovered);
            count += usize::from(is_annotated || manifest.kind().starts_with("Uptime"));
        }
        let mut problems = resources::lint(&manifests, &discovered, Timestamp::now());
        problems.errors.extend(of_annotations.errors);
        problems.warnings.extend(of_annotations.warnings);
        let errors: Vec<_> = unreadable.into_iter().chain(problems.errors).collect();
        // Otherwise a pipe from a command that has failed would pass.
        ensure!(
            count > 0 || !errors.is_empty(),
            "the files contain no check, alert, silence, page or annotation of qu"
        );

        for (level, messages) in [("warning", &problems.warnings), ("error", &errors)] {
            for message in messages {
                writeln!(std::io::stderr(), "{level}: {message}")?;
            }
        }
        say!("resources: {count}, errors: {}, warnings: {}", errors.len(), problems.warnings.len());
        let has_failed = !errors.is_empty() || (self.strict && !problems.warnings.is_empty());
        if has_failed { Err(ExitStatus(1).into()) } else { Ok(()) }
    }
}

/// Whether this is a kustomization file, which may have no `kind`.
fn is_kustomization(file: &Path) -> bool {
    file.file_stem().is_some_and(|stem| stem == "kustomization")
}

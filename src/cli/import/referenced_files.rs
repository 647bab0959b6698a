//! Finds on disk the files that a configuration refers to.
//!
//! Its paths are often those of a container, so leading directories are removed until a file is found.

use std::{
    cell::Cell,
    path::{Path, PathBuf},
};

use regex::Regex;

use crate::{
    cli::apply::{input_files, load_manifests},
    model::{Invalid, invalid, yaml},
    os::files,
    resources::{InputFile, Manifest, ReferencedFile},
};

/// The size limit of one referenced file. It is enough for a bundle of CA certificates.
const MAX_FILE_BYTES: u64 = 256 << 10;

/// Looks for files in the directories of the user's input.
///
/// It never leaves them, so that a stranger's configuration cannot have a local secret sent to its target.
pub struct FileSearch {
    directories: Vec<PathBuf>,
    /// The remaining size limit for all files together. Every endpoint gets its own copy of a file.
    bytes_left: Cell<u64>,
}

impl FileSearch {
    /// `paths` are the command's arguments, and `files` what was found there.
    pub fn new(paths: &[PathBuf], files: &[InputFile]) -> Self {
        let parents = files.iter().filter(|file| file.path != "-").filter_map(|file| Path::new(&file.path).parent());
        let given = paths.iter().map(PathBuf::as_path).filter(|path| path.is_dir());
        let mut directories =
            Vec::from_iter(parents.chain(given).filter_map(|path| Path::new(".").join(path).canonicalize().ok()));
        directories.sort();
        directories.dedup();
        Self { directories, bytes_left: Cell::new(yaml::MAX_FILE_BYTES) }
    }

    pub fn read(&self, path: &str) -> Result<ReferencedFile, Invalid> {
        let found =
            path_suffixes(path).map(|end| self.files_at(end)).find(|found| !found.is_empty()).unwrap_or_default();
        let file = match &found[..] {
            [file] => file,
            [] => return Err(invalid!("no file is found for {path}; copy it beside the configuration")),
            [first, second, ..] => return Err(invalid!("it could be {} or {}", first.display(), second.display())),
        };
        let bytes = files::read_input(file, MAX_FILE_BYTES).map_err(|error| invalid!("{error}"))?;
        let left = self.bytes_left.get().checked_sub(bytes.len() as u64);
        self.bytes_left.set(left.ok_or_else(|| invalid!("the copies of files are too large for one import"))?);
        let text = String::from_utf8(bytes).map_err(|_| invalid!("{} is not text in UTF-8", file.display()))?;
        Ok(ReferencedFile { path: file.display().to_string(), text })
    }

    fn files_at(&self, relative: &str) -> Vec<PathBuf> {
        let file_in = |directory: &PathBuf| {
            directory.join(relative).canonicalize().ok().filter(|file| file.starts_with(directory) && file.is_file())
        };
        self.directories.iter().filter_map(file_in).collect()
    }
}

/// Reads the files of a `file_sd_configs` pattern, which are looked for beside the files that have jobs.
pub fn read_target_files(given: &[InputFile], directory: &str, name: &Regex) -> Result<Vec<Manifest>, Invalid> {
    let with_jobs = given.iter().filter(|file| memchr::memmem::find(&file.bytes, b"file_sd_configs").is_some());
    let bases = Vec::from_iter(with_jobs.filter_map(|file| Path::new(&file.path).parent()));
    for candidate in
        path_suffixes(directory).flat_map(|end| bases.iter().map(move |base| Path::new(".").join(base).join(end)))
    {
        let mut found = if candidate.is_dir() { input_files(&[candidate]).unwrap_or_default() } else { Vec::new() };
        found.retain(|file| name.is_match(&file.file_name().unwrap_or_default().to_string_lossy()));
        let mut lists = load_manifests(&found).map_err(|error| invalid!("{error:#}"))?;
        lists.retain(|list| list.object.is_array());
        if !lists.is_empty() {
            return Ok(lists);
        }
    }
    Ok(Vec::new())
}

/// The suffixes of `path`, longest first: `a/b`, `b`, and the empty path.
fn path_suffixes(path: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(path), |end| (!end.is_empty()).then(|| end.split_once('/').map_or("", |it| it.1)))
}

//! Reads with a size limit, and atomic writes: after a crash, a file has either its old or its new content.

use std::{
    fs::{self, DirBuilder, File, OpenOptions},
    io::{self, ErrorKind, Read, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use jiff::Timestamp;
use rustix::fs::{CWD, RenameFlags, renameat_with};

use super::random;
use crate::model::text::root_cause;

/// The mode of a file that only its owner may read.
pub const PRIVATE: u32 = 0o600;
/// The mode of a file that anyone may read.
pub const PUBLIC: u32 = 0o644;
/// The part of a file's name that marks it as temporary.
const TEMP_MARKER: &str = ".tmp-";

/// An I/O error, with the action that failed and the path that it was about.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}: {}", path.display(), root_cause(cause))]
pub struct FileError {
    action: &'static str,
    path: PathBuf,
    cause: io::Error,
}

impl FileError {
    /// A function for `map_err`. `action` completes "cannot …", as in "read".
    pub fn wrap(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self { action, path: path.to_owned(), cause }
    }
}

/// Creates a directory, and any missing parents, that only the owner may use.
pub fn create_private_dir(path: &Path) -> Result<(), FileError> {
    DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(FileError::wrap("create the directory", path))
}

/// Reads a regular file of at most `limit` bytes. Returns `None` if it does not exist.
pub fn read(path: &Path, limit: u64) -> Result<Option<Vec<u8>>, FileError> {
    let read = || {
        // Opening a pipe would block for ever.
        if !fs::metadata(path)?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        read_limited(File::open(path)?, limit)
    };
    match read() {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some).map_err(FileError::wrap("read", path)),
    }
}

/// Reads what a user named on the command line: a file, a pipe, or `-` for standard input.
pub fn read_input(path: &Path, limit: u64) -> Result<Vec<u8>, FileError> {
    let read = if path == Path::new("-") {
        read_limited(io::stdin(), limit)
    } else {
        File::open(path).and_then(|file| read_limited(file, limit))
    };
    read.map_err(FileError::wrap("read", path))
}

fn read_limited(source: impl Read, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(io::Error::other(format!("it is larger than {limit} bytes")));
    }
    Ok(bytes)
}

/// Creates or replaces a file, atomically and durably.
pub fn write(path: &Path, bytes: &[u8], mode: u32) -> Result<(), FileError> {
    let temp = TempFile::write(path, bytes, mode)?;
    rename(temp.path(), path)
}

/// Replaces `path` only if `is_expected` accepts the file that is there. Returns whether it did.
///
/// Checking and then renaming would lose an edit that is saved in between. So the files are swapped, the old one is
/// checked again, and it is swapped back if it has changed.
pub fn replace_if(path: &Path, bytes: &[u8], is_expected: impl Fn(&Path) -> bool) -> Result<bool, FileError> {
    let temp = TempFile::write(path, bytes, PRIVATE)?;
    let swap = || renameat_with(CWD, temp.path(), CWD, path, RenameFlags::EXCHANGE);
    if !is_expected(path) {
        return Ok(false);
    }
    if swap().is_err() {
        // There is no file yet, or the file system cannot swap.
        rename(temp.path(), path)?;
        return Ok(true);
    }
    let was_expected = is_expected(temp.path());
    if !was_expected {
        swap().map_err(io::Error::from).map_err(FileError::wrap("put back", path))?;
    }
    sync_parent(path)?;
    Ok(was_expected)
}

/// Renames a file, and waits until the new name is on the disk.
pub fn rename(from: &Path, to: &Path) -> Result<(), FileError> {
    fs::rename(from, to).map_err(FileError::wrap("write", to))?;
    sync_parent(to)
}

/// Removes a file. It is not an error if the file does not exist.
pub fn remove(path: &Path) -> Result<(), FileError> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(FileError::wrap("remove", path)(error)),
        _ => Ok(()),
    }
}

/// An unused name beside `path`, such as `cluster.yaml.rejected-20270101T120000Z`.
pub fn unused_name(path: &Path, label: &str) -> PathBuf {
    let stem = format!(".{label}-{}", Timestamp::now().strftime("%Y%m%dT%H%M%SZ"));
    let numbered = (2..).map(|number| format!("{stem}-{number}"));
    let mut names = std::iter::once(stem.clone()).chain(numbered).map(|suffix| with_suffix(path, &suffix));
    names.find(|name| !name.exists()).expect("the names do not run out")
}

/// `path` with `suffix` appended to its file name.
pub fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Deletes the temporary files that a crash left in `dir`.
pub fn remove_temp_files(dir: &Path) {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    for entry in entries.filter(|entry| entry.file_name().to_string_lossy().contains(TEMP_MARKER)) {
        let _ = fs::remove_file(entry.path());
    }
}

fn sync_parent(path: &Path) -> Result<(), FileError> {
    let dir = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
    File::open(dir).and_then(|dir| dir.sync_all()).map_err(FileError::wrap("sync", dir))
}

/// A temporary file beside its destination. Dropping it deletes the file, unless that has been renamed.
pub struct TempFile(PathBuf);

impl TempFile {
    /// Creates the file, and waits until `bytes` are on the disk.
    pub fn write(destination: &Path, bytes: &[u8], mode: u32) -> Result<Self, FileError> {
        let temp = Self(with_suffix(destination, &format!("{TEMP_MARKER}{:08x}", random::number() as u32)));
        let write = || {
            let mut file = OpenOptions::new().write(true).create_new(true).mode(mode).open(temp.path())?;
            file.write_all(bytes)?;
            file.sync_all()
        };
        write().map_err(FileError::wrap("write", destination))?;
        Ok(temp)
    }

    /// A second temporary file, whose name is this one's with `suffix`. It does not exist yet.
    pub fn companion(&self, suffix: &str) -> Self {
        Self(with_suffix(&self.0, suffix))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for TempFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edit_that_is_saved_during_a_replacement_survives() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("cluster.yaml");
        fs::write(&path, "ours").unwrap();
        let is_ours_until_saved = |file: &Path| {
            let is_ours = fs::read(file).unwrap() == b"ours";
            fs::write(file, "theirs").unwrap();
            is_ours
        };
        assert!(!replace_if(&path, b"newer", is_ours_until_saved).unwrap());
        assert_eq!(fs::read(&path).unwrap(), b"theirs");
        assert!(replace_if(&path, b"newer", |_| true).unwrap());
        assert_eq!(fs::read(&path).unwrap(), b"newer");
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
    }
}

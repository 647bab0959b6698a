//! Bounded reads, and writes that a crash leaves either done or undone.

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

pub const PRIVATE: u32 = 0o600;
pub const PUBLIC: u32 = 0o644;
const TEMPORARY: &str = ".tmp-";

#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}: {}", path.display(), root_cause(cause))]
pub struct FileError {
    action: &'static str,
    path: PathBuf,
    cause: io::Error,
}

impl FileError {
    pub fn wrap(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self { action, path: path.to_owned(), cause }
    }
}

pub fn create_private_dir(path: &Path) -> Result<(), FileError> {
    DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(FileError::wrap("create the directory", path))
}

/// `None` if there is no such file.
pub fn read(path: &Path, limit: u64) -> Result<Option<Vec<u8>>, FileError> {
    let read = || {
        // Opening a pipe would wait for ever.
        if !fs::metadata(path)?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        read_within(File::open(path)?, limit)
    };
    match read() {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some).map_err(FileError::wrap("read", path)),
    }
}

/// What a person names on the command line: a file, a pipe, or `-` for standard input.
pub fn read_input(path: &Path, limit: u64) -> Result<Vec<u8>, FileError> {
    let read = if path == Path::new("-") {
        read_within(io::stdin(), limit)
    } else {
        File::open(path).and_then(|file| read_within(file, limit))
    };
    read.map_err(FileError::wrap("read", path))
}

fn read_within(source: impl Read, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match source.take(limit + 1).read_to_end(&mut bytes)? as u64 {
        length if length > limit => Err(io::Error::other(format!("it is larger than {limit} bytes"))),
        _ => Ok(bytes),
    }
}

pub fn write(path: &Path, bytes: &[u8], mode: u32) -> Result<(), FileError> {
    let draft = TempFile::write(path, bytes, mode)?;
    rename(&draft.0, path)
}

/// Writes `path` only if it still holds what `is_expected` accepts, and says whether it did.
///
/// Looking and then renaming would leave a moment in which a save is lost, so the files are swapped and the old one is
/// looked at afterwards.
pub fn replace_if(path: &Path, bytes: &[u8], is_expected: impl Fn(&Path) -> bool) -> Result<bool, FileError> {
    let draft = TempFile::write(path, bytes, PRIVATE)?;
    let swap = || renameat_with(CWD, &draft.0, CWD, path, RenameFlags::EXCHANGE);
    if !is_expected(path) {
        return Ok(false);
    }
    if swap().is_err() {
        // There is no file yet, or the file system cannot swap.
        return rename(&draft.0, path).map(|()| true);
    }
    let was_expected = is_expected(&draft.0);
    if !was_expected {
        swap().map_err(|errno| FileError::wrap("put back", path)(errno.into()))?;
    }
    sync_parent(path).map(|()| was_expected)
}

pub fn rename(from: &Path, to: &Path) -> Result<(), FileError> {
    fs::rename(from, to).map_err(FileError::wrap("write", to))?;
    sync_parent(to)
}

/// A file that is not there counts as removed.
pub fn remove(path: &Path) -> Result<(), FileError> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(FileError::wrap("remove", path)(error)),
        _ => Ok(()),
    }
}

/// A free name beside `path`, such as `cluster.yaml.rejected-20270101T120000Z`.
pub fn unused_name(path: &Path, label: &str) -> PathBuf {
    let stem = format!(".{label}-{}", Timestamp::now().strftime("%Y%m%dT%H%M%SZ"));
    let numbered = (2..).map(|number| format!("{stem}-{number}"));
    let mut names = std::iter::once(stem.clone()).chain(numbered).map(|suffix| with_suffix(path, &suffix));
    names.find(|name| !name.exists()).expect("the names do not run out")
}

pub fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Deletes the drafts that a crash left in `dir`.
pub fn remove_temp_files(dir: &Path) {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    for entry in entries.filter(|entry| entry.file_name().to_string_lossy().contains(TEMPORARY)) {
        let _ = fs::remove_file(entry.path());
    }
}

fn sync_parent(path: &Path) -> Result<(), FileError> {
    let dir = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
    File::open(dir).and_then(|dir| dir.sync_all()).map_err(FileError::wrap("sync", dir))
}

/// A temporary file beside its destination, which is deleted unless it was renamed.
pub struct TempFile(pub PathBuf);

impl TempFile {
    pub fn write(destination: &Path, bytes: &[u8], mode: u32) -> Result<Self, FileError> {
        let draft = Self(with_suffix(destination, &format!("{TEMPORARY}{:08x}", random::number() as u32)));
        let file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&draft.0);
        let written = file.and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_all()));
        written.map(|()| draft).map_err(FileError::wrap("write", destination))
    }
}

impl Drop for TempFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

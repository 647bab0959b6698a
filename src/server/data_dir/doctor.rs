//! The part of `qu doctor` that needs only the data directory: file permissions and free space.

use std::{
    fs::Metadata,
    io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use crate::{
    cluster::storage::{disk_level, disk_space},
    engine::membership::DiskLevel,
    model::text::{comma_list, root_cause},
    protocol::doctor::Diagnosis,
    server::{go_migration::data_dir::BACKUP_DIR, settings::DataDir},
};

const MAX_ENTRIES: usize = 1000;
/// The files that hold secrets. These are prefixes, which also cover the write-ahead log and renamed copies.
const SECRET_FILE_PREFIXES: [&str; 5] = ["node.yaml", "cluster.yaml", "state.db", "private", BACKUP_DIR];
const READ_OR_WRITE_BY_OTHERS: u32 = 0o006;

pub fn diagnose(dir: &DataDir) -> Vec<Diagnosis> {
    let path = dir.path();
    let mut files = match list_entries(path) {
        Ok(files) => files,
        Err(error) => {
            let detail = format!("cannot read {}: {}", path.display(), root_cause(&error).to_lowercase());
            let fix = "run `qu serve` first, run this as its user, or set QUPTIME_DIR";
            return vec![Diagnosis::fail("files", detail, fix)];
        }
    };
    files.extend(list_entries(&dir.keys_dir()).unwrap_or_default());
    vec![diagnose_permissions(path, &files), diagnose_disk(path)]
}

fn list_entries(dir: &Path) -> io::Result<Vec<PathBuf>> {
    Ok(dir.read_dir()?.flatten().take(MAX_ENTRIES).map(|entry| entry.path()).collect())
}

fn diagnose_permissions(dir: &Path, files: &[PathBuf]) -> Diagnosis {
    let owner = dir.metadata().map_or(0, |metadata| metadata.uid());
    let dir = dir.display();
    let exposed = names_where(files, |name, metadata| {
        let is_secret = SECRET_FILE_PREFIXES.iter().any(|prefix| name.starts_with(prefix));
        is_secret && metadata.mode() & READ_OR_WRITE_BY_OTHERS != 0
    });
    if !exposed.is_empty() {
        return Diagnosis::fail("files", format!("every user has access to {exposed}"), format!("chmod -R go= {dir}"));
    }
    let foreign = names_where(files, |_, metadata| owner != 0 && metadata.uid() != owner);
    if !foreign.is_empty() {
        let detail = format!("the owner of the directory does not own {foreign}");
        return Diagnosis::fail("files", detail, format!("chown -R {owner} {dir}"));
    }
    Diagnosis::ok("files", format!("the secrets in {dir} are private"))
}

/// The names of the files that match, as a comma-separated list.
fn names_where(files: &[PathBuf], matches: impl Fn(&str, &Metadata) -> bool) -> String {
    let named = files.iter().filter_map(|file| Some((file.file_name()?.to_string_lossy(), file.metadata().ok()?)));
    comma_list(named.filter(|(name, metadata)| matches(name, metadata)).map(|(name, _)| name))
}

fn diagnose_disk(dir: &Path) -> Diagnosis {
    let detail = match disk_space(dir) {
        Some((free, total)) => format!("{} of {} MiB are free", free >> 20, total >> 20),
        None => "its size is unknown".into(),
    };
    let fix = format!("free some space on the file system of {}, or enlarge it", dir.display());
    match disk_level(dir) {
        DiskLevel::Ample => Diagnosis::ok("disk", detail),
        DiskLevel::Low => Diagnosis::warn("disk", detail, fix),
        DiskLevel::Critical | DiskLevel::Full => Diagnosis::fail("disk", detail, fix),
    }
}

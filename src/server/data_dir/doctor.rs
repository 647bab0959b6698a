//! What `qu doctor` can tell from the data directory alone.

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use crate::{
    cluster::storage::{disk_level, disk_space},
    engine::membership::DiskLevel,
    model::text::{comma_list, root_cause},
    protocol::doctor::Diagnosis,
    server::settings::DataDir,
};

pub fn diagnose(dir: &DataDir) -> Vec<Diagnosis> {
    let path = dir.path();
    match entries(path) {
        Ok(top) => vec![
            diagnose_permissions(dir, &[top, entries(&dir.keys_dir()).unwrap_or_default()].concat()),
            diagnose_disk(path),
        ],
        Err(why) => {
            let detail = format!("cannot read {}: {}", path.display(), root_cause(&why).to_lowercase());
            vec![Diagnosis::fail("files", detail, "run `qu serve` first, run this as its user, or set QUPTIME_DIR")]
        }
    }
}

fn entries(dir: &Path) -> std::io::Result<Vec<PathBuf>> {
    Ok(dir.read_dir()?.flatten().take(1000).map(|entry| entry.path()).collect())
}

fn diagnose_permissions(dir: &DataDir, files: &[PathBuf]) -> Diagnosis {
    let (path, owner) = (dir.path().display(), dir.path().metadata().map_or(0, |it| it.uid()));
    let names = |is_wrong: &dyn Fn(&Path, std::fs::Metadata) -> bool| {
        let wrong = files.iter().filter(|file| file.metadata().is_ok_and(|it| is_wrong(file, it)));
        comma_list(wrong.filter_map(|file| file.file_name()).map(|name| name.display()))
    };
    // By the start of the name, which takes in the journal and what has been set aside.
    let is_secret = |file: &Path| {
        let name = file.file_name().unwrap_or_default().to_string_lossy();
        ["node.yaml", "cluster.yaml", "state.db", "private", "before-upgrade"].iter().any(|it| name.starts_with(it))
    };
    let exposed = names(&|file, it| is_secret(file) && it.mode() & 0o006 != 0);
    let foreign = names(&|_, it| owner != 0 && it.uid() != owner);
    match (exposed.is_empty(), foreign.is_empty()) {
        (false, _) => {
            Diagnosis::fail("files", format!("every user has access to {exposed}"), format!("chmod -R go= {path}"))
        }
        (_, false) => Diagnosis::fail(
            "files",
            format!("another user than the directory's owns {foreign}"),
            format!("chown -R {owner} {path}"),
        ),
        _ => Diagnosis::ok("files", format!("the secrets in {path} are private")),
    }
}

fn diagnose_disk(path: &Path) -> Diagnosis {
    let detail = disk_space(path).map_or("its size is not known".into(), |(free, total)| {
        format!("{} of {} MiB are free", free >> 20, total >> 20)
    });
    let fix = format!("free some space on the file system of {}, or enlarge it", path.display());
    match disk_level(path) {
        DiskLevel::Ample => Diagnosis::ok("disk", detail),
        DiskLevel::Low => Diagnosis::warn("disk", detail, fix),
        DiskLevel::Critical | DiskLevel::Full => Diagnosis::fail("disk", detail, fix),
    }
}

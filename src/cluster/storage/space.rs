//! Measures how full the disk is.

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::Duration,
};

use parking_lot::Mutex;

use crate::engine::membership::DiskLevel;

const MIB: u64 = 1 << 20;
const MEASURE_INTERVAL: Duration = Duration::from_millis(500);

/// One measurement of a disk.
#[derive(Clone, Copy)]
pub struct DiskUsage {
    pub level: DiskLevel,
    /// `None` if the file system does not report its size.
    pub free_bytes: Option<u64>,
    /// The total size of the files that are monitored.
    pub file_bytes: u64,
}

/// Keeps the latest [`DiskUsage`] until it is dropped.
///
/// It measures on its own thread, because even that blocks on a network disk that hangs.
pub struct DiskMonitor(Arc<Mutex<DiskUsage>>);

impl DiskMonitor {
    /// Monitors the disk that holds `dir`, and the size of `files`.
    pub fn start(dir: PathBuf, files: Vec<PathBuf>) -> io::Result<Self> {
        let measure = move || {
            let space = disk_space(&dir);
            DiskUsage {
                level: level_if_known(space),
                free_bytes: space.map(|(free, _)| free),
                file_bytes: files.iter().filter_map(|path| Some(path.metadata().ok()?.len())).sum(),
            }
        };
        let latest = Arc::new(Mutex::new(measure()));
        let monitor = Arc::downgrade(&latest);
        thread::Builder::new().name("disk".into()).spawn(move || {
            while let Some(latest) = monitor.upgrade() {
                thread::sleep(MEASURE_INTERVAL);
                let usage = measure();
                *latest.lock() = usage;
            }
        })?;
        Ok(Self(latest))
    }

    pub fn usage(&self) -> DiskUsage {
        *self.0.lock()
    }
}

/// How full the disk that holds `dir` is.
///
/// A file system that does not report its size counts as ample; a failed write still reveals that it is full.
pub fn disk_level(dir: &Path) -> DiskLevel {
    level_if_known(disk_space(dir))
}

fn level_if_known(space: Option<(u64, u64)>) -> DiskLevel {
    space.map_or(DiskLevel::Ample, |(free, total)| level(free, total))
}

/// The free and the total bytes of the disk that holds `dir`, if it reports them.
pub fn disk_space(dir: &Path) -> Option<(u64, u64)> {
    let disk = rustix::fs::statvfs(dir).ok().filter(|disk| disk.f_blocks > 0)?;
    Some((disk.f_bavail.saturating_mul(disk.f_frsize), disk.f_blocks.saturating_mul(disk.f_frsize)))
}

/// Below 10% free is low and below 2% is critical, within bounds that suit very small and very large disks.
fn level(free: u64, total: u64) -> DiskLevel {
    if free < MIB / 16 {
        DiskLevel::Full
    } else if free < (total / 50).clamp(2 * MIB, 64 * MIB) {
        DiskLevel::Critical
    } else if free < (total / 10).clamp(8 * MIB, 512 * MIB) {
        DiskLevel::Low
    } else {
        DiskLevel::Ample
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thresholds_follow_the_size_of_the_disk_within_bounds() {
        let levels = |total: u64, free: [u64; 4]| free.map(|free| level(free * MIB, total * MIB));
        let expected = [DiskLevel::Ample, DiskLevel::Low, DiskLevel::Critical, DiskLevel::Full];
        assert_eq!(levels(32, [8, 7, 1, 0]), expected);
        assert_eq!(levels(1000, [100, 99, 19, 0]), expected);
        assert_eq!(levels(1_000_000, [512, 511, 63, 0]), expected);
    }
}

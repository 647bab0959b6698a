//! How full the disk is.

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

/// One measurement of a disk, and of some files on it.
#[derive(Clone, Copy)]
pub struct DiskUsage {
    pub level: DiskLevel,
    pub free_bytes: Option<u64>,
    pub file_bytes: u64,
}

/// The latest [`DiskUsage`]. A thread of its own measures it, since a network disk that hangs blocks even that.
pub struct DiskMonitor(Arc<Mutex<DiskUsage>>);

impl DiskMonitor {
    pub fn start(dir: PathBuf, files: Vec<PathBuf>) -> io::Result<Self> {
        let measure = move || {
            let space = disk_space(&dir);
            DiskUsage {
                level: level_of(space),
                free_bytes: space.map(|(free, _)| free),
                file_bytes: files.iter().filter_map(|path| Some(path.metadata().ok()?.len())).sum(),
            }
        };
        let latest = Arc::new(Mutex::new(measure()));
        let gauge = Arc::downgrade(&latest);
        thread::Builder::new().name("disk".into()).spawn(move || {
            while let Some(latest) = gauge.upgrade() {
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

/// A file system that does not say how large it is counts as ample; a failing write still tells.
pub fn disk_level(dir: &Path) -> DiskLevel {
    level_of(disk_space(dir))
}

fn level_of(space: Option<(u64, u64)>) -> DiskLevel {
    space.map_or(DiskLevel::Ample, |(free, total)| level(free, total))
}

/// The bytes that are free, and all bytes.
pub fn disk_space(dir: &Path) -> Option<(u64, u64)> {
    let disk = rustix::fs::statvfs(dir).ok().filter(|disk| disk.f_blocks > 0)?;
    Some((disk.f_bavail.saturating_mul(disk.f_frsize), disk.f_blocks.saturating_mul(disk.f_frsize)))
}

fn level(free: u64, total: u64) -> DiskLevel {
    match free {
        _ if free < MIB / 16 => DiskLevel::Full,
        _ if free < (total / 50).clamp(2 * MIB, 64 * MIB) => DiskLevel::Critical,
        _ if free < (total / 10).clamp(8 * MIB, 512 * MIB) => DiskLevel::Low,
        _ => DiskLevel::Ample,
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

//! How full the disk is.

use std::path::Path;

use crate::members::DiskLevel;

const MIB: u64 = 1 << 20;

/// A file system that does not say how large it is counts as ample; a failing write still tells.
pub fn disk_level(dir: &Path) -> DiskLevel {
    disk_space(dir).map_or(DiskLevel::Ample, |(free, total)| level(free, total))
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

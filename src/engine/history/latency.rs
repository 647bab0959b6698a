//! Roll-ups of how long one node's probes took. They are not replicated.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::model::{ItemKey, choice};

const MAX_FILE_BYTES: i64 = 64 << 20;
/// Checks share a row, since 100,000 rows a minute would cost more than the probes.
const CHECKS_PER_SHARD: u64 = 256;
const CELL_BYTES: usize = 13;
const PAGE_BYTES: usize = 4096;
/// Its keys, and its entries in the indexes.
const ROW_BYTES: usize = 96;

choice! {
    pub enum LatencyRange as "range" { Day = "24h", Hours = "2h", Month = "30d" }
}

impl LatencyRange {
    pub const ALL: [Self; 3] = [Self::Hours, Self::Day, Self::Month];

    /// The seconds of one roll-up, and how many there are.
    pub fn steps(self) -> (i64, i64) {
        match self {
            Self::Hours => (60, 120),
            Self::Day => (600, 144),
            Self::Month => (7200, 360),
        }
    }

    /// The second at which the roll-up that holds `now` starts.
    pub fn slot(self, now: Timestamp) -> i64 {
        now.as_second() - now.as_second().rem_euclid(self.steps().0)
    }

    /// The first slot to keep. With many checks, every range is cut short alike.
    pub fn oldest_slot(self, slot_bytes: usize, now: Timestamp) -> i64 {
        let wanted = Self::ALL.iter().map(|range| range.steps().1).sum::<i64>() * slot_bytes as i64;
        let (step, count) = self.steps();
        self.slot(now) - ((count * MAX_FILE_BYTES / wanted.max(MAX_FILE_BYTES)).max(1) - 1) * step
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rollup {
    pub probes: u32,
    pub mean_us: u32,
    pub max_us: u32,
}

impl Rollup {
    pub fn of(micros: u32) -> Self {
        Self { probes: 1, mean_us: micros, max_us: micros }
    }

    pub fn merge(&mut self, other: Self) {
        let sum = |it: &Self| u128::from(it.probes) * u128::from(it.mean_us);
        let count = (u128::from(self.probes) + u128::from(other.probes)).max(1);
        self.mean_us = ((sum(self) + sum(&other) + count / 2) / count) as u32;
        (self.probes, self.max_us) = (self.probes.saturating_add(other.probes), self.max_us.max(other.max_us));
    }
}

pub type Rollups = BTreeMap<ItemKey, Rollup>;

pub fn shard_of(key: ItemKey) -> u64 {
    key.0 / CHECKS_PER_SHARD
}

/// The most that one roll-up of these checks takes in the file, where rows may leave half of a page empty.
pub fn slot_bytes(keys: &[ItemKey]) -> usize {
    let shards = keys.chunk_by(|a, b| shard_of(*a) == shard_of(*b));
    shards.map(|keys| (keys.len() * CELL_BYTES * 2).min(PAGE_BYTES) + ROW_BYTES).sum()
}

/// All must be of one shard.
pub fn encode(rollups: &Rollups) -> Vec<u8> {
    let cell = |(key, it): (&ItemKey, &Rollup)| {
        [(key.0 % CHECKS_PER_SHARD) as u8]
            .into_iter()
            .chain([it.probes, it.mean_us, it.max_us].into_iter().flat_map(u32::to_le_bytes))
    };
    rollups.iter().flat_map(cell).collect()
}

pub fn decode(shard: u64, bytes: &[u8]) -> impl Iterator<Item = (ItemKey, Rollup)> {
    bytes.as_chunks::<CELL_BYTES>().0.iter().map(move |[place, numbers @ ..]| {
        let [probes, mean_us, max_us] = std::array::from_fn(|at| u32::from_le_bytes(numbers.as_chunks().0[at]));
        (ItemKey(shard * CHECKS_PER_SHARD + u64::from(*place)), Rollup { probes, mean_us, max_us })
    })
}

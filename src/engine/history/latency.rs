//! Roll-ups of one node's probe latencies, and their encoding in `latency.db`. They are not replicated.

use std::collections::BTreeMap;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::{ItemKey, choice};

const MAX_FILE_BYTES: i64 = 64 << 20;
/// How many checks share a row. Writing 100,000 rows a minute would cost more than the probes.
const CHECKS_PER_SHARD: u64 = 256;
/// The size of one encoded roll-up: one byte for the check's position in its shard, and three `u32`s.
const CELL_BYTES: usize = 13;
const PAGE_BYTES: usize = 4096;
/// The overhead of a row: its keys, and its entries in the indexes.
const ROW_BYTES: usize = 96;

choice! {
    /// How far back a latency chart reaches. Each range has roll-ups of its own resolution.
    pub enum LatencyRange as "range" { Day = "24h", Hours = "2h", Month = "30d" }
}

impl LatencyRange {
    pub const ALL: [Self; 3] = [Self::Hours, Self::Day, Self::Month];

    /// The length of one slot in seconds, and the number of slots.
    pub fn steps(self) -> (i64, i64) {
        match self {
            Self::Hours => (60, 120),
            Self::Day => (600, 144),
            Self::Month => (7200, 360),
        }
    }

    /// The start of the slot that contains `now`, in seconds since the epoch.
    pub fn slot(self, now: Timestamp) -> i64 {
        let (step, _) = self.steps();
        now.as_second() - now.as_second().rem_euclid(step)
    }

    /// The oldest slot to keep. If the file would grow too large, every range is shortened by the same factor.
    pub fn oldest_slot(self, slot_bytes: usize, now: Timestamp) -> i64 {
        let all_slots: i64 = Self::ALL.iter().map(|range| range.steps().1).sum();
        let wanted_bytes = all_slots * slot_bytes as i64;
        let (step, slots) = self.steps();
        let kept_slots = (slots * MAX_FILE_BYTES / wanted_bytes.max(MAX_FILE_BYTES)).max(1);
        self.slot(now) - (kept_slots - 1) * step
    }
}

/// A summary of the latencies of one check's probes in one slot.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct Rollup {
    pub probes: u32,
    pub mean_us: u32,
    pub max_us: u32,
}

impl Rollup {
    /// The roll-up of a single probe.
    pub fn of(micros: u32) -> Self {
        Self { probes: 1, mean_us: micros, max_us: micros }
    }

    pub fn merge(&mut self, other: Self) {
        let sum = |rollup: &Self| u128::from(rollup.probes) * u128::from(rollup.mean_us);
        let count = (u128::from(self.probes) + u128::from(other.probes)).max(1);
        self.mean_us = ((sum(self) + sum(&other) + count / 2) / count) as u32;
        self.probes = self.probes.saturating_add(other.probes);
        self.max_us = self.max_us.max(other.max_us);
    }
}

/// The roll-ups of one slot, by check.
pub type Rollups = BTreeMap<ItemKey, Rollup>;

/// The shard whose rows hold a check's roll-ups.
pub fn shard_of(key: ItemKey) -> u64 {
    key.0 / CHECKS_PER_SHARD
}

/// An upper bound on the size of one slot of these sorted checks. Rows may leave half of each page empty.
pub fn slot_bytes(keys: &[ItemKey]) -> usize {
    let shards = keys.chunk_by(|a, b| shard_of(*a) == shard_of(*b));
    shards.map(|keys| (keys.len() * CELL_BYTES * 2).min(PAGE_BYTES) + ROW_BYTES).sum()
}

/// Encodes roll-ups as one row. They must all belong to the same shard.
pub fn encode(rollups: &Rollups) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(rollups.len() * CELL_BYTES);
    for (key, rollup) in rollups {
        bytes.push((key.0 % CHECKS_PER_SHARD) as u8);
        for number in [rollup.probes, rollup.mean_us, rollup.max_us] {
            bytes.extend(number.to_le_bytes());
        }
    }
    bytes
}

/// Decodes a row that [`encode`] wrote for `shard`.
pub fn decode(shard: u64, bytes: &[u8]) -> impl Iterator<Item = (ItemKey, Rollup)> {
    let (cells, _) = bytes.as_chunks::<CELL_BYTES>();
    cells.iter().map(move |[position, numbers @ ..]| {
        let (numbers, _) = numbers.as_chunks();
        let [probes, mean_us, max_us] = std::array::from_fn(|index| u32::from_le_bytes(numbers[index]));
        (ItemKey(shard * CHECKS_PER_SHARD + u64::from(*position)), Rollup { probes, mean_us, max_us })
    })
}

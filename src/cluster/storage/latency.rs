//! `latency.db`: this node's latency roll-ups.
//!
//! Nothing depends on it, so it is written without syncing, and replaced if it is damaged or from another cluster.

use std::{collections::BTreeMap, path::Path};

use jiff::Timestamp;
use rusqlite::{Connection, OptionalExtension, params};

use super::StoreError;
use crate::{
    engine::history::latency::{LatencyRange, Rollup, Rollups, decode, encode, shard_of},
    model::{ItemKey, RaftId},
    os::files,
};

/// A row holds the roll-ups of one shard of checks, for the `step` seconds that start at the second `slot`.
const SCHEMA: &str = "PRAGMA synchronous = off; PRAGMA cache_size = 32;
    CREATE TABLE IF NOT EXISTS rollups (shard INTEGER, step INTEGER, slot INTEGER, cells BLOB NOT NULL);
    CREATE UNIQUE INDEX IF NOT EXISTS by_shard ON rollups (shard, step, slot);
    CREATE INDEX IF NOT EXISTS by_age ON rollups (step, slot)";

/// An open `latency.db`.
pub struct LatencyFile(Connection);

impl LatencyFile {
    /// Opens or creates the file. It is tagged with the cluster's `founder`, because check keys differ between
    /// clusters.
    pub fn open(path: &Path, founder: RaftId) -> Result<Self, StoreError> {
        let application_id = founder.0 as i32;
        let is_ours =
            |file: &Connection| file.pragma_query_value(None, "application_id", |row| row.get(0)) == Ok(application_id);
        if !path.exists() || !is_ours(&Connection::open(path)?) {
            files::write(path, &[], files::PRIVATE)?;
            Connection::open(path)?.pragma_update(None, "application_id", application_id)?;
        }
        let file = Connection::open(path)?;
        file.execute_batch(SCHEMA)?;
        Ok(Self(file))
    }

    /// Merges `fresh` into the roll-ups that cover `now`.
    ///
    /// It also deletes the slots that are more than a day in the future, and the old ones that exceed the size limit,
    /// assuming `slot_bytes` for each.
    pub fn add(&mut self, fresh: &Rollups, slot_bytes: usize, now: Timestamp) -> Result<(), StoreError> {
        let transaction = self.0.transaction()?;
        let fresh: Vec<_> = fresh.iter().collect();
        for range in LatencyRange::ALL {
            let step = range.steps().0;
            let slot = range.slot(now);
            let expire = "DELETE FROM rollups WHERE step = ?1 AND slot < ?2 OR step = ?1 AND slot > ?3 + 86400";
            transaction.execute(expire, [step, range.oldest_slot(slot_bytes, now), slot])?;
            for batch in fresh.chunk_by(|a, b| shard_of(*a.0) == shard_of(*b.0)) {
                merge_into_row(&transaction, step, slot, batch)?;
            }
        }
        Ok(transaction.commit()?)
    }

    /// The roll-ups of one check, by the second at which each starts.
    pub fn series(
        &self,
        key: ItemKey,
        range: LatencyRange,
        now: Timestamp,
    ) -> Result<BTreeMap<i64, Rollup>, StoreError> {
        let mut read =
            self.0.prepare("SELECT slot, cells FROM rollups WHERE shard = ? AND step = ? AND slot BETWEEN ? AND ?")?;
        let shard = shard_of(key);
        let mut rows = read.query([shard as i64, range.steps().0, range.oldest_slot(0, now), range.slot(now)])?;
        let mut series = BTreeMap::new();
        while let Some(row) = rows.next()? {
            let slot: i64 = row.get(0)?;
            let cells: Vec<u8> = row.get(1)?;
            if let Some((_, rollup)) = decode(shard, &cells).find(|(other, _)| *other == key) {
                series.insert(slot, rollup);
            }
        }
        Ok(series)
    }
}

/// Merges roll-ups into their row. `batch` is not empty, and all of it belongs to one shard.
fn merge_into_row(file: &Connection, step: i64, slot: i64, batch: &[(&ItemKey, &Rollup)]) -> Result<(), StoreError> {
    let shard = shard_of(*batch[0].0);
    let mut read = file.prepare_cached("SELECT cells FROM rollups WHERE shard = ? AND step = ? AND slot = ?")?;
    let cells: Option<Vec<u8>> = read.query_row([shard as i64, step, slot], |row| row.get(0)).optional()?;
    let mut rollups: Rollups = decode(shard, &cells.unwrap_or_default()).collect();
    for &(key, rollup) in batch {
        rollups.entry(*key).or_default().merge(*rollup);
    }
    let mut write = file.prepare_cached("REPLACE INTO rollups VALUES (?, ?, ?, ?)")?;
    write.execute(params![shard as i64, step, slot, encode(&rollups)])?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rollups_merge_expire_and_belong_to_one_cluster() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("latency.db");
        let at = |minute: i64| Timestamp::from_second(minute * 60).unwrap();
        std::fs::write(&path, "not a database, and long enough to be looked at").unwrap();
        let mut file = LatencyFile::open(&path, RaftId(7)).unwrap();
        for (minute, micros) in [(0, 100), (1, 300), (130, 900)] {
            file.add(&[1, 300].map(|key| (ItemKey(key), Rollup::of(micros * key as u32))).into(), 2, at(minute))
                .unwrap();
        }
        let means = |founder, range| {
            let series = LatencyFile::open(&path, RaftId(founder)).unwrap().series(ItemKey(1), range, at(130)).unwrap();
            series.into_iter().map(|(slot, rollup)| (slot / 60, rollup.mean_us)).collect::<Vec<_>>()
        };
        assert_eq!(means(7, LatencyRange::Hours), [(130, 900)]);
        assert_eq!(means(7, LatencyRange::Day), [(0, 200), (130, 900)]);
        assert_eq!(means(8, LatencyRange::Day), []);
    }
}

//! `latency.db`: this node's roll-ups. Nothing depends on it, so one that is damaged or another cluster's is replaced.

use std::{collections::BTreeMap, path::Path};

use jiff::Timestamp;
use rusqlite::{Connection, OptionalExtension, params};

use super::StoreError;
use crate::{
    engine::history::latency::{LatencyRange, Rollup, Rollups, decode, encode, shard_of},
    model::{ItemKey, RaftId},
    os::files,
};

const SCHEMA: &str = "PRAGMA synchronous = off; PRAGMA cache_size = 32;
    CREATE TABLE IF NOT EXISTS rollups (shard INTEGER, step INTEGER, slot INTEGER, cells BLOB NOT NULL);
    CREATE UNIQUE INDEX IF NOT EXISTS by_shard ON rollups (shard, step, slot);
    CREATE INDEX IF NOT EXISTS by_age ON rollups (step, slot)";

pub struct LatencyFile(Connection);

impl LatencyFile {
    /// Keys mean something only within one `lineage`.
    pub fn open(path: &Path, lineage: RaftId) -> Result<Self, StoreError> {
        let mark = lineage.0 as i32;
        let is_ours = |file: &Connection| file.pragma_query_value(None, "application_id", |row| row.get(0)) == Ok(mark);
        if !path.exists() || !is_ours(&Connection::open(path)?) {
            files::write(path, &[], files::PRIVATE)?;
            Connection::open(path)?.pragma_update(None, "application_id", mark)?;
        }
        let file = Connection::open(path)?;
        file.execute_batch(SCHEMA)?;
        Ok(Self(file))
    }

    /// Adds to the roll-ups that hold `now`, and drops those that there is no room for if each takes `slot_bytes`.
    pub fn add(&mut self, fresh: &Rollups, slot_bytes: usize, now: Timestamp) -> Result<(), StoreError> {
        let (file, fresh) = (self.0.transaction()?, fresh.iter().collect::<Vec<_>>());
        for range in LatencyRange::ALL {
            let (step, slot) = (range.steps().0, range.slot(now));
            let expire = "DELETE FROM rollups WHERE step = ?1 AND slot < ?2 OR step = ?1 AND slot > ?3 + 86400";
            file.execute(expire, [step, range.oldest_slot(slot_bytes, now), slot])?;
            for batch in fresh.chunk_by(|a, b| shard_of(*a.0) == shard_of(*b.0)) {
                let shard = shard_of(*batch[0].0);
                let mut read =
                    file.prepare_cached("SELECT cells FROM rollups WHERE shard = ? AND step = ? AND slot = ?")?;
                let cells: Option<Vec<u8>> = read.query_row([shard as i64, step, slot], |row| row.get(0)).optional()?;
                let mut rollups: Rollups = decode(shard, &cells.unwrap_or_default()).collect();
                batch.iter().for_each(|(key, rollup)| rollups.entry(**key).or_default().merge(**rollup));
                let mut write = file.prepare_cached("REPLACE INTO rollups VALUES (?, ?, ?, ?)")?;
                write.execute(params![shard as i64, step, slot, encode(&rollups)])?;
            }
        }
        Ok(file.commit()?)
    }

    /// By the second at which each starts.
    pub fn series(
        &self,
        key: ItemKey,
        range: LatencyRange,
        now: Timestamp,
    ) -> Result<BTreeMap<i64, Rollup>, StoreError> {
        let mut read =
            self.0.prepare("SELECT slot, cells FROM rollups WHERE shard = ? AND step = ? AND slot BETWEEN ? AND ?")?;
        let wanted = [shard_of(key) as i64, range.steps().0, range.oldest_slot(0, now), range.slot(now)];
        let own = |cells: Vec<u8>| decode(shard_of(key), &cells).find(|(other, _)| *other == key).map(|(_, it)| it);
        let rows = read.query_map(wanted, |row| Ok(Some(row.get(0)?).zip(own(row.get(1)?))))?;
        Ok(rows.filter_map(Result::transpose).collect::<Result<_, _>>()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rollups_merge_expire_and_belong_to_one_cluster() {
        let dir = tempfile::tempdir().unwrap();
        let (path, at) = (dir.path().join("latency.db"), |minute: i64| Timestamp::from_second(minute * 60).unwrap());
        std::fs::write(&path, "not a database, and long enough to be looked at").unwrap();
        let mut file = LatencyFile::open(&path, RaftId(7)).unwrap();
        for (minute, micros) in [(0, 100), (1, 300), (130, 900)] {
            file.add(&[1, 300].map(|key| (ItemKey(key), Rollup::of(micros * key as u32))).into(), 2, at(minute))
                .unwrap();
        }
        let means = |lineage, range| {
            let series = LatencyFile::open(&path, RaftId(lineage)).unwrap().series(ItemKey(1), range, at(130)).unwrap();
            series.into_iter().map(|(slot, rollup)| (slot / 60, rollup.mean_us)).collect::<Vec<_>>()
        };
        assert_eq!(means(7, LatencyRange::Hours), [(130, 900)]);
        assert_eq!(means(7, LatencyRange::Day), [(0, 200), (130, 900)]);
        assert_eq!(means(8, LatencyRange::Day), []);
    }
}

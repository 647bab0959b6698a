//! What the store holds. Every row carries a checksum, because SQLite checks only its own structure.

use std::{marker::PhantomData, ops::Range, sync::Arc};

use rusqlite::{Connection, OptionalExtension, Row, params};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::StoreError;
use crate::{
    model::{Address, ClusterId, FeatureLevel, Members, RaftId},
    protocol::consensus::{LogEntry, LogPosition, RaftVote, SnapshotMeta},
};

pub(super) const SCHEMA: &str = "
    CREATE TABLE slots (key TEXT PRIMARY KEY, crc INTEGER NOT NULL, value BLOB NOT NULL);
    CREATE TABLE log (key INTEGER PRIMARY KEY, crc INTEGER NOT NULL, value BLOB NOT NULL);
    CREATE TABLE ballast (value BLOB);
";

/// A named place for one value.
pub struct Slot<T>(&'static str, PhantomData<T>);

pub(super) const RAFT_ID: Slot<RaftId> = Slot("raft_id", PhantomData);
pub const CLUSTER_BINDING: Slot<ClusterBinding> = Slot("affiliation", PhantomData);
pub const VOTE: Slot<RaftVote> = Slot("vote", PhantomData);
pub const COMMITTED: Slot<Option<LogPosition>> = Slot("committed", PhantomData);
pub const PURGED: Slot<LogPosition> = Slot("purged", PhantomData);
/// How many durable writes the store has had, not counting those of release 0.4.0.
pub(super) const WRITES: Slot<u64> = Slot("writes", PhantomData);
/// The count of erasures in the state up to which replaced credentials have left this store.
pub const ERASED: Slot<u64> = Slot("erased", PhantomData);
const COVERAGE: Slot<SnapshotMeta> = Slot("coverage", PhantomData);
const SNAPSHOT: &str = "snapshot";

/// The cluster that this store belongs to. An empty node has none.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ClusterBinding {
    pub cluster: ClusterId,
    /// The newest that this node has heard of, which may be ahead of its log.
    #[serde(rename = "roster")]
    pub members: Arc<Members>,
    /// Whether a roster has ever listed this node. Until then it awaits approval.
    pub admitted: bool,
    /// The configured address that the cluster was last told of.
    pub advertise: Address,
    /// Why this node must never take part again.
    pub retired: Option<String>,
}

impl ClusterBinding {
    pub fn new(cluster: ClusterId, roster: Arc<Members>, me: RaftId, advertise: Address) -> Self {
        Self { cluster, admitted: roster.is_member(me), members: roster, advertise, retired: None }
    }
}

pub struct Tables<'a>(pub(super) &'a Connection);

impl Tables<'_> {
    pub fn get<T: DeserializeOwned>(&self, slot: Slot<T>) -> Result<Option<T>, StoreError> {
        self.bytes(slot.0)?.map(|bytes| decode(&bytes)).transpose()
    }

    pub fn set<T: Serialize>(&self, slot: Slot<T>, value: &T) -> Result<(), StoreError> {
        self.set_bytes(slot.0, &encode(value))
    }

    /// The highest feature level of anything that the store holds. A release that does not support it refuses the store.
    pub fn format(&self) -> Result<FeatureLevel, StoreError> {
        Ok(FeatureLevel(self.0.pragma_query_value(None, "user_version", |row| row.get(0))?))
    }

    pub fn set_format(&self, format: FeatureLevel) -> Result<(), StoreError> {
        Ok(self.0.pragma_update(None, "user_version", format.0)?)
    }

    pub(super) fn has_snapshot(&self) -> Result<bool, StoreError> {
        Ok(self.get(COVERAGE)?.is_some())
    }

    /// Returns the new count.
    pub(super) fn add_to_writes(&self, more: u64) -> Result<u64, StoreError> {
        let count = self.get(WRITES)?.unwrap_or(0).saturating_add(more);
        self.set(WRITES, &count)?;
        Ok(count)
    }

    /// The sealed state, and how much of the log it stands for.
    pub fn snapshot(&self) -> Result<Option<(SnapshotMeta, Vec<u8>)>, StoreError> {
        Ok(self.get(COVERAGE)?.zip(self.bytes(SNAPSHOT)?))
    }

    /// Keeps the newer one: a snapshot that was being built may finish after one that was received.
    pub fn save_snapshot_if_newer(&self, coverage: &SnapshotMeta, sealed: &[u8]) -> Result<(), StoreError> {
        let index = |coverage: &SnapshotMeta| coverage.last.map(|last| last.index);
        if self.get(COVERAGE)?.is_some_and(|held| index(&held) > index(coverage)) {
            return Ok(());
        }
        self.set(COVERAGE, coverage)?;
        self.set_bytes(SNAPSHOT, sealed)
    }

    pub fn append(&self, records: &[LogEntry]) -> Result<(), StoreError> {
        let mut insert = self.0.prepare_cached("INSERT OR REPLACE INTO log VALUES (?, ?, ?)")?;
        for record in records {
            let bytes = encode(record);
            insert.execute(params![key(record.position.index), crc(&bytes), bytes])?;
        }
        Ok(())
    }

    /// Stops before the record that would pass `most_bytes`, unless it is the first.
    pub fn entries(&self, range: Range<u64>, most_bytes: usize) -> Result<Vec<LogEntry>, StoreError> {
        let mut select = self.0.prepare_cached("SELECT crc, value FROM log WHERE key >= ? AND key < ? ORDER BY key")?;
        let mut rows = select.query([key(range.start), key(range.end)])?;
        let (mut records, mut size) = (Vec::new(), 0);
        while let Some(row) = rows.next()? {
            let bytes = checked(row)?;
            size += bytes.len();
            if size > most_bytes && !records.is_empty() {
                break;
            }
            records.push(decode(&bytes)?);
        }
        Ok(records)
    }

    pub fn last_position(&self) -> Result<Option<LogPosition>, StoreError> {
        let mut select = self.0.prepare_cached("SELECT crc, value FROM log ORDER BY key DESC LIMIT 1")?;
        match select.query_row([], |row| Ok(checked(row))).optional()? {
            Some(bytes) => Ok(Some(decode::<LogEntry>(&bytes?)?.position)),
            None => self.get(PURGED),
        }
    }

    pub fn delete_entries(&self, range: Range<u64>) -> Result<(), StoreError> {
        let mut delete = self.0.prepare_cached("DELETE FROM log WHERE key >= ? AND key < ?")?;
        Ok(delete.execute([key(range.start), key(range.end)]).map(drop)?)
    }

    /// Reads everything once.
    pub(super) fn verify(&self) -> Result<(), StoreError> {
        let verdict: String = self.0.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
        if verdict != "ok" {
            return Err(StoreError::Damaged(crate::model::text::one_line(&verdict)));
        }
        let mut select = self.0.prepare("SELECT crc, value FROM slots UNION ALL SELECT crc, value FROM log")?;
        select.query_and_then([], checked)?.try_for_each(|bytes| bytes.map(drop))?;
        let gaps = "SELECT coalesce(max(key) - min(key) + 1 - count(*), 0) FROM log";
        match self.0.query_row(gaps, [], |row| row.get::<_, i64>(0))? {
            0 => Ok(()),
            missing => Err(StoreError::Damaged(format!("{missing} records are missing from the log"))),
        }
    }

    fn bytes(&self, name: &str) -> Result<Option<Vec<u8>>, StoreError> {
        let mut select = self.0.prepare_cached("SELECT crc, value FROM slots WHERE key = ?")?;
        select.query_row([name], |row| Ok(checked(row))).optional()?.transpose()
    }

    fn set_bytes(&self, name: &str, bytes: &[u8]) -> Result<(), StoreError> {
        let mut insert = self.0.prepare_cached("INSERT OR REPLACE INTO slots VALUES (?, ?, ?)")?;
        Ok(insert.execute(params![name, crc(bytes), bytes]).map(drop)?)
    }
}

fn key(index: u64) -> i64 {
    index.try_into().unwrap_or(i64::MAX)
}

pub(super) fn crc(bytes: &[u8]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum()
}

fn checked(row: &Row<'_>) -> Result<Vec<u8>, StoreError> {
    match (row.get::<_, u32>(0), row.get::<_, Vec<u8>>(1)) {
        (Ok(sum), Ok(bytes)) if sum == crc(&bytes) => Ok(bytes),
        _ => Err(StoreError::Damaged("a checksum does not match".into())),
    }
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("records are plain data")
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, StoreError> {
    // serde's message could quote a secret.
    serde_json::from_slice(bytes).map_err(|_| StoreError::Damaged("a record cannot be understood".into()))
}

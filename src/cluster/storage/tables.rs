//! The schema of the store, and typed access to it. Every row has a checksum, because SQLite checks only its structure.
//!
//! `slots` holds single values by name, `log` holds Raft's entries by index, and `ballast` exists to reserve disk
//! space.

use std::{marker::PhantomData, ops::Range, sync::Arc};

use rusqlite::{Connection, OptionalExtension, Row, params};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::StoreError;
use crate::{
    model::{Address, ClusterId, FeatureLevel, Members, RaftId, text::one_line},
    protocol::consensus::{LogEntry, LogPosition, RaftVote, SnapshotMeta},
};

pub(super) const SCHEMA: &str = "
    CREATE TABLE slots (key TEXT PRIMARY KEY, crc INTEGER NOT NULL, value BLOB NOT NULL);
    CREATE TABLE log (key INTEGER PRIMARY KEY, crc INTEGER NOT NULL, value BLOB NOT NULL);
    CREATE TABLE ballast (value BLOB);
";

/// The name and type of one row in the `slots` table. The names are part of the store's format.
pub struct Slot<T>(&'static str, PhantomData<T>);

pub(super) const RAFT_ID: Slot<RaftId> = Slot("raft_id", PhantomData);
pub const CLUSTER_BINDING: Slot<ClusterBinding> = Slot("affiliation", PhantomData);
/// Raft's current vote.
pub const VOTE: Slot<RaftVote> = Slot("vote", PhantomData);
/// The last entry that is known to be committed.
pub const COMMITTED: Slot<Option<LogPosition>> = Slot("committed", PhantomData);
/// The last entry that was purged from the log.
pub const PURGED: Slot<LogPosition> = Slot("purged", PhantomData);
/// How many durable writes the store has had, not counting those of release 0.4.0.
pub(super) const WRITE_COUNT: Slot<u64> = Slot("writes", PhantomData);
/// The state's `erasure_count` when replaced credentials were last erased from this store.
pub const ERASED: Slot<u64> = Slot("erased", PhantomData);
const SNAPSHOT_META: Slot<SnapshotMeta> = Slot("coverage", PhantomData);
/// The slot of the snapshot, which is stored as raw bytes.
const SNAPSHOT: &str = "snapshot";
/// From format 2 on, a larger snapshot continues in the slots `snapshot.1` and so on. SQLite limits a value to 1 GB.
const SNAPSHOT_PART_BYTES: usize = 8 << 20;

/// The cluster that a store belongs to. The store of a node that has not joined one has no binding.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ClusterBinding {
    pub cluster: ClusterId,
    /// The newest member list that this node has seen, which may be ahead of its log.
    #[serde(rename = "roster")]
    pub members: Arc<Members>,
    /// Whether a member list has ever included this node. Until then it awaits approval.
    pub admitted: bool,
    /// The configured address that was last reported to the cluster.
    pub advertise: Address,
    /// If set, the reason why this store must never take part in the cluster again.
    pub retired: Option<String>,
}

impl ClusterBinding {
    pub fn new(cluster: ClusterId, members: Arc<Members>, me: RaftId, advertise: Address) -> Self {
        Self { cluster, admitted: members.is_member(me), members, advertise, retired: None }
    }
}

/// Typed access to the store's tables, for the duration of one read or one transaction.
pub struct Tables<'a>(pub(super) &'a Connection);

impl Tables<'_> {
    pub fn get<T: DeserializeOwned>(&self, slot: Slot<T>) -> Result<Option<T>, StoreError> {
        self.bytes(slot.0)?.map(|bytes| decode(&bytes)).transpose()
    }

    pub fn set<T: Serialize>(&self, slot: Slot<T>, value: &T) -> Result<(), StoreError> {
        self.set_bytes(slot.0, &encode(value))
    }

    /// The store's format: the highest feature level of anything in it. A release that does not support it refuses it.
    pub fn format(&self) -> Result<FeatureLevel, StoreError> {
        Ok(FeatureLevel(self.0.pragma_query_value(None, "user_version", |row| row.get(0))?))
    }

    pub fn set_format(&self, format: FeatureLevel) -> Result<(), StoreError> {
        Ok(self.0.pragma_update(None, "user_version", format.0)?)
    }

    pub(super) fn has_snapshot(&self) -> Result<bool, StoreError> {
        Ok(self.get(SNAPSHOT_META)?.is_some())
    }

    /// Raises the count of durable writes, and returns the new count.
    pub(super) fn add_to_write_count(&self, more: u64) -> Result<u64, StoreError> {
        let count = self.get(WRITE_COUNT)?.unwrap_or(0).saturating_add(more);
        self.set(WRITE_COUNT, &count)?;
        Ok(count)
    }

    /// The metadata and the encoded state of the stored snapshot.
    pub fn snapshot(&self) -> Result<Option<(SnapshotMeta, Vec<u8>)>, StoreError> {
        let Some((meta, mut bytes)) = self.get(SNAPSHOT_META)?.zip(self.bytes(SNAPSHOT)?) else { return Ok(None) };
        for number in 1.. {
            let Some(part) = self.bytes(&snapshot_slot(number))? else { break };
            bytes.extend(part);
        }
        Ok(Some((meta, bytes)))
    }

    /// Stores a snapshot, unless the stored one is newer. One that is being built may finish after one that is
    /// received.
    pub fn save_snapshot_if_newer(&self, meta: &SnapshotMeta, bytes: &[u8]) -> Result<(), StoreError> {
        let index = |meta: &SnapshotMeta| meta.last.map(|last| last.index);
        if self.get(SNAPSHOT_META)?.is_some_and(|stored| index(&stored) > index(meta)) {
            return Ok(());
        }
        self.set(SNAPSHOT_META, meta)?;
        self.0.execute("DELETE FROM slots WHERE key GLOB ?", [format!("{SNAPSHOT}.*")])?;
        if self.format()? < FeatureLevel::V2 || bytes.len() <= SNAPSHOT_PART_BYTES {
            return self.set_bytes(SNAPSHOT, bytes);
        }
        let mut parts = bytes.chunks(SNAPSHOT_PART_BYTES).enumerate();
        parts.try_for_each(|(number, part)| self.set_bytes(&snapshot_slot(number), part))
    }

    pub fn append(&self, entries: &[LogEntry]) -> Result<(), StoreError> {
        let mut insert = self.0.prepare_cached("INSERT OR REPLACE INTO log VALUES (?, ?, ?)")?;
        for entry in entries {
            let bytes = encode(entry);
            insert.execute(params![key(entry.position.index), crc(&bytes), bytes])?;
        }
        Ok(())
    }

    /// The entries in `range`. It stops before the entry that would exceed `max_bytes`, unless it is the first.
    pub fn entries(&self, range: Range<u64>, max_bytes: usize) -> Result<Vec<LogEntry>, StoreError> {
        let mut select = self.0.prepare_cached("SELECT crc, value FROM log WHERE key >= ? AND key < ? ORDER BY key")?;
        let mut rows = select.query([key(range.start), key(range.end)])?;
        let mut entries = Vec::new();
        let mut size = 0;
        while let Some(row) = rows.next()? {
            let bytes = verified_value(row)?;
            size += bytes.len();
            if size > max_bytes && !entries.is_empty() {
                break;
            }
            entries.push(decode(&bytes)?);
        }
        Ok(entries)
    }

    /// The position of the last entry, or of the last purged one if the log is empty.
    pub fn last_position(&self) -> Result<Option<LogPosition>, StoreError> {
        let mut select = self.0.prepare_cached("SELECT crc, value FROM log ORDER BY key DESC LIMIT 1")?;
        match select.query_row([], |row| Ok(verified_value(row))).optional()? {
            Some(bytes) => Ok(Some(decode::<LogEntry>(&bytes?)?.position)),
            None => self.get(PURGED),
        }
    }

    pub fn delete_entries(&self, range: Range<u64>) -> Result<(), StoreError> {
        let mut delete = self.0.prepare_cached("DELETE FROM log WHERE key >= ? AND key < ?")?;
        delete.execute([key(range.start), key(range.end)])?;
        Ok(())
    }

    /// Checks SQLite's structure, every checksum, and that the log has no gaps.
    pub(super) fn verify(&self) -> Result<(), StoreError> {
        let integrity: String = self.0.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
        if integrity != "ok" {
            return Err(StoreError::Damaged(one_line(&integrity)));
        }
        let mut select = self.0.prepare("SELECT crc, value FROM slots UNION ALL SELECT crc, value FROM log")?;
        for value in select.query_and_then([], verified_value)? {
            value?;
        }
        let gaps = "SELECT coalesce(max(key) - min(key) + 1 - count(*), 0) FROM log";
        match self.0.query_row(gaps, [], |row| row.get::<_, i64>(0))? {
            0 => Ok(()),
            missing => Err(StoreError::Damaged(format!("{missing} entries are missing from the log"))),
        }
    }

    fn bytes(&self, name: &str) -> Result<Option<Vec<u8>>, StoreError> {
        let mut select = self.0.prepare_cached("SELECT crc, value FROM slots WHERE key = ?")?;
        select.query_row([name], |row| Ok(verified_value(row))).optional()?.transpose()
    }

    fn set_bytes(&self, name: &str, bytes: &[u8]) -> Result<(), StoreError> {
        let mut insert = self.0.prepare_cached("INSERT OR REPLACE INTO slots VALUES (?, ?, ?)")?;
        insert.execute(params![name, crc(bytes), bytes])?;
        Ok(())
    }
}

fn snapshot_slot(part: usize) -> String {
    if part == 0 { SNAPSHOT.into() } else { format!("{SNAPSHOT}.{part}") }
}

/// The row key of a log index. SQLite's integers are signed.
fn key(index: u64) -> i64 {
    index.try_into().unwrap_or(i64::MAX)
}

pub(super) fn crc(bytes: &[u8]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum()
}

/// The value of a `(crc, value)` row, if its checksum matches.
fn verified_value(row: &Row<'_>) -> Result<Vec<u8>, StoreError> {
    match (row.get::<_, u32>(0), row.get::<_, Vec<u8>>(1)) {
        (Ok(sum), Ok(bytes)) if sum == crc(&bytes) => Ok(bytes),
        _ => Err(StoreError::Damaged("a checksum does not match".into())),
    }
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("stored values are plain data")
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, StoreError> {
    // serde's message could quote a secret.
    serde_json::from_slice(bytes).map_err(|_| StoreError::Damaged("a stored value cannot be decoded".into()))
}

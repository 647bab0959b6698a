//! `state.db`: how the store is created, verified, written and migrated.

use std::{
    io,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use parking_lot::Mutex;
use rusqlite::{Connection, ErrorCode, OpenFlags, config::DbConfig};

use super::{
    sequence::SequenceFile,
    tables::{RAFT_ID, SCHEMA, Tables, WRITE_COUNT},
    write_times::WriteTimer,
};
use crate::{
    model::{FeatureLevel, RaftId},
    os::{
        files::{self, FileError, TempFile},
        threads::run_blocking,
    },
};

/// The space that is kept free inside the database, and inside its write-ahead log (WAL), for when the disk fills.
const RESERVE_BYTES: u32 = 4 << 20;
const PAGE_BYTES: u32 = 4096;
/// Added to the write count of a pre-migration copy, so that a restored copy does not seem to have lost writes.
const COPY_WRITE_COUNT_OFFSET: u64 = 1 << 40;

/// Why the store could not be opened, read or written.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the disk is full")]
    Full,
    #[error("the store is damaged: {0}")]
    Damaged(String),
    #[error("the store has format {0}, and this qu reads format {latest}; upgrade qu", latest = FeatureLevel::LATEST)]
    Format(FeatureLevel),
    #[error("{0}")]
    Sqlite(String),
    #[error(transparent)]
    File(#[from] FileError),
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => Self::Full,
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => Self::Damaged(error.to_string()),
            _ => Self::Sqlite(error.to_string()),
        }
    }
}

/// A handle to a node's store. Its clones share one connection, which holds an exclusive lock on the file.
///
/// Its methods block. From async code, call them through [`Store::run`], [`Store::run_synced`] or [`Store::offload`].
#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    connection: Mutex<Connection>,
    /// `None` for a store in memory, which the simulation uses.
    path: Option<PathBuf>,
    sequence: Option<SequenceFile>,
    raft_id: RaftId,
    is_full: AtomicBool,
    has_written: AtomicBool,
    timer: WriteTimer,
    #[cfg(test)]
    simulated_disk: super::write_times::SimulatedDisk,
}

impl Store {
    /// Creates a store, with the first content that `fill` writes.
    ///
    /// It is built under a temporary name and then renamed, so an empty or partial store always means damage.
    pub fn create(
        path: &Path,
        raft_id: RaftId,
        fill: impl FnOnce(&Tables<'_>) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let temp = TempFile::write(path, &[], files::PRIVATE)?;
        let connection = Connection::open(temp.path())?;
        Self::create_schema(&connection, raft_id)?;
        fill(&Tables(&connection))?;
        connection.close().map_err(|(_, error)| error)?;
        // A WAL that outlived its database would be replayed into the new one.
        let wal = wal_path(path);
        if wal.exists() {
            files::rename(&wal, &files::unused_name(&wal, "replaced"))?;
        }
        files::remove(&SequenceFile::path_beside(path))?;
        Ok(files::rename(temp.path(), path)?)
    }

    /// Opens a store. All of it is verified before anything is written to it.
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        // SQLite takes an empty file for a new database, and deletes the WAL beside it.
        if path.metadata().map_err(FileError::wrap("read", path))?.len() == 0 {
            return Err(StoreError::Damaged("the file is empty".into()));
        }
        let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        // Closing must neither write to a damaged store nor release the space that the WAL reserves.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        connection.pragma_update(None, "locking_mode", "exclusive")?;
        let tables = Tables(&connection);
        match tables.format()? {
            format if format.is_supported() => tables.verify()?,
            FeatureLevel(0) => return Err(StoreError::Damaged("it has no format version".into())),
            other => return Err(StoreError::Format(other)),
        }
        let raft_id = tables.get(RAFT_ID)?.ok_or_else(|| StoreError::Damaged("it has no id".into()))?;
        let sequence = SequenceFile::read(path, raft_id);
        let lost = sequence.count().saturating_sub(tables.get(WRITE_COUNT)?.unwrap_or(0));
        if lost > 0 {
            return Err(StoreError::Damaged(format!("it has lost its last {lost} writes")));
        }
        connection.execute_batch("PRAGMA journal_mode = wal; PRAGMA wal_autocheckpoint = 256")?;
        Ok(Self::new(connection, Some(path.to_owned()), Some(sequence), raft_id))
    }

    #[cfg(test)]
    pub fn in_memory(raft_id: RaftId) -> Self {
        let connection = Connection::open_in_memory().unwrap();
        Self::create_schema(&connection, raft_id).unwrap();
        Self::new(connection, None, None, raft_id)
    }

    /// Renames a store that is no longer used, with its companion files, and returns its new path.
    pub fn set_aside(path: &Path, label: &str) -> Result<PathBuf, StoreError> {
        let aside = files::unused_name(path, label);
        files::rename(path, &aside)?;
        for companion in [wal_path, SequenceFile::path_beside] {
            if companion(path).exists() {
                files::rename(&companion(path), &companion(&aside))?;
            }
        }
        Ok(aside)
    }

    pub fn raft_id(&self) -> RaftId {
        self.0.raft_id
    }

    /// Whether the latest write failed because the disk is full.
    pub fn is_full(&self) -> bool {
        self.0.is_full.load(Ordering::Relaxed)
    }

    /// Whether anything was written since the last call.
    pub fn take_has_written(&self) -> bool {
        self.0.has_written.swap(false, Ordering::Relaxed)
    }

    pub fn read<T>(&self, read: impl FnOnce(&Tables<'_>) -> Result<T, StoreError>) -> Result<T, StoreError> {
        read(&Tables(&self.0.connection.lock()))
    }

    /// One transaction, which is on the disk when this returns.
    pub fn write(&self, write: impl FnOnce(&Tables<'_>) -> Result<(), StoreError>) -> Result<(), StoreError> {
        let count = self.transact("PRAGMA synchronous = full", |tables| {
            write(tables)?;
            tables.add_to_write_count(1)
        })?;
        if let Some(sequence) = &self.0.sequence {
            sequence.record(count);
        }
        Ok(())
    }

    /// One transaction, which a power cut may undo until the next [`Store::write`].
    pub fn write_lazily(&self, write: impl FnOnce(&Tables<'_>) -> Result<(), StoreError>) -> Result<(), StoreError> {
        self.transact("PRAGMA synchronous = normal", write)
    }

    /// Raises the store's format, unless it is already that high. A copy is kept first, named like `state.db.format-1`.
    pub fn migrate(&self, format: FeatureLevel) -> Result<(), StoreError> {
        {
            let connection = self.0.connection.lock();
            let old_format = Tables(&connection).format()?;
            if old_format >= format {
                return Ok(());
            }
            // A node that has only just joined has no snapshot, and so nothing to roll back to.
            if let Some(path) = &self.0.path
                && Tables(&connection).has_snapshot()?
            {
                let copy = files::with_suffix(path, &format!(".format-{old_format}"));
                write_copy(&connection, &copy)?;
                tracing::info!(copy = %copy.display(), %format, "migrating the store to a new format");
            }
        }
        self.write(|tables| tables.set_format(format.max(tables.format()?)))
    }

    /// Runs `work` on a thread that may block. With a store in memory it runs inline, to keep the simulation
    /// deterministic.
    pub async fn offload<T: Send + 'static>(&self, work: impl FnOnce(&Self) -> T + Send + 'static) -> T {
        if self.0.path.is_none() {
            return work(self);
        }
        let store = self.clone();
        run_blocking(move || work(&store)).await
    }

    /// Like [`Store::offload`], for `work` that uses the store, but waits for the disk only behind another write.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce(&Self) -> T + Send + 'static) -> T {
        #[cfg(test)]
        drop(self.0.simulated_disk.connection.lock().await);
        self.offload(work).await
    }

    /// Like [`Store::offload`], for `work` that waits for the disk. Its duration is recorded as the write time.
    pub async fn run_synced<T: Send + 'static>(&self, work: impl FnOnce(&Self) -> T + Send + 'static) -> T {
        let timed = self.0.timer.start();
        #[cfg(test)]
        self.0.simulated_disk.sync().await;
        let result = self.offload(work).await;
        timed.synced();
        result
    }

    pub fn timer(&self) -> &WriteTimer {
        &self.0.timer
    }

    #[cfg(test)]
    pub fn simulated_disk(&self) -> &super::write_times::SimulatedDisk {
        &self.0.simulated_disk
    }

    /// Refills the free space inside the database and its WAL, where no other program can take it, if half is used.
    pub fn top_up_reserve(&self) -> Result<(), StoreError> {
        let Some(path) = &self.0.path else { return Ok(()) };
        let connection = self.0.connection.lock();
        let free_pages: u32 = connection.pragma_query_value(None, "freelist_count", |row| row.get(0))?;
        let wal_bytes = wal_path(path).metadata().map_or(0, |wal| wal.len());
        let free_bytes = u64::from(free_pages) * u64::from(PAGE_BYTES);
        if free_bytes.min(wal_bytes) < u64::from(RESERVE_BYTES / 2) {
            connection.execute("INSERT INTO ballast VALUES (zeroblob(?))", [RESERVE_BYTES])?;
            connection.execute("DELETE FROM ballast", [])?;
        }
        Ok(())
    }

    /// Rewrites the database and empties the WAL, so that neither holds anything that has been deleted.
    pub fn vacuum(&self) -> Result<(), StoreError> {
        // A container may have no directory for temporary files.
        let statements =
            "PRAGMA synchronous = full; PRAGMA temp_store = memory; VACUUM; PRAGMA wal_checkpoint(truncate)";
        self.0.connection.lock().execute_batch(statements)?;
        self.top_up_reserve()
    }

    /// Moves the WAL's content into the database, so that the database file is complete by itself.
    pub fn checkpoint(&self) -> Result<(), StoreError> {
        let connection = self.0.connection.lock();
        connection.execute_batch("PRAGMA synchronous = full; PRAGMA wal_checkpoint(restart)")?;
        // The WAL's frames are still valid, and if one were damaged, those before it would be replayed over newer
        // pages. The next write restarts the WAL, which invalidates them all without releasing their space.
        let tables = Tables(&connection);
        tables.set_format(tables.format()?)
    }

    /// Waits for the disk as a write would, without touching the database. It reveals a stalled disk on an idle node.
    pub fn probe_disk(&self) -> io::Result<()> {
        self.0.sequence.as_ref().map_or(Ok(()), SequenceFile::sync)
    }

    /// Runs `write` in a transaction. `sync_pragma` sets how durable it is.
    fn transact<T>(
        &self,
        sync_pragma: &str,
        write: impl FnOnce(&Tables<'_>) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let mut connection = self.0.connection.lock();
        let attempt = || {
            connection.execute_batch(sync_pragma)?;
            let transaction = connection.transaction()?;
            let written = write(&Tables(&transaction))?;
            transaction.commit()?;
            Ok(written)
        };
        let result = attempt();
        self.0.has_written.store(true, Ordering::Relaxed);
        self.0.is_full.store(matches!(result, Err(StoreError::Full)), Ordering::Relaxed);
        result
    }

    fn create_schema(connection: &Connection, raft_id: RaftId) -> Result<(), StoreError> {
        connection.execute_batch(&format!("PRAGMA page_size = {PAGE_BYTES}; {SCHEMA}"))?;
        Tables(connection).set_format(FeatureLevel::V1)?;
        Tables(connection).set(RAFT_ID, &raft_id)
    }

    fn new(connection: Connection, path: Option<PathBuf>, sequence: Option<SequenceFile>, raft_id: RaftId) -> Self {
        Self(Arc::new(Shared {
            connection: Mutex::new(connection),
            path,
            sequence,
            raft_id,
            is_full: false.into(),
            has_written: true.into(),
            timer: WriteTimer::default(),
            #[cfg(test)]
            simulated_disk: Default::default(),
        }))
    }
}

/// Writes a copy of the database that can be put back in its place.
fn write_copy(connection: &Connection, destination: &Path) -> Result<(), StoreError> {
    let temp = TempFile::write(destination, &[], files::PRIVATE)?;
    connection.execute_batch("PRAGMA synchronous = full")?;
    connection.execute("VACUUM INTO CAST(? AS TEXT)", [temp.path().as_os_str().as_encoded_bytes()])?;
    Tables(&Connection::open(temp.path())?).add_to_write_count(COPY_WRITE_COUNT_OFFSET)?;
    Ok(files::rename(temp.path(), destination)?)
}

fn wal_path(path: &Path) -> PathBuf {
    files::with_suffix(path, "-wal")
}

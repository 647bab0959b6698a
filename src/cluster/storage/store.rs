//! The SQLite database of one node: how it is made, opened, checked and written.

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
    tables::{RAFT_ID, SCHEMA, Tables, WRITES},
    timing::WriteTimer,
};
use crate::{
    model::{FeatureLevel, RaftId},
    os::files::{self, FileError, TempFile},
};

const RESERVE_BYTES: u32 = 4 << 20;
const PAGE_BYTES: u32 = 4096;
/// A copy's count of writes is raised by this, so that one that is put back does not seem to have lost its tail.
const COPY_WRITE_COUNT_OFFSET: u64 = 1 << 40;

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

#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    connection: Mutex<Connection>,
    /// A simulated store has none.
    path: Option<PathBuf>,
    sequence: Option<SequenceFile>,
    raft_id: RaftId,
    is_full: AtomicBool,
    has_written: AtomicBool,
    timer: WriteTimer,
    #[cfg(test)]
    simulated_disk: super::timing::SimulatedDisk,
}

impl Store {
    /// Makes a store under a temporary name and then renames it, so that an empty or partial one is always damage.
    pub fn create(
        path: &Path,
        raft_id: RaftId,
        fill: impl FnOnce(&Tables<'_>) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let draft = TempFile::write(path, &[], files::PRIVATE)?;
        let connection = Connection::open(draft.path())?;
        Self::create_schema(&connection, raft_id)?;
        fill(&Tables(&connection))?;
        connection.close().map_err(|(_, error)| error)?;
        // A journal that outlived its database would be replayed into the new one.
        Self::move_file(&journal_of(path), "replaced")?;
        files::remove(&SequenceFile::path_beside(path))?;
        Ok(files::rename(draft.path(), path)?)
    }

    /// Checks all of the store before anything is written to it.
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        // SQLite takes an empty file for a new database, and deletes the journal beside it.
        if path.metadata().map_err(FileError::wrap("read", path))?.len() == 0 {
            return Err(StoreError::Damaged("the file is empty".into()));
        }
        let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        // Closing must neither write to a damaged store nor give up the journal's space.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        connection.pragma_update(None, "locking_mode", "exclusive")?;
        match Tables(&connection).format()? {
            format if format.is_supported() => Tables(&connection).verify()?,
            FeatureLevel(0) => return Err(StoreError::Damaged("it has no format version".into())),
            other => return Err(StoreError::Format(other)),
        }
        let raft_id = Tables(&connection).get(RAFT_ID)?.ok_or_else(|| StoreError::Damaged("it has no id".into()))?;
        let sequence = SequenceFile::read(path, raft_id);
        let lost = sequence.count().saturating_sub(Tables(&connection).get(WRITES)?.unwrap_or(0));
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

    /// Renames a store that is no longer used, and returns its new name.
    pub fn set_aside(path: &Path, label: &str) -> Result<PathBuf, StoreError> {
        let aside = files::unused_name(path, label);
        files::rename(path, &aside)?;
        for companion in [journal_of, SequenceFile::path_beside] {
            if companion(path).exists() {
                files::rename(&companion(path), &companion(&aside))?;
            }
        }
        Ok(aside)
    }

    pub fn raft_id(&self) -> RaftId {
        self.0.raft_id
    }

    /// Whether the latest write failed for want of space.
    pub fn is_full(&self) -> bool {
        self.0.is_full.load(Ordering::Relaxed)
    }

    /// Whether anything was written since this was last asked.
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
            tables.add_to_writes(1)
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

    /// Raises the store's format, unless it is there already. A copy from before is kept, as in `state.db.format-1`.
    pub fn migrate(&self, format: FeatureLevel) -> Result<(), StoreError> {
        {
            let connection = self.0.connection.lock();
            let old_format = Tables(&connection).format()?;
            if old_format >= format {
                return Ok(());
            }
            // A node that has only just joined has nothing to go back to.
            if let Some(path) = &self.0.path
                && Tables(&connection).has_snapshot()?
            {
                let copy = files::with_suffix(path, &format!(".format-{old_format}"));
                let draft = TempFile::write(&copy, &[], files::PRIVATE)?;
                connection.execute_batch("PRAGMA synchronous = full")?;
                connection.execute("VACUUM INTO CAST(? AS TEXT)", [draft.path().as_os_str().as_encoded_bytes()])?;
                Tables(&Connection::open(draft.path())?).add_to_writes(COPY_WRITE_COUNT_OFFSET)?;
                files::rename(draft.path(), &copy)?;
                tracing::info!(copy = %copy.display(), "migrating the store to format {format}");
            }
        }
        self.write(|tables| tables.set_format(format.max(tables.format()?)))
    }

    /// Runs `work` where it may block.
    pub async fn offload<T: Send + 'static>(&self, work: impl FnOnce(&Self) -> T + Send + 'static) -> T {
        if self.0.path.is_none() {
            return work(self);
        }
        let store = self.clone();
        super::run_blocking(move || work(&store)).await
    }

    /// Runs `work`, which uses the store but does not wait for the disk unless another write does.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce(&Self) -> T + Send + 'static) -> T {
        #[cfg(test)]
        drop(self.0.simulated_disk.connection.lock().await);
        self.offload(work).await
    }

    /// Runs `work`, which waits for the disk, and times it.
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
    pub fn simulated_disk(&self) -> &super::timing::SimulatedDisk {
        &self.0.simulated_disk
    }

    /// Keeps free room inside the database and its journal, where no other program can take it.
    pub fn top_up_reserve(&self) -> Result<(), StoreError> {
        let Some(path) = &self.0.path else { return Ok(()) };
        let connection = self.0.connection.lock();
        let free_pages: u32 = connection.pragma_query_value(None, "freelist_count", |row| row.get(0))?;
        let journal_bytes = journal_of(path).metadata().map_or(0, |journal| journal.len());
        if (u64::from(free_pages) * u64::from(PAGE_BYTES)).min(journal_bytes) < u64::from(RESERVE_BYTES / 2) {
            connection.execute("INSERT INTO ballast VALUES (zeroblob(?))", [RESERVE_BYTES])?;
            connection.execute("DELETE FROM ballast", [])?;
        }
        Ok(())
    }

    /// Rewrites the database and empties the journal, so that neither holds anything that has been deleted.
    pub fn vacuum(&self) -> Result<(), StoreError> {
        // A container may have no directory for temporary files.
        let statements =
            "PRAGMA synchronous = full; PRAGMA temp_store = memory; VACUUM; PRAGMA wal_checkpoint(truncate)";
        self.0.connection.lock().execute_batch(statements)?;
        self.top_up_reserve()
    }

    /// Moves the journal's content into the database, so that the one file is complete.
    pub fn checkpoint(&self) -> Result<(), StoreError> {
        let connection = self.0.connection.lock();
        connection.execute_batch("PRAGMA synchronous = full; PRAGMA wal_checkpoint(restart)")?;
        // The journal's frames are still valid, and if one were damaged, those before it would be replayed over newer
        // pages. The next write starts the journal again and so voids them all, without giving up their space.
        let tables = Tables(&connection);
        tables.set_format(tables.format()?)
    }

    /// Waits for the disk as a write would, and leaves the database alone.
    pub fn probe_disk(&self) -> io::Result<()> {
        self.0.sequence.as_ref().map_or(Ok(()), SequenceFile::sync)
    }

    fn transact<T>(
        &self,
        sync: &str,
        write: impl FnOnce(&Tables<'_>) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let mut connection = self.0.connection.lock();
        let attempt = || {
            connection.execute_batch(sync)?;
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

    fn move_file(path: &Path, label: &str) -> Result<(), FileError> {
        if path.exists() { files::rename(path, &files::unused_name(path, label)) } else { Ok(()) }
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

fn journal_of(path: &Path) -> PathBuf {
    files::with_suffix(path, "-wal")
}

//! `state.db-seq`: a file beside the store that says how many durable writes the store must hold.
//!
//! SQLite reads its write-ahead log up to the first damaged or missing frame, and assumes that the rest is a write that
//! a crash interrupted. Only a count that is kept elsewhere can distinguish that from lost data.

use std::{
    fs::File,
    io::{self, ErrorKind},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::OnceLock,
};

use parking_lot::Mutex;

use super::tables::crc;
use crate::{model::RaftId, os::files};

/// The size of the file: the count (8 bytes), the store's id (8) and a checksum of both (4), all big-endian.
const LENGTH: usize = 20;

/// The sequence file of one store.
///
/// A count is recorded only after the write is on the disk, so the file is never ahead of an intact store. It may be
/// behind, torn or missing after a power cut, and then proves nothing.
pub struct SequenceFile {
    path: PathBuf,
    store: RaftId,
    /// Opened at the first write, so that a store that is only read is left untouched.
    file: OnceLock<File>,
    count: Mutex<u64>,
}

impl SequenceFile {
    pub fn path_beside(store: &Path) -> PathBuf {
        files::with_suffix(store, "-seq")
    }

    /// Reads the file beside a store. One that is unreadable, torn or from another store counts as 0.
    pub fn read(store_path: &Path, store: RaftId) -> Self {
        let path = Self::path_beside(store_path);
        let bytes = files::read(&path, LENGTH as u64).ok().flatten().unwrap_or_default();
        let count = bytes.first_chunk().map_or(0, |count| u64::from_be_bytes(*count));
        let count = if bytes == encode(store, count) { count } else { 0 };
        Self { path, store, file: OnceLock::new(), count: Mutex::new(count) }
    }

    pub fn count(&self) -> u64 {
        *self.count.lock()
    }

    /// Records a new count. A failure only leaves the file behind the store, so it is ignored.
    pub fn record(&self, count: u64) {
        let _ = self.write_at_least(count);
    }

    /// Rewrites the file and waits for the disk. A full disk is not an error, because the store has a reserve.
    pub fn sync(&self) -> io::Result<()> {
        let synced = self.write_at_least(0).and_then(|file| file.map_or(Ok(()), File::sync_data));
        match synced {
            Err(error) if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => Ok(()),
            synced => synced,
        }
    }

    /// Raises the count to `count`, if it is lower, and writes it.
    ///
    /// Returns `None` if the file cannot be opened, which says nothing about the health of the disk.
    fn write_at_least(&self, count: u64) -> io::Result<Option<&File>> {
        let mut recorded = self.count.lock();
        *recorded = count.max(*recorded);
        if self.file.get().is_none() {
            let opened = File::options().write(true).create(true).truncate(false).mode(files::PRIVATE).open(&self.path);
            let Ok(file) = opened else { return Ok(None) };
            file.set_len(LENGTH as u64)?;
            let _ = self.file.set(file);
        }
        let Some(file) = self.file.get() else { return Ok(None) };
        file.write_all_at(&encode(self.store, *recorded), 0)?;
        Ok(Some(file))
    }
}

fn encode(store: RaftId, count: u64) -> Vec<u8> {
    let mut bytes = [count.to_be_bytes(), store.0.to_be_bytes()].concat();
    bytes.extend(crc(&bytes).to_be_bytes());
    bytes
}

//! Reads Uptime Kuma's SQLite database, without writing to it or beside it.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use rusqlite::{Connection, ErrorCode, OpenFlags, types::ValueRef};
use serde_json::{Map, Value};
use url::Url;

use crate::{
    os::files,
    resources::kuma::{Database, TABLES},
};

/// The bytes that each value adds to the size, in addition to its text and its column's name.
const BYTES_PER_VALUE: usize = 32;
const MAX_CONFIG_BYTES: u64 = 64 << 10;
/// How every write-ahead log starts. The next byte depends on the byte order.
const WAL_MAGIC: [u8; 3] = [0x37, 0x7f, 0x06];

/// The database file, given the data directory or the file itself.
pub fn locate(path: &Path) -> Result<PathBuf> {
    if !path.is_dir() {
        ensure!(path.is_file(), "{} is neither Kuma's data directory nor its kuma.db", path.display());
        return Ok(path.into());
    }
    // A kuma.db that is left from before a move to MariaDB would be out of date.
    let config = files::read(&path.join("db-config.json"), MAX_CONFIG_BYTES)?.unwrap_or_default();
    if serde_json::from_slice::<Value>(&config)
        .is_ok_and(|config| config["type"].as_str().is_some_and(|kind| kind != "sqlite"))
    {
        bail!("this Kuma keeps its data in MariaDB, and qu reads only SQLite");
    }
    let file = path.join("kuma.db");
    ensure!(file.is_file(), "{} has no kuma.db; give Kuma's data directory", path.display());
    Ok(file)
}

/// Fails if the file in the place of the write-ahead log is something else. SQLite would ignore it without a word.
pub fn verify_wal(file: &Path) -> Result<()> {
    let Ok(wal) = File::open(files::with_suffix(file, "-wal")) else { return Ok(()) };
    let mut start = Vec::new();
    wal.take(WAL_MAGIC.len() as u64).read_to_end(&mut start)?;
    ensure!(start.is_empty() || start == WAL_MAGIC, "the second file is not kuma.db-wal");
    Ok(())
}

/// `max_bytes` limits the text in the tables that are read. The heartbeats, which are most of a database, are not
/// among them.
pub fn read(file: &Path, max_bytes: usize) -> Result<Database> {
    read_tables(file, max_bytes).map_err(|error| {
        match error.downcast_ref::<rusqlite::Error>().and_then(|it| it.sqlite_error_code()) {
            Some(ErrorCode::NotADatabase) => {
                anyhow::anyhow!("it is not a SQLite database; give kuma.db, and not a JSON backup or an archive")
            }
            Some(ErrorCode::DatabaseCorrupt) => {
                anyhow::anyhow!("it is damaged or cut short, or kuma.db-wal does not belong to it; stop Kuma, and copy its data directory again")
            }
            _ => error,
        }
    })
}

fn read_tables(file: &Path, max_bytes: usize) -> Result<Database> {
    let mut connection = open(file)?;
    // A running Kuma cannot change the tables between the reads.
    let snapshot = connection.transaction()?;
    let mut database = Database::default();
    let mut bytes = 0;
    for table in TABLES {
        // Reading a view or a virtual table could take forever.
        let is_table = "SELECT count(*) FROM sqlite_master WHERE type = 'table' AND rootpage > 0 AND name = ?";
        if snapshot.query_row(is_table, [table], |row| row.get(0))? {
            database.0.insert(table, read_rows(&snapshot, table, &mut bytes, max_bytes)?);
        }
    }
    ensure!(database.0.contains_key("monitor"), "it has no table `monitor`, so it is not a database of Uptime Kuma");
    Ok(database)
}

/// Opens the database so that its write-ahead log files are not created or changed, as even a reader would do.
fn open(file: &Path) -> Result<Connection> {
    let file = file.canonicalize()?;
    // SQLite takes a file of up to one byte for an empty database, and deletes its log even when it only reads.
    ensure!(
        file.metadata()?.len() > 1,
        "it is empty, so it is not a database of Uptime Kuma; copy the data directory again"
    );
    let has = |suffix| files::with_suffix(&file, suffix).is_file();
    let (query, has_own_index) = match (has("-wal"), has("-shm")) {
        (false, _) => ("immutable=1", false),
        (true, true) => ("readonly_shm=1", false),
        (true, false) => ("vfs=unix-none", true),
    };
    let mut url = Url::from_file_path(&file).ok().context("its path cannot be used")?;
    url.set_query(Some(query));
    let connection =
        Connection::open_with_flags(url.as_str(), OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI)?;
    if has_own_index {
        // The index of the log is then kept in memory.
        connection.pragma_update(None, "locking_mode", "exclusive")?;
    }
    connection.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    Ok(connection)
}

/// Reads all rows of `table`, and adds their size to `bytes`.
fn read_rows(connection: &Connection, table: &str, bytes: &mut usize, max_bytes: usize) -> Result<Vec<Value>> {
    // A generated column can be of any size, whatever that of the file.
    let is_generated = "SELECT count(*) > 0 FROM pragma_table_xinfo(?) WHERE hidden > 0";
    let has_generated: bool = connection.query_row(is_generated, [table], |row| row.get(0))?;
    ensure!(!has_generated, "its table `{table}` has a generated column, which Kuma's does not");
    let mut statement = connection.prepare(&format!("SELECT * FROM \"{table}\""))?;
    let columns: Vec<String> = statement.column_names().map(String::from).collect();
    let mut rows = statement.query([])?;
    let mut read = Vec::new();
    while let Some(row) = rows.next()? {
        let mut object = Map::new();
        for (index, column) in columns.iter().enumerate() {
            let value = row.get_ref(index)?;
            *bytes += BYTES_PER_VALUE + column.len() + value.as_bytes().map_or(0, <[u8]>::len);
            ensure!(*bytes <= max_bytes, "its settings have more than {} MiB", max_bytes >> 20);
            let value = match value {
                ValueRef::Null => continue,
                ValueRef::Integer(number) => number.into(),
                ValueRef::Real(number) => number.into(),
                ValueRef::Text(text) | ValueRef::Blob(text) => String::from_utf8_lossy(text).into(),
            };
            object.insert(column.clone(), value);
        }
        read.push(object.into());
    }
    Ok(read)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_of_an_empty_database_is_kept() {
        let directory = tempfile::tempdir().unwrap();
        let (file, log) = (directory.path().join("kuma.db"), directory.path().join("kuma.db-wal"));
        std::fs::write(&file, "").unwrap();
        std::fs::write(&log, "the latest changes").unwrap();
        assert!(read(&file, 1 << 20).err().unwrap().to_string().contains("empty"));
        assert!(log.is_file());
    }

    #[test]
    fn a_generated_column_is_refused() {
        let directory = tempfile::tempdir().unwrap();
        let file = directory.path().join("kuma.db");
        Connection::open(&file).unwrap().execute_batch("CREATE TABLE monitor (id, name AS (id + 1))").unwrap();
        assert!(read(&file, 1 << 20).err().unwrap().to_string().contains("generated column"));
    }
}

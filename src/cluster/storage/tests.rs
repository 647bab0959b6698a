//! Tests of opening a store: intact, damaged, of a later format, and of each released format.

use std::{fs, path::Path};

use flate2::read::GzDecoder;
use serde_json::json;

use super::*;
use crate::{
    engine::state::{State, envelope::decode},
    fixtures::is_json_superset,
    model::RaftId,
    protocol::consensus::{EntryPayload, LogEntry, LogPosition},
};

pub fn entry(index: u64) -> LogEntry {
    LogEntry { position: LogPosition { term: 1, leader: RaftId(7), index }, payload: EntryPayload::Blank }
}

fn filled_store(path: &Path) -> Store {
    Store::create(path, RaftId(7), |_| Ok(())).unwrap();
    let store = Store::open(path).unwrap();
    store.write(|tables| tables.append(&(1..=200).map(entry).collect::<Vec<_>>())).unwrap();
    store
}

#[test]
fn a_store_reopens_with_what_was_written() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("state.db");
    drop(filled_store(&path));
    let store = Store::open(&path).unwrap();
    assert_eq!(store.raft_id(), RaftId(7));
    assert_eq!(store.read(|tables| tables.last_position()).unwrap(), Some(entry(200).position));
    assert_eq!(store.read(|tables| tables.entries(5..7, usize::MAX)).unwrap(), [entry(5), entry(6)]);
    assert_eq!(store.read(|tables| tables.entries(5..7, 1)).unwrap(), [entry(5)]);
}

#[test]
fn a_large_snapshot_takes_several_rows_from_format_2_on() {
    let store = Store::in_memory(RaftId(7));
    let rows_for = |length: usize| {
        let bytes = [1, 2, 3].repeat(length / 3);
        store.write(|tables| tables.save_snapshot_if_newer(&Default::default(), &bytes)).unwrap();
        assert!(store.read(|tables| tables.snapshot()).unwrap().unwrap().1 == bytes);
        let count = "SELECT count(*) FROM slots WHERE key GLOB 'snapshot*'";
        store.read(|tables| Ok(tables.0.query_row(count, [], |row| row.get::<_, u32>(0))?)).unwrap()
    };
    assert_eq!(rows_for(17 << 20), 1);
    store.migrate(crate::model::FeatureLevel::V2).unwrap();
    assert_eq!([17 << 20, 9 << 20, 3].map(rows_for), [3, 2, 1]);
}

#[test]
fn a_damaged_store_is_refused_and_left_untouched() {
    let dir = tempfile::tempdir().unwrap();
    let original = dir.path().join("original.db");
    filled_store(&original).checkpoint().unwrap();
    let intact = fs::read(&original).unwrap();
    let mut flipped = intact.clone();
    let at = flipped.windows(11).rposition(|window| window == b"\"index\":150").unwrap();
    flipped[at + 9] ^= 1;
    let cases = [Vec::new(), intact[..intact.len() / 2].to_vec(), vec![b'x'; 8192], flipped];
    for (number, damaged) in cases.iter().enumerate() {
        let path = dir.path().join(format!("{number}.db"));
        fs::write(&path, damaged).unwrap();
        assert!(matches!(Store::open(&path), Err(StoreError::Damaged(_))), "case {number}");
        assert!(fs::read(&path).unwrap() == *damaged, "case {number} was overwritten");
    }
}

#[test]
fn a_later_format_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("state.db");
    Store::create(&path, RaftId(7), |tables| Ok(tables.0.execute_batch("PRAGMA user_version = 99")?)).unwrap();
    assert!(matches!(Store::open(&path), Err(StoreError::Format(crate::model::FeatureLevel(99)))));
}

/// A running node expires old history, so that those fields still load is checked here, without a clock.
#[test]
fn every_field_of_a_store_of_each_format_is_read() {
    ["format-1", "format-2"].into_iter().for_each(assert_every_field_is_read);
}

fn assert_every_field_is_read(format: &str) {
    let dir = tempfile::tempdir().unwrap();
    for name in ["state.db", "state.db-wal"] {
        let packed =
            fs::read(format!("{}/tests/promises/{format}/data/{name}.gz", env!("CARGO_MANIFEST_DIR"))).unwrap();
        std::io::copy(&mut GzDecoder::new(&packed[..]), &mut fs::File::create(dir.path().join(name)).unwrap()).unwrap();
    }
    let store = Store::open(&dir.path().join("state.db")).unwrap();
    let rows = |query: &str| -> Vec<Vec<u8>> {
        store
            .read(|tables| Ok(tables.0.prepare(query)?.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?))
            .unwrap()
    };
    let snapshot = &rows("SELECT value FROM slots WHERE key = 'snapshot'")[0];
    let log = rows("SELECT value FROM log");
    let state = json!(decode::<State>("snapshot", snapshot).unwrap());
    assert!(is_json_superset(&state, &decode("snapshot", snapshot).unwrap()));
    assert!(log.len() > 3);
    for stored in log {
        let entry = json!(serde_json::from_slice::<LogEntry>(&stored).unwrap());
        assert!(is_json_superset(&entry, &serde_json::from_slice(&stored).unwrap()), "{entry}");
    }
}

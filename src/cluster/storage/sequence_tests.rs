//! Tests that a store that has lost its last writes is refused, and that no other store is.

use std::{fs, path::PathBuf};

use tempfile::TempDir;

use super::{Store, StoreError, tests::entry};
use crate::{
    model::{FeatureLevel, RaftId},
    os::files::with_suffix,
};

const WAL_HEADER_BYTES: usize = 32;
const WAL_FRAME_BYTES: usize = 24 + 4096;
const WRITES: u64 = 8;

struct Fixture {
    dir: TempDir,
    path: PathBuf,
}

impl Fixture {
    /// A store with [`WRITES`] entries. Dropping it leaves its files as a crash would.
    fn written() -> (Self, Store) {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("state.db");
        Store::create(&path, RaftId(7), |tables| tables.save_snapshot_if_newer(&Default::default(), b"state")).unwrap();
        let store = Store::open(&path).unwrap();
        for index in 1..=WRITES {
            store.write(|tables| tables.append(&[entry(index)])).unwrap();
        }
        (Self { dir, path }, store)
    }

    fn file(&self, suffix: &str) -> PathBuf {
        with_suffix(&self.path, suffix)
    }

    fn last_index(&self) -> Result<u64, StoreError> {
        Ok(Store::open(&self.path)?.read(|tables| tables.last_position())?.map_or(0, |last| last.index))
    }

    /// The results of opening the store with a bit flipped in each frame of the WAL, with the WAL cut at each
    /// frame, and without it.
    fn open_with_damaged_wal(&self) -> Vec<Result<u64, StoreError>> {
        let intact = fs::read(self.file("-wal")).unwrap();
        let mut results = Vec::new();
        for offset in (WAL_HEADER_BYTES..intact.len()).step_by(WAL_FRAME_BYTES).chain([0]) {
            let mut flipped = intact.clone();
            flipped[offset + 10] ^= 1;
            for wal in [&flipped[..], &intact[..offset]] {
                fs::write(self.file("-wal"), wal).unwrap();
                results.push(self.last_index());
            }
        }
        fs::remove_file(self.file("-wal")).unwrap();
        results.push(self.last_index());
        results
    }
}

#[test]
fn after_a_crash_any_damage_to_the_wal_is_refused() {
    let (fixture, _) = Fixture::written();
    assert_eq!(fixture.last_index().unwrap(), WRITES);
    for result in fixture.open_with_damaged_wal() {
        assert!(matches!(result, Err(StoreError::Damaged(_))), "{result:?}");
    }
}

#[test]
fn after_a_clean_stop_no_damage_to_the_wal_matters() {
    let (fixture, store) = Fixture::written();
    let reserved = fixture.file("-wal").metadata().unwrap().len();
    store.checkpoint().unwrap();
    drop(store);
    assert_eq!(fixture.file("-wal").metadata().unwrap().len(), reserved);
    for result in fixture.open_with_damaged_wal() {
        assert_eq!(result.unwrap(), WRITES);
    }
}

#[test]
fn what_a_power_cut_can_leave_is_accepted() {
    let (fixture, store) = Fixture::written();
    let behind = fs::read(fixture.file("-seq")).unwrap();
    store.write(|tables| tables.append(&[entry(WRITES + 1)])).unwrap();
    let durable = fs::read(fixture.file("-wal")).unwrap();
    store.write_lazily(|tables| tables.append(&[entry(WRITES + 2)])).unwrap();
    store.probe_disk().unwrap();
    drop(store);
    fs::write(fixture.file("-wal"), durable).unwrap();
    assert_eq!(fixture.last_index().unwrap(), WRITES + 1);

    let torn = [&[0xff; 8], &behind[8..]].concat();
    for content in [behind, torn, Vec::new(), vec![0; 20]] {
        fs::write(fixture.file("-seq"), content).unwrap();
        assert_eq!(fixture.last_index().unwrap(), WRITES + 1);
    }
}

#[test]
fn a_release_that_keeps_no_count_may_write_to_the_store_or_replace_it() {
    let (fixture, _) = Fixture::written();
    let old_release = rusqlite::Connection::open(&fixture.path).unwrap();
    super::Tables(&old_release).append(&[entry(WRITES + 1)]).unwrap();
    drop(old_release);
    assert_eq!(fixture.last_index().unwrap(), WRITES + 1);

    let other = fixture.dir.path().join("other.db");
    Store::create(&other, RaftId(8), |_| Ok(())).unwrap();
    fs::rename(other, &fixture.path).unwrap();
    assert_eq!(fixture.last_index().unwrap(), 0);
}

#[test]
fn the_copy_from_before_a_migration_can_be_put_back() {
    let (fixture, store) = Fixture::written();
    store.migrate(FeatureLevel::V2).unwrap();
    store.write(|tables| tables.append(&[entry(WRITES + 1)])).unwrap();
    drop(store);
    fs::remove_file(fixture.file("-wal")).unwrap();
    fs::rename(fixture.file(".format-1"), &fixture.path).unwrap();
    assert_eq!(fixture.last_index().unwrap(), WRITES);
}

#[test]
fn the_count_moves_with_a_store_that_is_set_aside() {
    let (mut fixture, _) = Fixture::written();
    let sequence = fixture.file("-seq");
    fixture.path = Store::set_aside(&fixture.path, "former").unwrap();
    assert!(!sequence.exists());
    fs::remove_file(fixture.file("-wal")).unwrap();
    assert!(matches!(fixture.last_index(), Err(StoreError::Damaged(_))));
}

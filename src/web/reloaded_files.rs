//! A value that is read from files, and read again when they change.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tracing::{info, warn};

use crate::{
    model::{Invalid, invalid},
    os::{clock, files},
};

/// The files are read when the value is used, but no more often than this.
const READ_INTERVAL: Duration = Duration::from_secs(1);
const MAX_FILE_BYTES: u64 = 1 << 20;

/// Makes the value from the content of each file.
type Parse<T> = fn(&[Vec<u8>]) -> Result<T, Invalid>;

/// While the files are missing or invalid, as in the middle of a rotation, the last good value stays.
pub struct ReloadedFiles<T> {
    paths: Vec<PathBuf>,
    parse: Parse<T>,
    latest: Mutex<Latest<T>>,
}

struct Latest<T> {
    read_at: Instant,
    contents: Result<Vec<Vec<u8>>, Invalid>,
    /// The last good value or, if there has never been one, why.
    value: Result<T, Invalid>,
}

impl<T: Clone> ReloadedFiles<T> {
    pub fn new(paths: Vec<PathBuf>, parse: Parse<T>) -> Self {
        let contents = read_all(&paths);
        let value = contents.clone().and_then(|contents| parse(&contents));
        Self { paths, parse, latest: Mutex::new(Latest { read_at: clock::now(), contents, value }) }
    }

    pub fn current(&self) -> Result<T, Invalid> {
        let mut latest = self.latest.lock();
        if clock::now() - latest.read_at >= READ_INTERVAL {
            self.reload(&mut latest);
        }
        latest.value.clone()
    }

    fn reload(&self, latest: &mut Latest<T>) {
        latest.read_at = clock::now();
        let contents = read_all(&self.paths);
        if contents == latest.contents {
            return;
        }
        latest.contents = contents.clone();
        let file = self.paths[0].display();
        match contents.and_then(|contents| (self.parse)(&contents)) {
            Ok(value) => {
                info!(%file, "loaded a changed file");
                latest.value = Ok(value);
            }
            Err(error) => warn!(%file, %error, "cannot use a changed file; keeping what it had before"),
        }
    }
}

fn read_all(paths: &[PathBuf]) -> Result<Vec<Vec<u8>>, Invalid> {
    let read = |path: &PathBuf| match files::read(path, MAX_FILE_BYTES) {
        Ok(content) => content.ok_or_else(|| invalid!("{} does not exist", path.display())),
        Err(error) => Err(invalid!("{error}")),
    };
    paths.iter().map(read).collect()
}

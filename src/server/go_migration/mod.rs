//! Migrates a cluster of Go qu, the original implementation, when its nodes are restarted with this one.
//!
//! Those nodes share no secret, so they authenticate each other by their pinned keys. They agree on one node that
//! creates the new cluster from its old configuration, and the others join it.

pub mod config;
pub mod data_dir;
mod task;

use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;

use self::data_dir::GoDataDir;
pub use self::task::MigrationTask;

/// A shared handle to the files of Go qu. It is empty unless this node has yet to migrate.
#[derive(Clone, Default)]
pub struct PendingMigration(Arc<Mutex<Option<Arc<GoDataDir>>>>);

impl PendingMigration {
    pub fn new(go_dir: Option<GoDataDir>) -> Self {
        Self(Arc::new(Mutex::new(go_dir.map(Arc::new))))
    }

    pub fn get(&self) -> Option<Arc<GoDataDir>> {
        self.0.lock().clone()
    }

    /// Records that the node is now in a cluster. Does nothing if no migration is pending.
    pub fn complete(&self) -> Result<()> {
        match self.0.lock().take() {
            Some(go_dir) => go_dir.mark_migrated(),
            None => Ok(()),
        }
    }
}

//! The data directory of a node that ran Go qu. Its files are backed up before anything changes, to allow a rollback.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::config::GoConfig;
use crate::{
    cluster::identity::Identity,
    engine::membership::go_migration::MigrationCandidate,
    model::{NodeId, yaml},
    os::files,
    server::settings::DataDir,
};

/// The directory, inside the data directory, that holds the backup.
pub const BACKUP_DIR: &str = "before-upgrade";
const GO_FILES: [&str; 6] =
    ["node.yaml", "cluster.yaml", "trust.yaml", "keys/private.pem", "keys/public.pem", "keys/cert.pem"];
/// A file in the backup that exists until the node is a member. It holds the id of the founder that this node chose.
const PENDING_FILE: &str = "pending";
const MAX_PENDING_BYTES: u64 = 4096;

/// The backup of a node that has yet to migrate, and the configuration in it.
pub struct GoDataDir {
    pub backup_dir: PathBuf,
    pub config: GoConfig,
}

impl GoDataDir {
    /// Backs up the files at the first start. `None` unless they are Go qu's, and the node has not migrated yet.
    pub fn open(dir: &DataDir, identity: &Identity) -> Result<Option<Self>> {
        let backup_dir = dir.path().join(BACKUP_DIR);
        let is_first_start = !backup_dir.exists() && !dir.store_file().exists();
        if is_first_start && identity.is_from_go_qu() && dir.cluster_file().exists() {
            back_up(dir, &backup_dir)?;
        }
        if !backup_dir.join(PENDING_FILE).exists() {
            return Ok(None);
        }
        let path = backup_dir.join("cluster.yaml");
        let config = GoConfig::parse(&files::read_input(&path, yaml::MAX_FILE_BYTES)?)
            .with_context(|| format!("fix {}, and start again", path.display()))?;
        Ok(Some(Self { backup_dir, config }))
    }

    /// This node's standing in the choice of a founder.
    pub fn candidate(&self, node_id: &NodeId) -> Result<MigrationCandidate> {
        let pending = files::read(&self.backup_dir.join(PENDING_FILE), MAX_PENDING_BYTES)?;
        let supports = pending.and_then(|id| str::from_utf8(&id).ok()?.parse().ok());
        Ok(MigrationCandidate { node_id: node_id.clone(), version: self.config.version, supports })
    }

    /// Records on disk that this node supports `founder`.
    pub fn choose_founder(&self, founder: &NodeId) -> Result<()> {
        Ok(files::write(&self.backup_dir.join(PENDING_FILE), founder.as_str().as_bytes(), files::PRIVATE)?)
    }

    /// Ends the migration, so that a node that later loses its store does not bring the old configuration back.
    pub fn mark_migrated(&self) -> Result<()> {
        Ok(files::remove(&self.backup_dir.join(PENDING_FILE))?)
    }
}

/// Copies the files under a temporary name first, so that a crash leaves no incomplete backup.
fn back_up(dir: &DataDir, backup_dir: &Path) -> Result<()> {
    let partial = files::with_suffix(backup_dir, ".partial");
    files::create_private_dir(&partial.join("keys"))?;
    for name in GO_FILES {
        if let Some(bytes) = files::read(&dir.path().join(name), yaml::MAX_FILE_BYTES)? {
            files::write(&partial.join(name), &bytes, files::PRIVATE)?;
        }
    }
    files::write(&partial.join(PENDING_FILE), b"", files::PRIVATE)?;
    Ok(files::rename(&partial, backup_dir)?)
}

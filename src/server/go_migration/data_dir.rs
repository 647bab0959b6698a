//! A data directory of Go qu. Its files are copied before anything is changed, which keeps the way back open.

use std::path::PathBuf;

use anyhow::{Context, Result};

use super::config::GoConfig;
use crate::{
    cluster::identity::Identity,
    model::{NodeId, yaml},
    os::files,
    server::settings::DataDir,
};

/// It is there until the node is a member, and names the node that this one backs as the founder.
const PENDING_FILE: &str = "pending";

pub struct GoDataDir {
    pub backup_dir: PathBuf,
    pub config: GoConfig,
}

impl GoDataDir {
    /// `None` unless this is such a directory, and its node has never been in a cluster of ours.
    pub fn open(dir: &DataDir, identity: &Identity) -> Result<Option<Self>> {
        let copy = dir.path().join("before-upgrade");
        if !copy.exists() && identity.is_from_go_qu() && !dir.store_file().exists() && dir.cluster_file().exists() {
            let draft = files::with_suffix(&copy, ".partial");
            files::create_private_dir(&draft.join("keys"))?;
            for name in
                ["node.yaml", "cluster.yaml", "trust.yaml", "keys/private.pem", "keys/public.pem", "keys/cert.pem"]
            {
                if let Some(bytes) = files::read(&dir.path().join(name), yaml::MAX_FILE_BYTES)? {
                    files::write(&draft.join(name), &bytes, files::PRIVATE)?;
                }
            }
            files::write(&draft.join(PENDING_FILE), b"", files::PRIVATE)?;
            files::rename(&draft, &copy)?;
        }
        if !copy.join(PENDING_FILE).exists() {
            return Ok(None);
        }
        let path = copy.join("cluster.yaml");
        let heritage = GoConfig::parse(&files::read_input(&path, yaml::MAX_FILE_BYTES)?);
        Ok(Some(Self {
            config: heritage.with_context(|| format!("mend {}, and start again", path.display()))?,
            backup_dir: copy,
        }))
    }

    pub fn chosen_founder(&self) -> Result<Option<NodeId>> {
        Ok(files::read(&self.backup_dir.join(PENDING_FILE), 4096)?
            .and_then(|id| str::from_utf8(&id).ok()?.parse().ok()))
    }

    pub fn choose_founder(&self, founder: &NodeId) -> Result<()> {
        Ok(files::write(&self.backup_dir.join(PENDING_FILE), founder.as_str().as_bytes(), files::PRIVATE)?)
    }

    /// From here on, a node that loses its store must not bring the old configuration back.
    pub fn mark_migrated(&self) -> Result<()> {
        Ok(files::remove(&self.backup_dir.join(PENDING_FILE))?)
    }
}

//! Reads a node's settings from all sources, and writes the first files of a new node.

use std::net::IpAddr;

use anyhow::{Result, bail};
use jiff::Timestamp;
use serde::Serialize;

use super::{load_or_create_identity, new_cluster_secret};
use crate::{
    cluster::identity::Identity,
    engine::state::State,
    model::{NodeId, RaftId, Secret, yaml},
    os::{files, host, random},
    server::{
        config_file::ConfigDocument,
        go_migration::data_dir::BACKUP_DIR,
        settings::{DataDir, NodeRole, Settings, SettingsLayer},
    },
};

/// The settings of a node, which may not have its files yet.
pub struct Setup {
    pub settings: Settings,
    /// There is no `node.yaml` yet.
    pub is_new: bool,
    /// The advertised address was given, and not derived from the bind address.
    has_explicit_advertise: bool,
}

/// The content of a new `node.yaml`.
#[derive(Serialize)]
struct NodeFile<'a> {
    node_id: &'a NodeId,
    bind_addr: IpAddr,
    bind_port: u16,
    advertise: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    cluster_secret: Option<&'a Secret>,
}

impl Setup {
    /// Merges `flags`, the environment and `node.yaml`, in that order of precedence. It writes nothing.
    pub fn read(dir: &DataDir, flags: SettingsLayer) -> Result<Self> {
        let file = read_node_file(dir)?;
        let is_new = file.is_none();
        let mut layer = flags.over(SettingsLayer::from_environment()?).over(file.unwrap_or_default());
        if layer.node_id.is_none() {
            layer.node_id = default_node_id(layer.role, is_new);
        }
        let has_explicit_advertise = layer.advertise.is_some();
        Ok(Self { settings: Settings::from_layer(layer)?, is_new, has_explicit_advertise })
    }

    /// Like [`Self::read`], but fails if the node is set up already.
    pub fn read_new(dir: &DataDir, flags: SettingsLayer) -> Result<Self> {
        if dir.node_file().exists() {
            bail!(
                "{} exists, so this node is set up already; run `qu serve`, or set QUPTIME_DIR",
                dir.node_file().display()
            );
        }
        Self::read(dir, flags)
    }

    /// Like [`Self::read`], but fails unless the node is set up.
    pub fn read_existing(dir: &DataDir) -> Result<Self> {
        if !dir.node_file().exists() {
            bail!("there is no node in {}; set QUPTIME_DIR to its data directory", dir.path().display());
        }
        Self::read(dir, SettingsLayer::default())
    }

    /// `qu init`. Existing keys and `cluster.yaml` are kept. The cluster itself is created by the first `qu serve`.
    pub fn initialise(&mut self, dir: &DataDir) -> Result<()> {
        let Settings { node_id, advertise, cluster_secret, join, .. } = &mut self.settings;
        if join.is_none() {
            cluster_secret.get_or_insert_with(new_cluster_secret);
        }
        let identity = load_or_create_identity(dir, node_id)?;
        if !dir.cluster_file().exists() {
            let peer = identity.as_peer(node_id.clone(), RaftId::default(), advertise.clone());
            let document = ConfigDocument::of(&State::bootstrap(peer, Secret::default(), Timestamp::now()).config);
            files::write(&dir.cluster_file(), yaml::render_go_style(&document).as_bytes(), files::PRIVATE)?;
        }
        self.write_node_file(dir)
    }

    /// Writes `node.yaml`. This must come last, because that file marks the node as set up.
    pub(super) fn write_node_file(&self, dir: &DataDir) -> Result<()> {
        let Settings { node_id, bind, advertise, cluster_secret, .. } = &self.settings;
        let file = NodeFile {
            node_id,
            bind_addr: bind.ip(),
            bind_port: bind.port(),
            advertise: if self.has_explicit_advertise { advertise.to_string() } else { String::new() },
            cluster_secret: cluster_secret.as_ref(),
        };
        Ok(files::write(&dir.node_file(), yaml::render_go_style(&file).as_bytes(), files::PRIVATE)?)
    }
}

fn read_node_file(dir: &DataDir) -> Result<Option<SettingsLayer>> {
    let Some(mut file) = SettingsLayer::read(&dir.node_file())? else { return Ok(None) };
    // Go qu accepted a secret of any length. Its nodes do not need one to migrate, so an invalid one is ignored.
    let has_invalid_secret = file.cluster_secret.as_ref().is_some_and(|it| it.validate_as_cluster_secret().is_err());
    if has_invalid_secret && ran_go_qu(dir)? {
        file.cluster_secret = None;
    }
    Ok(Some(file))
}

fn ran_go_qu(dir: &DataDir) -> Result<bool> {
    if dir.path().join(BACKUP_DIR).exists() {
        return Ok(true);
    }
    Ok(Identity::load(&dir.keys_dir())?.is_some_and(|identity| identity.is_from_go_qu()))
}

fn default_node_id(role: Option<NodeRole>, is_new: bool) -> Option<NodeId> {
    if role == Some(NodeRole::Probe) {
        // A probe node stores nothing, so its host name is the only id that survives a restart.
        host::hostname().parse().ok()
    } else if is_new {
        random::uuid().parse().ok()
    } else {
        None
    }
}

//! A node's data directory while no daemon runs in it: setting it up, enrolling it, and recovering a cluster from it.

pub mod doctor;
pub mod enroll;
pub mod recover;

use anyhow::{Context, Result, bail};
use jiff::Timestamp;
use serde::Serialize;

use super::{
    config_file::ConfigDocument,
    settings::{DataDir, NodeRole, Settings, SettingsLayer},
};
use crate::{
    cluster::{
        identity::Identity,
        storage::{Store, StoreError},
        transport::{Dialer, PeerTls},
    },
    engine::state::State,
    model::{NodeId, RaftId, Secret, yaml},
    net::Dns,
    os::{files, random},
};

/// The settings of a node, which may not have its files yet.
pub struct Setup {
    pub settings: Settings,
    pub is_new: bool,
    has_explicit_advertise: bool,
}

#[derive(Serialize)]
struct NodeFile<'a> {
    node_id: &'a NodeId,
    bind_addr: std::net::IpAddr,
    bind_port: u16,
    advertise: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    cluster_secret: Option<&'a Secret>,
}

impl Setup {
    /// Writes nothing.
    pub fn read(dir: &DataDir, flags: SettingsLayer) -> Result<Self> {
        let mut file = SettingsLayer::read(&dir.node_file())?;
        // Go qu took a secret of any length, and its nodes have no more need of one.
        if let Some(file) =
            file.as_mut().filter(|file| file.cluster_secret.iter().any(|it| it.validate_as_cluster_secret().is_err()))
            && (dir.path().join("before-upgrade").exists()
                || Identity::load(&dir.keys_dir())?.is_some_and(|it| it.is_from_go_qu()))
        {
            file.cluster_secret = None;
        }
        let is_new = file.is_none();
        let mut layer = flags.over(SettingsLayer::from_environment()?).over(file.unwrap_or_default());
        // A probe node keeps nothing, so its host's name is the only one that lasts.
        let host_name = || rustix::system::uname().nodename().to_string_lossy().into_owned();
        let made_up = if layer.role == Some(NodeRole::Probe) { Some(host_name()) } else { is_new.then(random::uuid) };
        layer.node_id = layer.node_id.or(made_up.and_then(|id| id.parse().ok()));
        Ok(Self { has_explicit_advertise: layer.advertise.is_some(), settings: Settings::from_layer(layer)?, is_new })
    }

    /// For a command that must not touch a node that exists.
    pub fn read_new(dir: &DataDir, flags: SettingsLayer) -> Result<Self> {
        if dir.node_file().exists() {
            bail!(
                "{} exists, so this node is set up already; run `qu serve`, or set QUPTIME_DIR",
                dir.node_file().display()
            );
        }
        Self::read(dir, flags)
    }

    pub fn read_existing(dir: &DataDir) -> Result<Self> {
        if !dir.node_file().exists() {
            bail!("there is no node in {}; set QUPTIME_DIR to its data directory", dir.path().display());
        }
        Self::read(dir, SettingsLayer::default())
    }

    /// `qu init`. Files that are there already are kept, and the cluster itself is founded by the first `qu serve`.
    pub fn initialise(&mut self, dir: &DataDir) -> Result<()> {
        let Settings { node_id, advertise, cluster_secret, join, .. } = &mut self.settings;
        if join.is_none() {
            cluster_secret.get_or_insert_with(new_cluster_secret);
        }
        let identity = load_or_create_identity(dir, node_id)?;
        if !dir.cluster_file().exists() {
            let me = identity.as_peer(node_id.clone(), RaftId::default(), advertise.clone());
            let document = ConfigDocument::of(&State::bootstrap(me, Secret::default(), Timestamp::now()).config);
            files::write(&dir.cluster_file(), yaml::render_go_style(&document).as_bytes(), files::PRIVATE)?;
        }
        self.write_node_file(dir)
    }

    /// Always last, as it marks the node as set up.
    fn write_node_file(&self, dir: &DataDir) -> Result<()> {
        let Settings { node_id, bind, advertise, cluster_secret, .. } = &self.settings;
        let advertise = if self.has_explicit_advertise { advertise.to_string() } else { String::new() };
        let file = NodeFile {
            node_id,
            bind_addr: bind.ip(),
            bind_port: bind.port(),
            advertise,
            cluster_secret: cluster_secret.as_ref(),
        };
        Ok(files::write(&dir.node_file(), yaml::render_go_style(&file).as_bytes(), files::PRIVATE)?)
    }
}

pub fn new_cluster_secret() -> Secret {
    random::text::<32>().into()
}

/// The node's keys. They are made if it has none, and has not yet been known by any.
pub fn load_or_create_identity(dir: &DataDir, node_id: &NodeId) -> Result<Identity> {
    let keys = dir.keys_dir();
    if let Some(next) = Identity::load_next(&keys)? {
        // A rotation was cut off after every member had come to trust this key.
        next.save(&keys)?;
        Identity::discard_next(&keys)?;
    }
    match Identity::load(&keys)? {
        Some(identity) => Ok(identity),
        None if dir.store_file().exists() => {
            bail!("{} holds no private key; restore it, or delete the data directory and join again", keys.display())
        }
        None => {
            let identity = Identity::generate(node_id);
            identity.save(&keys)?;
            Ok(identity)
        }
    }
}

pub fn dialer(settings: &Settings, identity: Identity) -> Dialer {
    Dialer {
        tls: PeerTls::new(identity).into(),
        dns: Dns::default().with_servers(settings.dns_servers.clone()).with_stale_fallback(),
    }
}

pub fn open_store(dir: &DataDir) -> Result<Store> {
    let path = dir.store_file();
    match Store::open(&path) {
        Err(damage @ StoreError::Damaged(_)) => bail!(
            "{0}: {damage}. It has been left as it is. Move {0} and {0}-wal away and start again: \
             a member then joins afresh, and a single node rebuilds itself from cluster.yaml",
            path.display()
        ),
        opened => opened.with_context(|| format!("cannot open {}", path.display())),
    }
}

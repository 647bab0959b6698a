//! A fake network and registry for the unit tests of the bootstrap tasks.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    fmt::{self, Display},
    rc::Rc,
};

use super::{
    discover::DiscoveredPeers,
    init::EmptyNode,
    network::{JoinNetwork, RegistryKey},
    registry::RegistryEntry,
};
use crate::{
    cluster::{identity::Identity, transport::Credential},
    engine::membership::go_migration::MigrationCandidate,
    fixtures::node,
    model::{Address, ClusterId, FeatureLevel, Members, RaftId},
    protocol::handshake::{JoinRequest, JoinResponse},
    server::fixtures::{address, settings},
};

/// The node under test.
pub fn empty_node() -> EmptyNode {
    EmptyNode::new(&settings(), RaftId(1), Identity::generate(&node("a")))
}

/// How a fake node responds. It agrees to every request that fits its phase.
#[derive(Clone, Copy)]
pub enum Remote {
    Down,
    Empty(RaftId),
    Member {
        cluster: ClusterId,
        is_unused: bool,
    },
    /// Migrating from Go qu, with this configuration version and this choice of founder.
    Migrating {
        version: u64,
        supports: Option<&'static str>,
    },
}

/// A network in which any address without a [`Remote`] is down.
#[derive(Default)]
pub struct FakeNetwork {
    /// What discovery returns.
    pub listed: Vec<Address>,
    nodes: BTreeMap<Address, (&'static str, Remote)>,
}

impl FakeNetwork {
    pub fn listing(names: &[&str]) -> Self {
        Self { listed: names.iter().map(|name| address(name)).collect(), nodes: BTreeMap::new() }
    }

    pub fn with(mut self, name: &'static str, remote: Remote) -> Self {
        self.nodes.insert(address(name), (name, remote));
        self
    }
}

impl JoinNetwork for FakeNetwork {
    async fn discover(&self) -> DiscoveredPeers {
        DiscoveredPeers { bootstrap_set: Ok(self.listed.clone()), others: Vec::new() }
    }

    async fn request(&self, to: &Address, _: Credential<'_>, request: &JoinRequest) -> Result<JoinResponse, String> {
        let (name, remote) = self.nodes.get(to).copied().unwrap_or(("", Remote::Down));
        let identity = |raft_id, cluster, is_unused| JoinResponse::Identity {
            node_id: node(name),
            raft_id,
            cluster,
            is_unused,
            feature_level: FeatureLevel::LATEST,
        };
        Ok(match (remote, request) {
            (Remote::Down, _) => return Err("connection refused".into()),
            (Remote::Empty(raft_id), JoinRequest::Identify) => identity(raft_id, None, true),
            (Remote::Empty(_), _) => JoinResponse::Agreed,
            (Remote::Member { cluster, is_unused }, JoinRequest::Identify) => {
                identity(RaftId(99), Some(cluster), is_unused)
            }
            (Remote::Member { cluster, .. }, _) => JoinResponse::Welcome { cluster, members: Members::default() },
            (Remote::Migrating { version, supports }, _) => JoinResponse::MigrationStatus(MigrationCandidate {
                node_id: node(name),
                version,
                supports: supports.map(node),
            }),
        })
    }

    fn registry(&self) -> Option<impl RegistryKey> {
        None::<FakeRegistry>
    }
}

/// A registry key in memory. It keeps every entry that it has had, and its clones share them.
#[derive(Clone, Default)]
pub struct FakeRegistry(Rc<RefCell<Vec<RegistryEntry>>>);

impl FakeRegistry {
    pub fn set(&self, entry: RegistryEntry) {
        self.0.borrow_mut().push(entry);
    }

    pub fn entry(&self) -> Option<RegistryEntry> {
        self.0.borrow().last().cloned()
    }

    pub fn revision(&self) -> u64 {
        self.0.borrow().len() as u64
    }
}

impl RegistryKey for FakeRegistry {
    async fn read(&mut self) -> Result<(Option<RegistryEntry>, u64), String> {
        Ok((self.entry(), self.revision()))
    }

    async fn compare_and_set(&mut self, revision: u64, entry: &RegistryEntry) -> Result<bool, String> {
        let is_current = revision == self.revision();
        if is_current {
            self.set(entry.clone());
        }
        Ok(is_current)
    }
}

impl Display for FakeRegistry {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("the registry")
    }
}

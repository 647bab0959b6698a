//! The network as the bootstrap tasks use it. It is a trait, so that their tests need no peers.

use std::fmt::{self, Display};

use super::{
    discover::DiscoveredPeers,
    registry::{RegistryEntry, RegistrySession},
};
use crate::{
    cluster::transport::{Credential, Dialer},
    model::Address,
    net::Dns,
    protocol::handshake::{JoinRequest, JoinResponse},
    server::settings::{JoinTargets, Registry, Settings},
};

/// Discovery of other nodes, and the requests that a non-member may send them.
pub trait JoinNetwork {
    /// Resolves `QUPTIME_JOIN` to addresses.
    async fn discover(&self) -> DiscoveredPeers;
    /// Sends one request. The error says why the node could not be reached, or why it refused.
    async fn request(
        &self,
        address: &Address,
        credential: Credential<'_>,
        request: &JoinRequest,
    ) -> Result<JoinResponse, String>;
    /// The key in etcd or Consul that `QUPTIME_JOIN` names, if it names one.
    fn registry(&self) -> Option<impl RegistryKey>;
}

/// The key in etcd or Consul under which a cluster lists its members. It displays as its URL.
pub trait RegistryKey: Display {
    /// The entry and its revision, which is 0 if the key does not exist.
    async fn read(&mut self) -> Result<(Option<RegistryEntry>, u64), String>;
    /// Writes `entry` if the key is still at `revision`, and returns whether it was.
    async fn compare_and_set(&mut self, revision: u64, entry: &RegistryEntry) -> Result<bool, String>;
}

/// The real network.
pub struct RealJoinNetwork {
    dialer: Dialer,
    targets: JoinTargets,
}

impl RealJoinNetwork {
    pub fn new(dialer: Dialer, settings: &Settings) -> Self {
        Self { dialer, targets: settings.join.clone().unwrap_or_default() }
    }
}

impl JoinNetwork for RealJoinNetwork {
    async fn discover(&self) -> DiscoveredPeers {
        self.targets.resolve(&self.dialer.dns).await
    }

    async fn request(
        &self,
        address: &Address,
        credential: Credential<'_>,
        request: &JoinRequest,
    ) -> Result<JoinResponse, String> {
        match self.dialer.request(address, credential, request).await {
            Ok((response, _)) => response.map_err(|refusal| refusal.message),
            Err(error) => Err(error.to_string()),
        }
    }

    fn registry(&self) -> Option<impl RegistryKey> {
        Some(RealRegistryKey { registry: self.targets.registry()?, dns: &self.dialer.dns, session: None })
    }
}

struct RealRegistryKey<'a> {
    registry: &'a Registry,
    dns: &'a Dns,
    /// Kept between reads.
    session: Option<RegistrySession<'a>>,
}

impl RegistryKey for RealRegistryKey<'_> {
    async fn read(&mut self) -> Result<(Option<RegistryEntry>, u64), String> {
        self.registry.read(self.dns, &mut self.session).await.map_err(|error| error.detail)
    }

    async fn compare_and_set(&mut self, revision: u64, entry: &RegistryEntry) -> Result<bool, String> {
        self.registry.write(self.dns, entry, revision).await.map_err(|error| error.detail)
    }
}

impl Display for RealRegistryKey<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        Display::fmt(self.registry, formatter)
    }
}

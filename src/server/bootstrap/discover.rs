//! Resolves `QUPTIME_JOIN` to the addresses of other nodes, through DNS or a registry.

use crate::{
    model::{Address, Host},
    net::{Dns, NetError},
    server::settings::{JoinTargets, Lookup},
};

const MAX_ADDRESSES: usize = 64;

/// The addresses that `QUPTIME_JOIN` leads to.
pub struct DiscoveredPeers {
    /// The nodes that may bootstrap a cluster together, or why they are not known.
    pub bootstrap_set: Result<Vec<Address>, String>,
    /// Further addresses where members may be.
    pub others: Vec<Address>,
}

impl DiscoveredPeers {
    /// Every address. Fails if the bootstrap set is not known.
    pub fn all(self) -> Result<Vec<Address>, String> {
        Ok([self.bootstrap_set?, self.others].concat())
    }
}

impl JoinTargets {
    /// Runs the lookup, if there is one. Listed addresses are the bootstrap set; without any, the lookup's result is.
    pub async fn resolve(&self, dns: &Dns) -> DiscoveredPeers {
        let looked_up = match &self.lookup {
            Some(lookup) => look_up(lookup, &dns.without_stale_fallback()).await.map_err(|error| error.detail),
            None => Ok(Vec::new()),
        };
        match self.listed.as_slice() {
            [] => DiscoveredPeers { bootstrap_set: looked_up, others: Vec::new() },
            listed => DiscoveredPeers { bootstrap_set: Ok(listed.to_vec()), others: looked_up.unwrap_or_default() },
        }
    }
}

async fn look_up(lookup: &Lookup, dns: &Dns) -> Result<Vec<Address>, NetError> {
    let mut addresses = match lookup {
        Lookup::Srv(name) => dns.look_up_srv(name).await?,
        Lookup::Registry(registry) => {
            let (entry, _) = registry.read(dns, &mut None).await?;
            entry.map(|entry| entry.members).unwrap_or_default()
        }
        Lookup::Dns(Address { host, port }) => {
            dns.addresses(host).await?.into_iter().map(|ip| Address { host: Host::Ip(ip), port: *port }).collect()
        }
    };
    addresses.sort();
    addresses.truncate(MAX_ADDRESSES);
    Ok(addresses)
}

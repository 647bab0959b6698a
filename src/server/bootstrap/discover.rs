//! From `QUPTIME_JOIN` to addresses.

use crate::{
    model::{Address, Host},
    net::{Dns, NetError},
    server::settings::{JoinTargets, Lookup},
};

const MAX_ADDRESSES: usize = 64;

pub struct DiscoveredPeers {
    /// The set that may found a cluster, or why it is not known.
    pub bootstrap_set: Result<Vec<Address>, String>,
    /// Further places where members may be.
    pub others: Vec<Address>,
}

impl DiscoveredPeers {
    pub fn all(self) -> Result<Vec<Address>, String> {
        Ok([self.bootstrap_set?, self.others].concat())
    }
}

impl JoinTargets {
    pub async fn resolve(&self, dns: &Dns) -> DiscoveredPeers {
        let looked_up = match &self.lookup {
            Some(lookup) => look_up(lookup, &dns.without_stale_fallback()).await.map_err(|why| why.detail),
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
            registry.read(dns, &mut None).await?.0.map(|listing| listing.members).unwrap_or_default()
        }
        Lookup::Dns(Address { host, port }) => {
            dns.addresses(host).await?.into_iter().map(|ip| Address { host: Host::Ip(ip), port: *port }).collect()
        }
    };
    addresses.sort();
    addresses.truncate(MAX_ADDRESSES);
    Ok(addresses)
}

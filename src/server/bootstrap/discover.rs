//! From `QUPTIME_JOIN` to addresses.

use crate::{
    model::{Address, Host},
    net::{Dns, NetError},
    server::settings::{Join, Lookup},
};

const MOST_ADDRESSES: usize = 64;

pub struct Found {
    /// The set that may found a cluster, or why it is not known.
    pub fixed: Result<Vec<Address>, String>,
    /// Further places where members may be.
    pub others: Vec<Address>,
}

impl Found {
    pub fn all(self) -> Result<Vec<Address>, String> {
        Ok([self.fixed?, self.others].concat())
    }
}

impl Join {
    pub async fn resolve(&self, dns: &Dns) -> Found {
        let looked_up = match &self.lookup {
            Some(lookup) => look_up(lookup, &dns.forgetful()).await.map_err(|why| why.detail),
            None => Ok(Vec::new()),
        };
        match self.listed.as_slice() {
            [] => Found { fixed: looked_up, others: Vec::new() },
            listed => Found { fixed: Ok(listed.to_vec()), others: looked_up.unwrap_or_default() },
        }
    }
}

async fn look_up(lookup: &Lookup, dns: &Dns) -> Result<Vec<Address>, NetError> {
    let mut addresses = match lookup {
        Lookup::Srv(name) => dns.services(name).await?,
        Lookup::Registry(registry) => {
            registry.read(dns, &mut None).await?.0.map(|listing| listing.members).unwrap_or_default()
        }
        Lookup::Dns(Address { host, port }) => {
            dns.addresses(host).await?.into_iter().map(|ip| Address { host: Host::Ip(ip), port: *port }).collect()
        }
    };
    addresses.sort();
    addresses.truncate(MOST_ADDRESSES);
    Ok(addresses)
}

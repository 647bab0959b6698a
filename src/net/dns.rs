//! Name resolution without a cache, so that each probe and each dial sees what DNS says now.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use hickory_resolver::{
    Resolver, TokioResolver,
    config::{LookupIpStrategy, NameServerConfig, ResolverConfig},
    net::{NetError as ResolveError, runtime::TokioRuntimeProvider},
    proto::rr::RData,
    system_conf::read_system_conf,
};
use parking_lot::Mutex;
use tokio::net::TcpStream;

use super::{NetError, connect};
use crate::{
    clock,
    model::{Address, Host, Ranges},
};

/// A resolver is rebuilt this often, which picks up changes to `resolv.conf` and `hosts`.
const RESOLVER_LIFE: Duration = Duration::from_secs(30);
const MOST_RESOLVERS: usize = 256;

type Resolvers = HashMap<Vec<SocketAddr>, (std::time::Instant, TokioResolver)>;

#[derive(Clone, Default)]
pub struct Dns {
    /// Empty for the system's.
    servers: Vec<SocketAddr>,
    denied: Ranges,
    resolvers: Arc<Mutex<Resolvers>>,
}

impl Dns {
    /// One that asks `servers` instead, unless there are none.
    pub fn asking(&self, servers: Vec<SocketAddr>) -> Self {
        if servers.is_empty() { self.clone() } else { Self { servers, ..self.clone() } }
    }

    /// One that never yields an address in `denied`. Everything that dials for a user gets its addresses here.
    pub fn denying(&self, denied: Ranges) -> Self {
        Self { denied, ..self.clone() }
    }

    pub async fn addresses(&self, host: &Host) -> Result<Vec<IpAddr>, NetError> {
        self.permitted(self.look_up(host).await?)
    }

    /// Fails if nothing is left.
    pub fn permitted(&self, mut addresses: Vec<IpAddr>) -> Result<Vec<IpAddr>, NetError> {
        let denial = addresses.iter().find_map(|ip| Some((*ip, self.denied.covering(*ip)?)));
        addresses.retain(|ip| self.denied.covering(*ip).is_none());
        match denial.filter(|_| addresses.is_empty()) {
            Some((ip, range)) => {
                Err(NetError::remote(format_args!("{ip} is in {range}, which qu is set not to reach")))
            }
            None => Ok(addresses),
        }
    }

    /// For a host that a proxy may be left to resolve: fails only if it is known to be denied.
    pub async fn vet(&self, host: &Host) -> Result<(), NetError> {
        if self.denied.is_empty() {
            return Ok(());
        }
        let found = tokio::time::timeout(Duration::from_secs(2), self.look_up(host)).await;
        self.permitted(found.ok().and_then(Result::ok).unwrap_or_default()).map(drop)
    }

    /// The families take turns, starting with IPv4.
    async fn look_up(&self, host: &Host) -> Result<Vec<IpAddr>, NetError> {
        let name = match host {
            Host::Ip(ip) => return Ok(vec![*ip]),
            Host::Name(name) => name,
        };
        let found = self.resolver()?.lookup_ip(name.as_str()).await.map_err(|error| explain(host, &error))?;
        let (v4, v6): (Vec<IpAddr>, Vec<IpAddr>) = found.iter().partition(IpAddr::is_ipv4);
        Ok((0..v4.len().max(v6.len())).flat_map(|at| [v4.get(at), v6.get(at)]).flatten().copied().collect())
    }

    pub async fn services(&self, name: &Host) -> Result<Vec<Address>, NetError> {
        let found = self.resolver()?.srv_lookup(name.to_string()).await.map_err(|error| explain(name, &error))?;
        let address = |data: &RData| match data {
            RData::SRV(service) => Some(Address { host: service.target.to_ascii().parse().ok()?, port: service.port }),
            _ => None,
        };
        Ok(found.answers().iter().filter_map(|record| address(&record.data)).collect())
    }

    pub async fn connect(&self, address: &Address) -> Result<TcpStream, NetError> {
        connect(&self.addresses(&address.host).await?, address.port).await
    }

    fn resolver(&self) -> Result<TokioResolver, NetError> {
        let (mut resolvers, now) = (self.resolvers.lock(), clock::now());
        if let Some((_, resolver)) = resolvers.get(&self.servers).filter(|(built, _)| now - *built < RESOLVER_LIFE) {
            return Ok(resolver.clone());
        }
        let resolver =
            self.build().map_err(|why| NetError { detail: format!("cannot set up DNS: {why}"), is_local: true })?;
        if resolvers.len() >= MOST_RESOLVERS {
            resolvers.clear();
        }
        resolvers.insert(self.servers.clone(), (now, resolver.clone()));
        Ok(resolver)
    }

    fn build(&self) -> Result<TokioResolver, ResolveError> {
        let server = |address: &SocketAddr| {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            server.connections.iter_mut().for_each(|connection| connection.port = address.port());
            server
        };
        // Like the C library, fall back on a server on this host.
        let (system, mut options) = read_system_conf().unwrap_or_else(|_| {
            (
                ResolverConfig::from_parts(None, Vec::new(), vec![server(&([127, 0, 0, 1], 53).into())]),
                Default::default(),
            )
        });
        let config = match self.servers.as_slice() {
            [] => system,
            servers => ResolverConfig::from_parts(
                system.domain().cloned(),
                system.search().to_vec(),
                servers.iter().map(server).collect(),
            ),
        };
        (options.cache_size, options.ip_strategy, options.edns0) = (0, LookupIpStrategy::Ipv4AndIpv6, true);
        Resolver::builder_with_config(config, TokioRuntimeProvider::default()).with_options(options).build()
    }
}

fn explain(host: &Host, error: &ResolveError) -> NetError {
    match error {
        ResolveError::Io(error) => NetError::io(format_args!("resolve {host}"), error),
        ResolveError::Timeout => NetError::remote(format_args!("resolve {host}: no answer from the DNS server")),
        _ if error.is_nx_domain() => NetError::remote(format_args!("resolve {host}: no such host")),
        _ if error.is_no_records_found() => NetError::remote(format_args!("resolve {host}: the name has no address")),
        _ => NetError::remote(format_args!("resolve {host}: {error}")),
    }
}

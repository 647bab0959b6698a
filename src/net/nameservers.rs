//! Asking DNS servers in turn. A server that stays silent is joined by the next, so failover works over UDP.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use hickory_resolver::{
    Resolver, TokioResolver,
    config::{LookupIpStrategy, NameServerConfig, ResolveHosts, ResolverConfig},
    net::{DnsError, NetError as ResolveError, runtime::TokioRuntimeProvider},
    proto::{
        op::ResponseCode,
        rr::{Name, RData, RecordType},
    },
    system_conf::read_system_conf,
};
use parking_lot::Mutex;

use super::{NetError, connect::first_success};
use crate::{
    clock,
    model::{IpFamily, Reason},
};

/// Resolvers are rebuilt this often, which picks up changes to `resolv.conf` and `hosts`.
const RESOLVER_LIFE: Duration = Duration::from_secs(30);
const MOST_LISTS: usize = 256;
const HEAD_START: Duration = Duration::from_millis(300);

/// One resolver for each server of a list.
type Panel = Arc<[(IpAddr, TokioResolver)]>;
/// The servers, and the family of addresses to look up. `Any` stands for records as they are in DNS.
type Purpose = (Vec<SocketAddr>, IpFamily);

#[derive(Clone, Default)]
pub struct Nameservers(Arc<Mutex<HashMap<Purpose, (Instant, Panel)>>>);

impl Nameservers {
    pub async fn addresses(
        &self,
        servers: &[SocketAddr],
        name: &str,
        family: IpFamily,
    ) -> Result<Vec<IpAddr>, NetError> {
        let (found, _) =
            self.ask(servers, family, name, |resolver, name| async move { resolver.lookup_ip(name).await }).await?;
        let is_wanted = |ip: &IpAddr| ip.is_ipv4() == (family == IpFamily::V4);
        Some(found.iter().flat_map(|found| found.iter()).filter(is_wanted).collect::<Vec<_>>())
            .filter(|addresses| !addresses.is_empty())
            .ok_or_else(|| NetError::new(Reason::Dns, format_args!("resolve {name}: the name has no address")))
    }

    pub async fn records(
        &self,
        servers: &[SocketAddr],
        name: &str,
        kind: RecordType,
    ) -> Result<(Vec<RData>, IpAddr), NetError> {
        let lookup = |resolver: TokioResolver, name| async move { resolver.lookup(name, kind).await };
        let (found, server) = self.ask(servers, IpFamily::Any, name, lookup).await?;
        let records = found.iter().flat_map(|found| found.answers()).filter(|record| record.record_type() == kind);
        Ok((records.map(|record| record.data.clone()).collect(), server))
    }

    /// `None` if the name exists, and has no such record. A server that says so, or that it does not exist, is believed.
    async fn ask<T, F: Future<Output = Result<T, ResolveError>>>(
        &self,
        servers: &[SocketAddr],
        family: IpFamily,
        name: &str,
        lookup: impl Fn(TokioResolver, Name) -> F,
    ) -> Result<(Option<T>, IpAddr), NetError> {
        // Given text, the library would refuse an underscore inside a label.
        let parsed =
            Name::from_ascii(name).map_err(|why| NetError::new(Reason::Dns, format_args!("resolve {name}: {why}")))?;
        let attempt = |(server, resolver): (IpAddr, TokioResolver)| {
            let asked = lookup(resolver, parsed.clone());
            async move {
                match asked.await {
                    Ok(found) => Ok(Ok((Some(found), server))),
                    Err(error) if error.is_nx_domain() => {
                        Ok(Err(NetError::new(Reason::Dns, format_args!("resolve {name}: no such host"))))
                    }
                    Err(ResolveError::Dns(DnsError::NoRecordsFound(none)))
                        if none.response_code == ResponseCode::NoError =>
                    {
                        Ok(Ok((None, server)))
                    }
                    Err(error) => Err(explain(name, server, &error)),
                }
            }
        };
        first_success(self.panel(servers, family)?.to_vec(), HEAD_START, attempt).await?
    }

    fn panel(&self, servers: &[SocketAddr], family: IpFamily) -> Result<Panel, NetError> {
        let (mut panels, purpose, now) = (self.0.lock(), (servers.to_vec(), family), clock::now());
        if let Some((_, panel)) = panels.get(&purpose).filter(|(built, _)| now - *built < RESOLVER_LIFE) {
            return Ok(panel.clone());
        }
        let panel = build(servers, family)
            .map_err(|why| NetError::new(Reason::Local, format_args!("cannot set up DNS: {why}")))?;
        if panels.len() >= MOST_LISTS {
            panels.clear();
        }
        panels.insert(purpose, (now, panel.clone()));
        Ok(panel)
    }
}

pub fn system_resolvers() -> Vec<SocketAddr> {
    read_system_conf()
        .iter()
        .flat_map(|(system, _)| system.name_servers())
        .map(|server| (server.ip, 53).into())
        .collect()
}

/// How long it takes to answer for the root. That it knows of no root is an answer too, as in a closed network.
pub async fn sound_resolver(server: SocketAddr, patience: Duration) -> Result<Duration, String> {
    let (started, fresh, servers) = (clock::now(), Nameservers::default(), [server]);
    let lookup = |resolver: TokioResolver, root| async move {
        match resolver.lookup(root, RecordType::NS).await {
            Err(ResolveError::Dns(_)) => Ok(()),
            answer => answer.map(drop),
        }
    };
    let answer = tokio::time::timeout(patience, fresh.ask(&servers, IpFamily::Any, ".", lookup)).await;
    answer.ok().and_then(Result::ok).map(|_| clock::now() - started).ok_or_else(|| format!("{server} does not answer"))
}

fn build(servers: &[SocketAddr], family: IpFamily) -> Result<Panel, ResolveError> {
    let server = |address: &SocketAddr| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        server.connections.iter_mut().for_each(|connection| connection.port = address.port());
        server
    };
    let (system, mut options) = match read_system_conf() {
        Err(ResolveError::Io(error)) if NetError::io("", &error).is_local() => return Err(ResolveError::Io(error)),
        // Like the C library, fall back on a server on this host.
        read => read.unwrap_or_else(|_| {
            let local = vec![server(&([127, 0, 0, 1], 53).into())];
            (ResolverConfig::from_parts(None, Vec::new(), local), Default::default())
        }),
    };
    (options.cache_size, options.edns0, options.max_active_requests) = (0, true, 1024);
    match family {
        IpFamily::V4 => options.ip_strategy = LookupIpStrategy::Ipv4Only,
        IpFamily::V6 => options.ip_strategy = LookupIpStrategy::Ipv6Only,
        IpFamily::Any => options.use_hosts_file = ResolveHosts::Never,
    }
    let servers =
        if servers.is_empty() { system.name_servers().to_vec() } else { servers.iter().map(server).collect() };
    let resolver = |server: NameServerConfig| {
        let (ip, config) =
            (server.ip, ResolverConfig::from_parts(system.domain().cloned(), system.search().to_vec(), vec![server]));
        Ok((
            ip,
            Resolver::builder_with_config(config, TokioRuntimeProvider::default())
                .with_options(options.clone())
                .build()?,
        ))
    };
    servers.into_iter().map(resolver).collect()
}

fn explain(name: &str, server: IpAddr, error: &ResolveError) -> NetError {
    let failure =
        |why: &dyn std::fmt::Display| NetError::new(Reason::Dns, format_args!("resolve {name}: {server} {why}"));
    match error {
        ResolveError::Io(error) => NetError::io(format_args!("resolve {name} at {server}"), error).blaming(Reason::Dns),
        ResolveError::Busy => {
            NetError::new(Reason::Local, format_args!("resolve {name}: too many lookups are under way"))
        }
        ResolveError::Timeout | ResolveError::NoConnections => failure(&"does not answer"),
        ResolveError::Dns(DnsError::ResponseCode(code)) => failure(&format_args!("answers: {code}")),
        _ => failure(&format_args!("failed: {error}")),
    }
}

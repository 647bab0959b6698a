//! Asking DNS servers in turn. A server that stays silent is joined by the next, so failover works over UDP.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use hickory_resolver::{
    NameServerPool, PoolContext, Resolver, TlsConfig, TokioResolver,
    config::{LookupIpStrategy, NameServerConfig, ResolveHosts, ResolverConfig},
    net::{
        DnsError, NetError as ResolveError,
        runtime::TokioRuntimeProvider,
        xfer::{DnsHandle, FirstAnswer, RetryDnsHandle},
    },
    proto::{
        op::{DnsRequestOptions, Query, ResponseCode},
        rr::{Name, RData, Record, RecordType},
    },
    system_conf::read_system_conf,
};
use parking_lot::Mutex;

use super::{NetError, connect::first_success, hosts::HostsFile};
use crate::{
    model::{IpFamily, Reason},
    os::clock,
};

/// Resolvers are rebuilt this often, which picks up changes to `resolv.conf` and `hosts`.
pub(super) const RELOAD_INTERVAL: Duration = Duration::from_secs(30);
const MAX_SERVER_LISTS: usize = 256;
const NO_SUCH_HOST: &str = "no such host";
const MAX_ALIASES: usize = 16;
const HEAD_START: Duration = Duration::from_millis(300);

/// One client for each server of a list.
type Panel = Arc<[Client]>;
/// The servers, and the family of addresses to look up. `Any` stands for records as they are in DNS.
type Purpose = (Vec<SocketAddr>, IpFamily);

/// The ways to ask one server.
#[derive(Clone)]
struct Client {
    server: IpAddr,
    /// It searches domains and follows aliases, and answers for names such as `localhost` by itself.
    resolver: TokioResolver,
    /// It does none of that.
    direct: RetryDnsHandle<NameServerPool<TokioRuntimeProvider>>,
}

/// A server's reply to one query.
pub struct DnsResponse {
    pub server: IpAddr,
    /// Those of the type that was asked for.
    pub records: Vec<RData>,
    /// Where the name's aliases lead, if the reply says nothing of that name.
    pub unresolved_alias: Option<String>,
    pub is_recursive: bool,
}

#[derive(Clone, Default)]
pub struct Nameservers {
    panels: Arc<Mutex<HashMap<Purpose, (Instant, Panel)>>>,
    pub hosts: HostsFile,
}

impl Nameservers {
    pub async fn addresses(
        &self,
        servers: &[SocketAddr],
        name: &str,
        family: IpFamily,
    ) -> Result<Vec<IpAddr>, NetError> {
        let (found, _) = self
            .ask(servers, family, name, |client, name| async move { client.resolver.lookup_ip(name).await })
            .await?;
        let is_wanted = |ip: &IpAddr| ip.is_ipv4() == (family == IpFamily::V4);
        Some(found.iter().flat_map(|found| found.iter()).filter(is_wanted).collect::<Vec<_>>())
            .filter(|addresses| !addresses.is_empty())
            .ok_or_else(|| NetError::new(Reason::Dns, format_args!("resolve {name}: the name has no address")))
    }

    pub async fn records(&self, servers: &[SocketAddr], name: &str, kind: RecordType) -> Result<Vec<RData>, NetError> {
        let lookup = |client: Client, name| async move { client.resolver.lookup(name, kind).await };
        let (found, _) = self.ask(servers, IpFamily::Any, name, lookup).await?;
        Ok(found.map(|found| of_type(found.answers(), kind)).unwrap_or_default())
    }

    pub async fn query(&self, servers: &[SocketAddr], name: &str, kind: RecordType) -> Result<DnsResponse, NetError> {
        let send = |client: Client, name| async move {
            let mut options = DnsRequestOptions::default();
            options.use_edns = true;
            let response = client.direct.lookup(Query::query(name, kind), options).first_answer().await?;
            Ok(DnsError::from_response(response)?)
        };
        let (response, server) = self.ask(servers, IpFamily::Any, name, send).await?;
        let Some(response) = response else {
            return Ok(DnsResponse { server, records: Vec::new(), unresolved_alias: None, is_recursive: false });
        };
        // It came with an alias, whose target is what does not exist.
        if response.response_code == ResponseCode::NXDomain {
            return Err(no_such_host(name));
        }
        let asked = parse(name)?;
        let target_of = |owner: &Name| {
            response.answers.iter().find_map(|record| match &record.data {
                RData::CNAME(target) if record.name == *owner => Some(target.0.clone()),
                _ => None,
            })
        };
        let chain: Vec<Name> = std::iter::successors(Some(asked), target_of).take(MAX_ALIASES).collect();
        if chain.len() == MAX_ALIASES && kind != RecordType::CNAME {
            return Err(NetError::new(
                Reason::Dns,
                format_args!("resolve {name}: its aliases are too many, or a loop"),
            ));
        }
        let records = of_type(response.answers.iter().filter(|record| chain.contains(&record.name)), kind);
        // A zone's SOA beside an alias says that the target has no such record.
        let is_open = records.is_empty() && response.soa().is_none();
        let open_alias = chain[1..].last().filter(|_| is_open).map(Name::to_ascii);
        Ok(DnsResponse { server, records, unresolved_alias: open_alias, is_recursive: response.recursion_available })
    }

    /// `None` if the name exists, and has no such record. A server that says so, or that it does not exist, is believed.
    async fn ask<T, F: Future<Output = Result<T, ResolveError>>>(
        &self,
        servers: &[SocketAddr],
        family: IpFamily,
        name: &str,
        lookup: impl Fn(Client, Name) -> F,
    ) -> Result<(Option<T>, IpAddr), NetError> {
        let parsed = parse(name)?;
        let attempt = |client: Client| {
            let server = client.server;
            let asked = lookup(client, parsed.clone());
            async move {
                match asked.await {
                    Ok(found) => Ok(Ok((Some(found), server))),
                    Err(error) if error.is_nx_domain() => Ok(Err(no_such_host(name))),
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
        let (mut panels, purpose, now) = (self.panels.lock(), (servers.to_vec(), family), clock::now());
        if let Some((_, panel)) = panels.get(&purpose).filter(|(built, _)| now - *built < RELOAD_INTERVAL) {
            return Ok(panel.clone());
        }
        let panel = build(servers, family)
            .map_err(|why| NetError::new(Reason::Local, format_args!("cannot set up DNS: {why}")))?;
        if panels.len() >= MAX_SERVER_LISTS {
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
pub async fn ping_resolver(server: SocketAddr, patience: Duration) -> Result<Duration, String> {
    let (started, fresh, servers) = (clock::now(), Nameservers::default(), [server]);
    let lookup = |client: Client, root| async move {
        match client.resolver.lookup(root, RecordType::NS).await {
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
    let client = |server: NameServerConfig| {
        let provider = TokioRuntimeProvider::default();
        let context = Arc::new(PoolContext::new(options.clone(), TlsConfig::new()?));
        let pool = NameServerPool::from_config([server.clone()], context, provider.clone());
        let config =
            ResolverConfig::from_parts(system.domain().cloned(), system.search().to_vec(), vec![server.clone()]);
        let resolver = Resolver::builder_with_config(config, provider).with_options(options.clone()).build()?;
        Ok(Client { server: server.ip, resolver, direct: RetryDnsHandle::new(pool, options.attempts) })
    };
    servers.into_iter().map(client).collect()
}

/// Given text, the library would refuse an underscore inside a label.
pub(super) fn parse(name: &str) -> Result<Name, NetError> {
    Name::from_ascii(name).map_err(|why| NetError::new(Reason::Dns, format_args!("resolve {name}: {why}")))
}

fn of_type<'a>(records: impl IntoIterator<Item = &'a Record>, kind: RecordType) -> Vec<RData> {
    records.into_iter().filter(|record| record.record_type() == kind).map(|record| record.data.clone()).collect()
}

fn no_such_host(name: &str) -> NetError {
    NetError::new(Reason::Dns, format_args!("resolve {name}: {NO_SUCH_HOST}"))
}

impl NetError {
    /// Whether a server answered that the name does not exist.
    pub fn is_unknown_name(&self) -> bool {
        self.reason == Reason::Dns && self.detail.ends_with(NO_SUCH_HOST)
    }
}

fn explain(name: &str, server: IpAddr, error: &ResolveError) -> NetError {
    let failure =
        |why: &dyn std::fmt::Display| NetError::new(Reason::Dns, format_args!("resolve {name}: {server} {why}"));
    match error {
        ResolveError::Io(error) => {
            NetError::io(format_args!("resolve {name} at {server}"), error).with_reason(Reason::Dns)
        }
        ResolveError::Busy => {
            NetError::new(Reason::Local, format_args!("resolve {name}: too many lookups are under way"))
        }
        ResolveError::Timeout | ResolveError::NoConnections => failure(&"does not answer"),
        ResolveError::Dns(DnsError::ResponseCode(code)) => failure(&format_args!("answers: {code}")),
        _ => failure(&format_args!("failed: {error}")),
    }
}

//! DNS clients, and failover between servers.
//!
//! Over UDP a dead server is just silent, so the next one is queried in parallel after a short delay.

use std::{
    collections::HashMap,
    fmt::Display,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use hickory_resolver::{
    Resolver,
    config::{LookupIpStrategy, NameServerConfig, ResolveHosts, ResolverConfig},
    net::{DnsError, NetError as ResolveError},
    proto::{
        op::{self, DnsRequest, DnsRequestOptions, Message, Query, ResponseCode},
        rr::{Name, RData, Record, RecordType},
    },
    system_conf::read_system_conf,
};
use parking_lot::Mutex;

use super::{
    NetError,
    connect::first_success,
    dns_transport::{Server, Transport},
    hosts::HostsFile,
};
use crate::{
    model::{DNS_PORT, IpFamily, Reason},
    os::clock,
};

/// Resolvers are rebuilt this often, which picks up changes to `resolv.conf` and `hosts`.
pub(super) const RELOAD_INTERVAL: Duration = Duration::from_secs(30);
const MAX_SERVER_LISTS: usize = 256;
/// The longest chain of CNAME records that is followed.
const MAX_ALIASES: usize = 16;
/// If a server has not answered after this long, the next one is queried too.
const NEXT_SERVER_DELAY: Duration = Duration::from_millis(300);

/// The clients of one DNS server.
#[derive(Clone)]
struct Client {
    /// Takes a query as it is.
    server: Server,
    /// Applies search domains, follows aliases, and answers for names such as `localhost` by itself.
    resolver: Resolver<Transport>,
}

/// What a list of clients is configured for.
#[derive(PartialEq, Eq, Hash)]
struct ClientsKey {
    servers: Vec<SocketAddr>,
    /// The family of addresses to look up. `Any` is for other record types, and bypasses the hosts file.
    family: IpFamily,
}

struct CachedClients {
    built_at: Instant,
    /// One for each server, in order.
    clients: Vec<Client>,
}

/// One query, for exactly this name.
#[derive(Clone, Copy)]
pub struct Question<'a> {
    pub name: &'a str,
    pub kind: RecordType,
    pub uses_tcp: bool,
}

impl Question<'_> {
    async fn send(self, client: Client, name: Name) -> Result<op::DnsResponse, ResolveError> {
        let mut options = DnsRequestOptions::default();
        options.use_edns = true;
        let (query, _) = DnsRequest::from_query(Query::query(name, self.kind), options).into_parts();
        if self.uses_tcp { client.server.ask_over_tcp(query).await } else { client.server.ask(query).await }
    }
}

/// A server's response to one query.
pub struct DnsResponse {
    pub server: IpAddr,
    /// The records of the requested type.
    pub records: Vec<RData>,
    /// The targets of the CNAME records that lead to them, in order.
    pub aliases: Vec<String>,
    /// The end of the name's CNAME chain, if the response says nothing about that target.
    pub unresolved_alias: Option<String>,
    /// Whether the server offers recursion.
    pub is_recursive: bool,
}

/// A cache of DNS clients, by server list. In every method, an empty `servers` means the system's.
#[derive(Clone, Default)]
pub struct Nameservers {
    clients: Arc<Mutex<HashMap<ClientsKey, CachedClients>>>,
    pub hosts: HostsFile,
}

impl Nameservers {
    /// A name's addresses of one family. Fails if it has none.
    pub async fn addresses(
        &self,
        servers: &[SocketAddr],
        name: &str,
        family: IpFamily,
    ) -> Result<Vec<IpAddr>, NetError> {
        let lookup = |client: Client, name| async move { client.resolver.lookup_ip(name).await };
        let (found, _) = self.first_answer(servers, family, name, lookup).await?;
        let is_wanted = |ip: &IpAddr| ip.is_ipv4() == (family == IpFamily::V4);
        let addresses: Vec<IpAddr> = found.iter().flat_map(|found| found.iter()).filter(is_wanted).collect();
        if addresses.is_empty() {
            return Err(resolve_error(name, "the name has no address"));
        }
        Ok(addresses)
    }

    /// A name's records of one type, with search domains applied and aliases followed.
    pub async fn records(&self, servers: &[SocketAddr], name: &str, kind: RecordType) -> Result<Vec<RData>, NetError> {
        let lookup = |client: Client, name| async move { client.resolver.lookup(name, kind).await };
        let (found, _) = self.first_answer(servers, IpFamily::Any, name, lookup).await?;
        Ok(found.map(|found| of_type(found.answers(), kind)).unwrap_or_default())
    }

    /// Sends one query for exactly this name, and returns the first response whatever its code, with its server.
    pub async fn exchange(
        &self,
        servers: &[SocketAddr],
        question: Question<'_>,
    ) -> Result<(Message, IpAddr), NetError> {
        let send = |client: Client, name| async move { Ok(question.send(client, name).await?.into_message()) };
        let (response, server) = self.first_answer(servers, IpFamily::Any, question.name, send).await?;
        Ok((response.ok_or_else(|| resolve_error(question.name, "there is no response"))?, server))
    }

    /// Sends one query for exactly this name. Aliases are followed only within the response.
    pub async fn query(&self, servers: &[SocketAddr], question: Question<'_>) -> Result<DnsResponse, NetError> {
        let Question { name, kind, .. } = question;
        let send =
            |client: Client, name| async move { Ok(DnsError::from_response(question.send(client, name).await?)?) };
        let (response, server) = self.first_answer(servers, IpFamily::Any, name, send).await?;
        let Some(response) = response else {
            return Ok(DnsResponse {
                server,
                records: Vec::new(),
                aliases: Vec::new(),
                unresolved_alias: None,
                is_recursive: false,
            });
        };
        // The response has an alias, and it is the alias's target that does not exist.
        if response.response_code == ResponseCode::NXDomain {
            return Err(unknown_name(name));
        }
        let chain = alias_chain(parse_name(name)?, &response.answers);
        if chain.len() == MAX_ALIASES && kind != RecordType::CNAME {
            return Err(resolve_error(name, "its CNAME chain is too long, or is a loop"));
        }
        let records = of_type(response.answers.iter().filter(|record| chain.contains(&record.name)), kind);
        // A zone's SOA record beside an alias says that the target has no record of this type.
        let is_unresolved = records.is_empty() && response.soa().is_none();
        let aliases: Vec<String> = chain[1..].iter().map(Name::to_ascii).collect();
        let unresolved_alias = if is_unresolved { aliases.last().cloned() } else { None };
        Ok(DnsResponse { server, records, aliases, unresolved_alias, is_recursive: response.recursion_available })
    }

    /// Runs `lookup` against the servers in order, and returns the first answer with the server that gave it.
    ///
    /// The answer is `None` if the name exists but has no such record. That, and a name that does not exist, are final
    /// answers: no further server is queried.
    async fn first_answer<T, F: Future<Output = Result<T, ResolveError>>>(
        &self,
        servers: &[SocketAddr],
        family: IpFamily,
        name: &str,
        lookup: impl Fn(Client, Name) -> F,
    ) -> Result<(Option<T>, IpAddr), NetError> {
        let parsed = parse_name(name)?;
        let attempt = |client: Client| {
            let server = client.server.address.ip();
            let answer = lookup(client, parsed.clone());
            // The outer result says whether the server answered, and the inner one is its answer.
            async move {
                match answer.await {
                    Ok(found) => Ok(Ok((Some(found), server))),
                    Err(error) if error.is_nx_domain() => Ok(Err(unknown_name(name))),
                    Err(ResolveError::Dns(DnsError::NoRecordsFound(none)))
                        if none.response_code == ResponseCode::NoError =>
                    {
                        Ok(Ok((None, server)))
                    }
                    Err(error) => Err(server_error(name, server, &error)),
                }
            }
        };
        first_success(self.clients(servers, family)?, NEXT_SERVER_DELAY, attempt).await?
    }

    fn clients(&self, servers: &[SocketAddr], family: IpFamily) -> Result<Vec<Client>, NetError> {
        let mut cache = self.clients.lock();
        let key = ClientsKey { servers: servers.to_vec(), family };
        let now = clock::now();
        if let Some(cached) = cache.get(&key)
            && now - cached.built_at < RELOAD_INTERVAL
        {
            return Ok(cached.clients.clone());
        }
        let clients = build_clients(servers, family)
            .map_err(|error| NetError::new(Reason::Local, format_args!("cannot set up DNS: {error}")))?;
        if cache.len() >= MAX_SERVER_LISTS {
            cache.clear();
        }
        cache.insert(key, CachedClients { built_at: now, clients: clients.clone() });
        Ok(clients)
    }
}

/// The servers in `resolv.conf`.
pub fn system_resolvers() -> Vec<SocketAddr> {
    read_system_conf().map(|(system, _)| addresses_of(&system)).unwrap_or_default()
}

/// Measures how long a server takes to answer a query for the root zone.
///
/// An error response counts as an answer, because a server in a closed network may not know the root.
pub async fn ping_resolver(server: SocketAddr, timeout: Duration) -> Result<Duration, String> {
    let started = clock::now();
    let nameservers = Nameservers::default();
    let lookup = |client: Client, root| async move {
        match client.resolver.lookup(root, RecordType::NS).await {
            Ok(_) | Err(ResolveError::Dns(_) | ResolveError::Message(_)) => Ok(()),
            Err(error) => Err(error),
        }
    };
    match tokio::time::timeout(timeout, nameservers.first_answer(&[server], IpFamily::Any, ".", lookup)).await {
        Ok(Ok(_)) => Ok(clock::now() - started),
        _ => Err(format!("{server} does not answer")),
    }
}

/// One client for each server, with the system's search domains and options.
fn build_clients(servers: &[SocketAddr], family: IpFamily) -> Result<Vec<Client>, ResolveError> {
    let (system, mut options) = match read_system_conf() {
        Ok(system) => system,
        Err(ResolveError::Io(error)) if NetError::io("", &error).is_local() => return Err(ResolveError::Io(error)),
        // Like the C library, fall back on a server on this host.
        Err(_) => {
            let local = vec![server_config(([127, 0, 0, 1], DNS_PORT).into())];
            (ResolverConfig::from_parts(None, Vec::new(), local), Default::default())
        }
    };
    options.cache_size = 0;
    options.edns0 = true;
    match family {
        IpFamily::V4 => options.ip_strategy = LookupIpStrategy::Ipv4Only,
        IpFamily::V6 => options.ip_strategy = LookupIpStrategy::Ipv6Only,
        IpFamily::Any => options.use_hosts_file = ResolveHosts::Never,
    }
    let servers = if servers.is_empty() { addresses_of(&system) } else { servers.to_vec() };
    // The resolver makes its own further attempts. A query that is sent as it is gets the same time in one.
    let timeout = options.timeout.saturating_mul((options.attempts as u32).saturating_add(1));
    let client = |address: SocketAddr| {
        let config = ResolverConfig::from_parts(
            system.domain().cloned(),
            system.search().to_vec(),
            vec![server_config(address)],
        );
        let resolver =
            Resolver::builder_with_config(config, Transport::default()).with_options(options.clone()).build()?;
        Ok(Client { server: Server { address, timeout }, resolver })
    };
    servers.into_iter().map(client).collect()
}

fn addresses_of(system: &ResolverConfig) -> Vec<SocketAddr> {
    system.name_servers().iter().map(|server| (server.ip, DNS_PORT).into()).collect()
}

/// It names only UDP, because the transport changes to TCP by itself.
fn server_config(address: SocketAddr) -> NameServerConfig {
    let mut config = NameServerConfig::udp(address.ip());
    for connection in &mut config.connections {
        connection.port = address.port();
    }
    config
}

/// Parses a name as ASCII. Given the text instead, hickory would reject an underscore inside a label.
pub(super) fn parse_name(name: &str) -> Result<Name, NetError> {
    Name::from_ascii(name).map_err(|error| resolve_error(name, error))
}

/// `name`, followed by the target of each CNAME record that leads on from it, up to [`MAX_ALIASES`] names in all.
fn alias_chain(name: Name, answers: &[Record]) -> Vec<Name> {
    let target_of = |owner: &Name| {
        answers.iter().find_map(|record| match &record.data {
            RData::CNAME(target) if record.name == *owner => Some(target.0.clone()),
            _ => None,
        })
    };
    std::iter::successors(Some(name), target_of).take(MAX_ALIASES).collect()
}

fn of_type<'a>(records: impl IntoIterator<Item = &'a Record>, kind: RecordType) -> Vec<RData> {
    records.into_iter().filter(|record| record.record_type() == kind).map(|record| record.data.clone()).collect()
}

fn resolve_error(name: &str, problem: impl Display) -> NetError {
    NetError::new(Reason::Dns, format_args!("resolve {name}: {problem}"))
}

fn unknown_name(name: &str) -> NetError {
    NetError { is_unknown_name: true, ..resolve_error(name, "no such host") }
}

/// The error for a server that gave no usable answer.
fn server_error(name: &str, server: IpAddr, error: &ResolveError) -> NetError {
    match error {
        ResolveError::Io(error) => {
            NetError::io(format_args!("resolve {name} at {server}"), error).with_reason(Reason::Dns)
        }
        ResolveError::Busy => resolve_error(name, "too many lookups are in progress").with_reason(Reason::Local),
        ResolveError::Timeout | ResolveError::NoConnections => {
            resolve_error(name, format_args!("{server} does not answer"))
        }
        ResolveError::Dns(DnsError::ResponseCode(code)) => {
            resolve_error(name, format_args!("{server} answers: {code}"))
        }
        _ => resolve_error(name, format_args!("{server} failed: {error}")),
    }
}

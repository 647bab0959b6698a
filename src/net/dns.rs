//! Name resolution. There is no cache, so that each probe and each connection sees what DNS says now.
//!
//! IPv4 and IPv6 are looked up in parallel. The family that has not answered soon after the other is called late.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use futures_util::FutureExt;
use hickory_resolver::proto::{
    op::Message,
    rr::{RData, RecordType},
};
use parking_lot::Mutex;
use tokio::{net::TcpStream, time::timeout};

use super::{
    NetError,
    connect::{Addresses, Lookup, interleave},
    nameservers::{DnsResponse, Nameservers, Question},
};
use crate::model::{Address, Host, IpFamily, IpRanges, Reason};

/// How long the first family to answer waits for the other before connecting starts, as in RFC 8305.
const RESOLUTION_DELAY: Duration = Duration::from_millis(50);
/// How long a caller that needs all addresses at once waits for the late family. Some servers never answer for one.
const LATE_FAMILY_TIMEOUT: Duration = Duration::from_secs(3);
/// How long [`Dns::ensure_not_denied`] waits for DNS.
const DENY_CHECK_TIMEOUT: Duration = Duration::from_secs(2);
/// How long DNS has to answer before a name's last known addresses are used.
const STALE_FALLBACK_TIMEOUT: Duration = Duration::from_millis(700);
const MAX_REMEMBERED_NAMES: usize = 4096;

/// A resolver. Its clones, and the variants that the `with_` methods make, share their DNS clients.
#[derive(Clone, Default)]
pub struct Dns {
    /// The servers to query. If empty, the system's are used.
    servers: Vec<SocketAddr>,
    denied: IpRanges,
    nameservers: Nameservers,
    /// Present if stale addresses may be used when DNS fails.
    last_known: Option<LastKnown>,
}

/// The addresses that DNS last gave for each name.
#[derive(Clone, Default)]
struct LastKnown(Arc<Mutex<HashMap<String, KnownAddresses>>>);

#[derive(Clone, Default)]
struct KnownAddresses {
    v4: Vec<IpAddr>,
    v6: Vec<IpAddr>,
    /// A late family that timed out, and has not answered since. It is not waited for again.
    unresponsive: Option<IpFamily>,
}

impl LastKnown {
    fn get(&self, name: &str) -> KnownAddresses {
        self.0.lock().get(name).cloned().unwrap_or_default()
    }

    fn update(&self, name: &str, change: impl FnOnce(&mut KnownAddresses)) {
        let mut names = self.0.lock();
        if names.len() >= MAX_REMEMBERED_NAMES && !names.contains_key(name) {
            names.clear();
        }
        change(names.entry(name.into()).or_default());
    }
}

impl KnownAddresses {
    fn family_mut(&mut self, family: IpFamily) -> &mut Vec<IpAddr> {
        if family == IpFamily::V4 { &mut self.v4 } else { &mut self.v6 }
    }
}

/// The results of a lookup so far, before denied addresses are removed.
struct Answers {
    found: Vec<IpAddr>,
    late: Option<(IpFamily, Lookup)>,
}

impl From<Vec<IpAddr>> for Answers {
    fn from(found: Vec<IpAddr>) -> Self {
        Self { found, late: None }
    }
}

impl Dns {
    /// A resolver that queries `servers` instead, unless the list is empty.
    pub fn with_servers(&self, servers: Vec<SocketAddr>) -> Self {
        if servers.is_empty() { self.clone() } else { Self { servers, ..self.clone() } }
    }

    /// A resolver that never returns an address in `denied`.
    ///
    /// This enforces the denied ranges, because everything that connects for a user gets its addresses here.
    pub fn with_denied_ranges(&self, denied: IpRanges) -> Self {
        Self { denied, ..self.clone() }
    }

    /// A resolver that falls back on a name's last known addresses.
    ///
    /// It is for peers and channels, which must be reachable during a DNS outage. Probes must see that outage.
    pub fn with_stale_fallback(&self) -> Self {
        Self { last_known: Some(LastKnown::default()), ..self.clone() }
    }

    /// A resolver that fails when DNS does.
    pub fn without_stale_fallback(&self) -> Self {
        Self { last_known: None, ..self.clone() }
    }

    /// Resolves a host, and returns as soon as either family has addresses. Those of the other follow.
    pub async fn resolve(&self, family: IpFamily, host: &Host) -> Result<Addresses, NetError> {
        let Answers { found, late } = self.look_up(family, host).await?;
        let Some((_, late)) = late else { return self.remove_denied(found).map(Addresses::from) };
        let dns = self.clone();
        let late = Some(late.map(move |found| dns.remove_denied(found?)).boxed());
        Ok(match self.remove_denied(found) {
            Ok(ready) => Addresses { ready, late, denial: None },
            Err(denial) => Addresses { ready: Vec::new(), late, denial: Some(denial) },
        })
    }

    /// All addresses of a host. It waits for a late family, unless that family is known from an earlier lookup.
    pub async fn addresses(&self, host: &Host) -> Result<Vec<IpAddr>, NetError> {
        let Answers { mut found, late } = self.look_up(IpFamily::Any, host).await?;
        if let (Some((family, late)), Host::Name(name)) = (late, host) {
            let mut known = self.known(name);
            if known.family_mut(family).is_empty() && known.unresponsive != Some(family) {
                if let Ok(late) = timeout(LATE_FAMILY_TIMEOUT, late).await {
                    found = interleave(found, late.unwrap_or_default());
                } else if let Some(last_known) = &self.last_known {
                    last_known.update(name, |known| known.unresponsive = Some(family));
                }
            }
        }
        self.remove_denied(found)
    }

    /// Removes the addresses that are in denied ranges. Fails if that removes all of them.
    pub fn remove_denied(&self, mut addresses: Vec<IpAddr>) -> Result<Vec<IpAddr>, NetError> {
        let first_denied = addresses.iter().find_map(|ip| Some((*ip, self.denied.containing(*ip)?)));
        addresses.retain(|ip| self.denied.containing(*ip).is_none());
        if addresses.is_empty()
            && let Some((ip, range)) = first_denied
        {
            return Err(NetError::new(
                Reason::Denied,
                format_args!("{ip} is in {range}, which QUPTIME_DENY_RANGES forbids"),
            ));
        }
        Ok(addresses)
    }

    /// Fails if a host is known to have only denied addresses.
    ///
    /// It is for hosts that a proxy may resolve instead of this node, so a failed lookup is not an error.
    pub async fn ensure_not_denied(&self, host: &Host) -> Result<(), NetError> {
        if self.denied.is_empty() {
            return Ok(());
        }
        // Kept outside the future, so that a denial stands if the late family times out.
        let mut result = Ok(());
        let find_allowed_address = async {
            let Addresses { late, denial, .. } = self.resolve(IpFamily::Any, host).await?;
            if let (Some(late), Some(denial)) = (late, denial) {
                result = Err(denial);
                if late.await.is_ok() {
                    result = Ok(());
                }
            }
            Ok::<(), NetError>(())
        };
        match timeout(DENY_CHECK_TIMEOUT, find_allowed_address).await {
            Ok(Err(error)) if error.reason == Reason::Denied => Err(error),
            _ => result,
        }
    }

    /// Resolves a host from its literal address, the hosts file, or DNS, in that order.
    async fn look_up(&self, family: IpFamily, host: &Host) -> Result<Answers, NetError> {
        let name = match (host, family) {
            (Host::Ip(IpAddr::V4(_)), IpFamily::V6) | (Host::Ip(IpAddr::V6(_)), IpFamily::V4) => {
                return Err(NetError::new(Reason::Dns, format_args!("{host} is not an {family} address")));
            }
            (Host::Ip(ip), _) => return Ok(vec![*ip].into()),
            (Host::Name(name), _) => name,
        };
        if let Some(listed) = self.nameservers.hosts.addresses(name, family)? {
            return Ok(listed.into());
        }
        if family != IpFamily::Any {
            return self.look_up_family(name, family).await.map(Answers::from);
        }
        // Boxed, or this large future would be part of every probe's for as long as that runs.
        Box::pin(self.look_up_with_fallback(name)).await
    }

    fn known(&self, name: &str) -> KnownAddresses {
        self.last_known.as_ref().map(|last_known| last_known.get(name)).unwrap_or_default()
    }

    /// Looks up both families, and uses the last known addresses in place of those that fail or are late.
    async fn look_up_with_fallback(&self, name: &str) -> Result<Answers, NetError> {
        let mut known = self.known(name);
        if known.v4.is_empty() && known.v6.is_empty() {
            return self.look_up_both(name).await;
        }
        let Ok(Ok(mut answers)) = timeout(STALE_FALLBACK_TIMEOUT, self.look_up_both(name)).await else {
            return Ok(interleave(known.v4, known.v6).into());
        };
        if let Some((family, _)) = answers.late {
            answers.found = interleave(answers.found, std::mem::take(known.family_mut(family)));
        }
        Ok(answers)
    }

    /// Looks up both families in parallel. If neither is late, their addresses are interleaved, IPv4 first.
    async fn look_up_both(&self, name: &str) -> Result<Answers, NetError> {
        let mut v4 = self.look_up_family(name, IpFamily::V4);
        let mut v6 = self.look_up_family(name, IpFamily::V6);
        let (first, other_family, mut other) = tokio::select! {
            biased;
            first = &mut v4 => (first, IpFamily::V6, v6),
            first = &mut v6 => (first, IpFamily::V4, v4),
        };
        let second = match &first {
            Ok(found) => match timeout(RESOLUTION_DELAY, &mut other).await {
                Ok(second) => second,
                Err(_) => return Ok(Answers { found: found.clone(), late: Some((other_family, other)) }),
            },
            Err(_) => other.await,
        };
        let (v4, v6) = if other_family == IpFamily::V6 { (first, second) } else { (second, first) };
        match (v4, v6) {
            (Err(error), Err(_)) => Err(error),
            (v4, v6) => Ok(interleave(v4.unwrap_or_default(), v6.unwrap_or_default()).into()),
        }
    }

    fn look_up_family(&self, name: &str, family: IpFamily) -> Lookup {
        let dns = self.clone();
        let name = name.to_owned();
        let lookup = async move {
            let found = dns.nameservers.addresses(&dns.servers, &name, family).await?;
            if let Some(last_known) = &dns.last_known {
                last_known.update(&name, |known| {
                    known.family_mut(family).clone_from(&found);
                    if known.unresponsive == Some(family) {
                        known.unresponsive = None;
                    }
                });
            }
            Ok(found)
        };
        if self.last_known.is_none() {
            return lookup.boxed();
        }
        // It runs in its own task, so that an answer that comes too late is still remembered for the next lookup.
        let cancelled = |_| Err(NetError::new(Reason::Local, "the lookup was cancelled"));
        tokio::spawn(lookup).map(move |joined| joined.unwrap_or_else(cancelled)).boxed()
    }

    /// Sends one query for exactly this name, bypassing the hosts file, search domains and built-in names.
    pub async fn query(&self, question: Question<'_>) -> Result<DnsResponse, NetError> {
        let name = &format!("{}.", question.name.trim_end_matches('.'));
        self.nameservers.query(&self.servers, Question { name, ..question }).await
    }

    /// Like [`Self::query`], but returns the response as it is, whatever its code, with the server that gave it.
    pub async fn exchange(&self, question: Question<'_>) -> Result<(Message, IpAddr), NetError> {
        let name = &format!("{}.", question.name.trim_end_matches('.'));
        self.nameservers.exchange(&self.servers, Question { name, ..question }).await
    }

    /// The targets of a name's SRV records.
    pub async fn look_up_srv(&self, name: &Host) -> Result<Vec<Address>, NetError> {
        let found = self.nameservers.records(&self.servers, &name.to_string(), RecordType::SRV).await?;
        let address = |data: RData| match data {
            RData::SRV(service) => Some(Address { host: service.target.to_ascii().parse().ok()?, port: service.port }),
            _ => None,
        };
        Ok(found.into_iter().filter_map(address).collect())
    }

    /// Resolves an address, and connects to it over TCP. The caller sets the timeout.
    pub async fn connect(&self, address: &Address) -> Result<TcpStream, NetError> {
        let addresses = self.resolve(IpFamily::Any, &address.host).await?;
        addresses.connect(address.port, |_| ()).await.map(|(stream, _)| stream)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::hosts::HostsFile;

    #[tokio::test]
    async fn a_name_in_the_hosts_file_is_not_looked_up_in_dns_for_either_family() {
        let server = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        server.set_nonblocking(true).unwrap();
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "192.0.2.1 four.test\n2001:db8::1 six.test\n127.0.0.1 localhost\n").unwrap();
        let mut dns = Dns::default().with_servers(vec![server.local_addr().unwrap()]);
        dns.nameservers.hosts = HostsFile::at(file.path());

        for (name, listed, other) in
            [("Four.test", "192.0.2.1", IpFamily::V6), ("six.test.", "2001:db8::1", IpFamily::V4)]
        {
            let host = name.parse().unwrap();
            assert_eq!(dns.addresses(&host).await, Ok(vec![listed.parse().unwrap()]));
            let error = dns.resolve(other, &host).await.err().unwrap();
            assert!(error.detail.contains("hosts file"), "{error}");
        }
        assert_eq!(dns.addresses(&"localhost".parse().unwrap()).await.unwrap().len(), 2);
        assert!(server.recv(&mut [0; 512]).is_err(), "the server got a query");
    }
}

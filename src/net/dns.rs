//! Name resolution without a cache, so that each probe and each dial sees what DNS says now.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use futures_util::FutureExt;
use hickory_resolver::proto::rr::{RData, RecordType};
use parking_lot::Mutex;
use tokio::{net::TcpStream, time::timeout};

use super::{
    NetError,
    connect::{Addresses, Lookup, alternate},
    nameservers::{DnsResponse, Nameservers},
};
use crate::model::{Address, Host, IpFamily, IpRanges, Reason};

/// How long the first family to answer waits for the other before connecting starts, as in RFC 8305.
const RESOLUTION_DELAY: Duration = Duration::from_millis(50);
/// How long a caller that cannot take addresses later waits for the other family. Some servers never answer for one.
const LATE_FAMILY_TIMEOUT: Duration = Duration::from_secs(3);
const DENY_CHECK_TIMEOUT: Duration = Duration::from_secs(2);

/// How long DNS has to answer before a name's last known addresses are used.
const STALE_FALLBACK_TIMEOUT: Duration = Duration::from_millis(700);
const MAX_REMEMBERED_NAMES: usize = 4096;

#[derive(Clone, Default)]
pub struct Dns {
    /// Empty for the system's.
    servers: Vec<SocketAddr>,
    denied: IpRanges,
    nameservers: Nameservers,
    last_known: Option<LastKnown>,
}

/// The addresses that DNS last gave for each name.
#[derive(Clone, Default)]
struct LastKnown(Arc<Mutex<HashMap<String, Known>>>);

#[derive(Clone, Default)]
struct Known {
    v4: Vec<IpAddr>,
    v6: Vec<IpAddr>,
    /// A late family was waited for in vain, and has not answered since.
    silent: Option<IpFamily>,
}

impl LastKnown {
    fn get(&self, name: &str) -> Known {
        self.0.lock().get(name).cloned().unwrap_or_default()
    }

    fn update(&self, name: &str, change: impl FnOnce(&mut Known)) {
        let mut names = self.0.lock();
        if names.len() >= MAX_REMEMBERED_NAMES && !names.contains_key(name) {
            names.clear();
        }
        change(names.entry(name.into()).or_default());
    }
}

impl Known {
    fn of(&mut self, family: IpFamily) -> &mut Vec<IpAddr> {
        if family == IpFamily::V4 { &mut self.v4 } else { &mut self.v6 }
    }
}

/// What has come of a lookup so far, denied addresses included.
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
    /// One that asks `servers` instead, unless there are none.
    pub fn with_servers(&self, servers: Vec<SocketAddr>) -> Self {
        if servers.is_empty() { self.clone() } else { Self { servers, ..self.clone() } }
    }

    /// One that never yields an address in `denied`. Everything that dials for a user gets its addresses here.
    pub fn with_denied_ranges(&self, denied: IpRanges) -> Self {
        Self { denied, ..self.clone() }
    }

    /// One for peers and channels, which must be reached even when DNS is what has failed. Probes must see that it has.
    pub fn with_stale_fallback(&self) -> Self {
        Self { last_known: Some(LastKnown::default()), ..self.clone() }
    }

    /// The same without that memory.
    pub fn without_stale_fallback(&self) -> Self {
        Self { last_known: None, ..self.clone() }
    }

    /// As soon as either family has any. The other's follow.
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

    /// For callers that need the whole list at once. A late family is waited for, unless it is known from before.
    pub async fn addresses(&self, host: &Host) -> Result<Vec<IpAddr>, NetError> {
        let Answers { mut found, late } = self.look_up(IpFamily::Any, host).await?;
        if let (Some((family, late)), Host::Name(name)) = (late, host) {
            let mut known = self.known(name);
            if known.of(family).is_empty() && known.silent != Some(family) {
                match (timeout(LATE_FAMILY_TIMEOUT, late).await, &self.last_known) {
                    (Ok(late), _) => found = alternate(found, late.unwrap_or_default()),
                    (Err(_), Some(memory)) => memory.update(name, |known| known.silent = Some(family)),
                    (Err(_), None) => {}
                }
            }
        }
        self.remove_denied(found)
    }

    /// Fails if nothing is left.
    pub fn remove_denied(&self, mut addresses: Vec<IpAddr>) -> Result<Vec<IpAddr>, NetError> {
        let denial = addresses.iter().find_map(|ip| Some((*ip, self.denied.containing(*ip)?)));
        addresses.retain(|ip| self.denied.containing(*ip).is_none());
        match denial.filter(|_| addresses.is_empty()) {
            Some((ip, range)) => {
                Err(NetError::new(Reason::Denied, format_args!("{ip} is in {range}, which qu is set not to reach")))
            }
            None => Ok(addresses),
        }
    }

    /// For a host that a proxy may be left to resolve: fails only if it is known to be denied.
    pub async fn ensure_not_denied(&self, host: &Host) -> Result<(), NetError> {
        if self.denied.is_empty() {
            return Ok(());
        }
        let mut verdict = Ok(());
        let look_for_permitted = async {
            let Addresses { late, denial, .. } = self.resolve(IpFamily::Any, host).await?;
            if let (Some(late), Some(denial)) = (late, denial) {
                verdict = Err(denial);
                verdict = late.await.map(drop).or(verdict.clone());
            }
            Ok::<(), NetError>(())
        };
        match timeout(DENY_CHECK_TIMEOUT, look_for_permitted).await {
            Ok(Err(failure)) if failure.reason == Reason::Denied => Err(failure),
            _ => verdict,
        }
    }

    async fn look_up(&self, family: IpFamily, host: &Host) -> Result<Answers, NetError> {
        let name = match (host, family) {
            (Host::Ip(IpAddr::V4(_)), IpFamily::V6) | (Host::Ip(IpAddr::V6(_)), IpFamily::V4) => {
                return Err(NetError::new(Reason::Dns, format_args!("{host} is not an {family} address")));
            }
            (Host::Ip(ip), _) => return Ok(vec![*ip].into()),
            (Host::Name(name), _) => name,
        };
        if let Some(pinned) = self.nameservers.hosts.addresses(name, family)? {
            return Ok(pinned.into());
        }
        if family != IpFamily::Any {
            return self.look_up_family(name, family).await.map(Answers::from);
        }
        // Boxed, or every probe would carry its room for as long as it runs.
        Box::pin(self.look_up_or_recall(name)).await
    }

    fn known(&self, name: &str) -> Known {
        self.last_known.as_ref().map(|memory| memory.get(name)).unwrap_or_default()
    }

    /// The last known addresses stand in for those that do not come in time.
    async fn look_up_or_recall(&self, name: &str) -> Result<Answers, NetError> {
        let mut known = self.known(name);
        if known.v4.is_empty() && known.v6.is_empty() {
            return self.look_up_both(name).await;
        }
        let Ok(Ok(mut answers)) = timeout(STALE_FALLBACK_TIMEOUT, self.look_up_both(name)).await else {
            return Ok(alternate(known.v4, known.v6).into());
        };
        if let Some((family, _)) = answers.late {
            answers.found = alternate(answers.found, std::mem::take(known.of(family)));
        }
        Ok(answers)
    }

    /// If both come together, the families take turns, starting with IPv4.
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
            (Err(failure), Err(_)) => Err(failure),
            (v4, v6) => Ok(alternate(v4.unwrap_or_default(), v6.unwrap_or_default()).into()),
        }
    }

    fn look_up_family(&self, name: &str, family: IpFamily) -> Lookup {
        let dns = self.clone();
        let name = name.to_owned();
        let lookup = async move {
            let found = dns.nameservers.addresses(&dns.servers, &name, family).await?;
            if let Some(memory) = &dns.last_known {
                memory.update(&name, |known| {
                    known.of(family).clone_from(&found);
                    known.silent.take_if(|silent| *silent == family);
                });
            }
            Ok(found)
        };
        if self.last_known.is_none() {
            return lookup.boxed();
        }
        // In a task of its own, so that a slow answer is still remembered for the next time.
        let cut_off = |_| Err(NetError::new(Reason::Local, "the lookup was cut off"));
        tokio::spawn(lookup).map(move |ended| ended.unwrap_or_else(cut_off)).boxed()
    }

    /// One query for exactly this name. Neither the hosts file nor the search domains nor built-in names play a part.
    pub async fn query(&self, name: &str, kind: RecordType) -> Result<DnsResponse, NetError> {
        self.nameservers.query(&self.servers, &format!("{}.", name.trim_end_matches('.')), kind).await
    }

    pub async fn look_up_srv(&self, name: &Host) -> Result<Vec<Address>, NetError> {
        let found = self.nameservers.records(&self.servers, &name.to_string(), RecordType::SRV).await?;
        let address = |data: RData| match data {
            RData::SRV(service) => Some(Address { host: service.target.to_ascii().parse().ok()?, port: service.port }),
            _ => None,
        };
        Ok(found.into_iter().filter_map(address).collect())
    }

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
    async fn a_name_in_the_hosts_file_is_not_asked_of_dns_for_either_family() {
        let server = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        server.set_nonblocking(true).unwrap();
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "192.0.2.1 four.test\n2001:db8::1 six.test\n127.0.0.1 localhost\n").unwrap();
        let mut dns = Dns::default().with_servers(vec![server.local_addr().unwrap()]);
        dns.nameservers.hosts = HostsFile::at(file.path());

        for (name, pinned, other) in
            [("Four.test", "192.0.2.1", IpFamily::V6), ("six.test.", "2001:db8::1", IpFamily::V4)]
        {
            let host = name.parse().unwrap();
            assert_eq!(dns.addresses(&host).await, Ok(vec![pinned.parse().unwrap()]));
            let failure = dns.resolve(other, &host).await.err().unwrap();
            assert!(failure.detail.contains("hosts file"), "{failure}");
        }
        assert_eq!(dns.addresses(&"localhost".parse().unwrap()).await.unwrap().len(), 2);
        assert!(server.recv(&mut [0; 512]).is_err(), "the server got a query");
    }
}

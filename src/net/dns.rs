//! Name resolution without a cache, so that each probe and each dial sees what DNS says now.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use hickory_resolver::proto::rr::{RData, RecordType};
use parking_lot::Mutex;
use tokio::{net::TcpStream, time::timeout};

use super::{NetError, connect, nameservers::Nameservers};
use crate::model::{Address, Host, IpFamily, Ranges, Reason};

/// Some servers and firewalls never answer for one family. As in RFC 8305, that must not hold up the other.
const IPV6_WAIT: Duration = Duration::from_millis(50);
/// Longer, since many nodes can do nothing with IPv6 alone.
const IPV4_WAIT: Duration = Duration::from_millis(1500);

/// How long DNS has to answer before a name's last known addresses are used.
const PATIENCE_WITH_FALLBACK: Duration = Duration::from_millis(700);
const MOST_REMEMBERED: usize = 4096;

#[derive(Clone, Default)]
pub struct Dns {
    /// Empty for the system's.
    servers: Vec<SocketAddr>,
    denied: Ranges,
    nameservers: Nameservers,
    last_known: Option<LastKnown>,
}

type LastKnown = Arc<Mutex<HashMap<Host, Vec<IpAddr>>>>;

impl Dns {
    /// One that asks `servers` instead, unless there are none.
    pub fn asking(&self, servers: Vec<SocketAddr>) -> Self {
        if servers.is_empty() { self.clone() } else { Self { servers, ..self.clone() } }
    }

    /// One that never yields an address in `denied`. Everything that dials for a user gets its addresses here.
    pub fn denying(&self, denied: Ranges) -> Self {
        Self { denied, ..self.clone() }
    }

    /// One for peers and channels, which must be reached even when DNS is what has failed. Probes must see that it has.
    pub fn remembering(&self) -> Self {
        Self { last_known: Some(Arc::default()), ..self.clone() }
    }

    /// The same without that memory.
    pub fn forgetful(&self) -> Self {
        Self { last_known: None, ..self.clone() }
    }

    pub async fn addresses(&self, host: &Host) -> Result<Vec<IpAddr>, NetError> {
        let Some(memory) = self.last_known.clone().filter(|_| matches!(host, Host::Name(_))) else {
            return self.addresses_in(IpFamily::Any, host).await;
        };
        let (known, dns, host) = (memory.lock().get(host).cloned(), self.clone(), host.clone());
        // In a task of its own, so that a slow answer is still remembered for the next time.
        let lookup = tokio::spawn(async move {
            let found = dns.look_up(IpFamily::Any, &host).await?;
            let mut memory = memory.lock();
            if memory.len() >= MOST_REMEMBERED && !memory.contains_key(&host) {
                memory.clear();
            }
            memory.insert(host, found.clone());
            Ok(found)
        });
        self.permitted(
            match (timeout(if known.is_some() { PATIENCE_WITH_FALLBACK } else { Duration::MAX }, lookup).await, known) {
                (Ok(Ok(Ok(found))), _) | (_, Some(found)) => found,
                (Ok(Ok(Err(failure))), None) => return Err(failure),
                _ => return Err(NetError::new(Reason::Local, "the lookup was cut off")),
            },
        )
    }

    pub async fn addresses_in(&self, family: IpFamily, host: &Host) -> Result<Vec<IpAddr>, NetError> {
        self.permitted(self.look_up(family, host).await?)
    }

    /// Fails if nothing is left.
    pub fn permitted(&self, mut addresses: Vec<IpAddr>) -> Result<Vec<IpAddr>, NetError> {
        let denial = addresses.iter().find_map(|ip| Some((*ip, self.denied.covering(*ip)?)));
        addresses.retain(|ip| self.denied.covering(*ip).is_none());
        match denial.filter(|_| addresses.is_empty()) {
            Some((ip, range)) => {
                Err(NetError::new(Reason::Denied, format_args!("{ip} is in {range}, which qu is set not to reach")))
            }
            None => Ok(addresses),
        }
    }

    /// For a host that a proxy may be left to resolve: fails only if it is known to be denied.
    pub async fn vet(&self, host: &Host) -> Result<(), NetError> {
        if self.denied.is_empty() {
            return Ok(());
        }
        let found = timeout(Duration::from_secs(2), self.look_up(IpFamily::Any, host)).await;
        self.permitted(found.ok().and_then(Result::ok).unwrap_or_default()).map(drop)
    }

    async fn look_up(&self, family: IpFamily, host: &Host) -> Result<Vec<IpAddr>, NetError> {
        match (host, family) {
            (Host::Ip(IpAddr::V4(_)), IpFamily::V6) | (Host::Ip(IpAddr::V6(_)), IpFamily::V4) => {
                Err(NetError::new(Reason::Dns, format_args!("{host} is not an {family} address")))
            }
            (Host::Ip(ip), _) => Ok(vec![*ip]),
            // Boxed, or every probe would carry its room for as long as it runs.
            (Host::Name(name), IpFamily::Any) => Box::pin(self.look_up_both(name)).await,
            (Host::Name(name), family) => Box::pin(self.nameservers.addresses(&self.servers, name, family)).await,
        }
    }

    /// The families take turns, starting with IPv4.
    async fn look_up_both(&self, name: &str) -> Result<Vec<IpAddr>, NetError> {
        let mut v4 = pin!(self.nameservers.addresses(&self.servers, name, IpFamily::V4));
        let mut v6 = pin!(self.nameservers.addresses(&self.servers, name, IpFamily::V6));
        let wait = |first: &Result<_, _>, wait| if first.is_ok() { wait } else { Duration::MAX };
        let (v4, v6) = tokio::select! {
            biased;
            first = &mut v4 => {
                let second = timeout(wait(&first, IPV6_WAIT), v6).await;
                (Some(first), second.ok())
            }
            first = &mut v6 => (timeout(wait(&first, IPV4_WAIT), v4).await.ok(), Some(first)),
        };
        let (v4, v6) = match (v4, v6) {
            (Some(Err(failure)), None | Some(Err(_))) => return Err(failure),
            (v4, v6) => (v4.and_then(Result::ok).unwrap_or_default(), v6.and_then(Result::ok).unwrap_or_default()),
        };
        Ok((0..v4.len().max(v6.len())).flat_map(|at| [v4.get(at), v6.get(at)]).flatten().copied().collect())
    }

    /// The records of exactly this name, whatever the hosts file and the search domains say, and who gave them.
    pub async fn records(&self, name: &Host, kind: RecordType) -> Result<(Vec<RData>, IpAddr), NetError> {
        self.nameservers.records(&self.servers, &format!("{}.", name.to_string().trim_end_matches('.')), kind).await
    }

    pub async fn services(&self, name: &Host) -> Result<Vec<Address>, NetError> {
        let (found, _) = self.nameservers.records(&self.servers, &name.to_string(), RecordType::SRV).await?;
        let address = |data: RData| match data {
            RData::SRV(service) => Some(Address { host: service.target.to_ascii().parse().ok()?, port: service.port }),
            _ => None,
        };
        Ok(found.into_iter().filter_map(address).collect())
    }

    pub async fn connect(&self, address: &Address) -> Result<TcpStream, NetError> {
        connect(&self.addresses(&address.host).await?, address.port).await
    }
}

//! Lookups in the hosts file. A name that it lists is never looked up in DNS, not even for the other IP family.

use std::{
    net::IpAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Instant,
};

use hickory_resolver::{
    Hosts,
    proto::{
        op::Query,
        rr::{Name, RecordType, domain::usage::LOCALHOST},
    },
};
use parking_lot::Mutex;

use super::{
    NetError,
    connect::interleave,
    nameservers::{RELOAD_INTERVAL, parse_name},
};
use crate::{
    model::{IpFamily, Reason},
    os::clock,
};

/// A hosts file, cached in memory and read again after [`RELOAD_INTERVAL`].
#[derive(Clone)]
pub struct HostsFile(Arc<Mutex<Cached>>);

struct Cached {
    path: PathBuf,
    hosts: Hosts,
    read_at: Option<Instant>,
}

impl Default for HostsFile {
    fn default() -> Self {
        Self::at(Path::new("/etc/hosts"))
    }
}

impl HostsFile {
    pub fn at(path: &Path) -> Self {
        Self(Arc::new(Mutex::new(Cached { path: path.into(), hosts: Hosts::default(), read_at: None })))
    }

    /// The addresses that the file lists for a name, or `None` if the name is left to the resolver.
    pub fn addresses(&self, name: &str, family: IpFamily) -> Result<Option<Vec<IpAddr>>, NetError> {
        let parsed = parse_name(name)?;
        // The resolver gives `localhost` both loopback addresses without DNS, though the file may list only one.
        if LOCALHOST.zone_of(&parsed) {
            return Ok(None);
        }
        let mut cached = self.0.lock();
        cached.reload_if_stale()?;
        let mut addresses =
            interleave(cached.look_up(&parsed, RecordType::A), cached.look_up(&parsed, RecordType::AAAA));
        if addresses.is_empty() {
            return Ok(None);
        }
        addresses.retain(|ip| family == IpFamily::Any || ip.is_ipv4() == (family == IpFamily::V4));
        if addresses.is_empty() {
            return Err(NetError::new(
                Reason::Dns,
                format_args!("resolve {name}: the hosts file gives it no {family} address"),
            ));
        }
        Ok(Some(addresses))
    }
}

impl Cached {
    fn look_up(&self, name: &Name, kind: RecordType) -> Vec<IpAddr> {
        let Some(found) = self.hosts.lookup_static_host(&Query::query(name.clone(), kind)) else { return Vec::new() };
        found.answers().iter().filter_map(|record| record.data.ip_addr()).collect()
    }

    fn reload_if_stale(&mut self) -> Result<(), NetError> {
        let now = clock::now();
        if self.read_at.is_some_and(|read_at| now - read_at < RELOAD_INTERVAL) {
            return Ok(());
        }
        let bytes = match std::fs::read(&self.path).map_err(|error| NetError::io("read the hosts file", &error)) {
            // An unreadable file counts as empty, unless the cause is that this node ran out of file descriptors.
            Err(error) if error.is_local() => return Err(error),
            read => read.unwrap_or_default(),
        };
        self.hosts = Hosts::default();
        // This cannot fail: the text is valid UTF-8 in memory, and malformed lines are skipped.
        let _ = self.hosts.read_hosts_conf(String::from_utf8_lossy(&bytes).as_bytes());
        self.read_at = Some(now);
        Ok(())
    }
}

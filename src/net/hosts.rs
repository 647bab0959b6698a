//! The hosts file. A name that it lists has only the addresses that it gives, in both families.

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
        rr::{RecordType, domain::usage::LOCALHOST},
    },
};
use parking_lot::Mutex;

use super::{
    NetError,
    connect::alternate,
    nameservers::{RELOAD_INTERVAL, parse},
};
use crate::{
    model::{IpFamily, Reason},
    os::clock,
};

/// A hosts file, which is read again when its copy in memory is old.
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

    /// `None` if the name is left to the resolver.
    pub fn addresses(&self, name: &str, family: IpFamily) -> Result<Option<Vec<IpAddr>>, NetError> {
        let parsed = parse(name)?;
        // The resolver gives `localhost` both loopback addresses without DNS, though the file may list only one.
        if LOCALHOST.zone_of(&parsed) {
            return Ok(None);
        }
        let mut cached = self.0.lock();
        cached.refresh()?;
        let listed = |kind| {
            let found = cached.hosts.lookup_static_host(&Query::query(parsed.clone(), kind));
            found.iter().flat_map(|found| found.answers()).filter_map(|it| it.data.ip_addr()).collect::<Vec<_>>()
        };
        let mut addresses = alternate(listed(RecordType::A), listed(RecordType::AAAA));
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
    fn refresh(&mut self) -> Result<(), NetError> {
        let now = clock::now();
        if self.read_at.is_some_and(|read_at| now - read_at < RELOAD_INTERVAL) {
            return Ok(());
        }
        let bytes = match std::fs::read(&self.path).map_err(|error| NetError::io("read the hosts file", &error)) {
            // Having run out of descriptors is no reason to think that the file is empty.
            Err(failure) if failure.is_local() => return Err(failure),
            read => read.unwrap_or_default(),
        };
        self.hosts = Hosts::default();
        // Valid text in memory cannot fail to be read, and lines that make no sense are skipped.
        let _ = self.hosts.read_hosts_conf(String::from_utf8_lossy(&bytes).as_bytes());
        self.read_at = Some(now);
        Ok(())
    }
}

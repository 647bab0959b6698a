//! The setting `QUPTIME_JOIN`, which says where a node looks for its peers.

use std::{fmt, path::PathBuf, str::FromStr};

use crate::model::{Address, Host, Invalid, Secret, choice, invalid, text::comma_list};

/// The key in a registry, if the URL has no path.
const DEFAULT_REGISTRY_KEY: &str = "quptime";

/// Where to look for peers: at fixed addresses, through a lookup, or both.
///
/// With both, only the listed addresses take part in bootstrapping, and the lookup just finds existing members.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct JoinTargets {
    pub listed: Vec<Address>,
    pub lookup: Option<Lookup>,
}

/// A way to find peers whose addresses are not known in advance.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Lookup {
    /// `dns://name:port`: every address of the name, at this port.
    Dns(Address),
    /// `srv://name`: the targets of the SRV records.
    Srv(Host),
    /// `etcd://…` or `consul://…`.
    Registry(Box<Registry>),
}

choice! {
    /// The key-value stores that can serve as a [`Registry`].
    pub enum RegistryKind as "registry" { Etcd = "etcd", Consul = "consul" }
}

/// A key in etcd or Consul under which a cluster lists its members. Written as `KIND[+tls]://SERVER,…[/KEY]`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Registry {
    pub kind: RegistryKind,
    pub has_tls: bool,
    /// Tried in order.
    pub servers: Vec<Address>,
    pub key: String,
    pub access: RegistryAccess,
}

/// The certificates and credentials for a registry, from the `QUPTIME_DISCOVERY_*` settings.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct RegistryAccess {
    pub ca: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub user: Option<String>,
    pub password: Option<Secret>,
    pub token: Option<Secret>,
}

impl RegistryKind {
    fn default_port(self) -> u16 {
        match self {
            Self::Etcd => 2379,
            Self::Consul => 8500,
        }
    }
}

impl Registry {
    /// Parses the part of a registry's URL after `://`.
    fn parse(kind: RegistryKind, has_tls: bool, text: &str) -> Result<Self, Invalid> {
        if text.contains('@') {
            return Err(invalid!("credentials go in QUPTIME_DISCOVERY_USER, _PASSWORD and _TOKEN, not in the address"));
        }
        let (servers, path) = text.split_once('/').unwrap_or((text, ""));
        let key = match path.trim_matches('/') {
            "" => DEFAULT_REGISTRY_KEY,
            key => key,
        };
        if !key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_./".contains(&byte)) {
            return Err(invalid!("the key may hold only letters, digits, and - _ . /"));
        }
        let servers = servers
            .split(',')
            .map(|server| Address::parse_with_port(server.trim(), kind.default_port()))
            .collect::<Result<_, _>>()?;
        Ok(Self { kind, has_tls, servers, key: key.into(), access: RegistryAccess::default() })
    }

    /// Fails if `access` is incomplete, or has something that this registry would ignore.
    fn validate_access(&self, access: &RegistryAccess) -> Result<(), Invalid> {
        let RegistryAccess { ca, cert, key, user, password, token } = access;
        if cert.is_some() != key.is_some() {
            return Err(invalid!("set both or neither of QUPTIME_DISCOVERY_CERT and QUPTIME_DISCOVERY_KEY"));
        }
        if user.is_some() != password.is_some() {
            return Err(invalid!("set both or neither of QUPTIME_DISCOVERY_USER and QUPTIME_DISCOVERY_PASSWORD"));
        }
        if !self.has_tls && (ca.is_some() || cert.is_some()) {
            return Err(invalid!("certificates have no effect without TLS; write QUPTIME_JOIN={}+tls://…", self.kind));
        }
        let has_wrong_credential = match self.kind {
            RegistryKind::Etcd => token.is_some(),
            RegistryKind::Consul => user.is_some(),
        };
        if has_wrong_credential {
            return Err(invalid!("etcd takes QUPTIME_DISCOVERY_USER and _PASSWORD, and Consul takes _TOKEN"));
        }
        Ok(())
    }
}

impl JoinTargets {
    pub fn registry(&self) -> Option<&Registry> {
        match &self.lookup {
            Some(Lookup::Registry(registry)) => Some(registry),
            _ => None,
        }
    }

    /// Gives the registry its credentials. They are ignored if there is no registry.
    pub(super) fn with_access(mut self, access: RegistryAccess) -> Result<Self, Invalid> {
        if let Some(Lookup::Registry(registry)) = &mut self.lookup {
            registry.validate_access(&access)?;
            registry.access = access;
        }
        Ok(self)
    }

    /// Adds one entry of a comma-separated list.
    fn add_entry(&mut self, entry: &str) -> Result<(), Invalid> {
        match entry.split_once("://") {
            None => {
                let address = entry.parse()?;
                if !self.listed.contains(&address) {
                    self.listed.push(address);
                }
            }
            Some(_) if self.lookup.is_some() => return Err(invalid!("it may hold only one dns:// or srv:// name")),
            Some(("dns", address)) => self.lookup = Some(Lookup::Dns(address.parse()?)),
            Some(("srv", name)) => self.lookup = Some(Lookup::Srv(name.parse()?)),
            Some((scheme, _)) => {
                return Err(invalid!(
                    "{scheme}:// is not allowed here; list host:port, dns://name:port or srv://name, \
                     or give a single etcd:// or consul:// URL"
                ));
            }
        }
        Ok(())
    }
}

impl FromStr for JoinTargets {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        // The URL of a registry has commas of its own, so it cannot be one entry of a list.
        if let Some((scheme, rest)) = text.trim().split_once("://")
            && let Ok(kind) = scheme.trim_end_matches("+tls").parse()
        {
            let registry = Registry::parse(kind, scheme.ends_with("+tls"), rest)?;
            return Ok(Self { listed: Vec::new(), lookup: Some(Lookup::Registry(registry.into())) });
        }
        let mut targets = Self::default();
        for entry in text.split(',').map(str::trim).filter(|entry| !entry.is_empty()) {
            targets.add_entry(entry)?;
        }
        if targets == Self::default() {
            return Err(invalid!("it lists no address"));
        }
        Ok(targets)
    }
}

impl fmt::Display for JoinTargets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lookup = self.lookup.as_ref().map(|lookup| match lookup {
            Lookup::Dns(address) => format!("dns://{address}"),
            Lookup::Srv(name) => format!("srv://{name}"),
            Lookup::Registry(registry) => registry.to_string(),
        });
        f.write_str(&comma_list(self.listed.iter().map(Address::to_string).chain(lookup)))
    }
}

impl fmt::Display for Registry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tls = if self.has_tls { "+tls" } else { "" };
        let servers: Vec<String> = self.servers.iter().map(Address::to_string).collect();
        write!(f, "{}{tls}://{}/{}", self.kind, servers.join(","), self.key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_is_displayed_as_it_was_written() {
        for text in ["a.test:1, [::1]:2", "dns://qu.test:9901", "srv://_qu._tcp.qu.test", "a.test:1, dns://qu.test:1"] {
            assert_eq!(text.parse::<JoinTargets>().unwrap().to_string(), text);
        }
        assert_eq!("a:1,a:1,".parse::<JoinTargets>().unwrap().to_string(), "a:1");
        for bad in [",", "a.test", "dns://qu.test", "zookeeper://a:1", "dns://a:1,srv://b"] {
            assert!(bad.parse::<JoinTargets>().is_err(), "{bad}");
        }
    }
}

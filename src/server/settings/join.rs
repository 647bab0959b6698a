//! `QUPTIME_JOIN`: where a node looks for its peers.

use std::{fmt, path::PathBuf, str::FromStr};

use crate::model::{Address, Host, Invalid, Secret, choice, invalid, text::comma_list};

/// With both parts, the listed addresses are the founders, and the lookup only finds members.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct JoinTargets {
    pub listed: Vec<Address>,
    pub lookup: Option<Lookup>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Lookup {
    /// Every address of the name, at this port.
    Dns(Address),
    Srv(Host),
    Registry(Box<Registry>),
}

choice! {
    pub enum RegistryKind as "registry" { Etcd = "etcd", Consul = "consul" }
}

/// A key in etcd or Consul, under which a cluster lists its members.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Registry {
    pub kind: RegistryKind,
    pub has_tls: bool,
    /// They are asked in turn.
    pub servers: Vec<Address>,
    pub key: String,
    pub access: RegistryAccess,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct RegistryAccess {
    pub ca: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub user: Option<String>,
    pub password: Option<Secret>,
    pub token: Option<Secret>,
}

impl Registry {
    /// `None` if it is not the address of one.
    fn parse(text: &str) -> Option<Result<Self, Invalid>> {
        let (scheme, rest) = text.trim().split_once("://")?;
        let kind: RegistryKind = scheme.trim_end_matches("+tls").parse().ok()?;
        let (servers, key) = rest.split_once('/').unwrap_or((rest, ""));
        let key = Some(key.trim_matches('/')).filter(|key| !key.is_empty()).unwrap_or("quptime");
        if rest.contains('@') {
            return Some(Err(invalid!(
                "credentials go in QUPTIME_DISCOVERY_USER, _PASSWORD and _TOKEN, not in the address"
            )));
        } else if !key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_./".contains(&byte)) {
            return Some(Err(invalid!("the key may hold only letters, digits, and - _ . /")));
        }
        let usual_port = if kind == RegistryKind::Etcd { 2379 } else { 8500 };
        let servers = servers
            .split(',')
            .map(|server| Address::parse_with_port(server.trim(), usual_port))
            .collect::<Result<_, _>>();
        Some(servers.map(|servers| Self {
            kind,
            has_tls: scheme.ends_with("+tls"),
            servers,
            key: key.into(),
            access: RegistryAccess::default(),
        }))
    }
}

impl fmt::Display for Registry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let servers: Vec<String> = self.servers.iter().map(Address::to_string).collect();
        write!(f, "{}{}://{}/{}", self.kind, if self.has_tls { "+tls" } else { "" }, servers.join(","), self.key)
    }
}

impl JoinTargets {
    pub fn registry(&self) -> Option<&Registry> {
        if let Some(Lookup::Registry(registry)) = &self.lookup { Some(registry) } else { None }
    }

    pub(super) fn with_access(mut self, access: RegistryAccess) -> Result<Self, Invalid> {
        let Some(Lookup::Registry(registry)) = &mut self.lookup else { return Ok(self) };
        let RegistryAccess { ca, cert, key, user, password, token } = &access;
        let has_foreign_credential = match registry.kind {
            RegistryKind::Etcd => token.is_some(),
            RegistryKind::Consul => user.is_some(),
        };
        if cert.is_some() != key.is_some() || user.is_some() != password.is_some() {
            return Err(invalid!("QUPTIME_DISCOVERY_CERT goes with _KEY, and _USER with _PASSWORD"));
        } else if !registry.has_tls && (ca.is_some() || cert.is_some()) {
            return Err(invalid!(
                "certificates have no effect without TLS; write QUPTIME_JOIN={}+tls://…",
                registry.kind
            ));
        } else if has_foreign_credential {
            return Err(invalid!("etcd takes QUPTIME_DISCOVERY_USER and _PASSWORD, and Consul takes _TOKEN"));
        }
        registry.access = access;
        Ok(self)
    }
}

impl FromStr for JoinTargets {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if let Some(registry) = Registry::parse(text) {
            return Ok(Self { listed: Vec::new(), lookup: Some(Lookup::Registry(registry?.into())) });
        }
        let mut join = Self::default();
        for entry in text.split(',').map(str::trim).filter(|entry| !entry.is_empty()) {
            match entry.split_once("://") {
                Some(_) if join.lookup.is_some() => return Err(invalid!("it may hold only one dns:// or srv:// name")),
                Some(("dns", rest)) => join.lookup = Some(Lookup::Dns(rest.parse()?)),
                Some(("srv", rest)) => join.lookup = Some(Lookup::Srv(rest.parse()?)),
                Some((scheme, _)) => {
                    return Err(invalid!(
                        "{scheme}:// is not known here; use host:port,…, dns://name:port or srv://name, or else etcd:// or consul:// alone"
                    ));
                }
                None => join.listed.extend(Some(entry.parse()?).filter(|address| !join.listed.contains(address))),
            }
        }
        if join == Self::default() { Err(invalid!("it lists no address")) } else { Ok(join) }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_parses_and_prints_alike() {
        for text in ["a.test:1, [::1]:2", "dns://qu.test:9901", "srv://_qu._tcp.qu.test", "a.test:1, dns://qu.test:1"] {
            assert_eq!(text.parse::<JoinTargets>().unwrap().to_string(), text);
        }
        assert_eq!("a:1,a:1,".parse::<JoinTargets>().unwrap().to_string(), "a:1");
        for bad in [",", "a.test", "dns://qu.test", "zookeeper://a:1", "dns://a:1,srv://b"] {
            assert!(bad.parse::<JoinTargets>().is_err(), "{bad}");
        }
    }
}

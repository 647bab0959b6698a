//! Hosts and ports: the one parser behind targets, peers, resolvers and mail servers.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    str::FromStr,
};

use super::{Invalid, invalid, redact, serde_as_text};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Host {
    Ip(IpAddr),
    /// In lower case and punycode, with its trailing dot if it had one.
    Name(String),
}

impl FromStr for Host {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        if let Ok(ip) = bare.parse() {
            return Ok(Self::Ip(ip));
        }
        let is_label = |label: &str| {
            (1..=63).contains(&label.len()) && label.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
        };
        match url::Host::parse(text) {
            Ok(url::Host::Domain(name))
                if name.len() <= 254 && name.strip_suffix('.').unwrap_or(&name).split('.').all(is_label) =>
            {
                Ok(Self::Name(name))
            }
            _ => Err(invalid!("{:?} is neither a host name nor an IP address", redact(text))),
        }
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(ip) => ip.fmt(f),
            Self::Name(name) => f.write_str(name),
        }
    }
}

/// A host and a port.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    pub host: Host,
    pub port: u16,
}
serde_as_text!(Address);

impl Address {
    /// Where a URL leads.
    pub fn of_url(url: &url::Url) -> Result<Self, Invalid> {
        let host = url.host_str().unwrap_or_default().parse()?;
        Ok(Self { host, port: url.port_or_known_default().unwrap_or_default() })
    }

    /// A host, with `port` unless it names another.
    pub fn parse_with_port(text: &str, port: u16) -> Result<Self, Invalid> {
        text.parse().map(|host| Self { host, port }).or_else(|_| text.parse())
    }

    /// A DNS server: an IP address, with port 53 unless it names another.
    pub fn parse_resolver(text: &str) -> Result<SocketAddr, Invalid> {
        match (text.parse(), text.parse()) {
            (Ok(Host::Ip(ip)), _) => Ok(SocketAddr::new(ip, 53)),
            (_, Ok(Self { host: Host::Ip(ip), port })) => Ok(SocketAddr::new(ip, port)),
            _ => Err(invalid!("resolver {text:?} must be an IP address, as in 192.0.2.53 or 192.0.2.53:5353")),
        }
    }
}

impl FromStr for Address {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let refuse =
            |why: &str| invalid!("{:?} {why}; write host:port, as in db.example.com:5432 or [::1]:5432", redact(text));
        if text.contains('/') {
            return Err(refuse("is a URL or a path"));
        }
        let (host, port) = text
            .rsplit_once(':')
            .filter(|(host, _)| !host.contains(':') || host.ends_with(']'))
            .ok_or_else(|| refuse("has no port"))?;
        let port = port.parse().ok().filter(|port| *port != 0).ok_or_else(|| refuse("has no port from 1 to 65535"))?;
        Ok(Self { host: host.parse().map_err(|_| refuse("has no valid host"))?, port })
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self { host: Host::Ip(address.ip()), port: address.port() }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Host::Ip(IpAddr::V6(ip)) => write!(f, "[{ip}]:{}", self.port),
            host => write!(f, "{host}:{}", self.port),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unusual_hosts_are_hosts() {
        for (typed, dialled) in [
            ("::1", "::1"),
            ("[::1]", "::1"),
            ("münchen.test", "xn--mnchen-3ya.test"),
            ("_dmarc.A.test", "_dmarc.a.test"),
            ("my_host.test.", "my_host.test."),
        ] {
            assert_eq!(typed.parse::<Host>().unwrap().to_string(), dialled);
        }
        for typed in ["", "a..b", "a b", "10.0.0", "300.0.0.1", "a:80", "*.test"] {
            assert!(typed.parse::<Host>().is_err(), "{typed}");
        }
    }

    #[test]
    fn the_last_group_of_an_ipv6_address_is_not_a_port() {
        assert!("2001:db8::443".parse::<Address>().unwrap_err().0.contains("has no port"));
        assert_eq!("[2001:db8::1]:443".parse::<Address>().unwrap().to_string(), "[2001:db8::1]:443");
        assert_eq!(Address::parse_resolver("2001:db8::53").unwrap().to_string(), "[2001:db8::53]:53");
    }
}

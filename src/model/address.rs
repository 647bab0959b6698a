//! Hosts and `host:port` addresses. Targets, peers, resolvers and mail servers all use these parsers.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    str::FromStr,
};

use super::{Invalid, invalid, redact, serde_as_text};

pub const DNS_PORT: u16 = 53;
/// The limit of DNS, plus one for a trailing dot.
const MAX_NAME_LENGTH: usize = 254;
const MAX_LABEL_LENGTH: usize = 63;

const SOCKS_PORT: u16 = 1080;

/// An IP address or a DNS name.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Host {
    Ip(IpAddr),
    /// In lower case and Punycode. A trailing dot is kept.
    Name(String),
}

impl FromStr for Host {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let unbracketed = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        if let Ok(ip) = unbracketed.parse() {
            return Ok(Self::Ip(ip));
        }
        match url::Host::parse(text) {
            Ok(url::Host::Domain(name)) if is_dns_name(&name) => Ok(Self::Name(name)),
            _ => Err(invalid!("{:?} is neither a host name nor an IP address", redact(text))),
        }
    }
}

/// Whether an ASCII name is valid in DNS. Underscores are allowed, as in `_dmarc.example.com`.
fn is_dns_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    let is_label = |label: &str| (1..=MAX_LABEL_LENGTH).contains(&label.len()) && label.bytes().all(is_allowed);
    name.len() <= MAX_NAME_LENGTH && name.strip_suffix('.').unwrap_or(name).split('.').all(is_label)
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
    /// The host and port of a URL. The port defaults to that of the scheme.
    pub fn of_url(url: &url::Url) -> Result<Self, Invalid> {
        let host = url.host_str().unwrap_or_default().parse()?;
        let socks_port = url.scheme().starts_with("socks").then_some(SOCKS_PORT);
        Ok(Self { host, port: url.port_or_known_default().or(socks_port).unwrap_or_default() })
    }

    /// Parses `host` or `host:port`.
    pub fn parse_with_port(text: &str, default_port: u16) -> Result<Self, Invalid> {
        match text.parse::<Host>() {
            Ok(host) => Ok(Self { host, port: default_port }),
            Err(_) => text.parse(),
        }
    }

    /// Parses the address of a DNS server: an IP address, with an optional port.
    pub fn parse_resolver(text: &str) -> Result<SocketAddr, Invalid> {
        match Self::parse_with_port(text, DNS_PORT) {
            Ok(Self { host: Host::Ip(ip), port }) => Ok(SocketAddr::new(ip, port)),
            _ => Err(invalid!("resolver {text:?} must be an IP address, as in 192.0.2.53 or 192.0.2.53:5353")),
        }
    }
}

impl FromStr for Address {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let error = |problem: &str| {
            invalid!("{:?} {problem}; write host:port, as in db.example.com:5432 or [::1]:5432", redact(text))
        };
        if text.contains('/') {
            return Err(error("is a URL or a path"));
        }
        let (host, port) = match text.rsplit_once(':') {
            // Without brackets, the last group of an IPv6 address is not a port.
            Some((host, port)) if !host.contains(':') || host.ends_with(']') => (host, port),
            _ => return Err(error("has no port")),
        };
        let Ok(port @ 1..) = port.parse::<u16>() else { return Err(error("has no port from 1 to 65535")) };
        let host = host.parse().map_err(|_| error("has no valid host"))?;
        Ok(Self { host, port })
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
    fn unusual_hosts_are_accepted_and_normalized() {
        for (typed, normalized) in [
            ("::1", "::1"),
            ("[::1]", "::1"),
            ("münchen.test", "xn--mnchen-3ya.test"),
            ("_dmarc.A.test", "_dmarc.a.test"),
            ("my_host.test.", "my_host.test."),
        ] {
            assert_eq!(typed.parse::<Host>().unwrap().to_string(), normalized);
        }
        for typed in ["", "a..b", "a b", "10.0.0", "300.0.0.1", "a:80", "*.test"] {
            assert!(typed.parse::<Host>().is_err(), "{typed}");
        }
    }

    #[test]
    fn the_last_group_of_an_ipv6_address_is_not_a_port() {
        assert!("2001:db8::443".parse::<Address>().unwrap_err().to_string().contains("has no port"));
        assert_eq!("[2001:db8::1]:443".parse::<Address>().unwrap().to_string(), "[2001:db8::1]:443");
        assert_eq!(Address::parse_resolver("2001:db8::53").unwrap().to_string(), "[2001:db8::53]:53");
    }
}

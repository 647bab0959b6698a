//! What a check points at.

use percent_encoding::percent_decode_str;
use url::Url;

use super::{Address, CheckKind, Host, Invalid, StartTls, invalid, redact};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Target {
    Http(Url),
    Tcp(Address),
    Icmp(Host),
    Tls(Address),
    Dns(Host),
    Grpc(Address),
    Push,
}

impl Target {
    pub fn parse(kind: CheckKind, text: &str, starttls: StartTls) -> Result<Self, Invalid> {
        match kind {
            CheckKind::Push => Ok(Self::Push),
            CheckKind::Tls => parse_tls(text, starttls).map(Self::Tls),
            CheckKind::Grpc => text.parse().map(Self::Grpc),
            CheckKind::Dns => match text.parse() {
                Ok(name @ Host::Name(_)) => Ok(Self::Dns(name)),
                _ => Err(invalid!("{:?} is not a name, such as example.com", redact(text))),
            },
            CheckKind::Http => parse_url(text).map(Self::Http).map_err(|why| invalid!("{:?} {why}", redact(text))),
            CheckKind::Tcp => text.parse().map(Self::Tcp),
            CheckKind::Icmp => text.parse().map(Self::Icmp).map_err(|why| invalid!("{why}; write the host alone")),
        }
        .map_err(|why| invalid!("{kind} target {why}"))
    }
}

/// A host, a host and a port, or a URL of any scheme.
fn parse_tls(text: &str, starttls: StartTls) -> Result<Address, Invalid> {
    let usual_port = match starttls {
        StartTls::None => 443,
        StartTls::Smtp => 25,
        StartTls::Imap => 143,
        StartTls::Postgres => 5432,
    };
    match Url::parse(text) {
        Ok(url) if text.contains("://") => {
            let host = percent_decode_str(url.host_str().unwrap_or_default()).decode_utf8_lossy().parse()?;
            Ok(Address { host, port: url.port().unwrap_or(usual_port) })
        }
        _ => Address::parse_with_port(text, usual_port),
    }
}

/// An `http` or `https` URL. The refusal is a predicate without its subject, as the URL may be a secret.
pub fn parse_url(text: &str) -> Result<Url, Invalid> {
    let has_scheme = |scheme: &str| text.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme));
    if !has_scheme("http://") && !has_scheme("https://") {
        return Err(invalid!("must start with http:// or https://"));
    }
    // The URL parser would silently drop these.
    if text.chars().any(char::is_control) {
        return Err(invalid!("has a control character, such as a line break; remove it"));
    }
    let url = Url::parse(text).map_err(|why| invalid!("is not a URL: {why}"))?;
    match Address::of_url(&url) {
        Ok(Address { port: 1.., .. }) => Ok(url),
        _ => Err(invalid!("is not a URL: its host or port is not valid")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_are_hidden_and_nothing_else() {
        for (target, shown) in [
            ("https://ann:hunter2@a.test/x", "https://***@a.test/x"),
            ("https://ann:hun/ter2@a.test/x", "https://***@a.test/x"),
            ("https://a.test/@ann?page=2&API_KEY=hunter2", "https://a.test/@ann?page=2&API_KEY=***"),
            ("ann:hunter2@db.test:5432", "***@db.test:5432"),
            ("https:///ann:hunter2@a.test/", "https:///***@a.test/"),
            ("[::1]:80", "[::1]:80"),
        ] {
            assert_eq!(redact(target), shown);
        }
    }

    #[test]
    fn a_tls_target_is_a_host_an_address_or_a_url() {
        for (target, starttls, address) in [
            ("a.test", StartTls::None, "a.test:443"),
            ("::1", StartTls::None, "[::1]:443"),
            ("[::1]:993", StartTls::None, "[::1]:993"),
            ("https://me:pw@münchen.test/x", StartTls::None, "xn--mnchen-3ya.test:443"),
            ("postgres://münchen.test", StartTls::Postgres, "xn--mnchen-3ya.test:5432"),
            ("mail.test", StartTls::Smtp, "mail.test:25"),
        ] {
            assert_eq!(Target::parse(CheckKind::Tls, target, starttls), Ok(Target::Tls(address.parse().unwrap())));
        }
    }

    #[test]
    fn a_malformed_target_is_refused_with_the_way_out() {
        for (kind, target, advice) in [
            (CheckKind::Http, "example.com", "must start with http://"),
            (CheckKind::Http, "http://ann:hunter2@a.test:99999", "invalid port"),
            (CheckKind::Http, "http://a.test/\n", "control character"),
            (CheckKind::Http, "http://a..test", "host or port"),
            (CheckKind::Tcp, "db.test", "write host:port"),
            (CheckKind::Tcp, "postgres://ann:hunter2@db.test:5432", "is a URL"),
            (CheckKind::Icmp, "a.test:80", "the host alone"),
        ] {
            let error = Target::parse(kind, target, StartTls::None).unwrap_err().0;
            assert!(error.contains(advice) && !error.contains("hunter2"), "{error}");
        }
    }
}

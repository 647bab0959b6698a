//! The forms that a check's target can have, and how each is parsed.

use percent_encoding::percent_decode_str;
use url::Url;

use super::{Check, CheckKind, DatabaseTarget};
use crate::model::{Address, Host, Invalid, invalid, redact, text::or_list};

/// How the target of a type of check is written. Its validation, its help and its rule in the resource follow from it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TargetForm {
    /// An `http` or `https` URL. See [`Check::target_url`].
    HttpUrl,
    /// See [`Check::target_address`].
    HostAndPort,
    /// A name or an IP address. See [`Check::target_host`].
    Host,
    /// A host with an optional port, or a URL of any scheme. See [`Check::target_address_or_url`].
    AddressOrUrl,
    /// A name, and not an IP address. See [`Check::target_name`].
    DnsName,
    /// A `ws` or `wss` URL. See [`Check::target_websocket_url`].
    WebsocketUrl,
    /// A host with an optional port, or a connection URL. See [`Check::target_database`].
    Database,
}

impl TargetForm {
    /// The form in a few words, for help.
    pub fn describe(self) -> &'static str {
        match self {
            Self::HttpUrl => "a URL",
            Self::HostAndPort => "host:port",
            Self::Host => "a host",
            Self::AddressOrUrl => "a host, host:port or a URL",
            Self::DnsName => "a DNS name",
            Self::WebsocketUrl => "a ws or wss URL",
            Self::Database => "a host, host:port or a connection URL",
        }
    }

    /// The help for the target, which lists the form of each type.
    pub fn help() -> String {
        let mut parts: Vec<String> = Vec::new();
        for form in CheckKind::VALUES.iter().filter_map(|kind| kind.target_form()) {
            let kinds = CheckKind::VALUES.iter().filter(|kind| kind.target_form() == Some(form));
            let words: Vec<&str> = kinds.map(|kind| kind.word()).collect();
            let part = format!("{} for {}", form.describe(), or_list(&words));
            if !parts.contains(&part) {
                parts.push(part);
            }
        }
        format!("What to probe: {}", parts.join("; "))
    }
}

impl Check {
    /// Checks that the target has the form that the check's type needs.
    pub fn validate_target(&self) -> Result<(), Invalid> {
        match self.kind().target_form() {
            None => Ok(()),
            Some(TargetForm::HttpUrl) => self.target_url().map(drop),
            Some(TargetForm::HostAndPort) => self.target_address().map(drop),
            Some(TargetForm::Host) => self.target_host().map(drop),
            // The default port makes no difference to whether the target is valid.
            Some(TargetForm::AddressOrUrl) => self.target_address_or_url(443).map(drop),
            Some(TargetForm::DnsName) => self.target_name().map(drop),
            Some(TargetForm::WebsocketUrl) => self.target_websocket_url().map(drop),
            Some(TargetForm::Database) => self.target_database().map(drop),
        }
    }

    pub fn target_url(&self) -> Result<Url, Invalid> {
        self.parse_target(|text| parse_url(text).map_err(|error| invalid!("{:?} {error}", redact(text))))
    }

    pub fn target_websocket_url(&self) -> Result<Url, Invalid> {
        self.parse_target(|text| parse_websocket_url(text).map_err(|error| invalid!("{:?} {error}", redact(text))))
    }

    /// What the target alone says. [`DatabaseSpec::target`](super::DatabaseSpec::target) adds the options.
    pub fn target_database(&self) -> Result<DatabaseTarget, Invalid> {
        self.parse_target(|text| DatabaseTarget::parse(self.kind(), text))
    }

    pub fn target_address(&self) -> Result<Address, Invalid> {
        self.parse_target(str::parse)
    }

    pub fn target_host(&self) -> Result<Host, Invalid> {
        self.parse_target(|text| text.parse().map_err(|error| invalid!("{error}; write the host alone")))
    }

    pub fn target_address_or_url(&self, default_port: u16) -> Result<Address, Invalid> {
        self.parse_target(|text| match Url::parse(text) {
            Ok(url) if text.contains("://") => {
                let host = percent_decode_str(url.host_str().unwrap_or_default()).decode_utf8_lossy().parse()?;
                Ok(Address { host, port: url.port().unwrap_or(default_port) })
            }
            _ => Address::parse_with_port(text, default_port),
        })
    }

    pub fn target_name(&self) -> Result<Host, Invalid> {
        self.parse_target(|text| match text.parse() {
            Ok(name @ Host::Name(_)) => Ok(name),
            _ => Err(invalid!("{:?} is not a name, such as example.com", redact(text))),
        })
    }

    /// The host whose addresses the probe chooses from. `None` if it contacts none of them, or a proxy does.
    pub fn contacted_host(&self) -> Option<Host> {
        if !self.spec.check_type().contacts_target() || !self.spec.http().options.proxy.is_empty() {
            return None;
        }
        match self.kind().target_form()? {
            TargetForm::Host | TargetForm::DnsName => self.target_host().ok(),
            _ => Some(self.target_host_and_port()?.host),
        }
    }

    /// `None` for a type whose target has no port.
    pub fn target_host_and_port(&self) -> Option<Address> {
        let address = match self.kind().target_form()? {
            TargetForm::HttpUrl => Address::of_url(&self.target_url().ok()?),
            TargetForm::WebsocketUrl => Address::of_url(&self.target_websocket_url().ok()?),
            TargetForm::Database => self.target_database().map(|target| target.address),
            TargetForm::HostAndPort => self.target_address(),
            TargetForm::AddressOrUrl => self.target_address_or_url(443),
            TargetForm::Host | TargetForm::DnsName => return None,
        };
        address.ok()
    }

    fn parse_target<T>(&self, parse: impl FnOnce(&str) -> Result<T, Invalid>) -> Result<T, Invalid> {
        parse(&self.target).map_err(|error| invalid!("{} target {error}", self.kind()).about("target"))
    }
}

const SOCKS_SCHEMES: [&str; 2] = ["socks5://", "socks5h://"];

/// Parses an `http` or `https` URL. The URL may be a secret, so the error lacks a subject, which the caller adds.
pub fn parse_url(text: &str) -> Result<Url, Invalid> {
    parse_url_of(["http://", "https://"], text)
}

/// Like [`parse_url`], for a `ws` or `wss` URL.
pub fn parse_websocket_url(text: &str) -> Result<Url, Invalid> {
    parse_url_of(["ws://", "wss://"], text)
}

/// Like [`parse_url`], for an HTTP or a SOCKS5 proxy. The schemes `socks5` and `socks5h` mean the same, as in Go.
pub fn parse_proxy_url(text: &str) -> Result<Url, Invalid> {
    if is_socks_url(text) {
        parse_url_of(SOCKS_SCHEMES, text)
    } else if has_scheme(text, "http://") {
        parse_url(text)
    } else {
        Err(invalid!("must start with http:// or socks5://; https targets work through either"))
    }
}

pub fn is_socks_url(text: &str) -> bool {
    SOCKS_SCHEMES.iter().any(|scheme| has_scheme(text, scheme))
}

fn has_scheme(text: &str, scheme: &str) -> bool {
    text.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme))
}

fn parse_url_of([plain, secure]: [&str; 2], text: &str) -> Result<Url, Invalid> {
    if !has_scheme(text, plain) && !has_scheme(text, secure) {
        return Err(invalid!("must start with {plain} or {secure}"));
    }
    // The URL parser would silently drop these.
    if text.chars().any(char::is_control) {
        return Err(invalid!("has a control character, such as a line break; remove it"));
    }
    let url = Url::parse(text).map_err(|error| invalid!("is not a URL: {error}"))?;
    match Address::of_url(&url) {
        Ok(Address { port: 1.., .. }) => Ok(url),
        _ => Err(invalid!("is not a URL: its host or port is not valid")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{FieldPath, StartTls, TlsSpec};

    fn check(kind: CheckKind, target: &str) -> Check {
        Check::new("id".into(), "name".into(), kind, target.into())
    }

    #[test]
    fn redaction_hides_only_credentials() {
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
            let port = TlsSpec { starttls, ..TlsSpec::default() }.default_port();
            assert_eq!(check(CheckKind::Tls, target).target_address_or_url(port), Ok(address.parse().unwrap()));
        }
    }

    #[test]
    fn a_malformed_target_is_refused_with_advice() {
        for (kind, target, advice) in [
            (CheckKind::Http, "example.com", "must start with http://"),
            (CheckKind::Http, "http://ann:hunter2@a.test:99999", "invalid port"),
            (CheckKind::Http, "http://a.test/\n", "control character"),
            (CheckKind::Http, "http://a..test", "host or port"),
            (CheckKind::Tcp, "db.test", "write host:port"),
            (CheckKind::Tcp, "postgres://ann:hunter2@db.test:5432", "is a URL"),
            (CheckKind::Icmp, "a.test:80", "the host alone"),
        ] {
            let error = check(kind, target).validate_target().unwrap_err();
            let message = error.to_string();
            assert!(message.contains(advice) && !message.contains("hunter2"), "{message}");
            assert_eq!(error.fields(), [FieldPath::from("target")]);
        }
    }
}

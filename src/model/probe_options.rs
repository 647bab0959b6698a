//! The options that most checks leave alone.

use std::collections::BTreeMap;

use http::{HeaderMap, HeaderName, HeaderValue, Method};
use rustls::{
    RootCertStore,
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};
use url::Url;

use super::{
    Invalid, Period, Secret,
    Shape::{self, Choice, Document, Map, Number, Phrases, Switch, Text},
    Target, choice, invalid, parse_url, record,
};

pub const PROBED: &[&str] = &["http", "tcp", "icmp", "tls", "dns", "grpc"];
pub const SECURED: &[&str] = &["http", "tls", "grpc"];
pub const HTTP: &[&str] = &["http"];
pub const DNS: &[&str] = &["dns"];
const CALLS: &[&str] = &["http", "grpc"];
const STREAMS: &[&str] = &["tcp", "tls"];
const DIALLED: &[&str] = &["http", "tcp", "icmp", "tls", "grpc"];

choice! {
    pub enum DnsRecord as "record type" {
        A = "a", Aaaa = "aaaa", Cname = "cname", Mx = "mx", Txt = "txt", Ns = "ns", Srv = "srv", Caa = "caa",
    }
}
choice! { pub enum IpFamily as "IP family" { Any = "any", V4 = "ipv4", V6 = "ipv6" } }
choice! { pub enum HttpVersion as "HTTP version" { Http1 = "http1", Http2 = "http2", Auto = "auto" } }
choice! { pub enum StartTls as "protocol" { None = "none", Smtp = "smtp", Imap = "imap", Postgres = "postgres" } }

record! {
    pub struct ProbeOptions {
        /// How many rounds in a row make the verdict worse [default: 2]
        failure_threshold: u8 = 2 => Number(1, 100).at("failure-threshold", "failureThreshold").of(PROBED);
        /// How many rounds in a row make the verdict better [default: 2]
        success_threshold: u8 = 2 => Number(1, 100).at("success-threshold", "successThreshold").of(PROBED);
        /// The time between those rounds [default: the interval, or 5s if that is less]
        retry_interval: Option<Period> => Shape::millis(100, 86_400_000).at("retry-interval", "retryInterval").of(PROBED);
        /// Degraded when a probe takes longer than this
        degraded_latency: Period => Shape::millis(1, 300_000).at("degraded-latency", "degradedLatency").of(PROBED);
        /// Use only addresses of this family [default: any]
        ip_family: IpFamily => Choice(IpFamily::WORDS).at("ip-family", "ipFamily").of(DIALLED);
        /// The request's method [default: GET]
        method: String => Text(32).at("method", "http.method").of(HTTP);
        /// Headers of the request, Host too
        headers: BTreeMap<String, Secret> => Map(32).at("header", "http.headers").of(CALLS).sensitive();
        /// The request's body
        body: Secret => Document(64 << 10).at("body", "http.body").of(HTTP).sensitive();
        /// The user for Basic authentication
        username: String => Text(512).at("user", "http.username").of(CALLS);
        /// Its password
        password: Secret => Text(4096).at("password", "http.password").of(CALLS).secret();
        /// A token for Bearer authentication
        bearer_token: Secret => Text(16 << 10).at("bearer-token", "http.bearerToken").of(CALLS).secret();
        /// How many redirects to follow; with 0, a redirect is the final answer [default: 9]
        max_redirects: u8 = 9 => Number(0, 30).at("max-redirects", "http.maxRedirects").of(HTTP);
        /// Text that the first 1 MiB of the body must not contain
        body_lacks: String => Text(4096).at("body-lacks", "http.bodyLacks").of(HTTP);
        /// A regular expression that the first 1 MiB of the body must match
        body_regex: String => Text(1024).at("body-regex", "http.bodyRegex").of(HTTP);
        /// What must hold of the body as JSON, as in `$.status == ok`
        expect_json: Vec<String> => Phrases(16).at("expect-json", "http.expectJson").of(HTTP);
        /// What must hold of the response's headers, as in `Content-Type contains json`
        expect_headers: Vec<String> => Phrases(16).at("expect-header", "http.expectHeaders").of(HTTP);
        /// With auto, HTTP/2 if the server offers it over TLS [default: http1]
        http_version: HttpVersion => Choice(HttpVersion::WORDS).at("http-version", "http.version").of(HTTP);
        /// The URL of an HTTP proxy, with its user and password if it needs them
        proxy: Secret => Text(2048).at("proxy", "http.proxy").of(HTTP).sensitive();
        /// Whether to verify the chain and the name [default: true, but false for tls without a CA]
        tls_verify: Option<bool> => Switch.at("verify", "tls.verify").of(SECURED);
        /// The certificates to trust instead of the system's, in PEM
        tls_ca: String => Document(256 << 10).at("ca", "tls.ca").of(SECURED).sensitive();
        /// A client certificate with its chain, in PEM
        tls_cert: String => Document(32 << 10).at("cert", "tls.cert").of(SECURED).sensitive();
        /// Its private key, in PEM
        tls_key: Secret => Document(16 << 10).at("key", "tls.key").of(SECURED).secret();
        /// Degraded when the certificate ends within this many days
        degraded_days: u16 => Number(1, 3650).at("degraded-days", "tls.degradedDays").of(SECURED);
        /// The protocol to speak before TLS begins
        starttls: StartTls => Choice(StartTls::WORDS).at("starttls", "tls.starttls").of(&["tls"]);
        /// What to send once connected
        tcp_send: Secret => Document(4096).at("send", "tcp.send").of(STREAMS).sensitive();
        /// Text that the first 64 KiB of the answer must contain
        tcp_expect: String => Text(4096).at("expect", "tcp.expect").of(STREAMS);
        /// How many echo requests to send, 200ms apart [default: 1]
        icmp_count: u8 = 1 => Number(1, 50).at("count", "icmp.count").of(&["icmp"]);
        /// The percentage of them that may be lost [default: all but one]
        icmp_max_loss: u8 = 99 => Number(0, 99).at("max-loss", "icmp.maxLoss").of(&["icmp"]);
        /// All the answers that there must be, and no others
        dns_answers: Vec<String> => Phrases(64).at("answer", "dns.answers").of(DNS);
        /// The service to ask about [default: the whole server]
        grpc_service: String => Text(512).at("service", "grpc.service").of(&["grpc"]);
        /// Connect with TLS
        grpc_tls: bool => Switch.at("tls", "grpc.tls").of(&["grpc"]);
        /// The secret part of the URL that the job calls
        push_token: Secret => Text(128).at("token", "push.token").of(&["push"]).secret().required();
        /// How late the job may be [default: 1m]
        push_grace: Period = Period::seconds(60) => Shape::up_to_hours(31 * 24).at("grace", "push.grace").of(&["push"]);
    }
}

impl ProbeOptions {
    pub fn parsed_method(&self) -> Result<Method, Invalid> {
        let method = if self.method.is_empty() { Ok(Method::GET) } else { self.method.to_uppercase().parse() };
        (method.ok().filter(|method| method != Method::CONNECT))
            .ok_or_else(|| invalid!("`method` {:?} is not one that a check can use, such as GET or POST", self.method))
    }

    pub fn parsed_headers(&self) -> Result<HeaderMap, Invalid> {
        parse_headers("headers", &self.headers)
    }

    pub fn parsed_proxy(&self) -> Result<Option<Url>, Invalid> {
        let text = Some(self.proxy.expose()).filter(|text| !text.is_empty());
        match text.map(parse_url).transpose() {
            Ok(Some(url)) if url.scheme() != "http" => {
                Err(invalid!("`proxy` must start with http://; it can carry https all the same"))
            }
            parsed => parsed.map_err(|why| invalid!("`proxy` {why}")),
        }
    }

    /// Empty for the system's.
    pub fn authorities(&self) -> Result<Vec<CertificateDer<'static>>, Invalid> {
        parse_authorities(&self.tls_ca)
    }

    pub fn client_key(&self) -> Result<Option<CertifiedKey>, Invalid> {
        let chain = certificates("tls_cert", &self.tls_cert)?;
        if chain.is_empty() != self.tls_key.is_empty() {
            return Err(invalid!("set both or neither of `tls_cert` and `tls_key`"));
        } else if chain.is_empty() {
            return Ok(None);
        }
        let key = PrivateKeyDer::from_pem_slice(self.tls_key.expose().as_bytes())
            .map_err(|_| invalid!("`tls_key` holds no private key in PEM; it must not be encrypted"))?;
        let certified = CertifiedKey::from_der(chain, key, &default_provider());
        certified.map(Some).map_err(|_| invalid!("`tls_key` is not the key of the first certificate in `tls_cert`"))
    }

    pub fn has_tls_options(&self) -> bool {
        self.tls_verify.is_some() || !self.tls_ca.is_empty() || !self.tls_cert.is_empty() || self.degraded_days > 0
    }

    pub(super) fn validate(&self, target: &Target) -> Result<(), Invalid> {
        self.parsed_method()?;
        self.parsed_proxy()?;
        self.authorities()?;
        self.client_key()?;
        let ways_to_log_in = [
            !self.username.is_empty() || !self.password.is_empty(),
            !self.bearer_token.is_empty(),
            self.parsed_headers()?.contains_key("authorization"),
            matches!(target, Target::Http(url) if !url.username().is_empty() || url.password().is_some()),
        ];
        if ways_to_log_in.into_iter().filter(|is_used| *is_used).count() > 1 {
            return Err(invalid!(
                "use only one of `username`, `bearer_token`, an Authorization header and a user in the URL"
            ));
        }
        if HeaderValue::from_str(self.bearer_token.expose()).is_err() {
            return Err(invalid!("`bearer_token` has a control character, such as a line break; remove it"));
        }
        if self.tls_verify == Some(false) && !self.tls_ca.is_empty() {
            return Err(invalid!("`tls_ca` has no effect with `tls_verify` off"));
        }
        let (token, is_allowed) =
            (self.push_token.expose(), |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        if *target == Target::Push && (token.len() < 16 || !token.bytes().all(is_allowed)) {
            return Err(invalid!(
                "`push_token` must be 16 or more letters, digits, - and _; try `openssl rand -hex 16`"
            ));
        }
        Ok(())
    }
}

pub fn parse_headers(key: &'static str, headers: &BTreeMap<String, Secret>) -> Result<HeaderMap, Invalid> {
    let parse = |(name, value): (&String, &Secret)| {
        // A slip may have put the value into the name, so a bad one is not quoted.
        let name: HeaderName = name.parse().map_err(|_| invalid!("`{key}` has a name that is not a header's"))?;
        if ["content-length", "transfer-encoding"].contains(&name.as_str()) {
            return Err(invalid!("`{key}` cannot set {name}, which follows from the body"));
        }
        let mut value = HeaderValue::from_bytes(value.expose().as_bytes())
            .map_err(|_| invalid!("`{key}`: {name} has a control character, such as a line break; remove it"))?;
        value.set_sensitive(true);
        Ok((name, value))
    };
    headers.iter().map(parse).collect()
}

/// Reads the `tls_ca` of a check or an alert.
pub fn parse_authorities(pem: &str) -> Result<Vec<CertificateDer<'static>>, Invalid> {
    let certificates = certificates("tls_ca", pem)?;
    match RootCertStore::empty().add_parsable_certificates(certificates.clone()) {
        (0, 1..) => Err(invalid!("`tls_ca` holds no certificate that can be read")),
        _ => Ok(certificates),
    }
}

fn certificates(key: &str, pem: &str) -> Result<Vec<CertificateDer<'static>>, Invalid> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    (found.ok().filter(|found| found.is_empty() == pem.is_empty()))
        .ok_or_else(|| invalid!("`{key}` holds no certificate in PEM; give its text, and not a file's name"))
}

#[test]
fn every_type_but_push_is_probed() {
    assert_eq!([PROBED, &["push"]].concat(), super::CheckKind::WORDS);
}

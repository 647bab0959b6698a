//! Converts Gatus's endpoints to checks, and its external endpoints to push checks.

use serde_json::{Value, json};

use super::{
    DEFAULT_INTERVAL,
    alerting::Providers,
    conditions::{Draft, apply_conditions},
    maintenance,
};
use crate::{
    model::{
        Address, Check, CheckKind, DnsRecord, DnsSpec, Expectations, Host, HttpSpec, Invalid, IpFamily, Labels,
        OAuth2Options, Period, ProbeSpec, RequestOptions, SendExpect, StartTls, invalid,
    },
    resources::import::{
        checks::{dns_check, domain_check, keep_push_token, label_text, new_check},
        conversion::Conversion,
        documents::items,
        source::{SourceSettings, is_set},
    },
};

// The defaults of Gatus.
const DEFAULT_TIMEOUT: Period = Period::seconds(10);
const WEBSOCKET_ORIGIN: &str = "http://localhost/";
const SSH_PORT: u16 = 22;
/// The limit on the text that replaces placeholders, in one body or suite.
pub const MAX_FILLED_IN_BYTES: usize = 1 << 20;
const MAX_ALERTS: usize = 64;
/// The interval of a job that is never late.
const MAX_INTERVAL: Period = Period::seconds(57 * 7 * 86_400);

/// What names an endpoint or a suite.
pub struct Key {
    pub group: String,
    pub name: String,
}

impl Key {
    pub fn take(settings: &mut SourceSettings) -> Self {
        Self { group: settings.take_text("group"), name: settings.take_text("name") }
    }

    /// The name of the check: `GROUP/NAME` if there is a group.
    pub fn full_name(&self) -> String {
        if self.group.is_empty() { self.name.clone() } else { format!("{}/{}", self.group, self.name) }
    }
}

pub fn convert(mut endpoint: SourceSettings, is_external: bool, providers: &Providers, conversion: &mut Conversion) {
    let key = Key::take(&mut endpoint);
    endpoint.subject = format!("endpoint {:.200}", key.full_name());
    let converted = if is_external {
        convert_external(&key, &mut endpoint).map(|check| vec![check])
    } else {
        convert_probed(&key, &mut endpoint).and_then(split_into_checks)
    };
    add(&key, converted, endpoint, providers, conversion);
}

/// The check of the target, followed by those of its domain and its address if there are conditions on them.
fn split_into_checks(draft: Draft) -> Result<Vec<Check>, Invalid> {
    let Draft { mut check, domain_days, address_assertions, has_ipv6_address, tests_target, .. } = draft;
    prefer_timeout(&mut check);
    let host = || match check.contacted_host() {
        Some(Host::Name(host)) => Ok(host),
        _ => Err(invalid!("a condition is about the name in its URL, and it has none")),
    };
    let mut checks = Vec::new();
    if let Some(days) = domain_days {
        let name = if tests_target { format!("{} domain", check.name) } else { check.name.clone() };
        checks.push(domain_check(&name, &host()?, days, 0));
    }
    if !address_assertions.is_empty() {
        let mut dns = DnsSpec {
            record: Some(if has_ipv6_address { DnsRecord::Aaaa } else { DnsRecord::A }),
            ..DnsSpec::default()
        };
        dns.options.expect_response = address_assertions;
        let own = new_check(&format!("{} address", check.name), CheckKind::Dns, &host()?);
        checks.push(Check { interval: check.interval, spec: ProbeSpec::Dns(dns).into(), ..own });
    }
    if tests_target {
        checks.insert(0, check);
    }
    Ok(checks)
}

/// Adds the checks of an endpoint or a suite, with its labels, its alerts and its maintenance windows.
pub fn add(
    key: &Key,
    converted: Result<Vec<Check>, Invalid>,
    mut settings: SourceSettings,
    providers: &Providers,
    conversion: &mut Conversion,
) {
    let is_enabled = settings.take_bool("enabled", true);
    if converted.is_err() && !is_enabled {
        return conversion.report.note(&settings.subject, "left out, because it is turned off and cannot be converted");
    }
    let has_many_alerts = items(settings.peek("alerts")).len() > MAX_ALERTS;
    let converted = if has_many_alerts { Err(invalid!("it has more than {MAX_ALERTS} alerts")) } else { converted };
    let group = Some(("group".to_owned(), key.group.clone())).filter(|_| !key.group.is_empty());
    let labels = settings.take_entries("extra-labels").into_iter().chain(group);
    let labels: Labels = labels.map(|(name, value)| (label_text(&name), label_text(&value))).collect();
    let (alerts, windows) = (settings.take_list("alerts"), settings.take_list("maintenance-windows"));
    settings.discard(&["ui", "store", "always-run"]);
    settings.note_remaining("left out, because Gatus ignores it too");

    let subject = settings.subject.clone();
    let checks = match converted {
        Ok(checks) => checks,
        Err(error) => {
            // A variable that is not set may be the cause.
            settings.problems.iter().for_each(|problem| conversion.report.problem(&subject, problem));
            conversion.add_check(settings, Err(error));
            return;
        }
    };
    conversion.report_on(settings);
    let mut names = Vec::new();
    for mut check in checks {
        let mut settings = SourceSettings::new(&subject, Value::Null);
        (check.disabled, check.labels) = (!is_enabled, labels.clone());
        providers.attach(&mut check, &key.group, &alerts, &mut settings, conversion);
        names.extend(conversion.add_check(settings, Ok(check)));
    }
    for window in windows.into_iter().filter(|_| !names.is_empty()) {
        maintenance::convert(&format!("maintenance of {}", names[0]), window, names.clone(), conversion);
    }
}

/// Turns the limit on latency into the timeout where that means the same, which ends a slow probe sooner.
fn prefer_timeout(check: &mut Check) {
    let reads_body = matches!(Expectations::of(check.spec.http()), Ok(Some(expected)) if expected.needs_body());
    // The latency of a ping is its round trip, without the lookup of the name.
    if !check.options.max_latency.0.is_zero() && !reads_body && check.kind() != CheckKind::Icmp {
        check.timeout = std::mem::take(&mut check.options.max_latency);
    }
}

fn convert_external(key: &Key, endpoint: &mut SourceSettings) -> Result<Check, Invalid> {
    let mut check = new_check(&key.full_name(), CheckKind::Push, "");
    check.interval = endpoint.take_period("heartbeat.interval", MAX_INTERVAL)?;
    if check.interval == MAX_INTERVAL {
        endpoint.note("it has no heartbeat, so it is down when it reports a failure, or is silent for 57 weeks");
    } else {
        endpoint.note("a report may be one minute late, where Gatus notices only at its next tick; see push.grace");
    }
    keep_push_token(&mut check, endpoint.take_text("token"));
    Ok(check)
}

/// Converts what an endpoint probes, and its conditions.
pub fn convert_probed(key: &Key, endpoint: &mut SourceSettings) -> Result<Draft, Invalid> {
    let url = endpoint.take_text("url").trim().to_owned();
    let mut check = check_of_url(&key.full_name(), &url, endpoint)?;
    check.interval = endpoint.take_period("interval", DEFAULT_INTERVAL)?;
    check.timeout = endpoint.take_period("client.timeout", DEFAULT_TIMEOUT)?;
    convert_network(&mut check, endpoint);

    let body = take_body(key, &url, endpoint)?;
    let verify = endpoint.take_bool("client.insecure", false).then_some(false);
    // Gatus presents a certificate only in HTTP and WebSocket.
    let (cert, key) = (endpoint.take_text("client.tls.cert"), endpoint.take_text("client.tls.key").into());
    match &mut *check.spec {
        ProbeSpec::Http(http) => {
            (http.tls.verify, http.tls.cert, http.tls.key) = (verify, cert, key);
            convert_http(http, body, endpoint);
        }
        ProbeSpec::Tcp(tcp) if url.starts_with("ssh://") => {
            tcp.exchange.expect = "SSH-".into();
            endpoint.refuse("ssh", "qu reads the server's greeting, and neither logs in nor runs the command");
        }
        ProbeSpec::Tcp(tcp) => send_and_await_reply(&mut tcp.exchange, body),
        ProbeSpec::Tls(spec) => {
            spec.tls.warn_days = 1;
            spec.tls.verify = verify.or(Some(true));
            if url.starts_with("starttls://") {
                spec.starttls = StartTls::Smtp;
            } else {
                send_and_await_reply(&mut spec.exchange, body);
            }
        }
        ProbeSpec::Grpc(grpc) => {
            grpc.uses_tls = url.starts_with("grpcs://");
            grpc.tls.verify = verify.filter(|_| grpc.uses_tls);
        }
        ProbeSpec::Websocket(websocket) => {
            if url.starts_with("wss://") {
                (websocket.tls.verify, websocket.tls.cert, websocket.tls.key) = (verify, cert, key);
            }
            websocket.options.send = body.into();
            take_headers(&mut websocket.request, Some(("Origin", WEBSOCKET_ORIGIN)), endpoint);
        }
        ProbeSpec::Udp(_) if body.is_empty() => {
            return Err(invalid!(
                "without a body Gatus sends nothing and is always up; add a udp check that sends something"
            ));
        }
        ProbeSpec::Udp(udp) => udp.options.send = body.into(),
        _ => {}
    }
    let draft = apply_conditions(check, endpoint)?;
    if matches!(&*draft.check.spec, ProbeSpec::Tls(spec) if spec.tls.warn_days == 1) {
        endpoint.note("it is down from one day before its certificate expires");
    }
    if matches!(&*draft.check.spec, ProbeSpec::Websocket(websocket) if websocket.options.expect.is_empty()) {
        endpoint.note("Gatus waits for any message, and qu only for the handshake unless it expects a text");
    }
    Ok(draft)
}

fn check_of_url(name: &str, url: &str, endpoint: &mut SourceSettings) -> Result<Check, Invalid> {
    if is_set(endpoint.peek("dns")) {
        return dns_check(name, &endpoint.take_text("dns.query-name"), &endpoint.take_text("dns.query-type"), url);
    }
    let (scheme, address) = url.split_once("://").unwrap_or(("", url));
    Ok(match scheme {
        "http" | "https" => new_check(name, CheckKind::Http, url),
        "ws" | "wss" => new_check(name, CheckKind::Websocket, url),
        "tls" | "starttls" => new_check(name, CheckKind::Tls, address),
        "grpc" | "grpcs" => new_check(name, CheckKind::Grpc, address),
        "tcp" => new_check(name, CheckKind::Tcp, address),
        "udp" => new_check(name, CheckKind::Udp, address),
        "icmp" => new_check(name, CheckKind::Icmp, address),
        "ssh" => new_check(name, CheckKind::Tcp, &Address::parse_with_port(address, SSH_PORT)?.to_string()),
        "" if url.is_empty() => return Err(invalid!("its url is missing, or has a variable that is not set")),
        "" => return Err(invalid!("its url needs a scheme, such as https://")),
        _ => return Err(invalid!("qu has no probe for {scheme:.12}://")),
    })
}

fn convert_network(check: &mut Check, endpoint: &mut SourceSettings) {
    // Gatus writes a resolver as `tcp://HOST:PORT`.
    let resolver = endpoint.take_text("client.dns-resolver");
    match resolver.rsplit("://").next().unwrap_or_default() {
        "" => {}
        address if Address::parse_resolver(address).is_ok() => check.resolvers.push(address.into()),
        _ => endpoint.problem("client.dns-resolver; give the check the resolver's IP address"),
    }
    // Gatus applies this only to pings.
    match (endpoint.take_text("client.network").as_str(), check.kind()) {
        ("ip4", CheckKind::Icmp) => check.options.ip_family = IpFamily::V4,
        ("ip6", CheckKind::Icmp) => check.options.ip_family = IpFamily::V6,
        _ => {}
    }
    endpoint.refuse("client.tunnel", "run a probe node behind the tunnel, and give the check its location");
    endpoint.refuse("client.identity-aware-proxy", "qu cannot log in to it");
    endpoint.refuse("client.store-cookies", "qu keeps cookies only during one probe");
    if !["", "never"].contains(&endpoint.take_text("client.tls.renegotiation").as_str()) {
        endpoint.problem("client.tls.renegotiation; qu never renegotiates");
    }
}

/// The body, with its placeholders filled in.
fn take_body(key: &Key, url: &str, endpoint: &mut SourceSettings) -> Result<String, Invalid> {
    let mut body = endpoint.take_text("body");
    for placeholder in ["[RANDOM_STRING_", "[LOCAL_ADDRESS]"].into_iter().filter(|start| body.contains(start)) {
        endpoint.problem(format!("{placeholder} in its body is sent as it is"));
    }
    for (placeholder, value) in
        [("[ENDPOINT_NAME]", &*key.name), ("[ENDPOINT_GROUP]", &key.group), ("[ENDPOINT_URL]", url)]
    {
        if body.matches(placeholder).count() * value.len() > MAX_FILLED_IN_BYTES {
            return Err(invalid!("its body is too large once {placeholder} is filled in"));
        }
        body = body.replace(placeholder, value);
    }
    Ok(body)
}

/// If there is a body, Gatus sends it and requires some reply.
fn send_and_await_reply(exchange: &mut SendExpect, body: String) {
    if !body.is_empty() {
        exchange.send = body.into();
        exchange.regex = "(?s).".into();
    }
}

/// Takes the headers, and adds `default` unless one of them has its name.
fn take_headers(request: &mut RequestOptions, default: Option<(&str, &str)>, endpoint: &mut SourceSettings) {
    request.headers = endpoint.take_entries("headers").into_iter().map(|(name, value)| (name, value.into())).collect();
    if let Some((name, value)) = default.filter(|(name, _)| request.header(name).is_none()) {
        request.headers.insert(name.into(), value.into());
    }
}

fn convert_http(http: &mut HttpSpec, body: String, endpoint: &mut SourceSettings) {
    let is_graphql = endpoint.take_bool("graphql", false);
    take_headers(&mut http.request, is_graphql.then_some(("Content-Type", "application/json")), endpoint);
    let options = &mut *http.options;
    options.method = endpoint.take_text("method").to_uppercase();
    options.body = if is_graphql { json!({ "query": body }).to_string() } else { body }.into();
    options.proxy = endpoint.take_text("client.proxy-url").into();
    if endpoint.take_bool("client.ignore-redirect", false) {
        options.max_redirects = 0;
    }
    if is_set(endpoint.peek("client.oauth2")) {
        *options.oauth2 = OAuth2Options {
            token_url: endpoint.take_text("client.oauth2.token-url"),
            client_id: endpoint.take_text("client.oauth2.client-id"),
            client_secret: endpoint.take_text("client.oauth2.client-secret").into(),
            scopes: endpoint.take_texts("client.oauth2.scopes"),
            ..OAuth2Options::default()
        };
    }
}

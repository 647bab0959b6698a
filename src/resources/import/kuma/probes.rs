//! Converts what a monitor of each type probes.

use std::time::Duration;

use serde_json::Value;
use url::Url;

use super::{conditions, http, parse_json};
use crate::{
    model::{Check, CheckKind, DnsRecord, Invalid, IpFamily, Period, ProbeSpec, StartTls, invalid},
    resources::import::{
        channels::split_list,
        checks::{assertion, dns_check, keep_push_token, new_check},
        source::SourceSettings,
    },
};

// The defaults of Kuma.
const PORT_TIMEOUT: Period = Period::seconds(5);
const DNS_PORT: u16 = 53;
const SMTP_PORT: u16 = 25;
/// The share of the interval that a monitor without a timeout has.
const TIMEOUT_SHARE: f64 = 0.8;
const MAX_TIMEOUT: f64 = 300.0;

/// `proxy` is the row of the monitor's proxy. `certificate_days` is when Kuma first notifies of an expiry.
pub fn convert(monitor: &mut SourceSettings, proxy: Option<&Value>, certificate_days: u16) -> Result<Check, Invalid> {
    let (name, kind) = (monitor.take_text("name"), monitor.take_text("type"));
    let days = if monitor.take_bool("expiry_notification", false) { certificate_days } else { 0 };
    let timeout = timeout_of(monitor);
    let mut check = match kind.as_str() {
        "http" | "keyword" | "json-query" => http::convert(&name, &kind, monitor, proxy, days)?,
        "websocket-upgrade" => http::convert_websocket(&name, monitor)?,
        "ping" => convert_ping(&name, monitor),
        "postgres" | "mysql" | "redis" => convert_database(&name, kind.parse()?, monitor)?,
        // These types do not use the column `timeout`.
        "port" => return convert_port(&name, monitor, days),
        "smtp" => return Ok(convert_smtp(&name, monitor)),
        "dns" => return convert_dns(&name, monitor),
        "grpc-keyword" => return convert_grpc(&name, monitor),
        "push" => {
            let mut check = new_check(&name, CheckKind::Push, "");
            keep_push_token(&mut check, monitor.take_text("push_token"));
            monitor.note("its token stays; in its job's URL, change only the host and the port to those of qu");
            return Ok(check);
        }
        _ => return Err(invalid!("qu has no probe of the type {kind:.30}")),
    };
    check.timeout = timeout;
    if check.kind() == CheckKind::Http {
        check.options.ip_family = monitor.take_text("ip_family").parse().unwrap_or(IpFamily::Any);
    }
    Ok(check)
}

fn timeout_of(monitor: &SourceSettings) -> Period {
    let positive = |column| monitor.peek(column).as_f64().filter(|seconds| *seconds > 0.0);
    let seconds = positive("timeout").or(positive("interval").map(|interval| interval * TIMEOUT_SHARE));
    Period(Duration::from_millis((seconds.unwrap_or(MAX_TIMEOUT).min(MAX_TIMEOUT) * 1000.0).ceil() as u64))
}

/// `HOST:PORT`, with brackets around an IPv6 address.
fn address(host: &str, port: u16) -> String {
    let host = host.trim().trim_matches(['[', ']']);
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

fn take_address(monitor: &mut SourceSettings, default_port: u16) -> String {
    address(&monitor.take_text("hostname"), monitor.take_number("port").unwrap_or(default_port))
}

fn convert_ping(name: &str, monitor: &mut SourceSettings) -> Check {
    let mut check = new_check(name, CheckKind::Icmp, &monitor.take_text("hostname"));
    if let ProbeSpec::Icmp(icmp) = &mut *check.spec {
        icmp.count = monitor.take_number::<u8>("ping_count").unwrap_or(1).clamp(1, 50);
    }
    if monitor.take_number::<u32>("packet_size").is_some_and(|size| size != 56) {
        monitor.note("qu sends pings of its own size");
    }
    check
}

fn convert_port(name: &str, monitor: &mut SourceSettings, certificate_days: u16) -> Result<Check, Invalid> {
    if !["", "none"].contains(&monitor.take_text("expected_tls_alert").as_str()) {
        return Err(invalid!("it expects the TLS handshake to fail, and a check of qu would be inverted"));
    }
    let starttls = match (monitor.take_text("smtp_security").as_str(), monitor.peek("port").as_u64()) {
        _ if certificate_days == 0 => None,
        ("secure", _) => Some(StartTls::None),
        ("starttls", Some(143)) => Some(StartTls::Imap),
        ("starttls", Some(5222 | 5269)) => return Err(invalid!("qu does not start TLS in XMPP")),
        ("starttls", _) => Some(StartTls::Smtp),
        _ => None,
    };
    let target = take_address(monitor, 0);
    Ok(match starttls {
        Some(starttls) => tls_check(name, &target, starttls, certificate_days, ""),
        None => Check { timeout: PORT_TIMEOUT, ..new_check(name, CheckKind::Tcp, &target) },
    })
}

fn convert_smtp(name: &str, monitor: &mut SourceSettings) -> Check {
    let target = take_address(monitor, SMTP_PORT);
    match monitor.take_text("smtp_security").as_str() {
        "secure" => tls_check(name, &target, StartTls::None, 0, "220"),
        "starttls" => tls_check(name, &target, StartTls::Smtp, 0, ""),
        _ => {
            monitor.note("qu waits for the server's greeting, and does not send EHLO");
            let mut check = new_check(name, CheckKind::Tcp, &target);
            if let ProbeSpec::Tcp(tcp) = &mut *check.spec {
                tcp.exchange.regex = "^220".into();
            }
            check
        }
    }
}

fn tls_check(name: &str, target: &str, starttls: StartTls, degraded_days: u16, greeting: &str) -> Check {
    let mut check = new_check(name, CheckKind::Tls, target);
    if let ProbeSpec::Tls(spec) = &mut *check.spec {
        spec.starttls = starttls;
        spec.exchange.expect = greeting.into();
        (spec.tls.verify, spec.tls.warn_days, spec.tls.degraded_days) = (Some(true), 1, degraded_days);
    }
    check
}

fn convert_dns(name: &str, monitor: &mut SourceSettings) -> Result<Check, Invalid> {
    let port = monitor.take_number("port").unwrap_or(DNS_PORT);
    let servers =
        Vec::from_iter(split_list(&monitor.take_text("dns_resolve_server")).iter().map(|host| address(host, port)));
    let first = servers.first().ok_or_else(|| invalid!("it has no resolver"))?;
    let mut check = dns_check(name, &monitor.take_text("hostname"), &monitor.take_text("dns_resolve_type"), first)?;
    let ProbeSpec::Dns(dns) = &mut *check.spec else { return Ok(check) };
    // Kuma tests only the host in these records.
    let before = match dns.record {
        Some(DnsRecord::Mx | DnsRecord::Srv) => r"(?:\d+ )+",
        _ => "",
    };
    let record = dns.record.unwrap_or_default().word().to_uppercase();
    let has_record = format!(r"any(answer-record) matches \t{record}\t");
    let has_final_dot = !matches!(dns.record, Some(DnsRecord::A | DnsRecord::Aaaa | DnsRecord::Txt));
    match conditions::parse(&parse_json(&monitor.take("conditions"))) {
        // A check of a CNAME takes a name that has only an address as its own canonical name.
        Some(None) if dns.record == Some(DnsRecord::Cname) => dns.options.expect_response.push(has_record),
        Some(None) => {}
        Some(Some(test)) if !matches!(dns.record, Some(DnsRecord::Caa | DnsRecord::Soa)) => {
            let pattern = format!("^{before}{}{}$", test.pattern, if has_final_dot { r"\.?" } else { "" });
            // The aliases are among the answers, and one of them would pass any negated test.
            let subject = if test.operator == "matches" { "any(answer)" } else { "answer" };
            if subject == "answer" {
                monitor.note("its negated condition must hold for every record in qu, and for one in Kuma");
            }
            dns.options.expect_response.extend([has_record, assertion(subject, test.operator, &pattern)]);
        }
        _ => monitor.problem("its conditions, which qu cannot express"),
    }
    // Kuma tries its resolvers in order, as a check does.
    if servers.len() > 1 {
        if servers.iter().all(|server| server.parse::<std::net::SocketAddr>().is_ok()) {
            (dns.resolver, dns.options.tests_resolver) = (String::new(), false);
            check.resolvers = servers;
        } else {
            monitor.problem("all its resolvers but the first; give the check their IP addresses");
        }
    }
    Ok(check)
}

fn convert_grpc(name: &str, monitor: &mut SourceSettings) -> Result<Check, Invalid> {
    let is_health = monitor.take_text("grpc_service_name") == "Health"
        && monitor.take_text("grpc_method").eq_ignore_ascii_case("check");
    let keyword = monitor.take_text("keyword");
    let expects_failure = ["NOT_", "UNKNOWN"].iter().any(|status| keyword.contains(status));
    if !is_health || expects_failure || monitor.take_bool("invert_keyword", false) {
        return Err(invalid!("qu calls only the standard gRPC health service, and expects SERVING"));
    }
    let mut check = new_check(name, CheckKind::Grpc, &monitor.take_text("grpc_url"));
    if let ProbeSpec::Grpc(grpc) = &mut *check.spec {
        grpc.uses_tls = monitor.take_bool("grpc_enable_tls", false);
        grpc.service = super::text(&parse_json(&monitor.take("grpc_body"))["service"]);
    }
    monitor.note("it expects the status SERVING in place of its keyword");
    Ok(check)
}

fn convert_database(name: &str, kind: CheckKind, monitor: &mut SourceSettings) -> Result<Check, Invalid> {
    let connection = monitor.take_text("database_connection_string");
    let mut password = new_check(name, kind, &connection).target_database()?.password;
    // The target is not in a Secret, so it must not keep the password.
    let mut url = Url::parse(connection.trim()).map_err(|_| invalid!("its connection string is not a URL"))?;
    let _ = url.set_password(None);
    let parameters =
        url.query().unwrap_or_default().split('&').filter(|it| !it.to_ascii_lowercase().starts_with("password="));
    let query = Vec::from_iter(parameters).join("&");
    url.set_query(Some(query.as_str()).filter(|query| !query.is_empty()));

    let mut check = new_check(name, kind, url.as_str());
    let (ProbeSpec::Postgres(spec) | ProbeSpec::Mysql(spec) | ProbeSpec::Redis(spec)) = &mut *check.spec else {
        return Ok(check);
    };
    match kind {
        CheckKind::Redis if url.scheme() == "rediss" && monitor.take_bool("ignore_tls", false) => {
            spec.tls.verify = Some(false)
        }
        CheckKind::Redis => {}
        _ => spec.options.query = monitor.take_text("database_query").trim().into(),
    }
    if kind == CheckKind::Mysql {
        // Kuma keeps a separate password for MySQL in this column.
        password = monitor.take_nonempty("radius_password").map_or(password, Into::into);
        match conditions::parse(&parse_json(&monitor.take("conditions"))) {
            Some(None) => {}
            Some(Some(test)) => {
                spec.options.expect.push(assertion("value", test.operator, &format!("^{}$", test.pattern)))
            }
            None => monitor.problem("its conditions, which qu cannot express"),
        }
    }
    spec.options.password = password;
    Ok(check)
}

//! Tests of the domain probe against a mock of IANA's list and of a registry, which enforces RFC 7480 and RFC 9082.

use jiff::SignedDuration;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpListener,
};

use super::*;
use crate::{
    model::{Check, CheckKind, Health, IpFamily, Item, ProbeSpec, Reason},
    net::Dns,
};

/// The mock, and a node's caches that use it in place of IANA.
struct Mock {
    address: SocketAddr,
    paths: Arc<Mutex<Vec<String>>>,
    registries: Registries,
}

/// The status with any headers, and the body. `None` leaves the request unanswered.
fn respond(head: &str, address: SocketAddr) -> Option<(String, Value)> {
    let error = |status: &str| Some((status.to_owned(), json!({ "errorCode": status[..3].parse::<u16>().unwrap() })));
    let Some((path, _)) = head.strip_prefix("GET ").and_then(|rest| rest.split_once(' ')) else {
        return error("405 X");
    };
    if path == "/dns.json" {
        let services = json!([[["test"], [format!("http://{address}/rdap/")]]]);
        return Some(("200 OK".into(), json!({ "version": "1.0", "services": services })));
    }
    if !head.to_lowercase().lines().any(|line| line.starts_with("accept:") && line.contains("application/rdap+json")) {
        return error("406 X");
    }
    let is_ldh = |name: &&str| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte));
    let Some(name) = path.strip_prefix("/rdap/domain/").filter(is_ldh) else { return error("400 X") };
    let days = match name {
        "shop.test" | "xn--mnchen-3ya.test" | "shop.example" => Some(200),
        "soon.test" => Some(9),
        "private.test" => None,
        "moved.test" => return Some(("301 X\r\nLocation: /rdap/domain/soon.test".into(), Value::Null)),
        "busy.test" => return error("429 X\r\nRetry-After: 60"),
        "broken.test" => return error("503 X"),
        "silent.test" => return None,
        _ => return error("404 X"),
    };
    let date = days.map(|days| Timestamp::now() + SignedDuration::from_hours(days * 24 + 12));
    let events = Vec::from_iter(date.map(|date| json!({ "eventAction": "expiration", "eventDate": date })));
    let conformance = ["rdap_level_0"];
    let domain =
        json!({ "rdapConformance": conformance, "objectClassName": "domain", "ldhName": name, "events": events });
    Some(("200 OK".into(), domain))
}

impl Mock {
    async fn start(list_path: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let paths = Arc::new(Mutex::new(Vec::new()));
        let seen = paths.clone();
        tokio::spawn(async move {
            let mut unanswered = Vec::new();
            while let Ok((socket, _)) = listener.accept().await {
                let mut socket = BufReader::new(socket);
                let mut head = String::new();
                while socket.read_line(&mut head).await.unwrap_or(0) > 2 {}
                seen.lock().extend(head.split(' ').nth(1).map(String::from));
                let Some((status, body)) = respond(&head, address) else {
                    unanswered.push(socket);
                    continue;
                };
                let response = format!("HTTP/1.1 {status}\r\nContent-Type: application/rdap+json\r\n\r\n{body}");
                let _ = socket.write_all(response.as_bytes()).await;
            }
        });
        Self { address, paths, registries: Registries::new(format!("http://{address}{list_path}").parse().unwrap()) }
    }

    async fn probe(&self, check: Check) -> ProbeResult {
        self.probe_with(Dns::default(), check).await
    }

    async fn probe_with(&self, dns: Dns, check: Check) -> ProbeResult {
        check.validate().unwrap();
        let probe = Probe::new(check.into()).unwrap();
        let ProbeSpec::Domain(spec) = &*probe.check.spec else { unreachable!() };
        self.registries.probe(&Attempt::new(dns, IpFamily::Any), &probe, spec).await
    }
}

fn check(target: &str) -> Check {
    Check::new("id".into(), "name".into(), CheckKind::Domain, target.into())
}

#[track_caller]
fn assert_result(result: &ProbeResult, health: Health, reason: Reason, part: &str) {
    assert_eq!((result.outcome.health(), result.details.reason), (health, reason), "{result:?}");
    assert!(result.outcome.detail().contains(part), "{result:?}");
}

#[tokio::test]
async fn each_answer_of_a_registry_has_its_result_and_is_asked_for_once() {
    let mock = Mock::start("/dns.json").await;
    let cases = [
        ("www.shop.test", Health::Up, Reason::Ok, ""),
        ("münchen.test", Health::Up, Reason::Ok, ""),
        ("soon.test", Health::Down, Reason::DomainExpiring, "soon.test expires in 9d"),
        ("moved.test", Health::Down, Reason::DomainExpiring, "moved.test expires in 9d"),
        ("gone.test", Health::Down, Reason::DomainExpired, "gone.test is not registered"),
        ("private.test", Health::Unknown, Reason::NoExpiryDate, "publishes no expiry date"),
        ("shop.example", Health::Unknown, Reason::NoExpiryDate, "IANA lists no RDAP server for shop.example"),
        ("busy.test", Health::Unknown, Reason::RegistryUnavailable, "limits the rate"),
        ("broken.test", Health::Unknown, Reason::RegistryUnavailable, "127.0.0.1: status 503"),
    ];
    for (target, health, reason, part) in cases {
        let (first, second) = tokio::join!(mock.probe(check(target)), mock.probe(check(target)));
        for result in [first, second, mock.probe(check(target)).await] {
            assert_result(&result, health, reason, part);
        }
    }
    // The list, one query for each domain that has a server, and one redirect.
    assert_eq!(mock.paths.lock().len(), 10, "{:?}", mock.paths.lock());

    let edited = mock.probe(check("shop.test").with("domain_degraded_days", 300)).await;
    assert_result(&edited, Health::Degraded, Reason::DomainExpiring, "shop.test expires in 200d");
    assert!(edited.details.domain_expires().is_some() && mock.paths.lock().len() == 10);
}

#[tokio::test]
async fn a_named_server_needs_no_list() {
    let mock = Mock::start("/rdap/domain/broken.test").await;
    let named =
        mock.probe(check("shop.example").with("domain_rdap_server", format!("http://{}/rdap", mock.address))).await;
    assert_result(&named, Health::Up, Reason::Ok, "");
    assert!(named.details.first_byte_us > 0);
    assert_eq!(*mock.paths.lock(), ["/rdap/domain/shop.example"]);
    let listed = mock.probe(check("shop.test")).await;
    assert_result(&listed, Health::Unknown, Reason::RegistryUnavailable, "IANA's list of RDAP servers: status 503");
}

#[tokio::test]
async fn a_timeout_or_a_denied_range_is_not_an_outage() {
    let mock = Mock::start("/dns.json").await;
    let silent = mock.probe(check("silent.test").with("timeout", "300ms")).await;
    assert_result(&silent, Health::Unknown, Reason::RegistryUnavailable, "timeout after 300ms");

    let requests = mock.paths.lock().len();
    let dns = Dns::default().with_denied_ranges("127.0.0.0/8".parse().unwrap());
    let denied = mock.probe_with(dns, check("shop.test")).await;
    assert_result(&denied, Health::Unknown, Reason::RegistryUnavailable, "QUPTIME_DENY_RANGES");
    assert_eq!(mock.paths.lock().len(), requests);
}

#[test]
fn a_long_interval_does_not_delay_the_next_query() {
    assert_eq!(check("shop.test").with("interval", "24h").probe_interval(), Duration::from_secs(300));
}

#[test]
fn a_domain_that_was_registered_must_be_missing_twice() {
    let (value, age) = (Registration::Expires(Timestamp::MAX), DAY);
    assert!(confirm(&Known::Fresh { value, age }, Registration::NotRegistered).is_err());
    assert!(confirm(&Known::Stale { value, age, error: String::new() }, Registration::NotRegistered).is_ok());
}

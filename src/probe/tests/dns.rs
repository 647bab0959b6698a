//! Tests of the DNS probe and of name resolution, with name servers that misbehave on purpose.

use std::time::Duration;

use hickory_resolver::proto::{
    op::{Message, ResponseCode},
    rr::{
        Name, RData, Record, RecordType,
        rdata::{A, AAAA, CNAME, SOA},
    },
};
use tokio::net::UdpSocket;

use super::*;

/// `answer` fills in the response, and says after how long to send it, or `None` to stay silent.
pub async fn serve_dns(answer: impl Fn(&mut Message) -> Option<Duration> + Send + 'static) -> String {
    let socket = Arc::new(UdpSocket::bind("127.0.0.1:0").await.unwrap());
    let address = socket.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        let mut packet = [0; 1500];
        while let Ok((length, from)) = socket.recv_from(&mut packet).await {
            let mut message = Message::from_vec(&packet[..length]).unwrap().into_response();
            let Some(delay) = answer(&mut message) else { continue };
            let socket = socket.clone();
            tokio::spawn(async move {
                tokio::time::sleep(delay).await;
                socket.send_to(&message.to_vec().unwrap(), from).await.unwrap();
            });
        }
    });
    address
}

fn answer_with_loopback(message: &mut Message) {
    let query = &message.queries[0];
    let data = if query.query_type() == RecordType::A {
        RData::A(A::new(127, 0, 0, 1))
    } else {
        RData::AAAA(AAAA::new(0, 0, 0, 0, 0, 0, 0, 1))
    };
    let record = Record::from_rdata(query.name().clone(), 60, data);
    message.answers.push(record);
}

/// Every name is at `::1` and at `127.0.0.1`. `rule` gives the code for a type of query, or `None` to stay silent.
async fn name_server(rule: fn(RecordType) -> Option<ResponseCode>) -> String {
    serve_dns(move |message| {
        message.metadata.response_code = rule(message.queries[0].query_type())?;
        if message.metadata.response_code == ResponseCode::NoError {
            answer_with_loopback(message);
        }
        Some(Duration::ZERO)
    })
    .await
}

/// Like [`name_server`], but it answers one type of query after 2 s.
async fn late_name_server(late: RecordType) -> String {
    serve_dns(move |message| {
        answer_with_loopback(message);
        Some(Duration::from_secs(if message.queries[0].query_type() == late { 2 } else { 0 }))
    })
    .await
}

/// Listens in one IP family, and reserves the same port in the other so that no other test can listen there.
async fn listen_in_one_family(listening: &str) -> (TcpListener, socket2::Socket, SocketAddr) {
    loop {
        let listener = TcpListener::bind(listening).await.unwrap();
        let address = listener.local_addr().unwrap();
        let other = if address.is_ipv4() { "::1" } else { "127.0.0.1" };
        let twin = SocketAddr::new(other.parse().unwrap(), address.port());
        let held = socket2::Socket::new(socket2::Domain::for_address(twin), socket2::Type::STREAM, None).unwrap();
        if held.bind(&twin.into()).is_ok() {
            return (listener, held, address);
        }
    }
}

#[tokio::test]
async fn either_family_is_used_unless_one_is_configured() {
    let resolvers = [name_server(|_| Some(ResponseCode::NoError)).await];
    for (listening, pinned_to_other) in [("127.0.0.1:0", "ipv6"), ("[::1]:0", "ipv4")] {
        let (_listener, _held, address) = listen_in_one_family(listening).await;
        let dial = |family| {
            probe_once(
                "tcp",
                format!("my_host.test:{}", address.port()),
                json!({ "resolvers": resolvers, "ip_family": family }),
            )
        };
        let details = dial("any").await.passes().details.clone();
        assert!(details.address == Some(address.ip()) && details.dns_us > 0);
        dial(pinned_to_other).await.fails(Reason::Refused, "connection refused");
    }
}

#[tokio::test]
async fn the_next_resolver_is_tried_after_a_failure_but_not_after_nxdomain() {
    let (good, silent) = (name_server(|_| Some(ResponseCode::NoError)).await, name_server(|_| None).await);
    let (failing, denying) =
        (name_server(|_| Some(ResponseCode::ServFail)).await, name_server(|_| Some(ResponseCode::NXDomain)).await);
    let ignores_ipv6 = name_server(|kind| (kind == RecordType::A).then_some(ResponseCode::NoError)).await;
    let port = listen(async |_| ()).await.port();
    for (kind, target) in [("tcp", format!("shop.test.:{port}")), ("dns", "shop.test".into())] {
        let with_resolvers = |resolvers: &[&String], timeout: &str| {
            probe_once(kind, &target, json!({ "resolvers": resolvers, "timeout": timeout }))
        };
        with_resolvers(&[&silent, &silent, &failing, &good], "4s").await.passes();
        with_resolvers(&[&ignores_ipv6], "4s").await.passes();
        with_resolvers(&[&denying, &good], "4s").await.fails(Reason::Dns, "no such host");
        with_resolvers(&[&failing], "4s").await.fails(Reason::Dns, "127.0.0.1 answers: Server Failure");
        with_resolvers(&[&silent], "500ms").await.fails(Reason::Timeout, "timeout after 500ms while waiting for DNS");
    }
}

#[tokio::test]
async fn an_address_that_comes_late_is_still_tried() {
    for (listening, late) in [("127.0.0.1:0", RecordType::A), ("[::1]:0", RecordType::AAAA)] {
        let (_listener, _held, address) = listen_in_one_family(listening).await;
        let resolvers = [late_name_server(late).await];
        let target = format!("shop.test.:{}", address.port());
        let result = probe_once("tcp", &target, json!({ "resolvers": resolvers })).await;
        assert_eq!(result.passes().details.address, Some(address.ip()));

        // The same holds for connections to peers and mail servers, and for the lookups of the channels' HTTP client.
        let dns = || Dns::default().with_servers(vec![resolvers[0].parse().unwrap()]).with_stale_fallback();
        assert_eq!(dns().connect(&target.parse().unwrap()).await.unwrap().peer_addr().unwrap(), address);
        let (dns, host) = (dns(), "shop.test.".parse().unwrap());
        for _ in 0..2 {
            assert!(dns.addresses(&host).await.unwrap().contains(&address.ip()));
        }
    }
}

#[tokio::test]
async fn a_refused_connection_is_reported_when_the_other_family_never_resolves() {
    let resolvers = [name_server(|kind| (kind == RecordType::A).then_some(ResponseCode::NoError)).await];
    let (_listener, _held, address) = listen_in_one_family("[::1]:0").await;
    let options = json!({ "resolvers": resolvers, "timeout": "2s" });
    probe_once("tcp", format!("shop.test.:{}", address.port()), options).await.fails(Reason::Refused, "refused");
}

#[tokio::test]
async fn a_dns_check_asks_the_server_even_for_a_special_name() {
    let good = name_server(|_| Some(ResponseCode::NoError)).await;
    let failing = name_server(|_| Some(ResponseCode::ServFail)).await;
    for name in ["localhost", "app.localhost", "shop.invalid", "shop.onion"] {
        probe_once("dns", name, json!({ "resolvers": [failing] })).await.fails(Reason::Dns, "Server Failure");
        probe_once("dns", name, json!({ "resolvers": [good] })).await.passes();
    }
}

/// The server of the zones `shop.test` and `own.test`. It does not follow an alias from one zone into another.
fn answer_for_zones(message: &mut Message) {
    let name = |text| Name::from_ascii(text).unwrap();
    let asked = message.queries[0].name().clone();
    let alias = |to| Record::from_rdata(asked.clone(), 60, RData::CNAME(CNAME(name(to))));
    let soa = SOA::new(name("ns.shop.test."), name("admin.shop.test."), 1, 60, 60, 60, 60);
    let soa = Record::from_rdata(name("shop.test."), 60, RData::SOA(soa));
    message.metadata.authoritative = true;
    match asked.to_ascii().as_str() {
        "www.shop.test." => message.answers.push(alias("edge.cdn.test.")),
        "api.shop.test." => message.answers.push(alias("api.own.test.")),
        "loop.shop.test." => message.answers.push(alias("loop.shop.test.")),
        "api.own.test." => message.answers.push(Record::from_rdata(asked.clone(), 60, RData::A(A::new(192, 0, 2, 1)))),
        "empty.shop.test." => {
            message.answers.push(alias("shop.test."));
            message.authorities.push(soa);
        }
        "dangling.shop.test." => {
            message.answers.push(alias("gone.shop.test."));
            message.authorities.push(soa);
            message.metadata.response_code = ResponseCode::NXDomain;
        }
        _ => message.metadata.response_code = ResponseCode::Refused,
    }
}

#[tokio::test]
async fn an_alias_into_another_zone_is_an_authoritative_servers_whole_answer() {
    let resolvers = [serve_dns(|message| {
        answer_for_zones(message);
        Some(Duration::ZERO)
    })
    .await];
    let ask = |name, expected| probe_once("dns", name, json!({ "resolvers": resolvers, "dns_expect": expected }));
    ask("www.shop.test", "").await.passes();
    ask("www.shop.test", "cdn.test").await.passes();
    ask("www.shop.test", "192.0.2.1").await.fails(Reason::Mismatch, "got edge.cdn.test.");
    ask("api.shop.test", "192.0.2.1").await.passes();
    ask("empty.shop.test", "").await.fails(Reason::Dns, "has no a record");
    ask("dangling.shop.test", "").await.fails(Reason::Dns, "no such host");
    ask("loop.shop.test", "").await.fails(Reason::Dns, "loop");
}

#[tokio::test]
async fn the_fallback_is_only_for_a_name_without_an_address_in_the_family() {
    let (_listener, _held, address) = listen_in_one_family("127.0.0.1:0").await;
    let both = name_server(|_| Some(ResponseCode::NoError)).await;
    let only_v4 = serve_dns(|message| {
        if message.queries[0].query_type() == RecordType::A {
            answer_with_loopback(message);
        }
        Some(Duration::ZERO)
    });
    let dial = |resolver: String| {
        let options = json!({ "resolvers": [resolver], "ip_family": "ipv6", "ip_fallback": true });
        probe_once("tcp", format!("host.test:{}", address.port()), options)
    };
    dial(only_v4.await).await.passes();
    dial(both).await.fails(Reason::Refused, "[::1]");
}

#[tokio::test]
async fn assertions_alone_judge_a_response() {
    let expect = |server: &String, assertions: Value| {
        probe_once("dns", "a.test", json!({ "dns_resolver": server, "dns_expect_response": assertions }))
    };
    let known = name_server(|_| Some(ResponseCode::NoError)).await;
    let unknown = name_server(|_| Some(ResponseCode::NXDomain)).await;
    expect(&known, json!(["any(answer) == 127.0.0.1", r"answer-record matches ^a\.test\.\t60\tIN\tA\t127"]))
        .await
        .passes();
    expect(&known, json!(["len(answer) == 0"])).await.fails(Reason::Mismatch, "expected len(answer) == 0, and found 1");
    expect(&unknown, json!(["len(answer) == 0", "rcode == NXDOMAIN"])).await.passes();
    expect(&unknown, json!(["rcode == NOERROR"])).await.fails(Reason::Mismatch, "found \"NXDOMAIN\"");
}

#[tokio::test]
async fn a_server_under_test_is_queried_in_spite_of_other_resolvers() {
    let working = name_server(|_| Some(ResponseCode::NoError)).await;
    let broken = name_server(|_| Some(ResponseCode::ServFail)).await;
    let options = |is_tested| json!({ "resolvers": [working], "dns_resolver": broken, "dns_test_resolver": is_tested });
    probe_once("dns", "a.test", options(false)).await.passes();
    probe_once("dns", "a.test", options(true)).await.fails(Reason::Dns, "Server Failure");
}

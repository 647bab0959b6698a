//! Name servers that misbehave in ways that a real one cannot be told to.

use hickory_resolver::proto::{
    op::{Message, ResponseCode},
    rr::{
        RData, Record, RecordType,
        rdata::{A, AAAA},
    },
};
use tokio::net::UdpSocket;

use super::*;

/// Every name is at `::1` and at `127.0.0.1`. `rule` gives the code for a type of query, or `None` to stay silent.
async fn name_server(rule: fn(RecordType) -> Option<ResponseCode>) -> String {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let address = socket.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        let mut packet = [0; 1500];
        while let Ok((length, from)) = socket.recv_from(&mut packet).await {
            let mut message = Message::from_vec(&packet[..length]).unwrap().into_response();
            let query = message.queries[0].clone();
            let Some(code) = rule(query.query_type()) else { continue };
            let data = if query.query_type() == RecordType::A {
                RData::A(A::new(127, 0, 0, 1))
            } else {
                RData::AAAA(AAAA::new(0, 0, 0, 0, 0, 0, 0, 1))
            };
            message.metadata.response_code = code;
            message
                .answers
                .extend((code == ResponseCode::NoError).then(|| Record::from_rdata(query.name().clone(), 60, data)));
            socket.send_to(&message.to_vec().unwrap(), from).await.unwrap();
        }
    });
    address
}

#[tokio::test]
async fn either_family_will_do_unless_one_is_pinned() {
    let resolvers = [name_server(|_| Some(ResponseCode::NoError)).await];
    for (listening, other, pinned_to_other) in [("127.0.0.1:0", "::1", "ipv6"), ("[::1]:0", "127.0.0.1", "ipv4")] {
        // The same port of the other family is held, so that no other test can listen there.
        let (_listener, _held, address) = loop {
            let listener = TcpListener::bind(listening).await.unwrap();
            let (address, other) = (listener.local_addr().unwrap(), other.parse::<std::net::IpAddr>().unwrap());
            let twin = std::net::SocketAddr::new(other, address.port());
            let held = socket2::Socket::new(socket2::Domain::for_address(twin), socket2::Type::STREAM, None).unwrap();
            if held.bind(&twin.into()).is_ok() {
                break (listener, held, address);
            }
        };
        let dial = |family| {
            observe(
                "tcp",
                format!("my_host.test:{}", address.port()),
                json!({ "resolvers": resolvers, "ip_family": family }),
            )
        };
        let evidence = dial("any").await.passes().evidence.clone();
        assert!(evidence.address == Some(address.ip()) && evidence.dns_us > 0);
        dial(pinned_to_other).await.fails(Reason::Refused, "connection refused");
    }
}

#[tokio::test]
async fn a_resolver_that_is_silent_or_fails_gives_way_and_one_that_denies_the_name_is_believed() {
    let (good, silent) = (name_server(|_| Some(ResponseCode::NoError)).await, name_server(|_| None).await);
    let (failing, denying) =
        (name_server(|_| Some(ResponseCode::ServFail)).await, name_server(|_| Some(ResponseCode::NXDomain)).await);
    let deaf_to_ipv6 = name_server(|kind| (kind == RecordType::A).then_some(ResponseCode::NoError)).await;
    let port = listen(async |_| ()).await.port();
    for (kind, target) in [("tcp", format!("shop.test.:{port}")), ("dns", "shop.test".into())] {
        let asking = |resolvers: &[&String], timeout: &str| {
            observe(kind, &target, json!({ "resolvers": resolvers, "timeout": timeout }))
        };
        asking(&[&silent, &silent, &failing, &good], "4s").await.passes();
        asking(&[&deaf_to_ipv6], "4s").await.passes();
        asking(&[&denying, &good], "4s").await.fails(Reason::Dns, "no such host");
        asking(&[&failing], "4s").await.fails(Reason::Dns, "127.0.0.1 answers: Server Failure");
        asking(&[&silent], "500ms").await.fails(Reason::Timeout, "timeout after 500ms while waiting for DNS");
    }
}

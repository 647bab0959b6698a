//! Tests of DNS checks and of name resolution against servers and forwarders that bend the protocol.

use std::sync::atomic::{AtomicUsize, Ordering};

use hickory_resolver::proto::{
    op::{Message, ResponseCode},
    rr::{
        Name, RData, Record, RecordType,
        rdata::{A, NS},
    },
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::UdpSocket,
};

use super::*;

const HEADER_SIZE: usize = 12;

/// A right response without EDNS. It has `count` addresses from 127.0.0.1 on, and none for IPv6.
fn response(query: &Message, count: u8) -> Message {
    let mut response = query.clone().into_response();
    response.edns = None;
    let question = &query.queries[0];
    if question.query_type() == RecordType::A {
        let record = |last| Record::from_rdata(question.name().clone(), 60, RData::A(A::new(127, 0, 0, last)));
        response.add_answers((1..=count).map(record));
    }
    response
}

fn packet(query: &Message, count: u8) -> Vec<u8> {
    response(query, count).to_vec().unwrap()
}

/// An error that has only a header, as from a server that could not read the query.
fn bare_error(query: &Message, code: ResponseCode) -> Vec<u8> {
    Message::error_msg(query.id, query.op_code, code).to_vec().unwrap()
}

/// The start of a response, marked as truncated. Its header still counts every record.
fn cut(query: &Message, size: usize) -> Vec<u8> {
    let mut response = response(query, 100);
    response.metadata.truncation = true;
    response.to_vec().unwrap().into_iter().take(size).collect()
}

/// Sends what `over_udp` returns, unless that is empty. With `has_tcp`, it responds rightly over TCP.
async fn serve(has_tcp: bool, over_udp: impl Fn(&Message) -> Vec<u8> + Send + 'static) -> String {
    let (socket, tcp) = loop {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let tcp = tokio::net::TcpSocket::new_v4().unwrap();
        if tcp.bind(socket.local_addr().unwrap()).is_ok() {
            break (socket, tcp);
        }
    };
    let address = socket.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        let mut query = [0; 1500];
        while let Ok((length, from)) = socket.recv_from(&mut query).await {
            let packet = over_udp(&Message::from_vec(&query[..length]).unwrap());
            if !packet.is_empty() {
                socket.send_to(&packet, from).await.unwrap();
            }
        }
    });
    tokio::spawn(async move {
        if !has_tcp {
            // The port stays reserved, and refuses connections.
            return std::future::pending().await;
        }
        let listener = tcp.listen(8).unwrap();
        while let Ok((mut stream, _)) = listener.accept().await {
            let Ok(length) = stream.read_u16().await else { continue };
            let mut query = vec![0; length.into()];
            stream.read_exact(&mut query).await.unwrap();
            let packet = packet(&Message::from_vec(&query).unwrap(), 1);
            let _ = stream.write_all(&[&(packet.len() as u16).to_be_bytes(), &packet[..]].concat()).await;
        }
    });
    address
}

async fn ask(server: &str) -> ProbeResult {
    probe_once("dns", "shop.test", json!({ "dns_resolver": server, "dns_expect": "127.0.0.1" })).await
}

#[tokio::test]
async fn an_answer_is_found_wherever_the_c_library_would_find_it() {
    type Behaviour = fn(&Message) -> Vec<u8>;
    fn unless_edns(query: &Message, otherwise: Vec<u8>) -> Vec<u8> {
        if query.edns.is_some() { otherwise } else { packet(query, 1) }
    }
    let servers: [(&str, bool, Behaviour); 10] = [
        ("FORMERR to EDNS", false, |query| unless_edns(query, bare_error(query, ResponseCode::FormErr))),
        ("NOTIMP to EDNS", false, |query| unless_edns(query, bare_error(query, ResponseCode::NotImp))),
        ("SERVFAIL to EDNS", false, |query| unless_edns(query, bare_error(query, ResponseCode::ServFail))),
        ("drops EDNS", false, |query| unless_edns(query, Vec::new())),
        ("cuts a record in two", true, |query| cut(query, 512)),
        ("truncates to the header", true, |query| cut(query, HEADER_SIZE)),
        ("cuts without saying so", true, |query| packet(query, 100).into_iter().take(512).collect()),
        ("sends more than was announced", false, |query| packet(query, 150)),
        ("appends junk", false, |query| [packet(query, 1), vec![0xff; 9]].concat()),
        ("counts an additional record that is missing", false, |query| {
            let mut packet = packet(query, 1);
            packet[HEADER_SIZE - 1] = 1;
            packet
        }),
    ];
    let port = listen(async |_| ()).await.port();
    for (fault, has_tcp, behaviour) in servers {
        let server = serve(has_tcp, behaviour).await;
        let connect = probe_once("tcp", format!("shop.test.:{port}"), json!({ "resolvers": [server] }));
        let (asked, connected) = tokio::join!(ask(&server), connect);
        assert_eq!([asked.outcome, connected.outcome], [Outcome::Pass, Outcome::Pass], "{fault}");
    }
}

#[tokio::test]
async fn a_server_that_gives_no_answer_fails_with_its_cause() {
    let truncating = serve(false, |query| cut(query, 512)).await;
    ask(&truncating).await.fails(Reason::Dns, "truncated or malformed, and TCP failed: connection refused");

    let referring = serve(false, |query| {
        let name = |text| Name::from_ascii(text).unwrap();
        let mut response = response(query, 0);
        response.add_authority(Record::from_rdata(name("shop.test."), 60, RData::NS(NS(name("ns.shop.test.")))));
        response.to_vec().unwrap()
    });
    ask(&referring.await).await.fails(Reason::Dns, "only refers to other servers");

    // A connected socket keeps its port from others, and takes nothing from the probe.
    let closed = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    closed.connect(&truncating).await.unwrap();
    let options = json!({ "dns_resolver": closed.local_addr().unwrap().to_string() });
    probe_once("dns", "localhost", options).await.fails(Reason::Dns, "connection refused");
}

#[tokio::test]
async fn a_dns_check_does_not_hide_a_failure_by_asking_again() {
    let queries = AtomicUsize::new(0);
    let server = serve(false, move |query| {
        if queries.fetch_add(1, Ordering::Relaxed) > 0 {
            return packet(query, 1);
        }
        let mut failure = query.clone().into_response();
        failure.metadata.response_code = ResponseCode::ServFail;
        failure.to_vec().unwrap()
    });
    ask(&server.await).await.fails(Reason::Dns, "Server Failure");
}

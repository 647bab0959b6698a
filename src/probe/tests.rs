//! Probes against real listeners on loopback.

use std::{io::Write, net::SocketAddr, sync::Arc, time::Duration};

use flate2::{Compression, write::GzEncoder};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
};

use super::*;
use crate::{
    fixtures::check,
    model::{CheckKind, Period},
};

/// Answers each request with what `respond` makes of its head. A body that ends in `...` goes on for ever.
async fn server(respond: impl Fn(&str) -> Vec<u8> + Send + Sync + 'static) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, respond) = (listener.local_addr().unwrap(), Arc::new(respond));
    tokio::spawn(async move {
        while let Ok((mut socket, _)) = listener.accept().await {
            let respond = respond.clone();
            tokio::spawn(async move {
                let mut head = [0; 4096];
                let length = socket.read(&mut head).await.unwrap();
                let response = respond(&String::from_utf8_lossy(&head[..length]));
                let _ = socket.write_all(&response).await;
                while response.ends_with(b"...") && socket.write_all(&[b'.'; 4096]).await.is_ok() {}
            });
        }
    });
    address
}

async fn get(target: String, body_match: &str) -> Outcome {
    probe(&Check { target, body_match: body_match.into(), ..check("shop") }, &Dns::default()).await
}

async fn outcome_of(response: impl Into<Vec<u8>>, body_match: &str) -> Outcome {
    let response = response.into();
    get(format!("http://{}/", server(move |_| response.clone()).await), body_match).await
}

fn gzipped(body: &[u8]) -> Vec<u8> {
    let mut encoder =
        GzEncoder::new(b"HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\n\r\n".to_vec(), Compression::fast());
    encoder.write_all(body).unwrap();
    encoder.finish().unwrap()
}

#[tokio::test]
async fn the_status_must_be_exactly_the_expected_one() {
    assert_eq!(outcome_of("HTTP/1.1 200 OK\r\n\r\n", "").await, Outcome::Pass);
    assert_eq!(outcome_of("HTTP/1.1 204 No Content\r\n\r\n", "").await, Outcome::fail("status 204 No Content"));
    assert_eq!(outcome_of("HTTP/1.1 503 <b>\r\n\r\n", "").await, Outcome::fail("status 503 Service Unavailable"));
    assert!(outcome_of("SSH-2.0-OpenSSH\r\n", "").await.detail().starts_with("no valid response"));
}

#[tokio::test]
async fn an_endless_body_is_read_only_as_far_as_needed() {
    let endless = "HTTP/1.1 200 OK\r\n\r\nready...";
    assert_eq!(outcome_of(endless, "").await, Outcome::Pass);
    assert_eq!(outcome_of(endless, "ready").await, Outcome::Pass);
    assert_eq!(outcome_of(endless, "absent").await, Outcome::fail("body match miss in the first 1 MiB"));
}

#[tokio::test]
async fn a_body_is_matched_decoded_and_its_faults_are_named() {
    let mislabelled = "HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\n\r\nplain text, and ready";
    assert_eq!(outcome_of(gzipped(b"all ready"), "ready").await, Outcome::Pass);
    assert_eq!(outcome_of(gzipped(b"all ready"), "Ready").await, Outcome::fail("body match miss"));
    assert_eq!(outcome_of(gzipped(&[b' '; 2 << 20]), "x").await, Outcome::fail("body match miss in the first 1 MiB"));
    assert_eq!(outcome_of(mislabelled, "").await, Outcome::Pass);
    assert!(outcome_of(mislabelled, "ready").await.detail().starts_with("the body is not valid gzip"));
    let short = outcome_of("HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\nrea", "ready").await;
    assert!(short.detail().starts_with("the body was cut short"), "{short:?}");
}

#[tokio::test]
async fn redirects_carry_cookies_and_a_loop_ends() {
    let address = server(|head| {
        match head.split(' ').nth(1).unwrap() {
            "/" => "HTTP/1.1 302 Found\r\nSet-Cookie: seen=1\r\nLocation: /in\r\n\r\n",
            "/in" if head.contains("Cookie: seen=1") => "HTTP/1.1 200 OK\r\n\r\n",
            _ => "HTTP/1.1 302 Found\r\nLocation: /loop\r\n\r\n",
        }
        .into()
    });
    let address = address.await;
    assert_eq!(get(format!("http://{address}/"), "").await, Outcome::Pass);
    assert!(get(format!("http://{address}/in"), "").await.detail().starts_with("stopped after 9 redirects"));
}

#[tokio::test]
async fn credentials_do_not_follow_a_redirect_to_another_origin() {
    let status = |is_right: bool| format!("HTTP/1.1 {} X\r\n\r\n", if is_right { 200 } else { 403 }).into_bytes();
    let other = server(move |head| status(!head.contains("Authorization"))).await;
    let first = server(move |head| match head.contains("Authorization: Basic bWU6cEBzcw==") {
        true => format!("HTTP/1.1 307 X\r\nLocation: http://{other}/\r\n\r\n").into(),
        false => status(false),
    });
    assert_eq!(get(format!("http://me:p%40ss@{}/", first.await), "").await, Outcome::Pass);
}

#[tokio::test]
async fn a_timeout_says_where_the_time_went() {
    let mute = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mute_dns = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let hasty = |target: String| Check {
        target,
        timeout: Period(Duration::from_millis(900)),
        resolvers: vec![mute_dns.local_addr().unwrap().to_string()],
        ..check("shop")
    };
    let (slow_server, slow_dns) =
        (hasty(format!("http://{}/", mute.local_addr().unwrap())), hasty("http://shop.test/".into()));
    let dns = Dns::default();
    let outcomes = tokio::join!(probe(&slow_server, &dns), probe(&slow_dns, &dns));
    assert_eq!(outcomes.0, Outcome::fail("timeout after 900ms while waiting for the response"));
    assert_eq!(outcomes.1, Outcome::fail("timeout after 900ms while waiting for DNS"));
}

#[tokio::test]
async fn tcp_passes_once_connected_and_tries_every_address() {
    let listener = TcpListener::bind("127.0.0.77:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let tcp = Check::new("id".into(), "db".into(), CheckKind::Tcp, address.to_string());
    assert_eq!(probe(&tcp, &Dns::default()).await, Outcome::Pass);
    assert!(connect(&["::1".parse().unwrap(), address.ip()], address.port()).await.is_ok());
    drop(listener);
    assert_eq!(probe(&tcp, &Dns::default()).await, Outcome::fail(format!("connect to {address}: connection refused")));
}

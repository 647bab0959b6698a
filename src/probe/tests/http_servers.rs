//! Tests of HTTP servers that are unusual in what they need, or in when they respond.

use std::{
    convert::Infallible,
    io::Write,
    sync::atomic::{AtomicUsize, Ordering},
};

use http_body_util::Full;
use hyper::{Response, server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::{ServerConfig, crypto::aws_lc_rs::default_provider, server::Acceptor};
use tokio::io::AsyncReadExt;
use tokio_rustls::LazyConfigAcceptor;

use super::{
    http::{get, given, server},
    *,
};

#[tokio::test]
async fn a_server_may_respond_and_close_before_it_reads_the_request() {
    for response in ["HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}", "HTTP/1.0 200 OK\r\n\r\n{}"] {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let checks = [
            json!({}),
            json!({ "body_regex": r"\{\}", "expect_json": ["$"] }),
            json!({ "method": "POST", "body": "x".repeat(64 << 10) }),
        ];
        std::thread::spawn(move || {
            for socket in listener.incoming().take(150) {
                socket.unwrap().write_all(response.as_bytes()).unwrap();
            }
        });
        for check in checks.iter().cycle().take(150) {
            get(address, check.clone()).await.passes();
        }
    }
}

#[tokio::test]
async fn any_status_of_three_digits_can_be_expected() {
    given("HTTP/1.1 999 Request denied\r\n\r\n", json!({ "expect_status": 999 })).await.passes();
    given("HTTP/1.1 999 Request denied\r\n\r\n", json!({})).await.fails(Reason::Status, "status 999");
    given("HTTP/1.1 101 Switching\r\nUpgrade: websocket\r\n\r\nzzz", json!({ "expect_status": 101 })).await.passes();
    given("HTTP/1.1 200 OK\r\nServer: no blank line\r\n", json!({ "expect_headers": ["Server"] })).await.passes();
}

#[tokio::test]
async fn header_names_are_sent_as_written() {
    let echo = server(|request| format!("HTTP/1.1 200 OK\r\n\r\n{request}")).await;
    let headers = json!({ "SOAPAction": "a", "x-api-KEY": "b", "user-agent": "c", "HOST": "d.test" });
    for line in ["SOAPAction: a", "x-api-KEY: b", "user-agent: c", "HOST: d.test", "Accept-Encoding: gzip"] {
        let check = json!({ "headers": headers, "body_match": format!("\r\n{line}\r\n"), "body_lacks": "User-Agent" });
        get(echo, check).await.passes();
    }
}

#[tokio::test]
async fn a_header_keeps_its_value_around_a_stray_cr_or_a_fold() {
    let response = "HTTP/1.1 200 OK\r\nA: b\rc\r\r\nFolded: d \r\n  e\r\nName : f\r\n\r\n";
    given(response, json!({ "expect_headers": ["A == b c", "Folded == d e", "Name == f"] })).await.passes();
}

/// How a TLS server treats the protocols that a client offers.
#[derive(Clone, Copy)]
enum Alpn {
    /// It ends the handshake unless h2 is among them.
    RequiresHttp2,
    /// It speaks HTTP/2 whatever they are.
    AssumesHttp2,
    /// It agrees to either version, but drops every request in HTTP/1.1.
    BreaksHttp1,
}

/// Returns the server's URL, and the count of its connections.
async fn tls_server(alpn: Alpn) -> (String, Arc<AtomicUsize>) {
    let identity = rcgen::generate_simple_self_signed(["shop.test".into()]).unwrap();
    let key = identity.signing_key.serialize_der().try_into().unwrap();
    let builder = ServerConfig::builder_with_provider(default_provider().into()).with_safe_default_protocol_versions();
    let config =
        builder.unwrap().with_no_client_auth().with_single_cert(vec![identity.cert.der().clone()], key).unwrap();
    let connections = Arc::new(AtomicUsize::new(0));
    let counter = connections.clone();
    let address = listen(move |socket| {
        counter.fetch_add(1, Ordering::Relaxed);
        let mut config = config.clone();
        async move {
            let start = LazyConfigAcceptor::new(Acceptor::default(), socket).await.ok()?;
            let offers_http2 = start.client_hello().alpn().into_iter().flatten().any(|protocol| protocol == b"h2");
            config.alpn_protocols = match alpn {
                Alpn::AssumesHttp2 if !offers_http2 => vec![],
                Alpn::AssumesHttp2 | Alpn::RequiresHttp2 => vec!["h2".into()],
                Alpn::BreaksHttp1 => vec!["h2".into(), "http/1.1".into()],
            };
            let mut stream = start.into_stream(config.into()).await.ok()?;
            if stream.get_ref().1.alpn_protocol() == Some(b"http/1.1") {
                return stream.read(&mut [0; 4096]).await.ok().map(drop);
            }
            let page = || Response::new(Full::new(bytes::Bytes::from(" ".repeat(1 << 20) + "ready")));
            let service = service_fn(move |_| std::future::ready(Ok::<_, Infallible>(page())));
            http2::Builder::new(TokioExecutor::new()).serve_connection(TokioIo::new(stream), service).await.ok()
        }
    });
    (format!("https://{}/", address.await), connections)
}

#[tokio::test]
async fn a_tls_server_that_speaks_only_http2_is_asked_again_in_that() {
    let check = json!({ "tls_verify": false, "body_match": "ready" });
    for alpn in [Alpn::RequiresHttp2, Alpn::AssumesHttp2] {
        let (url, _) = tls_server(alpn).await;
        probe_once("http", &url, check.clone()).await.passes();
        assert_eq!(probe_once("http", &url, json!({})).await.details.reason, Reason::CertUntrusted);
    }
}

#[tokio::test]
async fn http2_does_not_hide_the_failure_of_a_server_that_has_agreed_to_http1() {
    let (url, connections) = tls_server(Alpn::BreaksHttp1).await;
    probe_once("http", &url, json!({ "tls_verify": false })).await.fails(Reason::Closed, "no valid response");
    assert_eq!(connections.load(Ordering::Relaxed), 1);
}

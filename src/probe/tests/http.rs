//! Tests of the HTTP probe.

use std::{io::Write, time::Duration};

use flate2::{
    Compression,
    write::{DeflateEncoder, GzEncoder, ZlibEncoder},
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

/// Serves the response that `respond` returns for each request. One that ends in `...` goes on forever, and one that
/// ends in `zzz` does so slowly.
pub async fn server<R: Into<Vec<u8>>>(respond: impl Fn(&str) -> R + Send + Sync + 'static) -> SocketAddr {
    let respond = Arc::new(respond);
    listen(move |mut socket| {
        let respond = respond.clone();
        async move {
            let mut request = [0; 4096];
            let length = socket.read(&mut request).await?;
            let response: Vec<u8> = respond(&String::from_utf8_lossy(&request[..length])).into();
            socket.write_all(&response).await?;
            while response.ends_with(b"...") {
                socket.write_all(&[b'.'; 4096]).await?;
            }
            while response.ends_with(b"zzz") {
                tokio::time::sleep(Duration::from_millis(100)).await;
                socket.write_all(b"z").await?;
            }
            std::io::Result::Ok(())
        }
    })
    .await
}

pub async fn get(address: SocketAddr, options: Value) -> ProbeResult {
    probe_once("http", format!("http://{address}/"), options).await
}

/// Probes a server that always sends `response`.
pub async fn given(response: impl Into<Vec<u8>>, options: Value) -> ProbeResult {
    let response = response.into();
    get(server(move |_| response.clone()).await, options).await
}

fn ok_if(is_right: bool) -> String {
    format!("HTTP/1.1 {} X\r\n\r\n", if is_right { 200 } else { 403 })
}

pub fn encoded(coding: &str) -> Vec<u8> {
    format!("HTTP/1.1 200 OK\r\nContent-Encoding: {coding}\r\n\r\n").into()
}

pub fn gzipped(body: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(encoded("gzip"), Compression::fast());
    encoder.write_all(body).unwrap();
    encoder.finish().unwrap()
}

fn ready() -> Value {
    json!({ "body_match": "ready" })
}

#[tokio::test]
async fn the_status_must_be_an_expected_one() {
    let details = given("HTTP/1.1 200 OK\r\n\r\n", json!({})).await.passes().details.clone();
    assert!(details.address.unwrap().is_loopback() && details.connect_us + details.first_byte_us <= details.total_us);
    assert!(details.first_byte_us > 0 && details.dns_us + details.tls_us == 0);
    given("HTTP/1.1 204 No Content\r\n\r\n", json!({})).await.fails(Reason::Status, "status 204 No Content");
    given("HTTP/1.1 204 No Content\r\n\r\n", json!({ "expect_status": "2xx,401" })).await.passes();
    given("HTTP/1.1 503 <b>\r\n\r\n", json!({})).await.fails(Reason::Status, "status 503 Service Unavailable");
    given("SSH-2.0-OpenSSH\r\n", json!({})).await.fails(Reason::Protocol, "no valid response");
    given("", json!({})).await.fails(Reason::Closed, "closed the connection");
}

#[tokio::test]
async fn responses_that_browsers_accept_pass() {
    for head in [
        "HTTP/1.0 200\nServer: old\n\n".to_owned(),
        "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 200 OK\r\n\r\n".into(),
        "HTTP/1.1 200 Très bien\r\nSpace : before\r\nFolded: a\r\n b\r\nno colon\r\nName: Büro\r\n\r\n".into(),
        "HTTP/1.1 200 OK\r\nContent-Length: 5\r\nContent-Length: 5\r\nContent-Encoding: none\r\n\r\n".into(),
        format!("HTTP/1.1 200 OK\r\n{}Policy: {}\r\n\r\n", "Set-Cookie: a=b\r\n".repeat(200), "x".repeat(100_000)),
    ] {
        given(head + "ready", ready()).await.passes();
    }
    given(format!("HTTP/1.1 200 OK\r\nPolicy: {}\r\n\r\n", "x".repeat(600_000)), json!({}))
        .await
        .fails(Reason::Protocol, "too large");
    let odd = server(|request| ok_if(request.starts_with("GET /b%C3%BCro/[1]|%20?q={%22a%22}%60 "))).await;
    probe_once("http", format!("http://{odd}/büro/[1]| ?q={{\"a\"}}`#part"), json!({})).await.passes();
}

#[tokio::test]
async fn an_endless_body_is_read_only_as_far_as_needed() {
    for endless in ["HTTP/1.1 200 OK\r\n\r\nready...", "HTTP/1.1 200 OK\r\n\r\nreadyzzz"] {
        given(endless, json!({})).await.passes();
        given(endless, ready()).await.passes();
    }
    given("HTTP/1.1 200 OK\r\n\r\n...", ready()).await.fails(Reason::Mismatch, "body match miss in the first 16 MiB");
    given("HTTP/1.1 200 OK\r\n\r\n...", json!({ "body_lacks": "error" })).await.fails(Reason::Mismatch, "than 16 MiB");
    let stream = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n...";
    given(stream, json!({ "body_lacks": "error" })).await.passes();
    given("HTTP/1.1 200 OK\r\n\r\n...", json!({ "expect_json": ["$.a"] }))
        .await
        .fails(Reason::Mismatch, "larger than 1 MiB");
    let short_timeout = json!({ "body_match": "ready", "timeout": "900ms" });
    given("HTTP/1.1 200 OK\r\n\r\nzzz", short_timeout)
        .await
        .fails(Reason::Timeout, "timeout after 900ms while reading the body");
}

#[tokio::test]
async fn a_body_is_decoded_before_matching_and_decoding_errors_are_reported() {
    let (mut zlib, mut raw) = (
        ZlibEncoder::new(encoded("deflate"), Compression::fast()),
        DeflateEncoder::new(encoded("deflate"), Compression::fast()),
    );
    zlib.write_all(b"all ready").and(raw.write_all(b"all ready")).unwrap();
    let trailed = [gzipped(b"all ready"), "<!-- served from the cache -->".into()].concat();
    for response in [gzipped(b"all ready"), trailed, zlib.finish().unwrap(), raw.finish().unwrap()] {
        given(response, json!({ "body_regex": "^all ready$" })).await.passes();
    }
    given(gzipped(b"all Ready"), ready()).await.fails(Reason::Mismatch, "body match miss");
    given(gzipped(&vec![b' '; 20 << 20]), ready()).await.fails(Reason::Mismatch, "body match miss in the first 16 MiB");
    let mislabelled = [encoded("gzip"), "ready".into()].concat();
    given(mislabelled.clone(), json!({})).await.passes();
    given(mislabelled, ready()).await.fails(Reason::Decoding, "the body is not valid gzip");
    given([encoded("lzma"), "x".into()].concat(), ready()).await.fails(Reason::Decoding, "the body is in lzma");
    given("HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\nrea", ready())
        .await
        .fails(Reason::Closed, "the body was cut short");
    let utf16: Vec<u8> = "\u{feff}Büro".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (charset, body) in
        [("; charset=ISO-8859-1", &b"B\xfcro"[..]), ("", b"B\xfcro"), ("", "Büro".as_bytes()), ("", &utf16)]
    {
        let head = format!("HTTP/1.1 200 OK\r\nContent-Type: text/html{charset}\r\n\r\n");
        given([head.as_bytes(), body].concat(), json!({ "body_match": "Büro" })).await.passes();
    }
}

#[tokio::test]
async fn a_failed_assertion_quotes_the_value_without_secrets() {
    let echo = server(|request| {
        let token = request.split("Bearer ").nth(1).unwrap_or("").lines().next().unwrap_or("");
        format!("HTTP/1.1 200 OK\r\nX-Age: 7\r\nX-Age: 8\r\n\r\n\u{feff}{{\"status\": \"bad token {token}\"}}")
    });
    let echo = echo.await;
    get(
        echo,
        json!({ "expect_headers": ["x-age == 7, 8", "Server absent"], "expect_json": ["$.status contains bad"] }),
    )
    .await
    .passes();
    get(echo, json!({ "expect_headers": ["Server"] }))
        .await
        .fails(Reason::Mismatch, "expected Server, and found nothing");
    get(echo, json!({ "body_lacks": "bad" })).await.fails(Reason::Mismatch, "the body contains \"bad\"");
    let with_token = json!({ "expect_json": ["$.status == ok"], "bearer_token": "hunter2".repeat(20) });
    get(echo, with_token).await.fails(Reason::Mismatch, "expected $.status == ok, and found \"bad token ***\"");
    given("HTTP/1.1 200 OK\r\n\r\n<html>", json!({ "expect_json": ["$.a"] })).await.fails(Reason::Mismatch, "not JSON");
}

#[tokio::test]
async fn redirects_keep_cookies_within_one_probe_and_are_limited() {
    let address = server(|head| match head.split(' ').nth(1).unwrap() {
        "/" => "HTTP/1.1 302 Found\r\nSet-Cookie: seen=1\r\nLocation: /in\r\n\r\n",
        "/in" if head.contains("Cookie: own=2; seen=1") => "HTTP/1.1 200 OK\r\n\r\n",
        _ => "HTTP/1.1 302 Found\r\nLocation: /loop\r\n\r\n",
    });
    let (address, cookie) = (address.await, json!({ "headers": { "Cookie": "own=2" } }));
    get(address, cookie.clone()).await.passes();
    probe_once("http", format!("http://{address}/in"), cookie)
        .await
        .fails(Reason::Redirect, "stopped after 9 redirects");
    get(address, json!({ "max_redirects": 2 })).await.fails(Reason::Redirect, "stopped after 2 redirects");
    get(address, json!({ "max_redirects": 0, "expect_status": 302 })).await.passes();
}

#[tokio::test]
async fn a_request_is_sent_as_configured_and_credentials_stay_with_their_origin() {
    let other = server(|head| {
        ok_if(
            head.starts_with("GET ")
                && head.contains("User-Agent: mine")
                && !head.contains("hunter2")
                && !head.contains("Authorization")
                && !head.contains("shop.test"),
        )
    })
    .await;
    let first = server(move |request| {
        let parts =
            ["Host: shop.test\r\n", "X-Key: hunter2\r\n", "Authorization: Basic bWU6cEBzcw==\r\n", "\r\n\r\nhunter2"];
        match request.split(' ').take(2).collect::<Vec<_>>()[..] {
            _ if !parts.iter().all(|part| request.contains(part)) => ok_if(false),
            ["POST", "/"] => "HTTP/1.1 308 X\r\nLocation: /303\r\n\r\n".into(),
            ["POST", status] => format!("HTTP/1.1 {} X\r\nLocation: http://{other}/\r\n\r\n", &status[1..]),
            _ => ok_if(false),
        }
    });
    let first = first.await;
    let mut options = json!({ "method": "post", "body": "hunter2", "headers": { "Host": "shop.test", "X-Key": "hunter2", "User-Agent": "mine" } });
    probe_once("http", format!("http://me:p%40ss@{first}/"), options.clone()).await.passes();
    (options["username"], options["password"]) = (json!("me"), json!("p@ss"));
    get(first, options.clone()).await.passes();
    probe_once("http", format!("http://{first}/307"), options).await.fails(Reason::Redirect, "body to another origin");
}

#[tokio::test]
async fn a_slow_response_is_degraded_and_a_missing_one_times_out() {
    let slow = listen(async |mut socket| {
        tokio::time::sleep(Duration::from_millis(50)).await;
        socket.read_u8().await.and(socket.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await)
    });
    let slow = slow.await;
    get(slow, json!({})).await.passes();
    get(slow, json!({ "degraded_latency": "20ms" })).await.is_degraded(Reason::Slow, "which is more than 20ms");
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    get(silent.local_addr().unwrap(), json!({ "timeout": "900ms" }))
        .await
        .fails(Reason::Timeout, "while waiting for the response");
}

#[tokio::test]
async fn the_final_url_may_need_a_scheme() {
    given(ok_if(true), json!({ "expect_scheme": "http" })).await.passes();
    given(ok_if(true), json!({ "expect_scheme": "https" })).await.fails(Reason::Mismatch, "is http, and not https");
}

#[tokio::test]
async fn the_limit_on_latency_is_for_the_head_and_not_for_the_body() {
    let late = |head: &'static str, rest: &'static str| {
        listen(move |mut socket| async move {
            let _ = socket.read(&mut [0; 4096]).await;
            socket.write_all(head.as_bytes()).await?;
            tokio::time::sleep(Duration::from_millis(1500)).await;
            socket.write_all(rest.as_bytes()).await
        })
    };
    let (late_body, late_head) =
        (late("HTTP/1.1 200 OK\r\n\r\n", "ok").await, late("", "HTTP/1.1 200 OK\r\n\r\nok").await);
    let limit = json!({ "max_latency": "1s", "body_match": "ok" });
    for options in [limit.clone(), json!({ "steps": [limit] })] {
        let (in_time, too_late) = tokio::join!(get(late_body, options.clone()), get(late_head, options));
        in_time.passes();
        too_late.fails(Reason::Timeout, "which is more than 1s");
    }
}

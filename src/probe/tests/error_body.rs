//! Tests of the start of an error response's body.

use std::time::{Duration, Instant};

use super::{
    http::{get, given, gzipped, server},
    *,
};
use crate::model::CheckKind;

const UNAVAILABLE: &str = "HTTP/1.1 503 Unavailable\r\n\r\n";

async fn body_of(response: impl Into<Vec<u8>>, options: Value) -> String {
    given(response, options).await.details.error_body().to_owned()
}

#[tokio::test]
async fn only_an_error_response_that_fails_the_probe_is_kept() {
    let down = format!("{UNAVAILABLE}db is\r\n\t down\u{1b}[2J\u{202e}");
    assert_eq!(body_of(down.clone(), json!({})).await, "db is down[2J");
    assert_eq!(body_of(down.clone(), json!({ "expect_status": 503, "body_match": "up" })).await, "db is down[2J");
    assert_eq!(given(down, json!({ "expect_status": 503 })).await.passes().details.diagnostics, None);
    for response in ["HTTP/1.1 200 OK\r\n\r\nprivate", UNAVAILABLE, "HTTP/1.1 500 X\r\n\r\nPNG\0\0"] {
        assert_eq!(given(response, json!({ "body_match": "up" })).await.details.diagnostics, None, "{response}");
    }
}

#[tokio::test]
async fn it_is_decompressed_and_decoded() {
    let mut compressed = gzipped(b"B\xfcro");
    compressed[9..12].copy_from_slice(b"500");
    assert_eq!(body_of(compressed, json!({})).await, "Büro");
    let undecodable = given("HTTP/1.1 500 X\r\nContent-Encoding: lzma\r\n\r\nabc", json!({})).await;
    assert_eq!(undecodable.fails(Reason::Status, "status 500").details.error_body(), "");
}

#[tokio::test]
async fn an_endless_slow_or_broken_body_changes_neither_the_outcome_nor_the_latency() {
    let endless = given(format!("{UNAVAILABLE}full..."), json!({})).await;
    assert_eq!(endless.fails(Reason::Status, "status 503").details.error_body().len(), 2048);

    let started = Instant::now();
    let slow = given(format!("{UNAVAILABLE}slow zzz"), json!({ "timeout": "60s" })).await;
    assert!(slow.fails(Reason::Status, "status 503").details.error_body().starts_with("slow zzz"));
    assert!(slow.details.latency() + Duration::from_millis(500) <= started.elapsed());
    given(format!("{UNAVAILABLE}zzz"), json!({ "timeout": "450ms" })).await.fails(Reason::Status, "status 503");

    let broken = given("HTTP/1.1 503 X\r\nContent-Length: 99\r\n\r\nhalf", json!({})).await;
    assert_eq!(broken.fails(Reason::Status, "status 503").details.error_body(), "half");
}

#[tokio::test]
async fn a_server_that_echoes_the_request_reveals_no_credential() {
    let echo = server(|request| {
        if request.starts_with("POST /in") {
            "HTTP/1.1 307 X\r\nLocation: /?t=from-redirect\r\nSet-Cookie: s=from-session\r\n\r\n".to_owned()
        } else {
            format!("{UNAVAILABLE}{request} from-password from-query")
        }
    })
    .await;
    let options = json!({
        "method": "POST", "username": "ann", "password": "from-password", "body": r#"{"a": "from-body"}"#,
        "headers": { "X-Tenant": "from-header", "Accept": "application/json" },
    });
    let result = probe_once("http", format!("http://{echo}/in?k=from-query"), options).await;
    let body = result.details.error_body();
    assert!(body.contains("POST /?t=*** ") && body.contains("Accept: application/json"), "{body}");
    assert!(!body.contains("from-") && !body.contains("YW5u"), "{body}");
}

#[tokio::test]
async fn a_secret_that_straddles_the_limit_is_masked() {
    let response = format!("{UNAVAILABLE}{} hunter2-hunter2 and so on, and so forth", "x".repeat(2038));
    let body = body_of(response, json!({ "bearer_token": "hunter2-hunter2" })).await;
    assert!(body.ends_with("x *** an…"), "{body}");
}

#[tokio::test]
async fn a_node_can_be_set_not_to_keep_it() {
    let address = server(|_| format!("{UNAVAILABLE}private")).await;
    assert_eq!(get(address, json!({})).await.details.error_body(), "private");
    let check = Check::new("id".into(), "name".into(), CheckKind::Http, format!("http://{address}/"));
    let result = Probe::new(check.into()).unwrap().with_error_bodies(false).run(&Dns::default(), &[]).await;
    assert_eq!(result.fails(Reason::Status, "status 503").details.diagnostics, None);
}

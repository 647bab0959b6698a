//! Tests of bodies that are large, endless, or not in UTF-8.

use std::{
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

use encoding_rs::{Encoding, GBK, ISO_2022_JP, SHIFT_JIS, UTF_8, WINDOWS_1251, WINDOWS_1252};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{
    curl::{coded, compress, response, serve},
    http::{get, given},
    *,
};

const MIB: usize = 1 << 20;

/// Sends `start` at once, then `event` again and again, and never closes the connection.
async fn stream(start: String, event: &'static str) -> SocketAddr {
    listen(move |mut socket| {
        let start = start.clone();
        async move {
            let _ = socket.read(&mut [0; 4096]).await;
            let mut sent = socket.write_all(start.as_bytes()).await;
            while sent.is_ok() {
                tokio::time::sleep(Duration::from_millis(20)).await;
                sent = socket.write_all(event.as_bytes()).await;
            }
        }
    })
    .await
}

#[tokio::test]
async fn the_charset_comes_from_the_header_or_the_markup() {
    let late = format!("<!-- <meta charset=big5> -->{}<meta charset='gbk'>@", " ".repeat(2000));
    let pages: [(&str, &str, &'static Encoding, &str); 13] = [
        ("text/html", "<meta charset=\"gbk\">@", GBK, "欢迎"),
        ("text/html", "<title>@</title><META CHARSET = GB2312 >", GBK, "欢迎"),
        ("text/html", &late, GBK, "欢迎"),
        ("", "<meta http-equiv=\"Content-Type\" content=\"text/html; charset=Shift_JIS\">@", SHIFT_JIS, "ようこそ"),
        ("text/html", "<meta charset=iso-2022-jp>@", ISO_2022_JP, "ようこそ"),
        ("text/xml", "<?xml version=\"1.0\" encoding=\"windows-1251\"?><a>@</a>", WINDOWS_1251, "Привет"),
        ("text/html; Charset=\"GBK\"", "<meta charset=utf-8>@", GBK, "欢迎"),
        ("text/html; charset=gbk", "\u{feff}@", UTF_8, "欢迎"),
        ("text/html; charset=utf8mb4", "<meta charset=utf-16>@", UTF_8, "欢迎"),
        ("application/json", "{\"html\": \"<meta charset=gbk>@\"}", UTF_8, "欢迎"),
        ("text/html", "<meta charset=utf-8>@", WINDOWS_1252, "Café"),
        ("text/xml", "<?xml version=\"1.0\" encoding=\"ISO-8859-1\"?><a>@</a>", UTF_8, "Café"),
        ("text/html", "<p>@", WINDOWS_1252, "Café"),
    ];
    for (content_type, page, encoding, word) in pages {
        let response = response(&format!("Content-Type: {content_type}"), &encoding.encode(&page.replace('@', word)).0);
        for write_size in [usize::MAX, 1] {
            let server = serve(response.clone(), write_size).await;
            let found = get(server, json!({ "body_match": word, "body_regex": word })).await;
            assert_eq!(found.outcome, Outcome::Pass, "{page} in writes of {write_size}");
            get(server, json!({ "body_lacks": word })).await.fails(Reason::Mismatch, "the body contains");
        }
    }
    let mixed = [b"\xa9 ", "欢迎".as_bytes()].concat();
    given(response("Content-Type: text/html", &mixed), json!({ "body_match": "© 欢迎" })).await.passes();
    given(response("Content-Type: text/plain; charset=UTF-32", b"e\0\0\0"), json!({ "body_lacks": "error" }))
        .await
        .fails(Reason::Decoding, "the body is in utf-32");
}

#[tokio::test]
async fn a_large_body_is_searched_to_its_end() {
    let page = format!("<html>{}ready, with an error</html>", "filler ".repeat(220_000));
    let plain = serve(response("Server: test", page.as_bytes()), usize::MAX).await;
    get(plain, json!({ "body_match": "ready", "body_regex": "(?s)^<html>.*ready.*</html>$" })).await.passes();
    get(plain, json!({ "body_regex": r"\bready\b", "body_lacks": "fault" })).await.passes();
    get(plain, json!({ "body_lacks": "error" })).await.fails(Reason::Mismatch, "the body contains \"error\"");
    get(plain, json!({ "body_match": "set" })).await.fails(Reason::Mismatch, "body match miss");
    get(plain, json!({ "expect_json": ["$.a"] })).await.fails(Reason::Mismatch, "larger than 1 MiB");
    for (coding, format) in [("gzip", "gzip"), ("br", "brotli"), ("zstd", "zstd")] {
        let packed = coded(coding, &compress(format, page.as_bytes()));
        given(packed, json!({ "body_match": "error</html>", "body_lacks": "fault" })).await.passes();
    }
}

#[tokio::test]
async fn the_search_ends_at_its_limit_and_lets_other_probes_run() {
    static TURNS: AtomicUsize = AtomicUsize::new(0);
    let page = [vec![b' '; 16 * MIB - 5], "ready".into(), vec![b' '; 16 * MIB]].concat();
    let bomb = serve(coded("zstd, gzip", &compress("gzip", &compress("zstd", &page))), usize::MAX).await;
    tokio::spawn(async {
        loop {
            tokio::task::yield_now().await;
            TURNS.fetch_add(1, Ordering::Relaxed);
        }
    });
    get(bomb, json!({ "body_match": "ready", "timeout": "5m" })).await.passes();
    assert!(TURNS.load(Ordering::Relaxed) >= 256, "another task ran only {TURNS:?} times");
    get(bomb, json!({ "body_lacks": "error", "timeout": "5m" })).await.fails(Reason::Mismatch, "larger than 16 MiB");
    let without_length = [&b"HTTP/1.1 200 OK\r\nContent-Encoding: zstd\r\n\r\n"[..], &compress("zstd", &page)].concat();
    given(without_length, json!({ "body_lacks": "error", "timeout": "5m" }))
        .await
        .fails(Reason::Mismatch, "larger than 16");
}

#[tokio::test]
async fn a_stream_passes_once_its_start_meets_every_test() {
    let start = "HTTP/1.1 200 OK\r\n\r\n{\"state\": \"ready\"}";
    for event in ["", "\n", "\n{\"state\": \"later\"}"] {
        let server = stream(start.into(), event).await;
        get(server, json!({ "body_regex": r"\bready.\}" })).await.passes();
        let all = json!({ "body_match": "state", "body_regex": r#"ready"\}"#, "expect_json": ["$.state == ready"] });
        get(server, all).await.passes();
        get(server, json!({ "expect_json": ["$.state == up"] })).await.fails(Reason::Mismatch, "found \"ready\"");
    }
    let unfinished = stream(start.replace('}', ""), " ").await;
    get(unfinished, json!({ "expect_json": ["$.state"], "timeout": "500ms" })).await.fails(Reason::Timeout, "body");
    given(response("Server: test", b"{}<b>Fatal</b>"), json!({ "expect_json": ["$"] }))
        .await
        .fails(Reason::Mismatch, "not JSON: trailing characters");
    let aborted = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n7\r\n{}Fatal\r\n";
    given(aborted.to_vec(), json!({ "expect_json": ["$"] })).await.fails(Reason::Closed, "before the last chunk");
}

#[tokio::test]
async fn only_a_declared_stream_can_pass_a_search_for_forbidden_text_without_ending() {
    let head = |content_type: &str| format!("HTTP/1.1 200 OK\r\nContent-Type: {content_type}\r\n\r\ndata: ready\n\n");
    let check = json!({ "body_match": "ready", "body_lacks": "error", "timeout": "2s" });
    let (healthy, failing, stalled) = tokio::join!(
        get(stream(head("text/event-stream"), "data: tick\n\n").await, check.clone()),
        get(stream(head("text/event-stream"), "data: error\n\n").await, check.clone()),
        get(stream(head("text/html"), "").await, check.clone()),
    );
    healthy.passes();
    failing.fails(Reason::Mismatch, "the body contains \"error\"");
    stalled.fails(Reason::Timeout, "while reading the body");
}

#[tokio::test]
async fn assertions_test_the_size_and_the_whole_text() {
    let expect =
        |assertions: Value| given("HTTP/1.1 200 OK\r\n\r\nok; error 503", json!({ "expect_body": assertions }));
    expect(json!(["size == 13", "text contains ok;", "text matches 503$", r"text not matches error 4\d\d"]))
        .await
        .passes();
    expect(json!(["length == 13"])).await.passes();
    given("HTTP/1.1 200 OK\r\n\r\n[10, 20]", json!({ "expect_body": ["length == 2", "size == 8"] })).await.passes();
    expect(json!(["size > 100"])).await.fails(Reason::Mismatch, "expected size > 100, and found 13");
    expect(json!([r"text not matches error 5\d\d"])).await.fails(Reason::Mismatch, "expected text not matches");
    expect(json!(["text contains o.;"])).await.fails(Reason::Mismatch, "expected text contains o.;");
}

#[tokio::test]
async fn a_body_that_is_cut_short_fails_only_if_it_must_be_read() {
    let cut = "HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\nok, and";
    given(cut, json!({ "body_match": "ok" })).await.passes();
    given(cut, json!({ "body_match": "ok", "read_body": true })).await.fails(Reason::Closed, "");
    given("HTTP/1.1 204 No Content\r\n\r\n", json!({ "expect_status": 204, "read_body": true })).await.passes();
}

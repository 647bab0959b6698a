//! Serves the same raw responses to curl and to the HTTP probe. Where curl gets the page, so must the probe.

use std::{
    io::Write,
    process::{Command, Stdio},
};

use flate2::{
    Compression, GzBuilder,
    write::{DeflateEncoder, ZlibEncoder},
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{http::get, *};

const PAGE: &str = "all is ready";

/// Heads and bodies in which `@` stands for [`PAGE`], and which every version of curl reads.
const ACCEPTED: &[&str] = &[
    "HTTP/1.1 200 OK\r\nContent-Length: 12\r\n\r\n@",
    "HTTP/1.0 200 OK\r\n\r\n@",
    "HTTP/1.1 200\r\n\r\n@",
    "HTTP/1.1 200 \r\n\r\n@",
    "HTTP/1.1 200 O\u{1}K\u{7f}\r\n\r\n@",
    "HTTP/1.1 200 OK\nContent-Length: 12\n\n@",
    "HTTP/1.1 200 OK\r\nContent-Length: 12\n\r\n@",
    "HTTP/1.1 200 OK\r\nA: b\u{1}\u{7f}c\r\nB c: d\r\nE : f\r\nGrüße: x\r\nEmpty:\r\n\r\n@",
    "HTTP/1.1 200 OK\r\nFolded: a\r\n\tb\r\nContent-Length:12 \r\n\r\n@",
    "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 102 Processing\r\n\r\nHTTP/1.1 200 OK\r\n\r\n@",
    "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 200 OK\r\n\r\n@",
    "HTTP/1.1 200 OK\r\nContent-Length: 12\r\n\r\n@ and an error beyond the length",
    "HTTP/1.1 200 OK\r\nContent-Length: 012\r\nContent-Length: 12\r\n\r\n@",
    "HTTP/1.1 200 OK\r\nContent-Length: 12, 12\r\n\r\n@",
    "HTTP/1.1 200 OK\r\nContent-Encoding: identity\r\n\r\n@",
    "HTTP/1.1 200 OK\r\nTransfer-Encoding: identity\r\n\r\n@",
    "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nall\r\n9\r\n is ready\r\n0\r\n\r\n",
    "HTTP/1.1 200 OK\r\nTransfer-Encoding: Chunked\r\nContent-Length: 3\r\n\r\nC\r\n@\r\n0\r\n\r\n",
    "HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nc\r\n@\r\n0\r\n\r\n",
    "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n000c;a=\"b\"\r\n@\r\n00;last\r\nSum: 1\r\n\r\n",
    "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nc  \r\n@\r\n0\r\n\r\nan error after the end",
];

/// Responses that some versions of curl refuse, and that others or browsers read.
const TOLERATED: &[&str] = &[
    "HTTP/1.1  200 OK\r\n\r\n@",
    "HTTP/1.1\t200\tOK\r\n\r\n@",
    "HTTP/1.1 200OK\r\n\r\n@",
    "http/1.1 200 ok\r\n\r\n@",
    "HTTP/2 200\r\n\r\n@",
    "\r\nHTTP/1.1 200 OK\r\n\r\n@",
    "HTTP/1.1 200 OK\r\r\nA: b\rc\r\nD: e\r\r\n\r\n@",
    "HTTP/1.1 200 OK\r\nno colon\r\n: no name\r\nA: b\0c\r\n\r\n@",
    "HTTP/1.1 200 OK\r\n indented: first\r\n\r\n@",
    "HTTP/1.1 200 OK\r\nContent-Length: 99\r\nContent-Length: 12\r\n\r\n@",
    "HTTP/1.1 200 OK\r\nContent-Length: +12 bytes\r\n\r\n@",
    "HTTP/1.1 200 OK\r\nContent-Encoding: UTF-8\r\n\r\n@",
    "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n\r\nc\r\n@\r\n0\r\n\r\n",
    "HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\nc\n@\n0\n\n",
    "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nc\r\n@\r\n0\r\n",
];

/// Responses from which curl does not get the page, each with the cause that the probe gives.
const BROKEN: &[(&str, Reason, &str)] = &[
    ("@", Reason::Protocol, "does not start with an HTTP status line"),
    ("ICY 200 OK\r\n\r\n@", Reason::Protocol, "does not start with an HTTP status line"),
    ("\0\0\0\u{4}\0\0\0\0\0", Reason::Protocol, "speaks only HTTP/2"),
    ("\u{15}\u{3}\u{1}\0\u{2}\u{2}F", Reason::Protocol, "speaks TLS on this port"),
    ("HTTP/1.1 099 Low\r\n\r\n@", Reason::Protocol, "no status from 100 to 999"),
    ("HTTP/1.1 200 OK\r\nContent-Length: -1\r\n\r\n@", Reason::Protocol, "Content-Length is not a number"),
    ("HTTP/1.1 200 OK\r\nContent-Length: 20\r\n\r\n@", Reason::Closed, "8 bytes of its Content-Length are missing"),
    ("HTTP/1.1 200 OK\r\nServer: cut sh", Reason::Closed, "the head was cut short"),
    ("HTTP/1.1 200 OK\r\nServer: whole\r\n", Reason::Closed, "closed before it began"),
    ("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n0 of 3: error\r\n", Reason::Protocol, "start with its size"),
    ("HTTP/1.1 200 OK\r\nContent-Encoding: application/gzip\r\n\r\n@", Reason::Decoding, "not valid application/gzip"),
    ("HTTP/1.1 200 OK\r\nContent-Encoding: application/zip\r\n\r\n@", Reason::Decoding, "which qu does not"),
    ("HTTP/1.1 103 Early Hints\r\n\r\n", Reason::Status, "status 103"),
    ("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nc\r\n@\r\n", Reason::Closed, "before the last chunk"),
    ("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n<p>@\r\n", Reason::Protocol, "does not start with its size"),
    ("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\n@\r\n0\r\n\r\n", Reason::Protocol, "longer than its"),
    ("HTTP/1.1 200 OK\r\nContent-Encoding: compress\r\n\r\n@", Reason::Decoding, "is in compress, which qu does not"),
    ("HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\n\r\n@", Reason::Decoding, "not valid gzip"),
    ("HTTP/1.1 200 OK\r\nContent-Encoding: deflate\r\n\r\n@", Reason::Decoding, "not valid deflate"),
    ("HTTP/1.1 200 OK\r\nContent-Encoding: br\r\n\r\n@", Reason::Decoding, "not valid br"),
    ("HTTP/1.1 200 OK\r\nContent-Encoding: zstd\r\n\r\n@", Reason::Decoding, "not valid zstd"),
];

/// Serves `response` in writes of `write_size` bytes, which a probe on this thread reads one by one.
pub async fn serve(response: Vec<u8>, write_size: usize) -> SocketAddr {
    let response = Arc::new(response);
    listen(move |mut socket| {
        let response = response.clone();
        async move {
            socket.set_nodelay(true)?;
            let _ = socket.read(&mut [0; 4096]).await?;
            for piece in response.chunks(write_size) {
                socket.write_all(piece).await?;
                tokio::task::yield_now().await;
            }
            std::io::Result::Ok(())
        }
    })
    .await
}

async fn curl_gets_page(response: &[u8]) -> bool {
    let url = format!("http://{}/", serve(response.to_vec(), usize::MAX).await);
    let arguments = ["-q", "--noproxy", "*", "-m", "20", "-L", "--compressed", "-b", "", &url];
    let output = tokio::process::Command::new("curl").args(arguments).output().await.unwrap();
    output.status.success() && output.stdout == PAGE.as_bytes()
}

/// Asserts that the probe reads exactly the page, whether the response arrives at once or byte by byte.
async fn assert_probe_gets_page(response: &[u8]) {
    for write_size in [usize::MAX, 1] {
        let exactly = json!({ "body_regex": format!("^{PAGE}$"), "body_lacks": "error" });
        let result = get(serve(response.to_vec(), write_size).await, exactly).await;
        assert_eq!(result.outcome, Outcome::Pass, "{} in writes of {write_size}", response.escape_ascii());
    }
}

async fn assert_both_get_page(response: &[u8]) {
    assert!(curl_gets_page(response).await, "curl fails on {}", response.escape_ascii());
    assert_probe_gets_page(response).await;
}

/// Probes with a test that any text without an error passes.
async fn probe_for_errors(response: Vec<u8>) -> ProbeResult {
    get(serve(response, usize::MAX).await, json!({ "body_lacks": "error" })).await
}

/// Compresses with the program of that name, or with `zlib`, `deflate` or `gzip` from the library.
pub fn compress(format: &str, bytes: &[u8]) -> Vec<u8> {
    let mut output = Vec::new();
    let level = Compression::fast();
    match format {
        "zlib" => ZlibEncoder::new(&mut output, level).write_all(bytes).unwrap(),
        "deflate" => DeflateEncoder::new(&mut output, level).write_all(bytes).unwrap(),
        "gzip" => GzBuilder::new().filename("page").write(&mut output, level).write_all(bytes).unwrap(),
        program => {
            let mut command = Command::new(program);
            let mut child = command.args(["-3", "-c"]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
            let mut input = child.stdin.take().unwrap();
            output = std::thread::scope(|scope| {
                scope.spawn(move || input.write_all(bytes).unwrap());
                child.wait_with_output().unwrap().stdout
            });
        }
    }
    output
}

/// A response with a Content-Length.
pub fn response(header: &str, body: &[u8]) -> Vec<u8> {
    [format!("HTTP/1.1 200 OK\r\n{header}\r\nContent-Length: {}\r\n\r\n", body.len()).as_bytes(), body].concat()
}

pub fn coded(coding: &str, body: &[u8]) -> Vec<u8> {
    response(&format!("Content-Encoding: {coding}"), body)
}

#[tokio::test]
async fn odd_heads_and_framings_are_read() {
    for response in ACCEPTED {
        assert_both_get_page(response.replace('@', PAGE).as_bytes()).await;
    }
    for response in TOLERATED {
        assert_probe_gets_page(response.replace('@', PAGE).as_bytes()).await;
    }
}

#[tokio::test]
async fn a_response_that_cannot_be_read_fails_with_its_cause() {
    for (response, reason, cause) in BROKEN {
        let response = response.replace('@', PAGE);
        assert!(!curl_gets_page(response.as_bytes()).await, "curl reads {response:?}");
        probe_for_errors(response.into()).await.fails(*reason, cause);
    }
    // Some versions of curl take this for a whole page.
    let short = "HTTP/1.1 200 OK\r\nTransfer-Encoding: identity\r\nContent-Length: 20\r\n\r\nall";
    probe_for_errors(short.into()).await.fails(Reason::Closed, "17 bytes of its Content-Length are missing");
}

#[tokio::test]
async fn every_coding_is_decoded_alone_and_stacked() {
    let packed = |formats: &[&str]| formats.iter().fold(Vec::from(PAGE), |bytes, format| compress(format, &bytes));
    for (coding, formats) in [
        ("gzip", &["gzip"][..]),
        ("X-Gzip", &["gzip"]),
        ("gzip", &["zlib"]),
        ("deflate", &["zlib"]),
        ("deflate", &["deflate"]),
        ("br", &["brotli"]),
        ("zstd", &["zstd"]),
        ("gzip, gzip", &["gzip", "gzip"]),
        ("identity,gzip", &["gzip"]),
        ("gzip\r\nContent-Encoding: br", &["gzip", "brotli"]),
        ("br, zstd, deflate, gzip", &["brotli", "zstd", "zlib", "gzip"]),
    ] {
        assert_both_get_page(&coded(coding, &packed(formats))).await;
    }
    let gzip = packed(&["gzip"]);
    assert_both_get_page(&coded("gzip", &gzip[..gzip.len() - 8])).await;

    let halves = |format| [compress(format, &PAGE.as_bytes()[..5]), compress(format, &PAGE.as_bytes()[5..])].concat();
    let skippable_frame = b"\x50\x2a\x4d\x18\x02\0\0\0hi";
    assert_both_get_page(&coded("zstd", &[skippable_frame, &halves("zstd")[..]].concat())).await;
    // curl reads only the first member, and only some versions allow the rest.
    assert_probe_gets_page(&coded("gzip", &halves("gzip"))).await;
    assert_probe_gets_page(&coded("deflate", &gzip)).await;
    assert_probe_gets_page(&response("Transfer-Encoding: gzip", &gzip)).await;
    for (coding, format) in [("gzip", "gzip"), ("deflate", "zlib"), ("br", "brotli"), ("zstd", "zstd")] {
        assert_probe_gets_page(&coded(coding, &[&packed(&[format])[..], b"\r\n"].concat())).await;
        probe_for_errors(coded(coding, b"")).await.passes();
    }
}

#[tokio::test]
async fn compressed_data_that_is_cut_short_or_damaged_never_passes() {
    let text: String = (0..2000).map(|number| format!("{number} ")).collect();
    for (coding, format) in [("gzip", "gzip"), ("deflate", "zlib"), ("br", "brotli"), ("zstd", "zstd")] {
        let mut packed = compress(format, text.as_bytes());
        for length in [1, 3, packed.len() / 2] {
            probe_for_errors(coded(coding, &packed[..length])).await.fails(Reason::Decoding, "it ends too early");
        }
        // Brotli has no checksum.
        if coding != "br" {
            let checksum = packed.len() - if coding == "gzip" { 5 } else { 1 };
            packed[checksum] ^= 1;
            probe_for_errors(coded(coding, &packed)).await.fails(Reason::Decoding, "is not valid");
        }
    }
    probe_for_errors(coded(&"gzip,".repeat(6), b"x")).await.fails(Reason::Decoding, "more than 5 times");
    let window_of_1_gib = b"\x28\xb5\x2f\xfd\x00\xa0\x01\0\0";
    probe_for_errors(coded("zstd", window_of_1_gib)).await.fails(Reason::Decoding, "window is larger than 16 MiB");
}

#[tokio::test]
async fn no_damage_to_compressed_data_makes_a_decoder_panic_or_hang() {
    for (coding, format) in [("gzip", "gzip"), ("deflate", "deflate"), ("br", "brotli"), ("zstd", "zstd")] {
        let packed = compress(format, format!("{PAGE}, {PAGE}, {PAGE}").as_bytes());
        for (position, mask) in (0..packed.len()).flat_map(|position| [(position, 0x04), (position, 0xff)]) {
            let mut damaged = packed.clone();
            damaged[position] ^= mask;
            let reason = probe_for_errors(coded(coding, &damaged)).await.details.reason;
            assert!(matches!(reason, Reason::Ok | Reason::Decoding), "{reason:?} for {}", damaged.escape_ascii());
        }
    }
}

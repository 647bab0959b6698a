//! Tests of the TCP probe, and of probes whose server speaks another protocol.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

#[tokio::test]
async fn tcp_passes_once_connected() {
    for (ip, bare) in [("127.0.0.77:0", "127.0.0.77"), ("[::1]:0", "::1")] {
        let listener = TcpListener::bind(ip).await.unwrap();
        let address = listener.local_addr().unwrap();
        assert_eq!(probe_once("tcp", address, json!({})).await.passes().details.address, bare.parse().ok());
        drop(listener);
        probe_once("tcp", address, json!({}))
            .await
            .fails(Reason::Refused, &format!("connect to {address}: connection refused"));
    }
}

#[tokio::test]
async fn tcp_finds_expected_text_that_arrives_in_pieces() {
    let server = listen(async |mut socket| {
        socket.set_nodelay(true)?;
        socket.write_all(b"hello ").await?;
        loop {
            let byte = socket.read_u8().await?;
            socket.write_all(&[byte.to_ascii_uppercase()]).await?;
            if byte == b'.' {
                return std::io::Result::Ok(());
            }
        }
    });
    let server = server.await;
    let exchange = |send: &str, expect: &str| {
        probe_once("tcp", server, json!({ "tcp_send": send, "tcp_expect": expect, "timeout": "900ms" }))
    };
    exchange("", "hello").await.passes();
    exchange("ping\r\n", "o PING").await.passes();
    exchange("", "PONG").await.fails(Reason::Mismatch, "the response does not contain \"PONG\" (got \"hello \")");
    exchange("PASSWORD.", "PONG").await.fails(Reason::Mismatch, "(got \"hello ***\")");
}

#[tokio::test]
async fn a_refusal_of_starttls_is_quoted() {
    let server = listen(async |mut socket| {
        for answer in ["220-two\r\n220 lines\r\n", "250 hello\r\n", "454 not now\r\n"] {
            socket.write_all(answer.as_bytes()).await?;
            let _ = socket.read(&mut [0; 64]).await?;
        }
        std::io::Result::Ok(())
    });
    let server = server.await;
    probe_once("tls", server, json!({ "starttls": "smtp" })).await.fails(Reason::Protocol, "it said \"454 not now\"");
    probe_once("tls", server, json!({})).await.fails(Reason::Protocol, "does not speak TLS on this port");
    probe_once("grpc", server, json!({})).await.fails(Reason::Protocol, "no valid response");
}

#[tokio::test]
async fn tcp_matches_a_regular_expression() {
    let server = listen(async |mut socket| socket.write_all(b"hello\r\nSSH-2.0-x\r\n").await).await;
    probe_once("tcp", server, json!({ "tcp_regex": r"(?m)^SSH-2\.0-", "tcp_expect": "hello" })).await.passes();
    probe_once("tcp", server, json!({ "tcp_regex": "^SSH" })).await.fails(Reason::Mismatch, "does not match \"^SSH\"");
}

//! Tests of the WebSocket probe against servers that misbehave. The system tests have a real one.

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

/// Completes the opening handshake, sends `frames` as they are, and never closes.
async fn probe_after(frames: Vec<u8>) -> ProbeResult {
    let server = listen(move |socket| {
        let frames = frames.clone();
        async move {
            let mut socket = tokio_tungstenite::accept_async(socket).await.unwrap().into_inner();
            socket.write_all(&frames).await?;
            socket.read_to_end(&mut Vec::new()).await
        }
    });
    let options = json!({ "websocket_send": r#"{"token": "s3cr3t-abcdef"}"#, "websocket_expect": "ready" });
    probe_once("websocket", format!("ws://{}", server.await), options).await
}

#[tokio::test]
async fn a_fragmented_message_passes_although_the_server_never_closes() {
    probe_after(b"\x01\x02re\x89\x00\x80\x03ady".into()).await.passes();
}

#[tokio::test]
async fn reading_is_bounded() {
    let announced = [&b"\x82\x7f"[..], &(1u64 << 60).to_be_bytes()].concat();
    probe_after(announced).await.fails(Reason::Protocol, "larger than 1 MiB");
    let message = [&b"\x81\x7e\x80\x00"[..], &[b'x'; 1 << 15]].concat();
    probe_after(message.repeat(40)).await.fails(Reason::Mismatch, "in the first 1 MiB, no message contains \"ready\"");
}

#[tokio::test]
async fn a_handshake_may_list_other_connection_options_but_must_answer_the_key() {
    let probe = async |is_key_answered: bool| {
        let server = super::http::server(move |request| {
            let key = request.lines().find_map(|line| line.strip_prefix("Sec-WebSocket-Key: ")).unwrap();
            let key = if is_key_answered { key } else { "another" };
            let accept = tokio_tungstenite::tungstenite::handshake::derive_accept_key(key.as_bytes());
            let headers = "Connection: keep-alive, Upgrade\r\nUpgrade: WebSocket";
            format!("HTTP/1.1 101 OK\r\n{headers}\r\nSec-WebSocket-Accept: {accept}\r\n\r\n")
        });
        probe_once("websocket", format!("ws://{}", server.await), json!({})).await
    };
    probe(true).await.passes();
    probe(false).await.fails(Reason::Protocol, "in its handshake");
}

#[tokio::test]
async fn a_token_in_the_message_is_hidden_when_the_server_quotes_it() {
    probe_after(b"\x81\x11bad s3cr3t-abcdef\x88\x00".into()).await.fails(Reason::Mismatch, "bad ***");
}

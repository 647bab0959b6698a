//! Tests of the UDP probe.

use tokio::net::UdpSocket;

use super::*;

/// Answers each datagram with what `reply` returns for its number and its bytes.
async fn serve(reply: impl Fn(usize, &[u8]) -> Vec<Vec<u8>> + Send + 'static) -> SocketAddr {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let address = socket.local_addr().unwrap();
    tokio::spawn(async move {
        let mut buffer = [0; 512];
        for number in 0.. {
            let (length, peer) = socket.recv_from(&mut buffer).await.unwrap();
            for datagram in reply(number, &buffer[..length]) {
                socket.send_to(&datagram, peer).await.unwrap();
            }
        }
    });
    address
}

#[tokio::test]
async fn a_reply_is_searched_as_text_or_as_bytes() {
    let server = serve(|_, request| vec![b"wait".into(), [b"\xff\x01got ", request].concat()]).await;
    for options in [
        json!({ "udp_send": "ping" }),
        json!({ "udp_send": "ping", "udp_expect": "got ping" }),
        json!({ "udp_send_hex": "0x00FF 10:ab\n", "udp_expect_hex": "20 00 ff 10 ab" }),
    ] {
        assert!(probe_once("udp", server, options).await.passes().details.first_byte_us > 0);
    }
}

#[tokio::test]
async fn another_reply_is_quoted_without_what_was_sent() {
    let echo = serve(|_, request| vec![request.into()]).await;
    let text = json!({ "udp_send": "hunter2", "udp_expect": "pong", "timeout": "500ms" });
    let hex = json!({ "udp_send_hex": "3002 0104 68756e74657232", "udp_expect_hex": "a2", "timeout": "500ms" });
    let (text, hex) = tokio::join!(probe_once("udp", echo, text), probe_once("udp", echo, hex));
    text.fails(Reason::Mismatch, "the reply does not contain \"pong\" (got \"***\")");
    hex.fails(Reason::Mismatch, "does not contain a2 (got 11 bytes that start with 30020104)");
}

#[tokio::test]
async fn a_lost_datagram_is_sent_again() {
    let server = serve(|number, _| if number < 2 { vec![] } else { vec![vec![]] }).await;
    probe_once("udp", server, json!({ "udp_send": "ping", "timeout": "2s" })).await.passes();
}

#[tokio::test]
async fn silence_and_a_closed_port_are_down() {
    let silent = UdpSocket::bind("127.0.0.78:0").await.unwrap();
    let address = silent.local_addr().unwrap();
    let options = json!({ "udp_send": "ping", "timeout": "300ms" });
    probe_once("udp", address, options.clone()).await.fails(Reason::Timeout, "no reply within 300ms");
    drop(silent);
    probe_once("udp", address, options).await.fails(Reason::Refused, "connection refused");
}

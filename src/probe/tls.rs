//! The TLS probe: a handshake, optionally after STARTTLS, and then the same exchange as the TCP probe.
//!
//! Of a server that is too old for a handshake, it still reads the certificate.

use std::net::IpAddr;

use tokio::{io::AsyncWriteExt, net::TcpStream};

use super::{
    Probe,
    attempt::{Attempt, Phase},
    line_protocol::send_and_read,
    tcp::send_and_expect,
    tls_client::{Handshake, LegacyHello, may_be_legacy_server},
};
use crate::{
    model::{Address, Host, Reason, StartTls, TlsSpec},
    net::NetError,
};

/// PostgreSQL's `SSLRequest` message.
const POSTGRES_TLS_REQUEST: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];

pub async fn run(attempt: &Attempt, probe: &Probe, spec: &TlsSpec) -> Result<(), NetError> {
    let address = probe.check.target_address_or_url(spec.default_port())?;
    let socket = connect(attempt, &address, spec).await?;
    let peer = socket.peer_addr();
    let name = spec.tls.server_name.parse().unwrap_or(address.host);
    let handshake = Handshake { name: &name, protocols: &[], sends_client_certificate: true };
    let mut stream = match (probe.tls.connect(attempt, socket, handshake).await, peer) {
        (Err(error), Ok(peer)) if may_be_legacy_server(&error) && !attempt.has_certificate() => {
            return Box::pin(read_legacy_certificate(attempt, probe, spec, &peer.into(), &name, error)).await;
        }
        (connected, _) => connected?,
    };
    send_and_expect(attempt, probe, &spec.exchange, &mut stream).await?;
    // Mail servers and databases log a connection that ends without a proper shutdown.
    let _ = stream.shutdown().await;
    Ok(())
}

/// Opens a connection that is ready for the handshake.
async fn connect(attempt: &Attempt, address: &Address, spec: &TlsSpec) -> Result<TcpStream, NetError> {
    let mut socket = attempt.connect(address).await?;
    attempt.enter(Phase::StartTls);
    start_tls(&mut socket, spec.starttls).await?;
    Ok(socket)
}

/// Connects again to a server whose handshake has failed with `error`, and reads its certificate without finishing one.
///
/// It passes only if the check needs nothing but the certificate. If the server shows none, `error` stands.
async fn read_legacy_certificate(
    attempt: &Attempt,
    probe: &Probe,
    spec: &TlsSpec,
    peer: &Address,
    name: &Host,
    error: NetError,
) -> Result<(), NetError> {
    attempt.set_timeout_error(error.clone());
    let socket = match connect(attempt, peer, spec).await {
        Ok(socket) => socket,
        Err(second) => return Err(if second.is_local() { second } else { error }),
    };
    attempt.enter(Phase::Tls);
    let Some(hello) = LegacyHello::read(socket, name).await else { return Err(error) };
    // A modern server that has dropped one connection is failing, and is not old.
    if hello.has_modern_cipher() && error.reason != Reason::TlsIncompatible {
        return Err(error);
    }
    probe.tls.verify_legacy(attempt, &hello, name)?;
    let needs = if !spec.exchange.send.is_empty() || !spec.exchange.expect.is_empty() {
        "exchange text"
    } else if !spec.tls.cert.is_empty() {
        "present a client certificate"
    } else {
        attempt.record_note(format!(
            "the server chose {hello}, so qu read its certificate but did not finish the handshake"
        ));
        return Ok(());
    };
    Err(NetError::new(
        Reason::TlsIncompatible,
        format_args!("tls: the server chose {hello}, so qu can read its certificate but cannot {needs}"),
    ))
}

/// One request before the handshake, and the response that lets the probe go on.
struct Step<'a> {
    /// Empty to wait for the server's greeting.
    request: &'a [u8],
    is_complete: fn(&[u8]) -> bool,
    /// The start of the response's last line.
    expected: &'static str,
}

/// Speaks `protocol` in plain text until the server is ready for the handshake.
async fn start_tls(socket: &mut TcpStream, protocol: StartTls) -> Result<(), NetError> {
    let hello = match socket.local_addr().map_err(|error| NetError::io("the connection broke", &error))?.ip() {
        IpAddr::V4(ip) => format!("EHLO [{ip}]\r\n"),
        IpAddr::V6(ip) => format!("EHLO [IPv6:{ip}]\r\n"),
    };
    let steps = match protocol {
        StartTls::None => vec![],
        StartTls::Smtp => vec![
            Step { request: b"", is_complete: is_whole_smtp_reply, expected: "220" },
            Step { request: hello.as_bytes(), is_complete: is_whole_smtp_reply, expected: "250" },
            Step { request: b"STARTTLS\r\n", is_complete: is_whole_smtp_reply, expected: "220" },
        ],
        StartTls::Imap => vec![
            Step { request: b"", is_complete: |response| response.ends_with(b"\n"), expected: "* OK" },
            Step { request: b"a STARTTLS\r\n", is_complete: has_imap_tag, expected: "a OK" },
        ],
        StartTls::Postgres => {
            vec![Step { request: &POSTGRES_TLS_REQUEST, is_complete: |response| !response.is_empty(), expected: "S" }]
        }
    };
    for step in steps {
        let response = send_and_read(socket, step.request, step.is_complete).await?;
        let line = if response.ends_with(b"\n") { last_line(&response) } else { &response };
        let line = String::from_utf8_lossy(line);
        if !line.starts_with(step.expected) {
            let line = line.trim();
            return Err(NetError::new(
                Reason::Protocol,
                format_args!("the server does not agree to start TLS as {protocol}: it said {line:?}"),
            ));
        }
    }
    Ok(())
}

/// Every line of an SMTP reply but the last has a dash after its code.
fn is_whole_smtp_reply(response: &[u8]) -> bool {
    let line = last_line(response);
    !line.is_empty() && line.get(3) != Some(&b'-')
}

/// An IMAP response ends with a line that repeats the request's tag.
fn has_imap_tag(response: &[u8]) -> bool {
    last_line(response).starts_with(b"a ")
}

/// The last line without its line feed. Empty if `response` does not end with one.
fn last_line(response: &[u8]) -> &[u8] {
    let lines = response.strip_suffix(b"\n").unwrap_or_default();
    &lines[memchr::memrchr(b'\n', lines).map_or(0, |position| position + 1)..]
}

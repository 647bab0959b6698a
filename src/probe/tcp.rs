//! The TCP and TLS probes: connect, perhaps shake hands, perhaps send something and look for an answer.

use memchr::memmem;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};

use super::{
    Probe,
    attempt::{Attempt, Phase},
    line_protocol::{send_and_read, start_tls},
    tls_client::Handshake,
};
use crate::{
    model::{Address, Reason, text::shorten},
    net::NetError,
};

pub async fn run(attempt: &Attempt, probe: &Probe, address: &Address) -> Result<(), NetError> {
    send_and_expect(attempt, probe, &mut attempt.connect(address).await?).await
}

pub async fn run_secured(attempt: &Attempt, probe: &Probe, address: &Address) -> Result<(), NetError> {
    let mut socket = attempt.connect(address).await?;
    attempt.enter(Phase::StartTls);
    start_tls(&mut socket, probe.check.options.starttls).await?;
    let name = probe.check.tls_server_name.parse().unwrap_or_else(|_| address.host.clone());
    let handshake = Handshake { name: &name, protocols: &[], sends_client_certificate: true };
    let mut stream = probe.tls.connect(attempt, socket, handshake).await?;
    send_and_expect(attempt, probe, &mut stream).await?;
    // Mail servers and databases log a connection that just breaks off.
    let _ = stream.shutdown().await;
    Ok(())
}

async fn send_and_expect(
    attempt: &Attempt,
    probe: &Probe,
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
) -> Result<(), NetError> {
    let (request, wanted) = (probe.check.options.tcp_send.expose(), &probe.check.options.tcp_expect);
    if request.is_empty() && wanted.is_empty() {
        return Ok(());
    }
    attempt.enter(Phase::Response);
    let miss = |answer: &[u8]| {
        let start = shorten(&probe.redact(String::from_utf8_lossy(&answer[..answer.len().min(8192)]).into_owned()), 80);
        NetError::new(Reason::Mismatch, format_args!("the answer does not contain {wanted:?} (got {start:?})"))
    };
    let (mut searched, mut is_found) = (0usize, false);
    let search = |answer: &[u8]| {
        is_found = memmem::find(&answer[searched.saturating_sub(wanted.len())..], wanted.as_bytes()).is_some();
        // A server that says the wrong thing usually keeps the connection open.
        if searched == 0 && !answer.is_empty() && !is_found {
            attempt.set_timeout_error(miss(answer));
        }
        searched = answer.len();
        is_found
    };
    let answer = send_and_read(stream, request.as_bytes(), search).await?;
    if is_found { Ok(()) } else { Err(miss(&answer)) }
}

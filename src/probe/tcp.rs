//! The TCP probe: connects, and optionally sends text and waits for text.

use memchr::memmem;
use tokio::io::{AsyncRead, AsyncWrite};

use super::{
    Probe,
    attempt::{Attempt, Phase},
    line_protocol::send_and_read,
};
use crate::{
    model::{Reason, SendExpect, TcpSpec, text::shorten},
    net::NetError,
};

/// How much of a response is searched for secrets before its start is quoted. It exceeds the longest text to send.
const MAX_REDACTED_BYTES: usize = 8192;

pub async fn run(attempt: &Attempt, probe: &Probe, spec: &TcpSpec) -> Result<(), NetError> {
    let address = probe.check.target_address()?;
    let mut socket = attempt.connect(&address).await?;
    send_and_expect(attempt, probe, &spec.exchange, &mut socket).await
}

/// Sends the text to send, and reads until the response is as expected. It does nothing if no option is set.
pub async fn send_and_expect(
    attempt: &Attempt,
    probe: &Probe,
    exchange: &SendExpect,
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
) -> Result<(), NetError> {
    let SendExpect { send, expect, .. } = exchange;
    if send.is_empty() && expect.is_empty() && exchange.regex.is_empty() {
        return Ok(());
    }
    let regex = exchange.parsed_regex()?;
    attempt.enter(Phase::Response);
    let mismatch = |response: &[u8]| {
        let start = String::from_utf8_lossy(&response[..response.len().min(MAX_REDACTED_BYTES)]);
        let start = shorten(&probe.redact(start.into_owned()), 80);
        let problem = match &regex {
            Some(regex) if memmem::find(response, expect.as_bytes()).is_some() => format!("match {:?}", regex.as_str()),
            _ => format!("contain {expect:?}"),
        };
        NetError::new(Reason::Mismatch, format_args!("the response does not {problem} (got {start:?})"))
    };
    let mut searched = 0usize;
    let mut has_text = false;
    let mut is_found = false;
    let search = |response: &[u8]| {
        // The text may straddle two reads.
        let unsearched = &response[searched.saturating_sub(expect.len())..];
        has_text |= memmem::find(unsearched, expect.as_bytes()).is_some();
        is_found = has_text && regex.as_ref().is_none_or(|regex| regex.is_match(&String::from_utf8_lossy(response)));
        // A server that sends something else usually keeps the connection open, so the probe ends in a timeout.
        if searched == 0 && !response.is_empty() && !is_found {
            attempt.set_timeout_error(mismatch(response));
        }
        searched = response.len();
        is_found
    };
    let response = send_and_read(stream, send.expose().as_bytes(), search).await?;
    if is_found { Ok(()) } else { Err(mismatch(&response)) }
}

//! Connecting through an HTTP proxy.

use tokio::net::TcpStream;
use url::Url;

use super::credentials::authorization_from_url;
use crate::{
    model::{Address, Reason},
    net::NetError,
    probe::{
        attempt::{Attempt, Phase},
        line_protocol::send_and_read,
    },
};

/// Connects to `proxy`. With `needs_tunnel`, it also asks the proxy for a tunnel to `destination`.
pub async fn connect(
    attempt: &Attempt,
    proxy: &Url,
    destination: &Address,
    needs_tunnel: bool,
) -> Result<TcpStream, NetError> {
    // A proxy must not be a way around the denied ranges.
    attempt.enter(Phase::Dns);
    attempt.dns.ensure_not_denied(&destination.host).await?;
    let mut socket = attempt.connect(&Address::of_url(proxy)?).await.map_err(proxy_error)?;
    if !needs_tunnel {
        return Ok(socket);
    }
    attempt.enter(Phase::Proxy);
    let credentials = match authorization_from_url(proxy) {
        Some(value) => format!("Proxy-Authorization: {value}\r\n"),
        None => String::new(),
    };
    let request = format!("CONNECT {destination} HTTP/1.1\r\nHost: {destination}\r\n{credentials}\r\n");
    let response = send_and_read(&mut socket, request.as_bytes(), has_whole_head).await.map_err(proxy_error)?;
    match parse_status(&response) {
        Some(200..=299) => Ok(socket),
        Some(status) => Err(NetError::new(Reason::Proxy, format_args!("the proxy answered {status}"))),
        None => Err(NetError::new(Reason::Proxy, "the proxy does not speak HTTP")),
    }
}

fn proxy_error(error: NetError) -> NetError {
    NetError { detail: format!("the proxy: {error}"), ..error }.with_reason(Reason::Proxy)
}

fn has_whole_head(response: &[u8]) -> bool {
    response.ends_with(b"\n\n") || memchr::memmem::find(response, b"\r\n\r\n").is_some()
}

fn parse_status(response: &[u8]) -> Option<u16> {
    String::from_utf8_lossy(response).split_ascii_whitespace().nth(1)?.get(..3)?.parse().ok()
}

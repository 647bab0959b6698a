//! Connecting through an HTTP or a SOCKS5 proxy.

use percent_encoding::percent_decode_str;
use tokio::net::TcpStream;
use tokio_socks::{TargetAddr, tcp::Socks5Stream};
use url::Url;

use super::credentials::authorization_from_url;
use crate::{
    model::{Address, Host, Reason},
    net::NetError,
    probe::{
        attempt::{Attempt, Phase},
        line_protocol::send_and_read,
    },
};

/// Whether `proxy` can read a request itself, as opposed to only tunnelling it.
pub fn can_forward(proxy: &Url) -> bool {
    proxy.scheme() == "http"
}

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
    let socket = attempt.connect(&Address::of_url(proxy)?).await.map_err(proxy_error)?;
    if !needs_tunnel {
        return Ok(socket);
    }
    attempt.enter(Phase::Proxy);
    if can_forward(proxy) {
        http_tunnel(socket, proxy, destination).await
    } else {
        socks_tunnel(socket, proxy, destination).await
    }
}

/// The proxy resolves a name, which Tor's addresses need.
async fn socks_tunnel(socket: TcpStream, proxy: &Url, destination: &Address) -> Result<TcpStream, NetError> {
    let target = match &destination.host {
        Host::Ip(ip) => TargetAddr::Ip((*ip, destination.port).into()),
        Host::Name(name) => TargetAddr::Domain(name.into(), destination.port),
    };
    let tunnel = if proxy.username().is_empty() {
        Socks5Stream::connect_with_socket(socket, target).await
    } else {
        let [user, password] = [proxy.username(), proxy.password().unwrap_or_default()]
            .map(|text| percent_decode_str(text).decode_utf8_lossy());
        Socks5Stream::connect_with_password_and_socket(socket, target, &user, &password).await
    };
    tunnel
        .map(Socks5Stream::into_inner)
        .map_err(|error| NetError::new(Reason::Proxy, format_args!("the proxy: {error}")))
}

async fn http_tunnel(mut socket: TcpStream, proxy: &Url, destination: &Address) -> Result<TcpStream, NetError> {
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

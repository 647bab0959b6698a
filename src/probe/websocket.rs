//! The WebSocket probe: opens a connection, optionally sends a message and waits for one, and closes properly.

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use http::{HeaderMap, HeaderName, HeaderValue, Request, StatusCode, Uri, header};
use memchr::memmem;
use percent_encoding::utf8_percent_encode;
use serde_json::Value;
use tokio::time::timeout;
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        Error, Message,
        client::IntoClientRequest,
        error::ProtocolError,
        handshake::derive_accept_key,
        protocol::{CloseFrame, Role, WebSocketConfig, frame::coding::CloseCode},
    },
};
use url::{Position, Url};

use super::{
    Probe,
    attempt::{Attempt, Phase, closing_time},
    exchange::{HeaderSpellings, Stream, http1},
    http::{URI_ESCAPES, authorization},
    line_protocol::broken_connection,
    tls_client::Handshake,
};
use crate::{
    model::{Address, Host, Reason, WebsocketSpec, text::shorten},
    net::NetError,
};

/// How many bytes of messages are searched for the expected text. It is also the limit of one message.
const MAX_SEARCHED_SIZE: usize = 1 << 20;
/// The limit on what waits to be sent, such as the answers to the pings of a server that does not read.
const MAX_UNSENT_SIZE: usize = 128 << 10;
const MIN_TOKEN_LENGTH: usize = 8;
const READ_BUFFER_SIZE: usize = 8 << 10;

type WebSocket = WebSocketStream<Box<dyn Stream>>;

pub async fn run(attempt: &Attempt, probe: &Probe, spec: &WebsocketSpec) -> Result<(), NetError> {
    let mut socket = open(attempt, probe, spec).await?;
    attempt.enter(Phase::Body);
    let check_timeout = probe.check.timeout;
    let exchanged = timeout(attempt.time_left(check_timeout), send_and_expect(attempt, probe, spec, &mut socket)).await;
    let result = exchanged.unwrap_or_else(|_| Err(attempt.timeout_error(check_timeout)));
    attempt.stop_timing();
    if let Err(error) = &result {
        attempt.set_timeout_error(error.clone());
    }
    // A server that is slow to close has still passed.
    let _ = timeout(closing_time(check_timeout) / 2, close(socket)).await;
    result
}

/// The strings in a JSON message to send that are long enough to be a token. A server may quote one when it refuses it.
pub fn secrets_in_message(spec: &WebsocketSpec) -> Vec<String> {
    let mut secrets = Vec::new();
    let mut values = Vec::from_iter(serde_json::from_str(spec.options.send.expose()));
    while let Some(value) = values.pop() {
        match value {
            Value::String(text) if text.len() >= MIN_TOKEN_LENGTH => secrets.push(text),
            Value::Array(items) => values.extend(items),
            Value::Object(members) => values.extend(members.into_iter().map(|(_, member)| member)),
            _ => {}
        }
    }
    secrets
}

/// Connects, and makes the opening handshake.
async fn open(attempt: &Attempt, probe: &Probe, spec: &WebsocketSpec) -> Result<WebSocket, NetError> {
    let url = probe.check.target_websocket_url()?;
    let address = Address::of_url(&url)?;
    let request = build_request(spec, &url)?;
    let socket = attempt.connect(&address).await?;
    let stream: Box<dyn Stream> = if url.scheme() == "wss" {
        let name = spec.tls.server_name.parse().ok().or_else(|| host_of(request.headers())).unwrap_or(address.host);
        let handshake = Handshake { name: &name, protocols: &[], sends_client_certificate: true };
        Box::new(probe.tls.connect(attempt, socket, handshake).await?)
    } else {
        Box::new(socket)
    };
    let config = WebSocketConfig::default()
        .read_buffer_size(READ_BUFFER_SIZE)
        .write_buffer_size(0)
        .max_write_buffer_size(MAX_UNSENT_SIZE)
        .max_frame_size(Some(MAX_SEARCHED_SIZE))
        .max_message_size(Some(MAX_SEARCHED_SIZE));
    // The library's own handshake refuses valid responses, such as one with `Connection: keep-alive, Upgrade`.
    let sent = request.headers().clone();
    let response = http1::send(attempt, stream, request).await?;
    verify_handshake(&sent, response.status(), response.headers())?;
    let (stream, received) = response.into_body().into_upgraded();
    Ok(WebSocketStream::from_partially_read(stream, received, Role::Client, Some(config)).await)
}

/// Checks the server's response to the opening handshake, as RFC 6455 requires.
fn verify_handshake(sent: &HeaderMap, status: StatusCode, received: &HeaderMap) -> Result<(), NetError> {
    if status != StatusCode::SWITCHING_PROTOCOLS {
        return Err(NetError::new(Reason::Status, format_args!("status {status} instead of a WebSocket")));
    }
    let lists = |headers: &HeaderMap, name: HeaderName, token: &[u8]| {
        let mut tokens = headers.get_all(name).iter().flat_map(|value| value.as_bytes().split(|byte| *byte == b','));
        tokens.any(|listed| listed.trim_ascii().eq_ignore_ascii_case(token))
    };
    let key = sent.get(header::SEC_WEBSOCKET_KEY).map(HeaderValue::as_bytes).unwrap_or_default();
    let is_upgraded = lists(received, header::CONNECTION, b"upgrade")
        && lists(received, header::UPGRADE, b"websocket")
        && received.get(header::SEC_WEBSOCKET_ACCEPT).is_some_and(|accept| *accept == derive_accept_key(key));
    if !is_upgraded {
        return Err(NetError::new(Reason::Protocol, "the server breaks the WebSocket protocol in its handshake"));
    }
    let chosen = received.get(header::SEC_WEBSOCKET_PROTOCOL);
    let is_offered = chosen.is_some_and(|chosen| lists(sent, header::SEC_WEBSOCKET_PROTOCOL, chosen.as_bytes()));
    if sent.contains_key(header::SEC_WEBSOCKET_PROTOCOL) && !is_offered {
        return Err(NetError::new(Reason::Protocol, "the server accepts none of the subprotocols"));
    }
    Ok(())
}

fn build_request(spec: &WebsocketSpec, url: &Url) -> Result<Request<Bytes>, NetError> {
    let authority = &url[Position::BeforeHost..Position::AfterPort];
    let path = utf8_percent_encode(&url[Position::BeforePath..Position::AfterQuery], URI_ESCAPES);
    let mut request = format!("{}://{authority}{path}", url.scheme()).into_client_request().map_err(classify_error)?;
    let value = |text: String| HeaderValue::try_from(text).map_err(|error| classify_error(error.into()));
    let headers = request.headers_mut();
    headers.insert(header::USER_AGENT, HeaderValue::from_static("quptime/1.0"));
    if let Some(credentials) = authorization(&spec.request, url) {
        headers.insert(header::AUTHORIZATION, value(credentials)?);
    }
    if !spec.options.subprotocols.is_empty() {
        headers.insert(header::SEC_WEBSOCKET_PROTOCOL, value(spec.options.subprotocols.join(", "))?);
    }
    headers.extend(spec.request.parsed_headers()?);
    let mut spellings =
        Vec::from(["Sec-WebSocket-Key", "Sec-WebSocket-Version", "Sec-WebSocket-Protocol"].map(String::from));
    spellings.extend(spec.request.headers.keys().cloned());
    request.extensions_mut().insert(HeaderSpellings(spellings));
    *request.uri_mut() = request.uri().path_and_query().cloned().map(Uri::from).unwrap_or_default();
    Ok(request.map(|()| Bytes::new()))
}

fn host_of(headers: &HeaderMap) -> Option<Host> {
    Some(Address::parse_with_port(headers.get(header::HOST)?.to_str().ok()?, 443).ok()?.host)
}

/// Sends the message to send, and reads until a message has the expected text. Pings are answered meanwhile.
async fn send_and_expect(
    attempt: &Attempt,
    probe: &Probe,
    spec: &WebsocketSpec,
    socket: &mut WebSocket,
) -> Result<(), NetError> {
    let options = &*spec.options;
    if !options.send.is_empty() {
        socket.send(Message::text(options.send.expose())).await.map_err(classify_error)?;
    }
    if options.expect.is_empty() {
        return Ok(());
    }
    let silence = format!("the WebSocket is open, but no message came within {}", probe.check.timeout);
    attempt.set_timeout_error(NetError::new(Reason::Timeout, silence));
    let mut mismatch = None;
    let mut searched = 0;
    while searched < MAX_SEARCHED_SIZE {
        let message = match socket.next().await.unwrap_or(Err(Error::ConnectionClosed)).map_err(classify_error)? {
            Message::Close(frame) => return Err(closed_early(frame, mismatch)),
            message @ (Message::Text(_) | Message::Binary(_)) => message.into_data(),
            _ => continue,
        };
        if memmem::find(&message, options.expect.as_bytes()).is_some() {
            return Ok(());
        }
        searched += message.len();
        if mismatch.is_none() {
            let start = shorten(&probe.redact(String::from_utf8_lossy(&message).into_owned()), 80);
            let detail = format!("no message contains {:?} (the first is {start:?})", shorten(&options.expect, 80));
            attempt.set_timeout_error(NetError::new(Reason::Mismatch, &detail));
            mismatch = Some(detail);
        }
    }
    Err(NetError::new(Reason::Mismatch, format_args!("in the first 1 MiB, {}", mismatch.unwrap_or_default())))
}

/// The error for a server that closes before the expected message. `mismatch` describes what it has sent instead.
fn closed_early(frame: Option<CloseFrame>, mismatch: Option<String>) -> NetError {
    let cause = frame.map(|frame| format!(" with code {} {}", frame.code, frame.reason)).unwrap_or_default();
    let closed = format!("the server closed the WebSocket{}", cause.trim_end());
    match mismatch {
        Some(mismatch) => NetError::new(Reason::Mismatch, format_args!("{mismatch}, and {closed}")),
        None => NetError::new(Reason::Closed, closed),
    }
}

/// Makes the closing handshake. A server logs an error for a connection that ends without one.
async fn close(mut socket: WebSocket) {
    let _ = socket.close(Some(CloseFrame { code: CloseCode::Normal, reason: "".into() })).await;
    while let Some(Ok(_)) = socket.next().await {}
}

fn classify_error(error: Error) -> NetError {
    let (reason, detail) = match error {
        Error::Io(error) => return broken_connection(&error),
        Error::Capacity(_) => (Reason::Protocol, "a message is larger than 1 MiB".into()),
        Error::ConnectionClosed | Error::Protocol(ProtocolError::ResetWithoutClosingHandshake) => {
            (Reason::Closed, "the server closed the connection".into())
        }
        Error::Protocol(error) => (Reason::Protocol, format!("the server breaks the WebSocket protocol: {error}")),
        error => (Reason::Protocol, error.to_string()),
    };
    NetError::new(reason, detail)
}

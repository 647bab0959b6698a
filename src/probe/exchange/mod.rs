//! Sends one request over HTTP/1 or HTTP/2, on a connection of its own. The HTTP and gRPC probes share this.

mod framing;
mod head;
pub mod http1;
pub mod http2;
mod request;

use std::{fmt::Display, io};

use bytes::Bytes;
use http::{Request, Response};
use tokio::io::{AsyncRead, AsyncWrite};

pub use self::request::HeaderSpellings;
use super::{attempt::Attempt, tls_client};
use crate::{model::Reason, net::NetError};

/// The limit on a response's status line and headers, together with those of the interim responses before it.
const MAX_HEAD_SIZE: usize = 300 << 10;

/// A connection with or without TLS.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

/// The unread body of a response. Dropping it closes the connection.
pub enum Body {
    Http1(http1::Body),
    Http2(http2::Body),
}

impl Body {
    /// Whether only the end of the connection marks the end of the body.
    pub fn ends_with_connection(&self) -> bool {
        matches!(self, Self::Http1(body) if body.ends_with_connection())
    }

    /// The next piece of the body, or `None` at its end. Cancelling the call loses nothing.
    pub async fn next_piece(&mut self) -> Result<Option<Bytes>, NetError> {
        match self {
            Self::Http1(body) => body.next_piece().await,
            Self::Http2(body) => body.next_piece().await,
        }
    }
}

/// Sends `request`, and returns the response as soon as its head has arrived.
pub async fn exchange(
    attempt: &Attempt,
    stream: Box<dyn Stream>,
    request: Request<Bytes>,
    is_http2: bool,
) -> Result<Response<Body>, NetError> {
    if is_http2 {
        let (response, connection) = Box::pin(http2::send(attempt, stream, request)).await?;
        Ok(response.map(|incoming| Body::Http2(http2::Body { incoming, connection })))
    } else {
        Ok(http1::send(attempt, stream, request).await?.map(Body::Http1))
    }
}

/// The error for a connection that broke before the head of the response had arrived.
fn broken_connection(error: &io::Error) -> NetError {
    if error.get_ref().is_some_and(|inner| inner.is::<rustls::Error>()) {
        return tls_client::classify_error(error, true);
    }
    NetError::io("no valid response", error)
}

fn closed_without_response() -> NetError {
    NetError::new(Reason::Closed, "no valid response: the server closed the connection")
}

fn invalid_response(cause: impl Display) -> NetError {
    NetError::new(Reason::Protocol, format_args!("no valid response: {cause}"))
}

fn cut_short(cause: impl Display) -> NetError {
    NetError::new(Reason::Closed, format_args!("the body was cut short: {cause}"))
}

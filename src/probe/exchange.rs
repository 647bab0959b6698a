//! Sends one request over HTTP/1 or HTTP/2, on a connection of its own. The HTTP and gRPC probes share this.

use std::{error::Error, io};

use bytes::Bytes;
use futures_util::{
    FutureExt,
    future::{BoxFuture, Fuse},
};
use http::{Request, Response};
use http_body_util::Full;
use hyper::{
    body::Incoming,
    client::conn::{http1, http2},
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};

use super::{
    attempt::{Attempt, Phase},
    tls_client,
};
use crate::{
    model::{Reason, text::root_cause},
    net::NetError,
};

const MAX_HEAD_SIZE: usize = 256 << 10;
const MAX_HEADERS: usize = 300;

/// A connection with or without TLS.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

/// The future that does the I/O of an HTTP connection. The probe polls it, which costs less than a task of its own.
pub struct Connection(Fuse<BoxFuture<'static, ()>>);

impl Connection {
    /// Runs `work`, and polls the connection until that is done.
    pub async fn drive<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        std::future::poll_fn(|context| {
            let _ = self.0.poll_unpin(context);
            work.as_mut().poll(context)
        })
        .await
    }
}

/// Sends `request`, and returns the head of the response. Read its body inside [`Connection::drive`].
pub async fn exchange(
    attempt: &Attempt,
    stream: Box<dyn Stream>,
    request: Request<Full<Bytes>>,
    is_http2: bool,
) -> Result<(Response<Incoming>, Connection), NetError> {
    attempt.enter(Phase::Response);
    let stream = TokioIo::new(stream);
    let mut connection;
    let response;
    if is_http2 {
        let mut client = http2::Builder::new(TokioExecutor::new());
        client
            .max_header_list_size(MAX_HEAD_SIZE as u32)
            .initial_connection_window_size(1 << 16)
            .initial_stream_window_size(1 << 16);
        let (mut sender, driver) = Box::pin(client.handshake(stream)).await.map_err(classify_error)?;
        let sent = sender.send_request(request);
        // Dropping the sender would close the connection, so the driver keeps it.
        connection = Connection(driver.map(move |_| drop(sender)).boxed().fuse());
        response = connection.drive(sent).await;
    } else {
        let mut client = http1::Builder::new();
        // Accept the malformed headers that browsers accept: they are not an outage.
        client
            .title_case_headers(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true)
            .ignore_invalid_headers_in_responses(true);
        client.max_headers(MAX_HEADERS).max_buf_size(MAX_HEAD_SIZE);
        let (mut sender, driver) = client.handshake(stream).await.map_err(classify_error)?;
        let sent = sender.send_request(request);
        connection = Connection(driver.map(drop).boxed().fuse());
        response = connection.drive(sent).await;
    }
    Ok((response.map_err(classify_error)?, connection))
}

/// The I/O error that caused `error`, if one did.
pub fn io_cause(error: &hyper::Error) -> Option<&io::Error> {
    error.source()?.downcast_ref()
}

fn classify_error(error: hyper::Error) -> NetError {
    let detail = format!("no valid response: {}", root_cause(&error));
    match io_cause(&error) {
        Some(cause) if cause.get_ref().is_some_and(|inner| inner.is::<rustls::Error>()) => {
            tls_client::classify_error(cause, true)
        }
        Some(cause) if cause.kind() != io::ErrorKind::UnexpectedEof => NetError::io("no valid response", cause),
        None if !error.is_incomplete_message() && !error.is_canceled() => NetError::new(Reason::Protocol, detail),
        _ => NetError::new(Reason::Closed, "no valid response: the server closed the connection"),
    }
}

//! One request over HTTP/2.

use std::{error::Error, io};

use bytes::Bytes;
use futures_util::{
    FutureExt,
    future::{BoxFuture, Fuse},
};
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, client::conn::http2::Builder};
use hyper_util::rt::{TokioExecutor, TokioIo};

use super::{MAX_HEAD_SIZE, Stream, broken_connection, closed_without_response, cut_short, invalid_response};
use crate::{
    model::text::root_cause,
    net::NetError,
    probe::attempt::{Attempt, Phase},
};

/// How much a server may send in one round trip, and therefore how much of a body can wait in memory.
const WINDOW_SIZE: u32 = 256 << 10;

/// The future that does the I/O of a connection. The probe polls it, which costs less than a task of its own.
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

/// The body of a response, with the connection that it arrives on.
pub struct Body {
    pub(super) incoming: Incoming,
    pub(super) connection: Connection,
}

impl Body {
    pub(super) async fn next_piece(&mut self) -> Result<Option<Bytes>, NetError> {
        match self.connection.drive(self.incoming.frame()).await {
            Some(Ok(frame)) => Ok(frame.into_data().ok()),
            Some(Err(error)) => Err(cut_short(root_cause(&error))),
            None => Ok(None),
        }
    }
}

/// Sends `request`, and returns the head of the response. Read its body inside [`Connection::drive`].
pub async fn send(
    attempt: &Attempt,
    stream: Box<dyn Stream>,
    request: Request<Bytes>,
) -> Result<(Response<Incoming>, Connection), NetError> {
    attempt.enter(Phase::Response);
    let mut client = Builder::new(TokioExecutor::new());
    client
        .max_header_list_size(MAX_HEAD_SIZE as u32)
        .initial_connection_window_size(WINDOW_SIZE)
        .initial_stream_window_size(WINDOW_SIZE);
    let (mut sender, driver) = client.handshake(TokioIo::new(stream)).await.map_err(classify_error)?;
    let sent = sender.send_request(request.map(Full::new));
    // Dropping the sender would close the connection, so the driver keeps it.
    let mut connection = Connection(driver.map(move |_| drop(sender)).boxed().fuse());
    let response = connection.drive(sent).await.map_err(classify_error)?;
    Ok((response, connection))
}

fn classify_error(error: hyper::Error) -> NetError {
    match error.source().and_then(|source| source.downcast_ref::<io::Error>()) {
        Some(cause) if cause.kind() != io::ErrorKind::UnexpectedEof => broken_connection(cause),
        None if !error.is_incomplete_message() && !error.is_canceled() => invalid_response(root_cause(&error)),
        _ => closed_without_response(),
    }
}

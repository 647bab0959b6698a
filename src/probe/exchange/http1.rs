//! One request over HTTP/1.
//!
//! This does not use hyper's client, which cannot send a header name as it was written, and refuses responses that curl
//! and browsers accept. Its strictness keeps one response from being taken for the next, and a probe's connection has
//! only one.

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes, BytesMut};
use http::{Request, Response};
use tokio::io::{AsyncReadExt, AsyncWrite};

use super::{Stream, broken_connection, cut_short, framing::Framing, head::HeadParser, request};
use crate::{
    model::{Reason, text::root_cause},
    net::NetError,
    probe::attempt::{Attempt, Phase},
};

/// Most probes need only the head, so it is read in smaller steps than the body.
const HEAD_READ_SIZE: usize = 4 << 10;
const BODY_READ_SIZE: usize = 16 << 10;

/// Sends `request`, and returns the response as soon as its head has arrived.
pub async fn send(
    attempt: &Attempt,
    stream: Box<dyn Stream>,
    request: Request<Bytes>,
) -> Result<Response<Body>, NetError> {
    attempt.enter(Phase::Response);
    let mut connection = Connection { stream, unsent: Some(request::encode(&request)), received: BytesMut::new() };
    let mut parser = HeadParser::default();
    let (head, framing) = loop {
        if !connection.receive(HEAD_READ_SIZE).await.map_err(|error| broken_connection(&error))? {
            let head = parser.finish()?;
            if !connection.received.trim_ascii().is_empty() {
                return Err(NetError::new(Reason::Closed, "no valid response: the head was cut short"));
            }
            break (head, Framing::Missing);
        }
        if let Some(mut head) = parser.parse(&mut connection.received)? {
            let framing = Framing::of(request.method(), &mut head)?;
            break (head, framing);
        }
    };
    Ok(head.map(|()| Body { connection, framing }))
}

/// The body of a response, with the connection that it arrives on.
pub struct Body {
    connection: Connection,
    framing: Framing,
}

impl Body {
    /// After a 101: the connection, and what has arrived of the new protocol.
    pub fn into_upgraded(self) -> (Box<dyn Stream>, Vec<u8>) {
        (self.connection.stream, self.connection.received.into())
    }

    pub(super) fn ends_with_connection(&self) -> bool {
        matches!(self.framing, Framing::UntilClose)
    }

    pub(super) async fn next_piece(&mut self) -> Result<Option<Bytes>, NetError> {
        loop {
            if let Some(piece) = self.framing.take_piece(&mut self.connection.received)? {
                return Ok(Some(piece));
            }
            if self.framing.is_complete() {
                return Ok(None);
            }
            if !self.connection.receive(BODY_READ_SIZE).await.map_err(|error| cut_short(root_cause(&error)))? {
                return self.framing.allow_close().map(|()| None);
            }
        }
    }
}

/// A connection that sends the request while it waits for the response.
///
/// Embedded servers may respond, and even close the connection, before they have read the request.
struct Connection {
    stream: Box<dyn Stream>,
    /// The rest of the request. `None` once it has been flushed, or the server has stopped taking it.
    unsent: Option<Bytes>,
    received: BytesMut,
}

impl Connection {
    /// Waits for more of the response. Returns false if the server has closed the connection.
    async fn receive(&mut self, read_size: usize) -> io::Result<bool> {
        self.received.reserve(read_size);
        let read = poll_fn(|context| {
            // After a failed write, the read gives either the response or an error of its own.
            if self.poll_send(context).is_ready() {
                self.unsent = None;
            }
            let read = pin!(self.stream.read_buf(&mut self.received)).poll(context);
            // A read can leave TLS with something to send, such as its refusal to renegotiate. The server waits for it.
            if read.is_pending() && self.unsent.is_none() {
                let _ = Pin::new(&mut self.stream).poll_flush(context);
            }
            read
        });
        match read.await {
            Ok(length) => Ok(length > 0),
            // Many servers close the connection without shutting TLS down.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(false),
            Err(error) => Err(error),
        }
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Some(unsent) = &mut self.unsent else { return Poll::Ready(Ok(())) };
        while !unsent.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                length => unsent.advance(length),
            }
        }
        Pin::new(&mut self.stream).poll_flush(context)
    }
}

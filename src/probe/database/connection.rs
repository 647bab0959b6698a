//! A connection to a database that reads a bounded number of bytes, and ends its session when it is dropped.

use std::io::{self, ErrorKind};

use futures_util::FutureExt;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    task::coop::unconstrained,
};

use crate::{
    model::Reason,
    net::NetError,
    probe::{exchange::Stream, line_protocol::broken_connection},
};

/// How much a server may send on one connection.
const MAX_RECEIVED_SIZE: usize = 256 << 10;

/// A connection with or without TLS.
pub struct Connection<'a> {
    stream: BufReader<Box<dyn Stream + 'a>>,
    /// How many more bytes may be read.
    allowance: usize,
    stage: Stage,
}

/// How far the session has come, which decides how it must end.
#[derive(Clone, Copy)]
enum Stage {
    /// The stream is used further after this connection is dropped.
    Borrowed,
    LoggingIn,
    /// With the message that ends the session.
    LoggedIn(&'static [u8]),
}

impl<'a> Connection<'a> {
    pub fn new(stream: impl Stream + 'a) -> Self {
        Self::at(Stage::LoggingIn, BufReader::new(Box::new(stream)))
    }

    /// A connection for what precedes TLS. It reads nothing ahead, so no plain text can pass for part of TLS.
    pub fn borrowing(stream: &'a mut impl Stream) -> Self {
        Self::at(Stage::Borrowed, BufReader::with_capacity(1, Box::new(stream)))
    }

    fn at(stage: Stage, stream: BufReader<Box<dyn Stream + 'a>>) -> Self {
        Self { stream, allowance: MAX_RECEIVED_SIZE, stage }
    }

    /// Notes that the login has succeeded, and which message ends the session.
    pub fn set_logged_in(&mut self, goodbye: &'static [u8]) {
        self.stage = Stage::LoggedIn(goodbye);
    }

    pub fn is_logged_in(&self) -> bool {
        matches!(self.stage, Stage::LoggedIn(_))
    }

    /// A failure is left for the next read to report, because a server often says why before it closes.
    pub async fn send(&mut self, bytes: &[u8]) {
        if self.stream.write_all(bytes).await.is_ok() {
            let _ = self.stream.flush().await;
        }
    }

    /// Reads exactly `length` bytes. A length beyond the allowance is refused before anything is allocated.
    pub async fn read(&mut self, length: usize) -> Result<Vec<u8>, NetError> {
        self.allowance = self.allowance.checked_sub(length).ok_or_else(|| self.too_large())?;
        let mut bytes = vec![0; length];
        self.stream.read_exact(&mut bytes).await.map_err(classify_error)?;
        Ok(bytes)
    }

    /// Reads a line, and returns it without its ending.
    pub async fn read_line(&mut self) -> Result<Vec<u8>, NetError> {
        let mut line = Vec::new();
        let mut limited = (&mut self.stream).take(self.allowance as u64);
        self.allowance -= limited.read_until(b'\n', &mut line).await.map_err(classify_error)?;
        match line.strip_suffix(b"\n") {
            Some(line) => Ok(line.strip_suffix(b"\r").unwrap_or(line).into()),
            None if self.allowance == 0 => Err(self.too_large()),
            None => Err(classify_error(ErrorKind::UnexpectedEof.into())),
        }
    }

    fn too_large(&self) -> NetError {
        let limit = MAX_RECEIVED_SIZE >> 10;
        if self.is_logged_in() {
            NetError::new(Reason::Query, format_args!("the result is larger than {limit} KiB"))
        } else {
            NetError::new(Reason::Protocol, format_args!("the server sends more than {limit} KiB during the login"))
        }
    }
}

/// Servers log a session that ends without a goodbye. Sending it here covers every error, and a timeout too.
impl Drop for Connection<'_> {
    fn drop(&mut self) {
        let goodbye = match self.stage {
            Stage::Borrowed => return,
            Stage::LoggingIn => &[][..],
            Stage::LoggedIn(goodbye) => goodbye,
        };
        let close = async {
            self.send(goodbye).await;
            self.stream.shutdown().await
        };
        // A few bytes fit into the socket's buffer at once, unless the server has stopped reading.
        let _ = unconstrained(close).now_or_never();
    }
}

fn classify_error(error: io::Error) -> NetError {
    if error.kind() == ErrorKind::UnexpectedEof {
        NetError::new(Reason::Closed, "the server closed the connection")
    } else {
        broken_connection(&error)
    }
}

/// The part of a message that is still to be parsed.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn bytes(&mut self, length: usize) -> Result<&'a [u8], NetError> {
        self.0.split_off(..length).ok_or_else(malformed)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], NetError> {
        self.bytes(N)?.try_into().map_err(|_| malformed())
    }

    /// The bytes up to the next zero byte, or else to the end.
    pub fn until_nul(&mut self) -> &'a [u8] {
        let length = memchr::memchr(0, self.0).unwrap_or(self.0.len());
        let (bytes, rest) = self.0.split_at(length);
        self.0 = rest.get(1..).unwrap_or_default();
        bytes
    }
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

pub fn malformed() -> NetError {
    NetError::new(Reason::Protocol, "the server sent a malformed or unexpected message")
}

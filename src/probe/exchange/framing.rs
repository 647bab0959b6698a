//! Finds the body of an HTTP/1 response, and its end, in the bytes that follow the head.

use bytes::{Buf, Bytes, BytesMut};
use http::{HeaderValue, Method, Response, header};

use super::{cut_short, invalid_response};
use crate::{model::Reason, net::NetError};

/// The limit on the line that has a chunk's size and its extensions.
const MAX_CHUNK_LINE_LENGTH: usize = 16 << 10;

/// What is expected next of a body.
#[derive(Clone, Copy)]
pub enum Framing {
    /// This many more bytes.
    Length(u64),
    /// Everything until the server closes the connection.
    UntilClose,
    /// The line that starts a chunk.
    ChunkSize,
    /// This many more bytes of a chunk, and then a line break.
    Chunk(u64),
    /// Nothing can come, because the connection closed before the final head had ended.
    Missing,
}

impl Framing {
    /// Reads the framing from the head, and removes a Content-Length that does not apply.
    pub fn of(method: &Method, head: &mut Response<()>) -> Result<Self, NetError> {
        if method == Method::HEAD || matches!(head.status().as_u16(), 101 | 204 | 304) {
            return Ok(Self::Length(0));
        }
        let headers = head.headers_mut();
        let values = headers.get_all(header::TRANSFER_ENCODING);
        let codings = values.iter().flat_map(|value| value.as_bytes().split(|byte| *byte == b','));
        let mut codings = codings
            .map(<[u8]>::trim_ascii)
            .filter(|coding| !coding.is_empty() && !coding.eq_ignore_ascii_case(b"identity"))
            .peekable();
        if codings.peek().is_some() {
            let is_chunked = codings.any(|coding| coding.eq_ignore_ascii_case(b"chunked"));
            headers.remove(header::CONTENT_LENGTH);
            return Ok(if is_chunked { Self::ChunkSize } else { Self::UntilClose });
        }
        // Of several lengths, curl uses the last.
        match headers.get_all(header::CONTENT_LENGTH).iter().next_back().map(HeaderValue::as_bytes) {
            Some(value) => leading_number(value.strip_prefix(b"+").unwrap_or(value), 10)
                .map(Self::Length)
                .ok_or_else(|| invalid_response("its Content-Length is not a number of bytes")),
            None => Ok(Self::UntilClose),
        }
    }

    /// Takes the next piece of the body out of `received`, if that has one. Trailers are never read.
    pub fn take_piece(&mut self, received: &mut BytesMut) -> Result<Option<Bytes>, NetError> {
        while !received.is_empty() {
            match self {
                Self::Length(0) | Self::Missing => break,
                Self::UntilClose => return Ok(Some(received.split().freeze())),
                Self::ChunkSize | Self::Chunk(0) => {
                    let Some(end) = end_of_chunk_line(received)? else { break };
                    *self = self.after_line(received[..end].trim_ascii())?;
                    received.advance(end + 1);
                }
                Self::Length(remaining) | Self::Chunk(remaining) => {
                    let length = (*remaining).min(received.len() as u64);
                    *remaining -= length;
                    return Ok(Some(received.split_to(length as usize).freeze()));
                }
            }
        }
        Ok(None)
    }

    pub fn is_complete(self) -> bool {
        matches!(self, Self::Length(0))
    }

    /// Fails unless the body is whole if the connection closes now.
    pub fn allow_close(self) -> Result<(), NetError> {
        match self {
            Self::Length(0) | Self::UntilClose => Ok(()),
            Self::Length(missing) => Err(cut_short(format_args!("{missing} bytes of its Content-Length are missing"))),
            Self::ChunkSize | Self::Chunk(_) => Err(cut_short("the connection closed before the last chunk")),
            Self::Missing => Err(cut_short("the connection closed before it began")),
        }
    }

    /// The framing after a line that starts or ends a chunk.
    fn after_line(self, line: &[u8]) -> Result<Self, NetError> {
        if line.is_empty() {
            return Ok(Self::ChunkSize);
        }
        match (self, chunk_size(line)) {
            (Self::ChunkSize, Some(0)) => Ok(Self::Length(0)),
            (Self::ChunkSize, Some(size)) => Ok(Self::Chunk(size)),
            (Self::ChunkSize, None) => Err(invalid_chunk("does not start with its size")),
            // curl drops the excess, but then a test would pass on text that it has not seen.
            _ => Err(invalid_chunk("is longer than its size says")),
        }
    }
}

fn end_of_chunk_line(received: &[u8]) -> Result<Option<usize>, NetError> {
    let end = memchr::memchr(b'\n', received);
    if end.unwrap_or(received.len()) > MAX_CHUNK_LINE_LENGTH {
        return Err(invalid_chunk("is not delimited by line breaks"));
    }
    Ok(end)
}

/// The size in the line that starts a chunk. Only extensions may follow it, or else any text that starts with 0 would
/// end the body.
fn chunk_size(line: &[u8]) -> Option<u64> {
    let digits = line.split(|byte| *byte == b';').next()?.trim_ascii();
    if digits.iter().all(u8::is_ascii_hexdigit) { leading_number(digits, 16) } else { None }
}

/// The number that `text` starts with, whatever follows it.
fn leading_number(text: &[u8], radix: u32) -> Option<u64> {
    let digits = text.iter().take_while(|byte| char::from(**byte).is_digit(radix)).count();
    u64::from_str_radix(str::from_utf8(&text[..digits]).ok()?, radix).ok()
}

fn invalid_chunk(fault: &str) -> NetError {
    NetError::new(Reason::Protocol, format_args!("the body is declared as chunked, but a chunk {fault}"))
}

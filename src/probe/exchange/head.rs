//! Parses the status line and the headers of an HTTP/1 response, as leniently as curl does.

use bytes::{Buf, BytesMut};
use http::{HeaderName, HeaderValue, Response, StatusCode};

use super::{MAX_HEAD_SIZE, closed_without_response, invalid_response};
use crate::net::NetError;

const MAX_LINES: usize = 5000;
const PROTOCOL: &[u8] = b"HTTP/";

/// Parses a head line by line, as it arrives. It skips interim responses, and lines that are not headers.
#[derive(Default)]
pub struct HeadParser {
    size: usize,
    lines: usize,
    /// The response whose status line has been read.
    response: Option<Response<()>>,
    /// The latest header, which the next line may continue.
    header: Option<(HeaderName, BytesMut)>,
    /// The latest interim response, such as 103 Early Hints.
    interim: Option<Response<()>>,
}

impl HeadParser {
    /// Takes the whole lines of the head out of `received`. Returns the final response once its head has ended.
    pub fn parse(&mut self, received: &mut BytesMut) -> Result<Option<Response<()>>, NetError> {
        while let Some(end) = memchr::memchr(b'\n', received) {
            let line = received.split_to(end + 1);
            self.size += line.len();
            self.lines += 1;
            self.ensure_within_limits(0)?;
            if let Some(response) = self.add_line(line)? {
                return Ok(Some(response));
            }
        }
        self.ensure_within_limits(received.len())?;
        // Another protocol may never send a line break.
        if self.response.is_none() {
            ensure_http(received.trim_ascii_start())?;
        }
        Ok(None)
    }

    /// What the server sent before it closed the connection: a head without its end, or only an interim response.
    pub fn finish(mut self) -> Result<Response<()>, NetError> {
        self.end_header();
        self.response.or(self.interim).ok_or_else(closed_without_response)
    }

    fn ensure_within_limits(&self, unparsed: usize) -> Result<(), NetError> {
        if self.size + unparsed > MAX_HEAD_SIZE || self.lines > MAX_LINES {
            let kib = MAX_HEAD_SIZE >> 10;
            return Err(invalid_response(format_args!(
                "the head is too large; the limits are {kib} KiB and {MAX_LINES} lines"
            )));
        }
        Ok(())
    }

    fn add_line(&mut self, mut line: BytesMut) -> Result<Option<Response<()>>, NetError> {
        let content = line.trim_ascii();
        if self.response.is_none() {
            if !content.is_empty() {
                let mut response = Response::new(());
                *response.status_mut() = parse_status_line(content)?;
                self.response = Some(response);
            }
        } else if matches!(line[0], b' ' | b'\t') {
            if let Some((_, value)) = &mut self.header {
                value.extend_from_slice(b" ");
                value.extend_from_slice(content);
            }
        } else if content.is_empty() {
            return Ok(self.end_head());
        } else {
            self.end_header();
            if let Some(colon) = memchr::memchr(b':', &line)
                && let Ok(name) = HeaderName::from_bytes(line[..colon].trim_ascii())
            {
                line.advance(colon + 1);
                line.truncate(line.trim_ascii_end().len());
                self.header = Some((name, line));
            }
        }
        Ok(None)
    }

    fn end_header(&mut self) {
        let (Some(response), Some((name, value))) = (&mut self.response, self.header.take()) else { return };
        let value = value.freeze();
        let parsed = HeaderValue::from_maybe_shared(value.slice_ref(value.trim_ascii()));
        if let Ok(value) = parsed.or_else(|_| HeaderValue::from_bytes(without_controls(&value).trim_ascii())) {
            // This fails only if the names were chosen to collide in the map.
            let _ = response.headers_mut().try_append(name, value);
        }
    }

    /// Returns the response unless it is an interim one.
    fn end_head(&mut self) -> Option<Response<()>> {
        self.end_header();
        let response = self.response.take()?;
        if response.status().is_informational() && response.status() != StatusCode::SWITCHING_PROTOCOLS {
            self.interim = Some(response);
            return None;
        }
        Some(response)
    }
}

/// Replaces control characters, such as a stray CR, with spaces.
fn without_controls(value: &[u8]) -> Vec<u8> {
    value.iter().map(|byte| if byte.is_ascii_control() { b' ' } else { *byte }).collect()
}

/// Reads the three digits that follow the version. Neither the version nor the reason phrase matters.
fn parse_status_line(line: &[u8]) -> Result<StatusCode, NetError> {
    ensure_http(line)?;
    let version_end = line.iter().position(u8::is_ascii_whitespace).unwrap_or(line.len());
    let rest = line[version_end..].trim_ascii_start();
    let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
    StatusCode::from_bytes(&rest[..digits])
        .map_err(|_| invalid_response("the status line has no status from 100 to 999"))
}

/// Fails unless `start` can be the start of a status line.
fn ensure_http(start: &[u8]) -> Result<(), NetError> {
    let length = start.len().min(PROTOCOL.len());
    if start[..length].eq_ignore_ascii_case(&PROTOCOL[..length]) {
        return Ok(());
    }
    Err(invalid_response(match start {
        // A SETTINGS or a GOAWAY frame.
        [0, _, _, 4 | 7, ..] => "the server speaks only HTTP/2; set the check's HTTP version to http2",
        // An alert or a handshake record.
        [0x15 | 0x16, 3, ..] => "the server speaks TLS on this port; use https://",
        _ => "it does not start with an HTTP status line",
    }))
}

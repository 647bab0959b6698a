//! Reads a response body as text, with limits on its size on the wire, its decoded size, and the total of all probes.

use std::{
    fmt::Display,
    io::{self, ErrorKind, Write},
    sync::atomic::{AtomicUsize, Ordering},
    time::Duration,
};

use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use flate2::write::{DeflateDecoder, GzDecoder, ZlibDecoder};
use http::{HeaderMap, HeaderName, Response, header};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use memchr::memmem;

use crate::{
    model::{Reason, text::root_cause},
    net::NetError,
    probe::exchange::io_cause,
};

const MAX_DECODED_BYTES: usize = 1 << 20;
/// A separate limit, because compressed data can be endless and decode to nothing.
const MAX_WIRE_BYTES: usize = 2 * MAX_DECODED_BYTES;
const MAX_TOTAL_BUFFERED_BYTES: usize = 128 << 20;
/// The decoded bytes that all probes of this process hold now.
static TOTAL_BUFFERED_BYTES: AtomicUsize = AtomicUsize::new(0);

/// Reads the body, and passes its text to `verify`, with whether it was truncated.
///
/// If `needle` appears, reading stops there and succeeds without a call of `verify`.
pub async fn read(
    response: Response<Incoming>,
    needle: Option<&str>,
    verify: impl FnOnce(&str, bool) -> Result<(), NetError>,
) -> Result<(), NetError> {
    let charset = declared_charset(response.headers());
    // The search runs on the raw bytes, so it needs the text in the body's charset.
    let needle = match needle.map(|text| charset.unwrap_or(UTF_8).encode(text)) {
        Some((bytes, _, false)) => Some(bytes),
        Some((_, _, true)) | None => None,
    };
    let mut sink = Sink { needle: needle.as_deref(), limit: MAX_DECODED_BYTES, bytes: Vec::new(), stop: None };
    let downloaded = download(response, &mut sink).await;
    let is_truncated = match sink.stop {
        Some(Stop::Found) => return Ok(()),
        Some(Stop::OutOfMemoryBudget) => {
            return Err(NetError::new(Reason::Local, "this node is reading too many large bodies at once"));
        }
        Some(Stop::Full) => true,
        None => {
            downloaded?;
            false
        }
    };
    let (text, ..) = charset.unwrap_or_else(|| guess_charset(&sink.bytes)).decode(&sink.bytes);
    verify(&text, is_truncated)
}

/// The whole decoded text of a body of at most `limit` bytes.
pub async fn read_text(response: Response<Incoming>, limit: usize) -> Result<String, NetError> {
    let mut whole = String::new();
    let keep = |text: &str, is_truncated| {
        if is_truncated || text.len() > limit {
            return Err(NetError::new(Reason::Mismatch, format_args!("the body is larger than {} KiB", limit >> 10)));
        }
        text.clone_into(&mut whole);
        Ok(())
    };
    read(response, None, keep).await?;
    Ok(whole)
}

/// The text of as much of the body as arrives within `limit` decoded bytes and `timeout`, and whether more may follow.
pub async fn read_start(response: Response<Incoming>, limit: usize, timeout: Duration) -> (String, bool) {
    let charset = declared_charset(response.headers());
    let mut sink = Sink { needle: None, limit, bytes: Vec::new(), stop: None };
    let downloaded = tokio::time::timeout(timeout, download(response, &mut sink)).await;
    let is_whole = matches!(downloaded, Ok(Ok(()))) && sink.stop.is_none();
    let (text, ..) = charset.unwrap_or_else(|| guess_charset(&sink.bytes)).decode(&sink.bytes);
    // The cut may have split a character.
    (text.trim_end_matches(char::REPLACEMENT_CHARACTER).to_owned(), !is_whole)
}

fn lowercase_header(headers: &HeaderMap, name: HeaderName) -> Option<String> {
    headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).to_lowercase())
}

fn declared_charset(headers: &HeaderMap) -> Option<&'static Encoding> {
    let media_type = lowercase_header(headers, header::CONTENT_TYPE)?;
    let (_, parameters) = media_type.split_once("charset=")?;
    let label = parameters.split(';').next()?.trim_matches(['"', '\'', ' ']);
    Encoding::for_label(label.as_bytes())
}

/// UTF-8 if the bytes are valid as that, and otherwise Western European, as a browser would assume.
fn guess_charset(bytes: &[u8]) -> &'static Encoding {
    match str::from_utf8(bytes) {
        // An error without a length is only a character that was cut off at the end.
        Err(error) if error.error_len().is_some() => WINDOWS_1252,
        _ => UTF_8,
    }
}

/// Decodes the body into `sink`.
async fn download(response: Response<Incoming>, sink: &mut Sink<'_>) -> Result<(), NetError> {
    let headers = response.headers();
    let coding = lowercase_header(headers, header::CONTENT_ENCODING).unwrap_or_default();
    let coding = coding.trim();
    let is_delimited = headers.contains_key(header::CONTENT_LENGTH) || headers.contains_key(header::TRANSFER_ENCODING);
    let mut body = response.into_body();
    // The decoder depends on the first byte.
    let Some(mut chunk) = next_chunk(&mut body, is_delimited).await? else { return Ok(()) };
    let mut decoder = decoder_for(coding, chunk[0], sink)?;
    let mut received = 0;
    loop {
        match decoder.write_all(&chunk).and_then(|()| decoder.flush()) {
            Ok(()) => {}
            // Browsers ignore whatever follows the end of the compressed data.
            Err(error) if error.kind() == ErrorKind::WriteZero => return Ok(()),
            Err(error) => return Err(decoding_error(coding, error)),
        }
        received += chunk.len();
        if received > MAX_WIRE_BYTES {
            return Err(decoding_error(coding, "2 MiB of it decode to less than 1 MiB"));
        }
        // Release the connection's buffer before it is read into again.
        drop(chunk);
        match next_chunk(&mut body, is_delimited).await? {
            Some(next) => chunk = next,
            None => return Ok(()),
        }
    }
}

/// The next piece of the body, which is never empty, or `None` at its end.
///
/// `is_delimited` says that the end is marked by more than a closed connection.
async fn next_chunk(body: &mut Incoming, is_delimited: bool) -> Result<Option<Bytes>, NetError> {
    while let Some(frame) = body.frame().await {
        match frame {
            Ok(frame) => {
                let chunk = frame.into_data().unwrap_or_default();
                if !chunk.is_empty() {
                    return Ok(Some(chunk));
                }
            }
            Err(error) => {
                // Many servers end a body of unknown length without shutting TLS down properly.
                let is_eof = io_cause(&error).is_some_and(|cause| cause.kind() == ErrorKind::UnexpectedEof);
                if is_eof && !is_delimited {
                    break;
                }
                let cause = root_cause(&error);
                return Err(NetError::new(Reason::Closed, format_args!("the body was cut short: {cause}")));
            }
        }
    }
    Ok(None)
}

fn decoder_for<'a>(
    coding: &str,
    first_byte: u8,
    sink: &'a mut Sink<'_>,
) -> Result<Box<dyn Write + Send + 'a>, NetError> {
    Ok(match coding {
        "gzip" | "x-gzip" if first_byte != 0x1f => return Err(decoding_error("gzip", "it lacks the header")),
        "gzip" | "x-gzip" => Box::new(GzDecoder::new(sink)),
        // Servers disagree on whether deflate has a zlib header.
        "deflate" if first_byte & 0x0f == 8 => Box::new(ZlibDecoder::new(sink)),
        "deflate" => Box::new(DeflateDecoder::new(sink)),
        "br" | "zstd" => {
            return Err(NetError::new(
                Reason::Decoding,
                format_args!("the body is in {coding}, which qu does not decode"),
            ));
        }
        // Browsers also ignore values such as `none` or `utf-8`.
        _ => Box::new(sink),
    })
}

fn decoding_error(coding: &str, cause: impl Display) -> NetError {
    NetError::new(Reason::Decoding, format_args!("the body is not valid {coding}: {cause}"))
}

/// The buffer for the decoded body. A write fails once it needs no more, which stops the decoder and the download.
struct Sink<'a> {
    needle: Option<&'a [u8]>,
    limit: usize,
    bytes: Vec<u8>,
    stop: Option<Stop>,
}

/// Why a [`Sink`] takes no more.
#[derive(Clone, Copy)]
enum Stop {
    /// It contains the needle.
    Found,
    /// It has reached its limit.
    Full,
    /// All sinks together have reached [`MAX_TOTAL_BUFFERED_BYTES`].
    OutOfMemoryBudget,
}

impl Sink<'_> {
    fn append(&mut self, bytes: &[u8]) -> Option<Stop> {
        let old_length = self.bytes.len();
        let kept = bytes.len().min(self.limit - old_length);
        self.bytes.extend(&bytes[..kept]);
        let old_total = TOTAL_BUFFERED_BYTES.fetch_add(kept, Ordering::Relaxed);
        // The needle may straddle two writes.
        let contains = |needle: &[u8]| {
            let unsearched = &self.bytes[old_length.saturating_sub(needle.len())..];
            memmem::find(unsearched, needle).is_some()
        };
        if self.needle.is_some_and(contains) {
            Some(Stop::Found)
        } else if kept < bytes.len() {
            Some(Stop::Full)
        } else if old_total > MAX_TOTAL_BUFFERED_BYTES {
            Some(Stop::OutOfMemoryBudget)
        } else {
            None
        }
    }
}

impl Write for Sink<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.stop.is_none() {
            self.stop = self.append(bytes);
        }
        if self.stop.is_some() { Err(io::Error::other("no more is needed")) } else { Ok(bytes.len()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Sink<'_> {
    fn drop(&mut self) {
        TOTAL_BUFFERED_BYTES.fetch_sub(self.bytes.len(), Ordering::Relaxed);
    }
}

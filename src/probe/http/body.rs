//! A response's body as text, within limits on what it may take on the wire, decoded, and beside all the others.

use std::{
    io::{self, ErrorKind, Write},
    sync::atomic::{AtomicUsize, Ordering},
};

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use flate2::write::{DeflateDecoder, GzDecoder, ZlibDecoder};
use http::{Response, header};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use memchr::memmem;

use crate::probe::exchange::io_cause;
use crate::{
    model::{Reason, text::root_cause},
    net::NetError,
};

const MAX_DECODED_BYTES: usize = 1 << 20;
/// Compressed data can go on for ever and decode to nothing.
const MAX_WIRE_BYTES: usize = 2 * MAX_DECODED_BYTES;
const MAX_TOTAL_BUFFERED_BYTES: usize = 128 << 20;
static TOTAL_BUFFERED_BYTES: AtomicUsize = AtomicUsize::new(0);

/// Reading stops early at `enough`. `judge` is told whether the text is only the start of the body.
pub async fn read(
    response: Response<Incoming>,
    enough: Option<&str>,
    judge: impl FnOnce(&str, bool) -> Result<(), NetError>,
) -> Result<(), NetError> {
    let header =
        |name| response.headers().get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).to_lowercase());
    let coding = header(header::CONTENT_ENCODING).unwrap_or_default();
    let has_marked_end = header(header::CONTENT_LENGTH).or(header(header::TRANSFER_ENCODING)).is_some();
    let charset = header(header::CONTENT_TYPE).and_then(|media| {
        Encoding::for_label(
            media.split_once("charset=")?.1.split(';').next()?.trim_matches(['"', '\'', ' ']).as_bytes(),
        )
    });
    let enough = enough.map(|text| charset.unwrap_or(UTF_8).encode(text)).filter(|(.., is_lossy)| !is_lossy);
    let mut sink = Sink { needle: enough.as_ref().map(|(bytes, ..)| &**bytes), bytes: Vec::new(), stop: None };
    let fed = feed(response.into_body(), coding.trim(), has_marked_end, &mut sink).await;
    match sink.stop {
        Some(Stop::Found) => Ok(()),
        Some(Stop::OutOfMemoryBudget) => {
            Err(NetError::new(Reason::Local, "this node is reading too many large bodies at once"))
        }
        stop => {
            fed.or_else(|error| if stop.is_some() { Ok(()) } else { Err(error) })?;
            // Like a browser, take a page that names no character set and is not UTF-8 as Western European.
            let is_utf8 = || str::from_utf8(&sink.bytes).err().is_none_or(|error| error.error_len().is_none());
            let (text, ..) =
                charset.unwrap_or_else(|| if is_utf8() { UTF_8 } else { WINDOWS_1252 }).decode(&sink.bytes);
            judge(&text, stop.is_some())
        }
    }
}

async fn feed(mut body: Incoming, coding: &str, has_marked_end: bool, sink: &mut Sink<'_>) -> Result<(), NetError> {
    let (mut sink, mut decoder, mut received) = (Some(sink), None, 0);
    let undecodable = |why: &dyn std::fmt::Display| {
        NetError::new(Reason::Decoding, format_args!("the body is not valid {coding}: {why}"))
    };
    while let Some(frame) = body.frame().await {
        let data = match frame {
            Ok(frame) => frame.into_data().unwrap_or_default(),
            // Many servers end such a body without closing TLS properly.
            Err(error)
                if !has_marked_end
                    && io_cause(&error).is_some_and(|cause| cause.kind() == ErrorKind::UnexpectedEof) =>
            {
                break;
            }
            Err(error) => {
                return Err(NetError::new(
                    Reason::Closed,
                    format_args!("the body was cut short: {}", root_cause(&error)),
                ));
            }
        };
        let Some(first) = data.first() else { continue };
        if let Some(sink) = sink.take() {
            decoder = Some(decoder_for(coding, *first, sink)?);
        }
        received += data.len();
        if let Some(decoder) = &mut decoder {
            match decoder.write_all(&data).and_then(|()| decoder.flush()) {
                // Browsers ignore what follows the end of the compressed data.
                Err(error) if error.kind() == ErrorKind::WriteZero => break,
                written => written.map_err(|why| undecodable(&why))?,
            }
        }
        if received > MAX_WIRE_BYTES {
            return Err(undecodable(&"2 MiB of it hold less than 1 MiB"));
        }
    }
    Ok(())
}

fn decoder_for<'a>(
    coding: &str,
    first_byte: u8,
    sink: &'a mut Sink<'_>,
) -> Result<Box<dyn Write + Send + 'a>, NetError> {
    Ok(match coding {
        "gzip" | "x-gzip" if first_byte != 0x1f => {
            return Err(NetError::new(Reason::Decoding, "the body is not valid gzip: it lacks the header"));
        }
        "gzip" | "x-gzip" => Box::new(GzDecoder::new(sink)),
        // Servers disagree on whether it has a wrapper.
        "deflate" if first_byte & 0x0f == 8 => Box::new(ZlibDecoder::new(sink)),
        "deflate" => Box::new(DeflateDecoder::new(sink)),
        "br" | "zstd" => {
            return Err(NetError::new(
                Reason::Decoding,
                format_args!("the body is in {coding}, which qu does not decode"),
            ));
        }
        // Such as `none` or `utf-8`, which browsers pass over too.
        _ => Box::new(sink),
    })
}

/// It fails once it needs no more, which stops the decoder and the download alike.
struct Sink<'a> {
    needle: Option<&'a [u8]>,
    bytes: Vec<u8>,
    stop: Option<Stop>,
}

#[derive(Clone, Copy)]
enum Stop {
    Found,
    Full,
    OutOfMemoryBudget,
}

impl Write for Sink<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.stop.is_none() {
            let (before, kept) = (self.bytes.len(), &bytes[..bytes.len().min(MAX_DECODED_BYTES - self.bytes.len())]);
            self.bytes.extend(kept);
            let is_crowded = TOTAL_BUFFERED_BYTES.fetch_add(kept.len(), Ordering::Relaxed) > MAX_TOTAL_BUFFERED_BYTES;
            let is_found =
                |enough: &[u8]| memmem::find(&self.bytes[before.saturating_sub(enough.len())..], enough).is_some();
            self.stop = (self.needle.is_some_and(is_found).then_some(Stop::Found))
                .or((kept.len() < bytes.len()).then_some(Stop::Full))
                .or(is_crowded.then_some(Stop::OutOfMemoryBudget));
        }
        if self.stop.is_some() { Err(io::Error::other("enough")) } else { Ok(bytes.len()) }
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

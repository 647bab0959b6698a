//! Reads a response body as text, piece by piece and in bounded memory.
//!
//! A [`TextReader`] passes the bytes from the connection through [`decompress`] and [`charset`].

mod budget;
mod charset;
mod codings;
mod decompress;
mod reader;

use std::time::Duration;

use http::{HeaderMap, Response, header};
use tokio::time::{Instant, timeout_at};

use self::{
    budget::Reservation,
    reader::{Piece, TextReader},
};
use crate::{
    model::{BodyLength, BodySearch, Expectations, MAX_SEARCHED_BYTES, Reason},
    net::NetError,
    probe::{Probe, attempt::Attempt, exchange::Body},
};

/// How much of the text is kept to explain a failure. It is more than is shown, because white space and credentials
/// are removed first.
pub const MAX_START_BYTES: usize = 8 << 10;
/// While a body has not ended, it is asked this often whether the text so far decides the result.
const STREAM_REVIEW_INTERVAL: Duration = Duration::from_millis(200);
/// The media types of bodies that are not meant to end.
const STREAM_TYPES: [&str; 6] = [
    "text/event-stream",
    "application/x-ndjson",
    "application/jsonl",
    "application/json-seq",
    "application/stream+json",
    "multipart/x-mixed-replace",
];

/// Reads the body until its text decides whether it meets `expectations`.
///
/// If it does not, `keep` gets the start of the text, and whether more may follow.
pub async fn verify(
    response: Response<Body>,
    attempt: &Attempt,
    probe: &Probe,
    expectations: &Expectations,
    keep: impl FnOnce(&str, bool),
) -> Result<(), NetError> {
    let length = body_length(response.headers());
    // A stream is searched for forbidden text until shortly before the probe would time out.
    let stream_end = (length == BodyLength::Endless).then(|| probe.check.timeout.0 * 9 / 10);
    let mut search = BodySearch::new(expectations, length);
    let ends_with_connection = response.body().ends_with_connection();
    let mut reader = TextReader::new(response, MAX_SEARCHED_BYTES)?;
    let mut reservation = Reservation::default();
    let mut start = String::new();
    let mut is_start_cut = false;
    let mut next_review = Instant::now() + STREAM_REVIEW_INTERVAL;
    let is_whole = loop {
        let mut wake = next_review;
        if let Some(remaining) = stream_end.and_then(|end| end.checked_sub(attempt.elapsed())) {
            wake = wake.min(Instant::now() + remaining);
        }
        match timeout_at(wake, reader.next()).await {
            Ok(Ok(Piece::Text(text))) => {
                if !is_start_cut {
                    let kept = text.floor_char_boundary(MAX_START_BYTES - start.len());
                    start.push_str(&text[..kept]);
                    is_start_cut = kept < text.len();
                }
                search.feed(&text);
                if search.is_decided() {
                    break false;
                }
                reservation.grow_to(search.held_bytes())?;
            }
            Ok(Ok(Piece::End { is_whole })) => break is_whole,
            // A server that has not read the request resets the connection when it closes it.
            Ok(Err(error)) if error.reason == Reason::Closed && ends_with_connection && search.suffices(false) => {
                break false;
            }
            Ok(Err(error)) => return Err(error),
            Err(_) => {
                let is_time_up = stream_end.is_some_and(|end| attempt.elapsed() >= end);
                if search.suffices(is_time_up && !reader.holds_back_text()) {
                    break false;
                }
                next_review = Instant::now() + STREAM_REVIEW_INTERVAL;
            }
        }
    };
    search.finish(is_whole, |found| probe.redact_found(attempt, found)).map_err(|detail| {
        keep(&start, is_start_cut || !is_whole);
        NetError::new(Reason::Mismatch, detail)
    })
}

/// The whole text of the body. Fails if that has more than `limit` bytes after decompression.
pub async fn read_text(response: Response<Body>, limit: usize) -> Result<String, NetError> {
    let mut text = String::new();
    if !read_into(&mut text, &mut TextReader::new(response, limit)?).await? {
        return Err(NetError::new(Reason::Mismatch, format_args!("the body is larger than {} MiB", limit >> 20)));
    }
    Ok(text)
}

/// The text of as much of the body as arrives within [`MAX_START_BYTES`] and `timeout`, and whether more may follow.
pub async fn read_start(response: Response<Body>, timeout: Duration) -> (String, bool) {
    let mut text = String::new();
    let Ok(mut reader) = TextReader::new(response, MAX_START_BYTES) else { return (text, true) };
    match tokio::time::timeout(timeout, read_into(&mut text, &mut reader)).await {
        Ok(read) => (text, read != Ok(true)),
        Err(_) => (text + reader.abandon().as_str(), true),
    }
}

/// Appends the text to `text`, and returns whether it has ended within the reader's limit.
async fn read_into(text: &mut String, reader: &mut TextReader) -> Result<bool, NetError> {
    let mut reservation = Reservation::default();
    loop {
        match reader.next().await? {
            Piece::Text(piece) => text.push_str(&piece),
            Piece::End { is_whole } => return Ok(is_whole),
        }
        reservation.grow_to(text.len())?;
    }
}

fn body_length(headers: &HeaderMap) -> BodyLength {
    let content_type = content_type(headers);
    if headers.contains_key(header::CONTENT_LENGTH) {
        BodyLength::Known
    } else if STREAM_TYPES.iter().any(|stream_type| content_type.starts_with(stream_type)) {
        BodyLength::Endless
    } else {
        BodyLength::Unknown
    }
}

/// The last Content-Type header in lower case, or nothing.
fn content_type(headers: &HeaderMap) -> String {
    let value = headers.get_all(header::CONTENT_TYPE).iter().next_back();
    value.map(|value| String::from_utf8_lossy(value.as_bytes()).to_lowercase()).unwrap_or_default()
}

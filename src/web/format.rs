//! Times and durations as text, for the templates.

use jiff::Timestamp;

use crate::model::text::format_seconds;

/// A duration in microseconds as milliseconds, with two decimals below 10 ms.
pub fn millis(micros: impl Into<f64>) -> String {
    let millis = micros.into() / 1000.0;
    let rounded = if millis < 10.0 { (millis * 100.0).round() / 100.0 } else { millis.round() };
    format!("{rounded} ms")
}

/// A date and a time in UTC. In a `<time>` element, `qu.js` replaces it with the reader's local time.
pub fn utc_time(time: &Timestamp) -> String {
    time.strftime("%b %-d, %Y, %H:%M:%S UTC").to_string()
}

/// The time that has passed since `since`.
pub fn age(since: &Timestamp) -> String {
    format_seconds(Timestamp::now().duration_since(*since).as_secs())
}

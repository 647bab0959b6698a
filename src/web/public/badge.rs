//! Badges with the state or the uptime of one component.

use std::time::Duration;

use askama::Template;
use jiff::Timestamp;
use unicode_width::UnicodeWidthChar;

use super::{Rendered, not_found, request::PageRequest, snapshot::View};
use crate::{
    engine::{
        history::{RETENTION_DAYS, Span},
        status_page::ComponentState,
    },
    model::{
        Period,
        text::{format_percent, format_seconds, printable, shorten},
    },
    web::response::{self, HttpError},
};

const DEFAULT_DAYS: i64 = 30;
const MIN_PERIOD: Duration = Duration::from_mins(1);
const MAX_PERIOD: Duration = Duration::from_hours(24 * RETENTION_DAYS as u64);
const MAX_LABEL_LENGTH: usize = 40;
/// The pixels on both sides of a text together.
const PADDING: usize = 12;

/// The widths are in pixels, and include the padding.
#[derive(Template)]
#[template(path = "public/badge.xml")]
struct Badge {
    label: String,
    label_width: usize,
    value: String,
    value_width: usize,
    /// What the value is about, for screen readers. It may be empty.
    period: String,
    colour: &'static str,
}

/// Renders `status.svg` or `uptime.svg`.
pub fn render(view: &View, request: &PageRequest) -> Result<Rendered, HttpError> {
    let name = request.parameter("component");
    let component = view.status.components.iter().find(|component| component.name == name).ok_or_else(not_found)?;
    let (value, state, period) = match request.parameter("kind") {
        "status.svg" => (component.state.word().to_owned(), component.state, String::new()),
        "uptime.svg" => {
            let (span, period) = period(request.query.parsed("period")?, view.status.now)?;
            let uptime = component.history().totals(span).uptime_percent();
            let (value, state) = match uptime {
                None => ("no data".into(), ComponentState::Unknown),
                Some(99.9..) => (format_percent(uptime), ComponentState::Up),
                Some(99.0..) => (format_percent(uptime), ComponentState::Degraded),
                Some(_) => (format_percent(uptime), ComponentState::Down),
            };
            (value, state, period)
        }
        _ => return Err(not_found()),
    };
    let label = match request.query.get("label") {
        Some(label) => shorten(&printable(label), MAX_LABEL_LENGTH),
        None if period.is_empty() => shorten(name, MAX_LABEL_LENGTH),
        None => format!("{} ({period})", shorten(name, MAX_LABEL_LENGTH)),
    };
    let (label_width, value_width) = (text_width(&label) + PADDING, text_width(&value) + PADDING);
    let badge = Badge { label, label_width, value, value_width, period, colour: colour(state) };
    Ok(Rendered::svg(&response::render(&badge)?))
}

/// The time that an uptime is for, and its length in words.
fn period(requested: Option<Period>, now: Timestamp) -> Result<(Span, String), HttpError> {
    let Some(Period(length)) = requested else {
        return Ok((Span::last_days(DEFAULT_DAYS, now), format!("{DEFAULT_DAYS}d")));
    };
    if !(MIN_PERIOD..=MAX_PERIOD).contains(&length) {
        return Err(HttpError::bad_request(format!("`period` must be from 1m to {RETENTION_DAYS}d")));
    }
    let to = now.as_millisecond();
    Ok((Span { from: to - length.as_millis() as i64, to }, format_seconds(length.as_secs() as i64)))
}

fn colour(state: ComponentState) -> &'static str {
    match state {
        ComponentState::Up => "#1a7f4b",
        ComponentState::Degraded => "#9a6200",
        ComponentState::PartlyDown | ComponentState::Down => "#c42b35",
        ComponentState::Maintenance => "#3563c9",
        ComponentState::Unknown => "#687180",
    }
}

/// About the width of a text in Verdana at 11 px, and rather more than less.
///
/// The text is centred and never stretched to fit, which would part the letters of a script that joins them.
fn text_width(text: &str) -> usize {
    let width = |character: char| match (character, character.width().unwrap_or(0)) {
        (_, 0) => 0,
        (_, 2..) => 14,
        ('i' | 'j' | 'l' | ' ' | '.' | ',' | '\'', _) => 4,
        ('f' | 'r' | 't' | 'I' | '(' | ')' | '-' | '/' | ':' | '!', _) => 5,
        ('m' | 'M' | 'W' | '%' | '@', _) => 12,
        ('w' | 'A'..='Z', _) => 9,
        ('a'..='z' | '0'..='9', _) => 7,
        _ if character.is_uppercase() => 12,
        _ => 10,
    };
    text.chars().map(width).sum()
}

//! A page's Atom feed.

use std::cmp::Reverse;

use askama::Template;
use jiff::Timestamp;

use super::{Rendered, html::text_parts, snapshot::View};
use crate::{
    engine::status_page::{Entry, EntryKind},
    model::text::{abbreviated_list, format_timestamp},
    web::{
        format,
        response::{self, HttpError},
    },
};

const MAX_ENTRIES: usize = 50;

#[derive(Template)]
#[template(path = "public/feed.xml")]
struct Feed<'a> {
    view: &'a View,
    base_url: &'a str,
    updated: Timestamp,
    /// Each with its content as HTML.
    entries: Vec<(&'a Entry, String)>,
}

/// All updates of an entry. An entry keeps its id as they come, so that feed readers replace it.
#[derive(Template)]
#[template(path = "public/feed_content.html")]
struct Content<'a> {
    entry: &'a Entry,
}

pub fn render(view: &View, base_url: &str) -> Result<Rendered, HttpError> {
    let outages = view.status.outages(MAX_ENTRIES);
    let mut newest = view.status.timeline(&outages, |_| true);
    newest.sort_by_key(|entry| Reverse(entry.updated()));
    newest.truncate(MAX_ENTRIES);
    let updated = newest.first().map_or(view.status.now, |entry| entry.updated());
    let mut entries = Vec::new();
    for entry in newest {
        entries.push((entry, response::render(&Content { entry })?));
    }
    let feed = response::render(&Feed { view, base_url, updated, entries })?;
    Ok(Rendered::xml("application/atom+xml; charset=utf-8", &feed))
}

//! The documents of a page: the current status, the archive, one entry, and how to subscribe.

use askama::Template;
use linkify::{LinkFinder, LinkKind};

use super::{Rendered, not_found, request::PageRequest, snapshot::View};
use crate::{
    engine::{
        history::Span,
        status_page::{Component, ComponentState, Entry, EntryKind},
    },
    model::{parse_url, text::abbreviated_list},
    web::{
        charts::{BAR_DAYS, UptimeBars},
        format,
        listing::Pager,
        response::{HttpError, render},
    },
};

const MAX_RECENT_ENTRIES: usize = 10;
const MAX_PLANNED_ENTRIES: usize = 10;
pub const MAX_OUTAGES_IN_ARCHIVE: usize = 1000;

#[derive(Template)]
#[template(path = "public/home.html")]
struct Home<'a> {
    view: &'a View,
    root: &'static str,
    /// The open incidents, the notices, and the maintenance that goes on or is planned.
    current: Vec<&'a Entry>,
    groups: Vec<Group<'a>>,
    pager: Pager,
    recent: Vec<&'a Entry>,
}

/// The rows under one heading.
struct Group<'a> {
    title: &'a str,
    rows: Vec<(&'a Component, UptimeBars)>,
}

#[derive(Template)]
#[template(path = "public/history.html")]
struct History<'a> {
    view: &'a View,
    root: &'static str,
    /// By the name of the month in which they began.
    months: Vec<(String, &'a [&'a Entry])>,
    pager: Pager,
}

#[derive(Template)]
#[template(path = "public/entry.html")]
struct OneEntry<'a> {
    view: &'a View,
    root: &'static str,
    entry: &'a Entry,
}

#[derive(Template)]
#[template(path = "public/subscribe.html")]
struct Subscribe<'a> {
    view: &'a View,
    root: &'static str,
    base_url: &'a str,
}

/// A part of a user's text.
pub struct TextPart<'a> {
    pub text: &'a str,
    pub is_link: bool,
}

pub fn home(view: &View, request: &PageRequest) -> Result<Rendered, HttpError> {
    let status = &view.status;
    let pager = request.pager(status.components.len())?;
    let row = |component| (component, bars_of(component, view));
    let chunks = pager.current_page(&status.components).chunk_by(|one, next| one.group == next.group);
    let groups = chunks.map(|chunk| Group { title: &chunk[0].group, rows: chunk.iter().map(row).collect() }).collect();

    let planned = status.open(EntryKind::Maintenance).rev().take(MAX_PLANNED_ENTRIES);
    let current = status.open(EntryKind::Incident).chain(status.open(EntryKind::Notice)).chain(planned).collect();
    let outages = status.outages(MAX_RECENT_ENTRIES);
    let mut recent = status.timeline(&outages, |entry| entry.kind == EntryKind::Incident && !entry.is_open());
    let since = Span::last_days(BAR_DAYS, status.now).start();
    recent.retain(|entry| entry.ends.is_none_or(|end| end >= since));
    recent.sort_by_key(|entry| !entry.is_open());
    recent.truncate(MAX_RECENT_ENTRIES);
    Ok(Rendered::html(view, render(&Home { view, root: "", current, groups, pager, recent })?))
}

pub fn history(view: &View, request: &PageRequest) -> Result<Rendered, HttpError> {
    let outages = view.status.outages(MAX_OUTAGES_IN_ARCHIVE);
    let entries = view.status.timeline(&outages, |entry| entry.kind != EntryKind::Maintenance || !entry.is_open());
    let pager = request.pager(entries.len())?;
    let month = |entry: &Entry| entry.started.strftime("%B %Y").to_string();
    let chunks = pager.current_page(&entries).chunk_by(|one, next| month(one) == month(next));
    let months = chunks.map(|chunk| (month(chunk[0]), chunk)).collect();
    Ok(Rendered::html(view, render(&History { view, root: "", months, pager })?))
}

pub fn entry(view: &View, id: &str) -> Result<Rendered, HttpError> {
    let post = view.status.posts.iter().find(|entry| entry.id == id);
    let outage = if post.is_none() { view.status.outage(id) } else { None };
    let entry = post.or(outage.as_ref()).ok_or_else(not_found)?;
    Ok(Rendered::html(view, render(&OneEntry { view, root: "../", entry })?))
}

pub fn subscribe(view: &View, base_url: &str) -> Result<Rendered, HttpError> {
    Ok(Rendered::html(view, render(&Subscribe { view, root: "", base_url })?))
}

fn bars_of(component: &Component, view: &View) -> UptimeBars {
    let history = component.history();
    UptimeBars::from_totals(|period| history.totals(period), view.status.now)
}

/// The CSS class that gives an entry its colour.
fn class_of(entry: &Entry) -> &'static str {
    match (entry.kind, ComponentState::of_impact(entry.impact)) {
        (EntryKind::Maintenance, _) => "maintenance",
        (_, ComponentState::Up) => "notice",
        (_, state) => state.word(),
    }
}

/// Splits a text at its `http` and `https` URLs.
pub fn text_parts(text: &str) -> Vec<TextPart<'_>> {
    let mut finder = LinkFinder::new();
    finder.kinds(&[LinkKind::Url]);
    let parts = finder.spans(text).map(|span| (span.kind().is_some(), span.as_str()));
    parts.map(|(is_url, text)| TextPart { text, is_link: is_url && parse_url(text).is_ok() }).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_web_addresses_become_links() {
        let parts = super::text_parts("See (https://a.test/x?y=1), javascript://%0aalert(1) or file:///etc.");
        assert_eq!(Vec::from_iter(parts.iter().filter(|it| it.is_link).map(|it| it.text)), ["https://a.test/x?y=1"]);
    }
}

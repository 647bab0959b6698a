//! The public status page, its badges and its Atom feed.
//!
//! They are rendered only from [`PublicCheck`], which has no target, error text or node, so none of those can leak.
//! However many requests come, the state is read at most once a second, and each response is rendered once from that.

use std::{
    cmp::Reverse,
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use askama::Template;
use axum::{
    Router,
    extract::{Path, State},
    http::{StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use bytes::Bytes;
use jiff::Timestamp;
use parking_lot::Mutex;

use super::{
    Freshness, Service,
    charts::{BAR_DAYS, UptimeBars},
    format,
    listing::{ListedCheck, Pager, Query},
    response::{HttpError, SVG, render},
};
use crate::{
    engine::history::{Category, Span, UptimeHistory},
    model::{Announcement, Health, ItemKey, text},
    os::clock,
};

const CACHE_TTL: Duration = Duration::from_secs(1);
const MAX_CACHED_RESPONSES: usize = 256;
const MAX_FEED_ENTRIES: usize = 50;
const MAX_INCIDENTS_ON_PAGE: usize = 10;
/// How many checks are read under one lock of the state. Between reads, the log can be applied.
const CHECKS_PER_READ: usize = 200;
/// The period of the uptime badge.
const BADGE_DAYS: i64 = 30;
const MAX_BADGE_LABEL_LENGTH: usize = 40;
/// The values of [`PublicCheck::state`], most urgent first.
const PUBLIC_STATES: [&str; 5] = ["down", "degraded", "maintenance", "unknown", "up"];

/// The state of the public routes: the latest snapshot, which is replaced when it is older than [`CACHE_TTL`].
struct PublicCache<S> {
    service: Arc<S>,
    snapshot: Mutex<Option<PublicSnapshot>>,
}

/// Everything that is public at one moment, and the responses that have been rendered from it.
struct PublicSnapshot {
    taken: Instant,
    title: String,
    /// Makes the feed's ids differ from those of another cluster.
    feed_id: String,
    freshness: Freshness,
    /// Sorted with failing checks first.
    checks: Vec<PublicCheck>,
    announcements: Vec<Announcement>,
    /// Response bodies, by cache key.
    rendered: HashMap<String, Bytes>,
}

/// What the public may know of a check. The page calls it a service.
struct PublicCheck {
    key: ItemKey,
    name: String,
    /// One of [`PUBLIC_STATES`].
    state: &'static str,
    history: UptimeHistory,
}

/// A period in which a public check was down or degraded.
struct Outage<'a> {
    check: &'a PublicCheck,
    health: Health,
    span: Span,
}

/// `/`: the status page.
#[derive(Template)]
#[template(path = "public.html")]
struct Page<'a> {
    snapshot: &'a PublicSnapshot,
    announcements: Vec<&'a Announcement>,
    rows: Vec<(&'a PublicCheck, UptimeBars)>,
    outages: Vec<Outage<'a>>,
    pager: Pager,
}

/// `/feed.atom`: outages and announcements, newest first.
#[derive(Template)]
#[template(path = "feed.xml")]
struct Feed<'a> {
    snapshot: &'a PublicSnapshot,
    updated: Timestamp,
    entries: Vec<FeedEntry>,
}

/// An outage or an announcement in the feed.
struct FeedEntry {
    id: String,
    updated: Timestamp,
    title: String,
    content: String,
}

/// `/badges/NAME/status.svg` or `/badges/NAME/uptime.svg`. The widths are in pixels.
#[derive(Template)]
#[template(path = "badge.xml")]
struct Badge<'a> {
    label: &'a str,
    label_width: usize,
    value: &'a str,
    value_width: usize,
    colour: &'a str,
}

pub fn routes<S: Service>(service: Arc<S>) -> Router {
    Router::new()
        .route("/", get(page::<S>))
        .route("/feed.atom", get(feed::<S>))
        .route("/badges/{name}/{kind}", get(badge::<S>))
        .with_state(Arc::new(PublicCache { service, snapshot: Mutex::default() }))
}

async fn page<S: Service>(State(cache): State<Arc<PublicCache<S>>>, query: Query) -> Response {
    let query = query.only("page");
    // The key has the page number after clamping, so that made-up numbers do not miss the cache.
    let key = |snapshot: &PublicSnapshot| {
        format!("page {}", Pager::new(&query, snapshot.checks.len()).map_or(0, |pager| pager.page))
    };
    cache.respond("text/html; charset=utf-8", key, |snapshot| snapshot.render_page(&query))
}

async fn feed<S: Service>(State(cache): State<Arc<PublicCache<S>>>) -> Response {
    cache.respond("application/atom+xml", |_| "feed".into(), PublicSnapshot::render_feed)
}

async fn badge<S: Service>(
    State(cache): State<Arc<PublicCache<S>>>,
    Path((name, kind)): Path<(String, String)>,
) -> Response {
    cache.respond(SVG, |_| format!("badge {kind}/{name}"), |snapshot| snapshot.render_badge(&name, &kind))
}

impl<S: Service> PublicCache<S> {
    /// Responds with the body that is cached under `key`, calling `render` if there is none.
    fn respond(
        &self,
        content_type: &'static str,
        key: impl FnOnce(&PublicSnapshot) -> String,
        render: impl FnOnce(&PublicSnapshot) -> Result<String, HttpError>,
    ) -> Response {
        match self.get_or_render(key, render) {
            Ok(body) => {
                ([(header::CONTENT_TYPE, content_type), (header::CACHE_CONTROL, "max-age=5")], body).into_response()
            }
            // The message may name nodes, so the public gets only the status.
            Err(HttpError { status, .. }) => (status, format!("{status}\n")).into_response(),
        }
    }

    fn get_or_render(
        &self,
        key: impl FnOnce(&PublicSnapshot) -> String,
        render: impl FnOnce(&PublicSnapshot) -> Result<String, HttpError>,
    ) -> Result<Bytes, HttpError> {
        let mut cached = self.snapshot.lock();
        cached.take_if(|snapshot| clock::now() - snapshot.taken >= CACHE_TTL);
        let snapshot = match &mut *cached {
            Some(snapshot) => snapshot,
            empty => empty.insert(PublicSnapshot::read(&*self.service)?),
        };
        let key = key(snapshot);
        if let Some(body) = snapshot.rendered.get(&key) {
            return Ok(body.clone());
        }
        let body = Bytes::from(render(snapshot)?);
        if snapshot.rendered.len() < MAX_CACHED_RESPONSES {
            snapshot.rendered.insert(key, body.clone());
        }
        Ok(body)
    }
}

impl PublicSnapshot {
    fn read(service: &impl Service) -> Result<Self, HttpError> {
        let freshness = service.freshness();
        let mut checks = Vec::new();
        for chunk in ListedCheck::all(service, |check| check.public && !check.disabled)?.chunks(CHECKS_PER_READ) {
            service.read_state(|state| {
                for listed in chunk {
                    let history = state.history.of_check(listed.key, freshness.as_of);
                    // A silence means maintenance, but it does not hide an outage that began before it.
                    let is_in_outage = matches!(history.latest_category(), Category::Down | Category::Degraded);
                    let is_in_maintenance = !is_in_outage && state.active_silences_for(&listed.check).next().is_some();
                    checks.push(PublicCheck {
                        key: listed.key,
                        name: listed.check.public_name().to_owned(),
                        state: if is_in_maintenance { "maintenance" } else { listed.state() },
                        history,
                    });
                }
            })?;
        }
        checks.sort_by_cached_key(|check| (check.urgency(), check.name.to_lowercase()));
        let (feed_id, announcements) =
            service.read_state(|state| (state.founder_id.to_string(), state.announcements.clone()))?;
        let title = service.options().public_title.to_owned();
        Ok(Self { taken: clock::now(), title, feed_id, freshness, checks, announcements, rendered: HashMap::new() })
    }

    /// The CSS class and the text of the page's headline, which describes the worst state of any check.
    fn headline(&self) -> (&'static str, String) {
        let Some(worst) = self.checks.first() else { return ("unknown", "No services are listed yet".into()) };
        if self.freshness.is_stale {
            return ("unknown", "The current status is not known".into());
        }
        let subject = match self.checks.iter().take_while(|check| check.state == worst.state).count() {
            1 => format!("{} is", worst.name),
            count => format!("{count} services are"),
        };
        let text = match worst.state {
            "up" => "All services are up".into(),
            "unknown" => format!("{subject} not being monitored"),
            "maintenance" => format!("{subject} under maintenance"),
            state => format!("{subject} {state}"),
        };
        (worst.state, text)
    }

    /// Up to `limit` recent outages: ongoing ones first, then the newest. Those entirely within maintenance are omitted.
    fn outages(&self, limit: usize) -> Vec<Outage<'_>> {
        let recent = Span::last_days(BAR_DAYS, Timestamp::now());
        let mut outages = Vec::new();
        for check in &self.checks {
            let is_outside_maintenance = |span: Span| {
                let totals = check.history.totals(span);
                totals[Category::Down] + totals[Category::Degraded] > 0
            };
            let failures = check.history.failures();
            let shown =
                failures.filter(|incident| incident.span.intersection(recent).is_some_and(is_outside_maintenance));
            outages.extend(shown.take(limit).map(|incident| Outage {
                check,
                health: incident.health,
                span: incident.span,
            }));
        }
        outages.sort_by_key(|outage| Reverse((outage.span.is_open(), outage.span.from)));
        outages.truncate(limit);
        outages
    }

    fn render_page(&self, query: &Query) -> Result<String, HttpError> {
        let now = Timestamp::now();
        let pager = Pager::new(query, self.checks.len())?;
        let checks = pager.current_page(&self.checks);
        render(&Page {
            snapshot: self,
            announcements: self.announcements.iter().rev().filter(|announcement| announcement.is_shown(now)).collect(),
            rows: checks.iter().map(|check| (check, UptimeBars::of(&check.history, now))).collect(),
            outages: self.outages(MAX_INCIDENTS_ON_PAGE),
            pager,
        })
    }

    fn render_feed(&self) -> Result<String, HttpError> {
        let mut entries: Vec<FeedEntry> = self.outages(MAX_FEED_ENTRIES).iter().map(Outage::feed_entry).collect();
        entries.extend(self.announcements.iter().map(|announcement| FeedEntry {
            id: announcement.id.clone(),
            updated: announcement.at,
            title: announcement.title.clone(),
            content: announcement.text.clone(),
        }));
        entries.sort_by_key(|entry| Reverse(entry.updated));
        entries.truncate(MAX_FEED_ENTRIES);
        let updated = entries.first().map(|entry| entry.updated).unwrap_or_default();
        render(&Feed { snapshot: self, updated, entries }).map(replace_noncharacters)
    }

    /// Renders the badge `kind`, which is `status.svg` or `uptime.svg`, of the check with the public name `name`.
    fn render_badge(&self, name: &str, kind: &str) -> Result<String, HttpError> {
        let not_found = || HttpError::new(StatusCode::NOT_FOUND, String::new());
        let check = self.checks.iter().find(|check| check.name == name).ok_or_else(not_found)?;
        let uptime = check.history.totals(Span::last_days(BADGE_DAYS, Timestamp::now())).uptime_percent();
        let (value, state) = match (kind, uptime) {
            ("status.svg", _) if self.freshness.is_stale => ("unknown".into(), "unknown"),
            ("status.svg", _) => (check.state.into(), check.state),
            ("uptime.svg", None) => ("no data".into(), "unknown"),
            ("uptime.svg", Some(99.9..)) => (text::format_percent(uptime), "up"),
            ("uptime.svg", Some(99.0..)) => (text::format_percent(uptime), "degraded"),
            ("uptime.svg", Some(_)) => (text::format_percent(uptime), "down"),
            _ => return Err(not_found()),
        };
        let label = text::shorten(name, MAX_BADGE_LABEL_LENGTH);
        let badge = Badge {
            label: &label,
            label_width: text_width(&label),
            value: &value,
            value_width: text_width(&value),
            colour: badge_colour(state),
        };
        render(&badge).map(replace_noncharacters)
    }
}

fn badge_colour(state: &str) -> &'static str {
    match state {
        "up" => "#1a7f4b",
        "degraded" => "#9a6200",
        "down" => "#c42b35",
        "maintenance" => "#3563c9",
        _ => "#687180",
    }
}

/// Estimates a badge text's width in pixels. Characters of three or more bytes, such as CJK and emoji, count as wide.
fn text_width(text: &str) -> usize {
    text.chars().map(|character| if character.len_utf8() > 2 { 12 } else { 7 }).sum()
}

/// Replaces U+FFFE and U+FFFF. XML cannot represent them, and one would make the whole document invalid.
fn replace_noncharacters(xml: String) -> String {
    xml.replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}

impl PublicCheck {
    /// The sort key that puts failing checks first.
    fn urgency(&self) -> Option<usize> {
        PUBLIC_STATES.iter().position(|state| *state == self.state)
    }
}

impl Outage<'_> {
    fn title(&self) -> String {
        let Self { check, health, span } = self;
        if span.is_open() {
            format!("{} is {health}", check.name)
        } else {
            format!("{} was {health} for {}", check.name, text::format_length(span.length()))
        }
    }

    /// The entry keeps its id when the outage ends, so that feed readers update it.
    fn feed_entry(&self) -> FeedEntry {
        let start = self.span.start();
        FeedEntry {
            id: format!("{}-{}", self.check.key.0, self.span.from),
            updated: self.span.end().unwrap_or(start),
            title: self.title(),
            content: format!("It began on {}.", format::utc_time(&start)),
        }
    }
}

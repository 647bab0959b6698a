//! The public page, its badges and its feed. They see only [`Service`], which holds no target, detail or node.
//!
//! However many ask, the state is read once a second, and each page is rendered once from that.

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
    Freshness, Site,
    charts::{self, BAR_DAYS, Bars},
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
/// The log gets its turn between so many checks.
const CHECKS_PER_READ: usize = 200;

struct PublicCache<S> {
    site: Arc<S>,
    window: Mutex<Option<PublicSnapshot>>,
}

/// One second's view.
struct PublicSnapshot {
    taken: Instant,
    title: String,
    /// It keeps the feed's ids apart from another cluster's.
    origin: String,
    freshness: Freshness,
    /// Failing ones first.
    services: Vec<PublicCheck>,
    announcements: Vec<Announcement>,
    rendered: HashMap<String, Bytes>,
}

struct PublicCheck {
    key: ItemKey,
    name: String,
    state: &'static str,
    record: UptimeHistory,
}

struct Outage<'a> {
    service: &'a PublicCheck,
    health: Health,
    span: Span,
}

#[derive(Template)]
#[template(path = "public.html")]
struct Page<'a> {
    window: &'a PublicSnapshot,
    announcements: Vec<&'a Announcement>,
    rows: Vec<(&'a PublicCheck, Bars)>,
    outages: Vec<Outage<'a>>,
    pager: Pager,
}

#[derive(Template)]
#[template(path = "feed.xml")]
struct Feed<'a> {
    window: &'a PublicSnapshot,
    updated: Timestamp,
    /// When each was updated, its id, its title and its text.
    entries: Vec<(Timestamp, String, String, String)>,
}

#[derive(Template)]
#[template(path = "badge.xml")]
struct Badge<'a> {
    label: &'a str,
    value: &'a str,
    colour: &'a str,
    widths: [usize; 2],
}

pub fn routes<S: Site>(site: Arc<S>) -> Router {
    let page = async |State(front): State<Arc<PublicCache<S>>>, query: Query| {
        let query = query.only("page");
        let name = |window: &PublicSnapshot| {
            format!("page {}", Pager::new(&query, window.services.len()).map_or(0, |it| it.page))
        };
        front.respond("text/html; charset=utf-8", name, |window| window.page(&query))
    };
    let feed = async |State(front): State<Arc<PublicCache<S>>>| {
        front.respond("application/atom+xml", |_| "feed".into(), PublicSnapshot::feed)
    };
    let badge = async |State(front): State<Arc<PublicCache<S>>>, Path((name, kind)): Path<(String, String)>| {
        front.respond(SVG, |_| format!("badge {kind}/{name}"), |window| window.badge(&name, &kind))
    };
    (Router::new().route("/", get(page)).route("/feed.atom", get(feed)).route("/badges/{name}/{kind}", get(badge)))
        .with_state(Arc::new(PublicCache { site, window: Mutex::default() }))
}

impl<S: Site> PublicCache<S> {
    fn respond(
        &self,
        kind: &'static str,
        name: impl FnOnce(&PublicSnapshot) -> String,
        make: impl FnOnce(&PublicSnapshot) -> Result<String, HttpError>,
    ) -> Response {
        let look_up = || -> Result<Bytes, HttpError> {
            let mut held = self.window.lock();
            let fresh = held.take().filter(|window| clock::now() - window.taken < CACHE_TTL);
            let window = held.insert(fresh.map_or_else(|| PublicSnapshot::open(&*self.site), Ok)?);
            let name = name(window);
            if let Some(body) = window.rendered.get(&name) {
                return Ok(body.clone());
            }
            let body = Bytes::from(make(window)?);
            window.rendered.extend((window.rendered.len() < MAX_CACHED_RESPONSES).then(|| (name, body.clone())));
            Ok(body)
        };
        match look_up() {
            Ok(body) => ([(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, "max-age=5")], body).into_response(),
            // The reason may name nodes.
            Err(HttpError(status, _)) => (status, format!("{status}\n")).into_response(),
        }
    }
}

impl PublicSnapshot {
    fn open(site: &impl Site) -> Result<Self, HttpError> {
        let (freshness, mut services) = (site.freshness(), Vec::new());
        for slice in ListedCheck::all(site, |check| check.public && !check.disabled)?.chunks(CHECKS_PER_READ) {
            site.read_state(|state| {
                services.extend(slice.iter().map(|it| {
                    let record = state.history.of_check(it.key, freshness.as_of);
                    // A silence does not hide an outage that began before it.
                    let is_excused = !matches!(record.latest_category(), Category::Down | Category::Degraded)
                        && state.active_silences_for(&it.check).next().is_some();
                    let state = if is_excused { "maintenance" } else { it.state() };
                    PublicCheck { key: it.key, name: it.check.public_name().to_owned(), state, record }
                }))
            })?;
        }
        services.sort_by_cached_key(|service| (service.urgency(), service.name.to_lowercase()));
        let (origin, announcements) =
            site.read_state(|state| (state.founder_id.to_string(), state.announcements.clone()))?;
        let title = site.options().public_title.to_owned();
        Ok(Self { taken: clock::now(), title, origin, freshness, services, announcements, rendered: HashMap::new() })
    }

    /// Its class, and its words.
    fn headline(&self) -> (&'static str, String) {
        let Some(worst) = self.services.first() else { return ("unknown", "No service is listed yet".into()) };
        let who = match self.services.iter().take_while(|service| service.state == worst.state).count() {
            1 => format!("{} is", worst.name),
            count => format!("{count} services are"),
        };
        match worst.state {
            _ if self.freshness.is_stale => ("unknown", "The current status is not known".into()),
            "up" => ("up", "All services are up".into()),
            "unknown" => ("unknown", format!("{who} not being watched")),
            "maintenance" => ("maintenance", format!("{who} under maintenance")),
            state => (state, format!("{who} {state}")),
        }
    }

    /// Newest first, without those that maintenance covers entirely.
    fn outages(&self, most: usize) -> Vec<Outage<'_>> {
        let recent = Span::last_days(BAR_DAYS, Timestamp::now());
        let mut outages = Vec::new();
        for service in &self.services {
            let counts =
                |totals: crate::engine::history::Totals| totals[Category::Down] + totals[Category::Degraded] > 0;
            let spells = service
                .record
                .incidents()
                .filter(|it| it.span.intersection(recent).is_some_and(|span| counts(service.record.totals(span))));
            outages.extend(spells.take(most).map(|spell| Outage { service, health: spell.health, span: spell.span }));
        }
        outages.sort_by_key(|outage| Reverse((outage.span.is_open(), outage.span.from)));
        outages.truncate(most);
        outages
    }

    fn page(&self, query: &Query) -> Result<String, HttpError> {
        let (pager, now) = (Pager::new(query, self.services.len())?, Timestamp::now());
        let rows = pager
            .current_page(&self.services)
            .iter()
            .map(|service| (service, Bars::of(&service.record, now)))
            .collect();
        let announcements = self.announcements.iter().rev().filter(|it| it.is_shown(now)).collect();
        render(&Page { window: self, announcements, rows, outages: self.outages(MAX_INCIDENTS_ON_PAGE), pager })
    }

    fn feed(&self) -> Result<String, HttpError> {
        let outages = self.outages(MAX_FEED_ENTRIES).into_iter().map(|outage @ Outage { service, span, .. }| {
            let (id, text) =
                (format!("{}-{}", service.key.0, span.from), format!("It began on {}.", charts::clock(&span.start())));
            (span.end().unwrap_or(span.start()), id, outage.title(), text)
        });
        let posts = self.announcements.iter().map(|it| (it.at, it.id.clone(), it.title.clone(), it.text.clone()));
        let mut entries: Vec<_> = outages.chain(posts).collect();
        entries.sort_by_key(|(updated, ..)| Reverse(*updated));
        entries.truncate(MAX_FEED_ENTRIES);
        let feed =
            render(&Feed { window: self, updated: entries.first().map(|(at, ..)| *at).unwrap_or_default(), entries })?;
        Ok(replace_noncharacters(feed))
    }

    fn badge(&self, name: &str, kind: &str) -> Result<String, HttpError> {
        let absent = || HttpError(StatusCode::NOT_FOUND, String::new());
        let service = self.services.iter().find(|service| service.name == name).ok_or_else(absent)?;
        let share = service.record.totals(Span::last_days(30, Timestamp::now())).uptime_percent();
        let (value, state) = match (kind, share) {
            ("status.svg", _) if self.freshness.is_stale => ("unknown".into(), "unknown"),
            ("status.svg", _) => (service.state.into(), service.state),
            ("uptime.svg", None) => ("no data".into(), "unknown"),
            ("uptime.svg", Some(99.9..)) => (text::format_percent(share), "up"),
            ("uptime.svg", Some(99.0..)) => (text::format_percent(share), "degraded"),
            ("uptime.svg", Some(_)) => (text::format_percent(share), "down"),
            _ => return Err(absent()),
        };
        let colour = match state {
            "up" => "#1a7f4b",
            "degraded" => "#9a6200",
            "down" => "#c42b35",
            "maintenance" => "#3563c9",
            _ => "#687180",
        };
        let label = text::shorten(name, 40);
        let width = |text: &str| text.chars().map(|it| if it.len_utf8() > 2 { 12 } else { 7 }).sum::<usize>();
        render(&Badge { label: &label, value: &value, colour, widths: [width(&label), width(&value)] })
            .map(replace_noncharacters)
    }
}

/// XML has no way to write these, and one of them would spoil the whole document.
fn replace_noncharacters(text: String) -> String {
    text.replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}

impl PublicCheck {
    fn urgency(&self) -> Option<usize> {
        ["down", "degraded", "maintenance", "unknown", "up"].iter().position(|state| *state == self.state)
    }
}

impl Outage<'_> {
    fn title(&self) -> String {
        let Self { service: PublicCheck { name, .. }, health, span } = self;
        match span.is_open() {
            true => format!("{name} is {health}"),
            false => format!("{name} was {health} for {}", text::format_seconds((span.length() + 999) / 1000)),
        }
    }
}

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
    figures::{self, BAR_DAYS, Bars},
    listing::{Listed, Pager, Query},
    reply::{Fault, SVG, render},
};
use crate::{
    engine::history::{Record, Shade, Span},
    model::{Announcement, Health, Key, text},
    os::clock,
};

const FRESH_FOR: Duration = Duration::from_secs(1);
const MOST_RENDERED: usize = 256;
const FEED_LENGTH: usize = 50;
const INCIDENTS_ON_PAGE: usize = 10;
/// The log gets its turn between so many checks.
const SLICE: usize = 200;

struct Front<S> {
    site: Arc<S>,
    window: Mutex<Option<Window>>,
}

/// One second's view.
struct Window {
    taken: Instant,
    title: String,
    /// It keeps the feed's ids apart from another cluster's.
    origin: String,
    freshness: Freshness,
    /// Failing ones first.
    services: Vec<Service>,
    announcements: Vec<Announcement>,
    rendered: HashMap<String, Bytes>,
}

struct Service {
    key: Key,
    name: String,
    state: &'static str,
    record: Record,
}

struct Outage<'a> {
    service: &'a Service,
    health: Health,
    span: Span,
}

#[derive(Template)]
#[template(path = "public.html")]
struct Page<'a> {
    window: &'a Window,
    announcements: Vec<&'a Announcement>,
    rows: Vec<(&'a Service, Bars)>,
    outages: Vec<Outage<'a>>,
    pager: Pager,
}

#[derive(Template)]
#[template(path = "feed.xml")]
struct Feed<'a> {
    window: &'a Window,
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
    let page = async |State(front): State<Arc<Front<S>>>, query: Query| {
        let query = query.only("page");
        let name =
            |window: &Window| format!("page {}", Pager::new(&query, window.services.len()).map_or(0, |it| it.page));
        front.answer("text/html; charset=utf-8", name, |window| window.page(&query))
    };
    let feed = async |State(front): State<Arc<Front<S>>>| {
        front.answer("application/atom+xml", |_| "feed".into(), Window::feed)
    };
    let badge = async |State(front): State<Arc<Front<S>>>, Path((name, kind)): Path<(String, String)>| {
        front.answer(SVG, |_| format!("badge {kind}/{name}"), |window| window.badge(&name, &kind))
    };
    (Router::new().route("/", get(page)).route("/feed.atom", get(feed)).route("/badges/{name}/{kind}", get(badge)))
        .with_state(Arc::new(Front { site, window: Mutex::default() }))
}

impl<S: Site> Front<S> {
    fn answer(
        &self,
        kind: &'static str,
        name: impl FnOnce(&Window) -> String,
        make: impl FnOnce(&Window) -> Result<String, Fault>,
    ) -> Response {
        let look_up = || -> Result<Bytes, Fault> {
            let mut held = self.window.lock();
            let fresh = held.take().filter(|window| clock::now() - window.taken < FRESH_FOR);
            let window = held.insert(fresh.map_or_else(|| Window::open(&*self.site), Ok)?);
            let name = name(window);
            if let Some(body) = window.rendered.get(&name) {
                return Ok(body.clone());
            }
            let body = Bytes::from(make(window)?);
            window.rendered.extend((window.rendered.len() < MOST_RENDERED).then(|| (name, body.clone())));
            Ok(body)
        };
        match look_up() {
            Ok(body) => ([(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, "max-age=5")], body).into_response(),
            // The reason may name nodes.
            Err(Fault(status, _)) => (status, format!("{status}\n")).into_response(),
        }
    }
}

impl Window {
    fn open(site: &impl Site) -> Result<Self, Fault> {
        let (freshness, mut services) = (site.freshness(), Vec::new());
        for slice in Listed::all(site, |check| check.public && !check.disabled)?.chunks(SLICE) {
            site.peek(|state| {
                services.extend(slice.iter().map(|it| {
                    let record = state.history.record(it.key, freshness.as_of);
                    // A silence does not hide an outage that began before it.
                    let is_excused = !matches!(record.latest_shade(), Shade::Down | Shade::Degraded)
                        && state.silences_over(&it.check).next().is_some();
                    let state = if is_excused { "maintenance" } else { it.state() };
                    Service { key: it.key, name: it.check.public_name().to_owned(), state, record }
                }))
            })?;
        }
        services.sort_by_cached_key(|service| (service.urgency(), service.name.to_lowercase()));
        let (origin, announcements) = site.peek(|state| (state.lineage.to_string(), state.announcements.clone()))?;
        let title = site.settings().public_title.clone();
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
            let counts = |totals: crate::engine::history::Totals| totals[Shade::Down] + totals[Shade::Degraded] > 0;
            let spells = service
                .record
                .incidents()
                .filter(|it| it.span.within(recent).is_some_and(|span| counts(service.record.totals(span))));
            outages.extend(spells.take(most).map(|spell| Outage { service, health: spell.health, span: spell.span }));
        }
        outages.sort_by_key(|outage| Reverse((outage.span.is_open(), outage.span.from)));
        outages.truncate(most);
        outages
    }

    fn page(&self, query: &Query) -> Result<String, Fault> {
        let (pager, now) = (Pager::new(query, self.services.len())?, Timestamp::now());
        let rows = pager.cut(&self.services).iter().map(|service| (service, Bars::of(&service.record, now))).collect();
        let announcements = self.announcements.iter().rev().filter(|it| it.is_shown(now)).collect();
        render(&Page { window: self, announcements, rows, outages: self.outages(INCIDENTS_ON_PAGE), pager })
    }

    fn feed(&self) -> Result<String, Fault> {
        let outages = self.outages(FEED_LENGTH).into_iter().map(|outage @ Outage { service, span, .. }| {
            let (id, text) =
                (format!("{}-{}", service.key.0, span.from), format!("It began on {}.", figures::clock(&span.start())));
            (span.end().unwrap_or(span.start()), id, outage.title(), text)
        });
        let posts = self.announcements.iter().map(|it| (it.at, it.id.clone(), it.title.clone(), it.text.clone()));
        let mut entries: Vec<_> = outages.chain(posts).collect();
        entries.sort_by_key(|(updated, ..)| Reverse(*updated));
        entries.truncate(FEED_LENGTH);
        let feed =
            render(&Feed { window: self, updated: entries.first().map(|(at, ..)| *at).unwrap_or_default(), entries })?;
        Ok(as_xml(feed))
    }

    fn badge(&self, name: &str, kind: &str) -> Result<String, Fault> {
        let absent = || Fault(StatusCode::NOT_FOUND, String::new());
        let service = self.services.iter().find(|service| service.name == name).ok_or_else(absent)?;
        let share = service.record.totals(Span::last_days(30, Timestamp::now())).uptime_percent();
        let (value, state) = match (kind, share) {
            ("status.svg", _) if self.freshness.is_stale => ("unknown".into(), "unknown"),
            ("status.svg", _) => (service.state.into(), service.state),
            ("uptime.svg", None) => ("no data".into(), "unknown"),
            ("uptime.svg", Some(99.9..)) => (text::percent(share), "up"),
            ("uptime.svg", Some(99.0..)) => (text::percent(share), "degraded"),
            ("uptime.svg", Some(_)) => (text::percent(share), "down"),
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
        render(&Badge { label: &label, value: &value, colour, widths: [width(&label), width(&value)] }).map(as_xml)
    }
}

/// XML has no way to write these, and one of them would spoil the whole document.
fn as_xml(text: String) -> String {
    text.replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}

impl Service {
    fn urgency(&self) -> Option<usize> {
        ["down", "degraded", "maintenance", "unknown", "up"].iter().position(|state| *state == self.state)
    }
}

impl Outage<'_> {
    fn title(&self) -> String {
        let Self { service: Service { name, .. }, health, span } = self;
        match span.is_open() {
            true => format!("{name} is {health}"),
            false => format!("{name} was {health} for {}", text::length((span.length() + 999) / 1000)),
        }
    }
}

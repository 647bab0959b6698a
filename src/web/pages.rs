//! The operator's pages: all checks, one check, and the cluster.

use std::{collections::BTreeSet, sync::Arc};

use askama::Template;
use axum::{
    Router,
    extract::State,
    http::StatusCode,
    response::{Html, IntoResponse, Response},
    routing::get,
};
use jiff::Timestamp;

use super::{
    Freshness, Site,
    charts::{self, BAR_DAYS, Bars, Chart},
    listing::{ListedCheck, Pager, Query, STATES, filter_checks, find_with_history},
    response::{HttpError, render},
};
use crate::{
    engine::{
        history::{DAY_MILLIS, RETENTION_DAYS, Span, latency::LatencyRange},
        verdict::VerdictExplanation,
    },
    model::{ClusterEvent, Labels, text},
    protocol::{
        history::PastIncident,
        status::{AlertStatus, CheckExplanation, CheckStatus, ClusterStatus},
    },
};

const MAX_GROUPS: usize = 500;

/// What is around every page.
struct Frame {
    name: String,
    node: String,
    section: &'static str,
    freshness: Freshness,
}

#[derive(Template)]
#[template(path = "checks.html")]
struct ChecksPage<'a> {
    frame: Frame,
    query: &'a Query,
    /// Of all checks, whatever is searched for.
    counts: Vec<(&'static str, usize)>,
    groups: Vec<String>,
    found: usize,
    rows: Vec<Row>,
    pager: Pager,
}

struct Row {
    /// Set on the first under it.
    heading: Option<String>,
    state: &'static str,
    check: CheckStatus,
    bars: Bars,
}

#[derive(Template)]
#[template(path = "check.html")]
struct CheckPage<'a> {
    frame: Frame,
    query: &'a Query,
    check: CheckStatus,
    interval: String,
    annotations: Labels,
    hearing: VerdictExplanation,
    uptimes: [(&'static str, String); 4],
    bars: Bars,
    range: LatencyRange,
    chart: Option<Chart>,
    incidents: Vec<PastIncident>,
}

#[derive(Template)]
#[template(path = "cluster.html")]
struct ClusterPage {
    frame: Frame,
    cluster: ClusterStatus,
    alerts: Vec<AlertStatus>,
    events: Vec<ClusterEvent>,
}

#[derive(Template)]
#[template(path = "error.html")]
struct FaultPage<'a> {
    frame: Frame,
    status: StatusCode,
    why: &'a str,
}

/// A check's page is at `/?check=NAME`, where alerts link to, and where a slash in the name does no harm.
pub fn routes<S: Site>() -> Router<Arc<S>> {
    let home = async |State(site): State<Arc<S>>, query: Query| match query.text("check") {
        "" => respond(&*site, checks(&*site, &query)),
        name => respond(&*site, check(&*site, name, &query).await),
    };
    let cluster = async |State(site): State<Arc<S>>| respond(&*site, cluster(&*site).await);
    Router::new().route("/", get(home)).route("/cluster", get(cluster))
}

fn frame(site: &impl Site, section: &'static str) -> Frame {
    let options = site.options();
    Frame {
        name: options.cluster_name.to_owned(),
        node: options.node_id.to_string(),
        section,
        freshness: site.freshness(),
    }
}

fn respond(site: &impl Site, page: Result<String, HttpError>) -> Response {
    match page {
        Ok(html) => Html(html).into_response(),
        Err(HttpError(status, why)) => {
            (status, render(&FaultPage { frame: frame(site, ""), status, why: &why }).map(Html)).into_response()
        }
    }
}

fn checks(site: &impl Site, query: &Query) -> Result<String, HttpError> {
    let (frame, mut listed, now) = (frame(site, "checks"), ListedCheck::all(site, |_| true)?, Timestamp::now());
    let counts = STATES.map(|state| (state, listed.iter().filter(|it| it.state() == state).count()));
    let groups: BTreeSet<&str> = listed.iter().map(|it| it.check.group()).filter(|group| !group.is_empty()).collect();
    let groups: Vec<String> = groups.into_iter().take(MAX_GROUPS).map(String::from).collect();
    filter_checks(&mut listed, query)?;
    let mut sorted: Vec<_> = listed.iter().map(|it| (section(it), it.urgency(), &it.check.name, it)).collect();
    sorted.sort_unstable_by_key(|(section, urgency, name, _)| (*section, *urgency, *name));

    let (pager, mut above) = (Pager::new(query, sorted.len())?, None);
    let read = site.read_state(|state| {
        let read = |it: &ListedCheck| {
            Some((CheckStatus::of(state, it.key)?, state.history.of_check(it.key, frame.freshness.as_of)))
        };
        pager
            .current_page(&sorted)
            .iter()
            .filter_map(|((_, title), .., it)| Some((*title, it.state(), read(it)?)))
            .collect::<Vec<_>>()
    })?;
    let rows = read.into_iter().map(|(title, state, (check, record))| {
        let heading = (above.replace(title) != Some(title)).then(|| title.to_owned());
        Row { heading, state, check, bars: Bars::of(&record, now) }
    });
    let counts = counts.into_iter().filter(|(_, count)| *count > 0).collect();
    render(&ChecksPage { frame, query, counts, groups, found: sorted.len(), rows: rows.collect(), pager })
}

/// What fails comes first, whatever its group.
fn section(listed: &ListedCheck) -> (u8, &str) {
    match (listed.state(), listed.check.group()) {
        ("down" | "degraded", _) => (0, "Failing"),
        (_, "") => (2, "Checks"),
        (_, group) => (1, group),
    }
}

async fn check(site: &impl Site, name: &str, query: &Query) -> Result<String, HttpError> {
    let (frame, range) = (frame(site, "check"), query.parsed("range")?.unwrap_or_default());
    let (definition, record) = find_with_history(site, name, frame.freshness.as_of)?;
    let (explanation, latency) = tokio::join!(site.explain(name), site.latency(name, range));
    let (CheckExplanation { check, explanation: hearing }, now) = (explanation?, Timestamp::now());
    let uptime = |(label, days)| {
        let period = Span { from: now.as_millisecond() - days * DAY_MILLIS, to: now.as_millisecond() };
        (label, text::format_percent(record.totals(period).uptime_percent()))
    };
    render(&CheckPage {
        frame,
        query,
        check,
        interval: format!("{:#}", definition.interval),
        annotations: definition.annotations.clone(),
        hearing,
        uptimes: [("24 hours", 1), ("7 days", 7), ("30 days", 30), ("365 days", 365)].map(uptime),
        bars: Bars::of(&record, now),
        range,
        chart: latency.ok().and_then(|latency| Chart::of(&latency, definition.interval.0.as_secs() as i64, now)),
        incidents: record.incidents().map(|spell| PastIncident::of(spell, now)).collect(),
    })
}

async fn cluster(site: &impl Site) -> Result<String, HttpError> {
    let (cluster, alerts) = tokio::join!(site.cluster(), site.alerts());
    let events = site.read_state(|state| state.events.newest_first()).unwrap_or_default();
    render(&ClusterPage { frame: frame(site, "cluster"), cluster, alerts, events })
}

//! The dashboard's pages: the list of checks, one check, and the cluster.

use std::{collections::BTreeSet, sync::Arc};

use askama::Template;
use axum::{
    Router,
    http::StatusCode,
    response::{Html, IntoResponse, Response},
    routing::get,
};
use jiff::Timestamp;

use super::{
    App, Freshness, Service,
    caller::Caller,
    charts::{BAR_DAYS, LatencyChart, UptimeBars},
    format,
    listing::{ListedCheck, Pager, Query, count_by_state, filter_checks},
    response::{HttpError, render},
};
use crate::{
    engine::{
        history::{BUDGET_DAYS, DAY_MILLIS, RETENTION_DAYS, Span, latency::LatencyRange},
        verdict::VerdictExplanation,
    },
    model::{ClusterEvent, Labels, text},
    os::host,
    protocol::{
        history::{ObjectiveStatus, PastIncident},
        hostnames::Hostnames,
        incidents::IncidentDetails,
        status::{AlertStatus, CheckExplanation, CheckStatus, ClusterStatus},
    },
};

/// How many groups the filter's drop-down offers.
const MAX_GROUPS: usize = 500;
/// The periods for which a check's page shows the uptime, with their lengths in days.
const UPTIME_PERIODS: [(&str, i64); 4] = [("24 hours", 1), ("7 days", 7), ("30 days", 30), ("365 days", 365)];

/// The data for the header, the footer and the banner that every page has.
struct Layout {
    cluster_name: String,
    /// The node that serves the page.
    node: String,
    /// The navigation link to highlight, if it is `checks` or `cluster`.
    section: &'static str,
    freshness: Freshness,
}

/// `/`: the list of checks.
#[derive(Template)]
#[template(path = "checks.html")]
struct ChecksPage<'a> {
    layout: Layout,
    query: &'a Query,
    /// The number of checks in each state that has any, whatever the filter.
    counts: Vec<(&'static str, usize)>,
    groups: Vec<String>,
    /// How many checks match the filter, on all pages together.
    found: usize,
    rows: Vec<Row>,
    pager: Pager,
}

/// One check in the list.
struct Row {
    /// The title of the section that starts with this row, if one does.
    heading: Option<String>,
    state: &'static str,
    check: CheckStatus,
    bars: UptimeBars,
}

/// A part of the list of checks, in the order of the page.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Section<'a> {
    /// Checks that are down or degraded, whatever their group.
    Failing,
    Group(&'a str),
    Ungrouped,
}

/// `/?check=NAME`: one check.
#[derive(Template)]
#[template(path = "check.html")]
struct CheckPage<'a> {
    layout: Layout,
    query: &'a Query,
    check: CheckStatus,
    interval: String,
    annotations: Labels,
    hostnames: Hostnames,
    summary: Option<String>,
    explanation: VerdictExplanation,
    /// The label and the uptime of each of [`UPTIME_PERIODS`].
    uptimes: [(&'static str, String); 4],
    objective: Option<ObjectiveStatus>,
    bars: UptimeBars,
    /// The period of the latency chart.
    range: LatencyRange,
    chart: Option<LatencyChart>,
    open_incident: Option<IncidentDetails>,
    incidents: Vec<PastIncident>,
}

/// `/cluster`: the nodes, the alerts and recent events.
#[derive(Template)]
#[template(path = "cluster.html")]
struct ClusterPage {
    layout: Layout,
    cluster: ClusterStatus,
    hostnames: Hostnames,
    alerts: Vec<AlertStatus>,
    events: Vec<ClusterEvent>,
}

/// What is shown in place of a page that fails.
#[derive(Template)]
#[template(path = "error.html")]
struct ErrorPage<'a> {
    layout: Layout,
    status: StatusCode,
    message: &'a str,
}

/// The dashboard's routes. A check's page is `/?check=NAME`, which notifications link to. As a parameter, the name
/// can contain a slash.
pub fn routes<S: Service>() -> Router<Arc<App<S>>> {
    let home = async |caller: Caller<S>, query: Query| match query.get("check") {
        Some(name) => respond(&caller, check_page(&caller, name, &query).await),
        None => respond(&caller, checks_page(&caller, &query)),
    };
    let cluster = async |caller: Caller<S>| respond(&caller, cluster_page(&caller).await);
    Router::new().route("/", get(home)).route("/cluster", get(cluster))
}

impl Layout {
    fn new(caller: &Caller<impl Service>, section: &'static str) -> Self {
        let options = caller.options();
        let mut hostnames = Hostnames::default();
        hostnames.insert(&options.node_id, &host::hostname());
        Self {
            cluster_name: options.cluster_name.to_owned(),
            node: hostnames.label(&options.node_id),
            section,
            freshness: caller.freshness(),
        }
    }
}

impl<'a> Section<'a> {
    fn of(listed: &'a ListedCheck) -> Self {
        match (listed.state(), listed.check.group()) {
            ("down" | "degraded", _) => Self::Failing,
            (_, "") => Self::Ungrouped,
            (_, group) => Self::Group(group),
        }
    }

    fn title(self) -> &'a str {
        match self {
            Self::Failing => "Failing",
            Self::Group(group) => group,
            Self::Ungrouped => "Checks",
        }
    }
}

/// Responds with a rendered page, or with its error as a page.
fn respond(caller: &Caller<impl Service>, page: Result<String, HttpError>) -> Response {
    match page {
        Ok(html) => Html(html).into_response(),
        Err(HttpError { status, message, .. }) => {
            let page = ErrorPage { layout: Layout::new(caller, ""), status, message: &message };
            (status, render(&page).map(Html)).into_response()
        }
    }
}

fn checks_page(caller: &Caller<impl Service>, query: &Query) -> Result<String, HttpError> {
    let layout = Layout::new(caller, "checks");
    let mut checks = caller.listed_checks()?;
    let counts = count_by_state(&checks).into_iter().filter(|(_, count)| *count > 0).collect();
    let groups = group_names(&checks);
    filter_checks(&mut checks, query)?;

    // Finding a check's section takes a look-up of its labels, so it is done once and not in each comparison.
    let mut sorted: Vec<_> = checks.iter().map(|listed| (Section::of(listed), listed)).collect();
    sorted.sort_unstable_by_key(|&(section, listed)| (section, listed.urgency(), &listed.check.name));
    let pager = Pager::new(query, sorted.len())?;
    let rows = check_rows(caller, pager.current_page(&sorted))?;
    render(&ChecksPage { layout, query, counts, groups, found: sorted.len(), rows, pager })
}

/// The first [`MAX_GROUPS`] groups, in alphabetical order.
fn group_names(checks: &[ListedCheck]) -> Vec<String> {
    let mut groups: BTreeSet<&str> = checks.iter().map(|listed| listed.check.group()).collect();
    groups.remove("");
    groups.into_iter().take(MAX_GROUPS).map(String::from).collect()
}

/// The rows of one page of checks.
fn check_rows(caller: &Caller<impl Service>, checks: &[(Section<'_>, &ListedCheck)]) -> Result<Vec<Row>, HttpError> {
    let copy = |listed: &ListedCheck| {
        let (.., history) = caller.check_with_history(&listed.check.id).ok()?;
        Some((caller.statuses([listed].into_iter()).ok()?.pop()?, history))
    };
    let copies = checks.iter().map(|(_, listed)| copy(listed));
    let now = Timestamp::now();
    let mut rows = Vec::new();
    let mut previous_title = None;
    for ((section, listed), copy) in checks.iter().zip(copies) {
        // The check may have been removed since it was listed.
        let Some((check, history)) = copy else { continue };
        let title = section.title();
        let heading = if previous_title == Some(title) { None } else { Some(title.to_owned()) };
        previous_title = Some(title);
        rows.push(Row { heading, state: listed.state(), check, bars: UptimeBars::of(&history, now) });
    }
    Ok(rows)
}

async fn check_page(caller: &Caller<impl Service>, name: &str, query: &Query) -> Result<String, HttpError> {
    let layout = Layout::new(caller, "check");
    let range = query.parsed("range")?.unwrap_or_default();
    let (_, config, history) = caller.check_with_history(name)?;
    let (explanation, latency, cluster) =
        tokio::join!(caller.explain(name), caller.latency(name, range), caller.cluster());
    let CheckExplanation { check, explanation } = explanation?;
    let open_incident = match check.incident_id {
        Some(id) => caller.incident(&id.to_string()).await.ok(),
        None => None,
    };

    let now = Timestamp::now();
    let last = |days| Span { from: now.as_millisecond() - days * DAY_MILLIS, to: now.as_millisecond() };
    let uptime = |(label, days)| (label, text::format_percent(history.totals(last(days)).uptime_percent()));
    let interval_seconds = config.interval.0.as_secs() as i64;
    render(&CheckPage {
        layout,
        query,
        hostnames: Hostnames::of(&cluster),
        summary: check.summary(now),
        check,
        interval: format!("{:#}", config.interval),
        annotations: config.annotations.clone(),
        explanation,
        uptimes: UPTIME_PERIODS.map(uptime),
        objective: ObjectiveStatus::of(&config, &history, last(BUDGET_DAYS)),
        bars: UptimeBars::of(&history, now),
        range,
        chart: latency.ok().and_then(|latency| LatencyChart::of(&latency, interval_seconds, now)),
        open_incident,
        incidents: history.incidents().map(|incident| PastIncident::of(incident, &history, now)).collect(),
    })
}

async fn cluster_page(caller: &Caller<impl Service>) -> Result<String, HttpError> {
    let (cluster, alerts) = tokio::join!(caller.cluster(), caller.alerts());
    let events = caller.events().unwrap_or_default();
    render(&ClusterPage {
        layout: Layout::new(caller, "cluster"),
        hostnames: Hostnames::of(&cluster),
        cluster,
        alerts,
        events,
    })
}

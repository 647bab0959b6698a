//! `/?check=NAME`: one check. It opens with what is wrong, since when, and who has been told.

use askama::Template;
use jiff::Timestamp;

use super::{Layout, PageResult, page};
use crate::{
    engine::{
        history::{BUDGET_DAYS, DAY_MILLIS, RETENTION_DAYS, Span, latency::LatencyRange},
        state::Refusal,
        verdict::VerdictExplanation,
    },
    model::{Check, Role, Silence, parse_url, text},
    protocol::{
        history::{ObjectiveStatus, PastIncident},
        hostnames::Hostnames,
        incidents::{IncidentDetails, IncidentFilter, IncidentSummary, Notified},
        status::{CheckExplanation, CheckStatus},
    },
    web::{
        Service,
        caller::{Caller, Overview},
        charts::{BAR_DAYS, ProbeStrip, UptimeBars},
        format,
        latency_chart::LatencyChart,
        listing::Query,
    },
};

/// The periods for which the page shows the uptime, with their lengths in days.
const UPTIME_PERIODS: [(&str, i64); 4] = [("24 hours", 1), ("7 days", 7), ("30 days", 30), ("365 days", 365)];
/// How many of the past incidents link to their timelines.
const MAX_LINKED_INCIDENTS: usize = 100;

#[derive(Template)]
#[template(path = "check.html")]
struct CheckPage<'a> {
    layout: Layout,
    query: &'a Query,
    check: CheckStatus,
    interval: String,
    summary: Option<String>,
    annotations: Vec<Annotation>,
    silences: Vec<Silence>,
    open_incident: Option<IncidentDetails>,
    notified: Notified,
    may_respond: bool,
    may_edit: bool,
    hostnames: Hostnames,
    explanation: VerdictExplanation,
    strip: Option<ProbeStrip>,
    /// The label and the uptime of each of [`UPTIME_PERIODS`].
    uptimes: [(&'static str, String); 4],
    objective: Option<ObjectiveStatus>,
    bars: UptimeBars,
    /// The period of the latency chart.
    range: LatencyRange,
    chart: Option<LatencyChart>,
    /// Each with the id of its record, if that is still kept.
    incidents: Vec<(PastIncident, Option<String>)>,
}

struct Annotation {
    name: String,
    value: String,
    /// Whether the value is an HTTP URL, such as that of a runbook.
    is_link: bool,
}

pub async fn show(caller: &Caller<impl Service>, layout: Layout, name: &str, query: &Query) -> PageResult {
    let range = query.parsed("range")?.unwrap_or_default();
    let listed = caller.listed_check(name)?;
    let config = &listed.check;
    let only = [&listed];
    let filter =
        IncidentFilter { check: Some(config.id.clone()), limit: MAX_LINKED_INCIDENTS, ..IncidentFilter::default() };
    let (overviews, explanation, latencies, cluster) = tokio::join!(
        caller.overviews(&only),
        caller.explain(&config.id),
        caller.latency_of_members(config, range),
        caller.cluster(),
    );
    let Overview { status, history, recent, .. } = overviews?.pop().ok_or_else(|| Refusal::not_found::<Check>(name))?;
    let CheckExplanation { mut check, explanation } = explanation?;
    if !status.count.detail.is_empty() {
        check.count.detail = status.count.detail;
    }
    let open_incident = match check.incident_id {
        Some(id) => caller.incident(&id.to_string()).await.ok(),
        None => None,
    };

    let now = Timestamp::now();
    let hostnames = Hostnames::of(&cluster);
    let last = |days| Span { from: now.as_millisecond() - days * DAY_MILLIS, to: now.as_millisecond() };
    let uptime = |(label, days)| (label, text::format_percent(history.totals(last(days)).uptime_percent()));
    let records = caller.incident_records(filter).map(|list| list.incidents).unwrap_or_default();
    let with_id = |past: PastIncident| {
        let id = id_of(&past, &records);
        (past, id)
    };
    let annotation = |(name, value): (&String, &String)| Annotation {
        name: name.clone(),
        value: value.clone(),
        is_link: parse_url(value).is_ok() && value.starts_with("http"),
    };
    page(&CheckPage {
        layout,
        query,
        interval: format!("{:#}", config.interval),
        summary: check.summary(now),
        annotations: config.annotations.iter().map(annotation).collect(),
        silences: caller.silences_of(config)?,
        notified: open_incident.as_ref().map(|incident| Notified::of(&incident.timeline)).unwrap_or_default(),
        open_incident,
        may_respond: caller.may(Role::Responder, &check.name),
        may_edit: caller.may(Role::Editor, &check.name) && check.managed_by.is_none(),
        check,
        explanation,
        strip: ProbeStrip::of(recent),
        uptimes: UPTIME_PERIODS.map(uptime),
        objective: ObjectiveStatus::of(config, &history, last(BUDGET_DAYS)),
        bars: UptimeBars::of(&history, now),
        range,
        chart: LatencyChart::of(&latencies, &hostnames, &history, config.interval.0, now),
        hostnames,
        incidents: history.incidents().map(|incident| with_id(PastIncident::of(incident, &history, now))).collect(),
    })
}

/// The history keeps times only to the millisecond.
fn id_of(past: &PastIncident, records: &[IncidentSummary]) -> Option<String> {
    let record = records.iter().find(|record| record.started.as_millisecond() == past.started.as_millisecond())?;
    Some(record.id.to_string())
}

//! `/api/v1`, which `assets/openapi.json` describes, and `/status`.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{Path, State},
    http::header,
    routing::get,
};
use jiff::Timestamp;
use serde::Serialize;

use super::{
    Site,
    listing::{ListedCheck, Query, filter_checks, find_with_history},
    response::HttpError,
};
use crate::{
    engine::history::Span,
    model::ClusterEvent,
    protocol::{
        history::{CheckHistory, Latency},
        status::{CheckExplanation, CheckStatus},
    },
};

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 1000;

type JsonResult<T> = Result<Json<T>, HttpError>;

#[derive(Serialize)]
struct Page {
    checks: Vec<CheckStatus>,
    /// On all pages together.
    total: usize,
    /// The `after` of the next page.
    next: Option<String>,
    stale: bool,
}

pub fn routes<S: Site>() -> Router<Arc<S>> {
    Router::new()
        .route("/status", get(async |State(site): State<Arc<S>>| Json(site.status().await)))
        .route(
            "/api/v1/openapi.json",
            get(([(header::CONTENT_TYPE, "application/json")], include_str!("assets/openapi.json"))),
        )
        .route("/api/v1/checks", get(checks))
        .route("/api/v1/checks/{check}", get(check))
        .route("/api/v1/checks/{check}/history", get(history))
        .route("/api/v1/checks/{check}/latency", get(latency))
        .route("/api/v1/alerts", get(async |State(site): State<Arc<S>>| Json(site.alerts().await)))
        .route("/api/v1/cluster", get(async |State(site): State<Arc<S>>| Json(site.cluster().await)))
        .route("/api/v1/cluster/events", get(events))
}

/// In the order of their creation, so that paging skips and repeats none, whatever changes meanwhile.
async fn checks<S: Site>(State(site): State<Arc<S>>, query: Query) -> JsonResult<Page> {
    let (limit, after) = (query.parsed("limit")?.unwrap_or(DEFAULT_LIMIT), query.parsed::<u64>("after")?);
    if !(1..=MAX_LIMIT).contains(&limit) {
        return Err(HttpError::bad_request(format!("`limit` must be from 1 to {MAX_LIMIT}")));
    }
    let mut listed = ListedCheck::all(&*site, |_| true)?;
    filter_checks(&mut listed, &query)?;
    let rest = &listed[listed.partition_point(|it| Some(it.key.0) <= after)..];
    let checks =
        site.read_state(|state| rest.iter().take(limit).filter_map(|it| CheckStatus::of(state, it.key)).collect())?;
    let next = rest.get(limit).map(|_| rest[limit - 1].key.0.to_string());
    Ok(Json(Page { checks, total: listed.len(), next, stale: site.freshness().is_stale }))
}

async fn check<S: Site>(State(site): State<Arc<S>>, Path(check): Path<String>) -> JsonResult<CheckExplanation> {
    Ok(Json(site.explain(&check).await?))
}

async fn history<S: Site>(
    State(site): State<Arc<S>>,
    Path(name): Path<String>,
    query: Query,
) -> JsonResult<CheckHistory> {
    let (now, as_of) = (Timestamp::now(), site.freshness().as_of);
    let bound = |name, usual| Some(query.text(name)).filter(|text| !text.is_empty()).unwrap_or(usual);
    let period = Span::parse(bound("from", "30d"), bound("to", "now"), now).map_err(HttpError::bad_request)?;
    let (check, record) = find_with_history(&*site, &name, as_of)?;
    Ok(Json(CheckHistory::of(&check, &record, period, now)))
}

async fn latency<S: Site>(State(site): State<Arc<S>>, Path(check): Path<String>, query: Query) -> JsonResult<Latency> {
    Ok(Json(site.latency(&check, query.parsed("range")?.unwrap_or_default()).await?))
}

async fn events<S: Site>(State(site): State<Arc<S>>) -> JsonResult<Vec<ClusterEvent>> {
    Ok(Json(site.read_state(|state| state.events.newest_first())?))
}

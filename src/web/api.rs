//! The read-only JSON API: `/api/v1`, which `assets/openapi.json` describes, and `/status`.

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
    Service,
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

/// One page of `/api/v1/checks`.
#[derive(Serialize)]
struct Page {
    checks: Vec<CheckStatus>,
    /// How many checks match, on all pages together.
    total: usize,
    /// The `after` parameter for the next page, if there is one.
    next: Option<String>,
    stale: bool,
}

pub fn routes<S: Service>() -> Router<Arc<S>> {
    let openapi = ([(header::CONTENT_TYPE, "application/json")], include_str!("assets/openapi.json"));
    Router::new()
        .route("/status", get(async |State(service): State<Arc<S>>| Json(service.status().await)))
        .route("/api/v1/openapi.json", get(openapi))
        .route("/api/v1/checks", get(checks))
        .route("/api/v1/checks/{check}", get(check))
        .route("/api/v1/checks/{check}/history", get(history))
        .route("/api/v1/checks/{check}/latency", get(latency))
        .route("/api/v1/alerts", get(async |State(service): State<Arc<S>>| Json(service.alerts().await)))
        .route("/api/v1/cluster", get(async |State(service): State<Arc<S>>| Json(service.cluster().await)))
        .route("/api/v1/cluster/events", get(events))
}

/// Lists checks in the order of their creation, so that paging neither skips nor repeats one while others change.
async fn checks<S: Service>(State(service): State<Arc<S>>, query: Query) -> JsonResult<Page> {
    let limit = query.parsed("limit")?.unwrap_or(DEFAULT_LIMIT);
    let after: Option<u64> = query.parsed("after")?;
    if !(1..=MAX_LIMIT).contains(&limit) {
        return Err(HttpError::bad_request(format!("`limit` must be from 1 to {MAX_LIMIT}")));
    }
    let mut matches = ListedCheck::all(&*service, |_| true)?;
    filter_checks(&mut matches, &query)?;

    let start = after.map_or(0, |after| matches.partition_point(|listed| listed.key.0 <= after));
    let remaining = &matches[start..];
    let checks = service.read_state(|state| {
        remaining.iter().take(limit).filter_map(|listed| CheckStatus::of(state, listed.key)).collect()
    })?;
    let next = if remaining.len() > limit { Some(remaining[limit - 1].key.0.to_string()) } else { None };
    Ok(Json(Page { checks, total: matches.len(), next, stale: service.freshness().is_stale }))
}

async fn check<S: Service>(State(service): State<Arc<S>>, Path(check): Path<String>) -> JsonResult<CheckExplanation> {
    Ok(Json(service.explain(&check).await?))
}

async fn history<S: Service>(
    State(service): State<Arc<S>>,
    Path(name): Path<String>,
    query: Query,
) -> JsonResult<CheckHistory> {
    let now = Timestamp::now();
    let from = query.get("from").unwrap_or("30d");
    let to = query.get("to").unwrap_or("now");
    let period = Span::parse(from, to, now).map_err(HttpError::bad_request)?;
    let (check, history) = find_with_history(&*service, &name, service.freshness().as_of)?;
    Ok(Json(CheckHistory::of(&check, &history, period, now)))
}

async fn latency<S: Service>(
    State(service): State<Arc<S>>,
    Path(check): Path<String>,
    query: Query,
) -> JsonResult<Latency> {
    let range = query.parsed("range")?.unwrap_or_default();
    Ok(Json(service.latency(&check, range).await?))
}

async fn events<S: Service>(State(service): State<Arc<S>>) -> JsonResult<Vec<ClusterEvent>> {
    Ok(Json(service.read_state(|state| state.events.newest_first())?))
}

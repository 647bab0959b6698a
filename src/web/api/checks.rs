//! The state and the history of checks, and probing and testing one.

use axum::{
    Json,
    http::{Method, StatusCode},
    response::{IntoResponse, Response},
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{
    JsonResult, Operation,
    extract::Name,
    items::{Spec, spec_and_etag},
};
use crate::{
    engine::{history::latency::LatencyRange, verdict::RoundResult},
    model::{Check, Role},
    protocol::{
        control::Transition,
        history::{CheckHistory, Latency, UptimeReport},
        status::{CheckExplanation, CheckStatus},
    },
    web::{
        Service,
        caller::Caller,
        limits::ReadBody,
        listing::{Query, STATES, filter_checks},
        response::HttpError,
    },
};

/// One page of the list of checks.
#[derive(Serialize, JsonSchema)]
struct Page {
    checks: Vec<CheckStatus>,
    /// How many checks match, on all pages together.
    total: usize,
    /// The `after` parameter for the next page, if there is one.
    next: Option<String>,
    /// Whether the states are only the last ones known.
    stale: bool,
}

/// A check, why it has its state, and how it is configured.
#[derive(Serialize, JsonSchema)]
struct Explanation {
    #[serde(flatten)]
    explanation: CheckExplanation,
    /// Absent for a caller without an identity.
    #[serde(skip_serializing_if = "Option::is_none")]
    spec: Option<Spec<Check>>,
}

/// Which notification to simulate.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct TestRequest {
    /// Without it, `down`.
    state: Option<Transition>,
}

pub fn operations<S: Service>() -> Vec<Operation<S>> {
    let ranges = json!({ "type": "string", "enum": LatencyRange::ALL, "default": LatencyRange::default() });
    vec![
        Operation::new(Method::GET, "/checks", list)
            .named("listChecks", "List the checks, in the order of their creation")
            .with_limit()
            .text_query("after", "The value of `next` in the previous page.")
            .text_query("q", "Words to search for in the name, target, type, state and labels.")
            .query("state", "Return only checks in this state.", json!({ "type": "string", "enum": STATES }))
            .text_query("group", "Return only checks in this group: their label `group`, or else their namespace.")
            .with_selector()
            .returns::<Page>(),
        Operation::new(Method::GET, "/checks/{check}", explain)
            .named("explainCheck", "Get a check, with each node's latest result")
            .returns::<Explanation>()
            .with_etag(),
        Operation::new(Method::GET, "/checks/{check}/history", history)
            .named("getHistory", "Get a check's uptime and incidents")
            .with_period()
            .returns::<CheckHistory>(),
        Operation::new(Method::GET, "/checks/{check}/latency", latency)
            .named("getLatency", "Get the latency of this node's successful probes of a check")
            .query("range", "The period to return, which ends now.", ranges)
            .returns::<Latency>(),
        Operation::new(Method::POST, "/checks/{check}/probe", probe)
            .named("probeCheck", "Have every node probe a check now, and get their results")
            .returns::<RoundResult>(),
        Operation::new(Method::POST, "/checks/{check}/test", test)
            .named("testCheck", "Send a test notification to the alerts of a check")
            .optional_body::<TestRequest>()
            .returns_nothing(),
        Operation::new(Method::GET, "/report", report)
            .named("getReport", "Get the uptime of many checks over a period")
            .with_period()
            .with_selector()
            .text_query("group_by", "Also sum the checks for each value of this label.")
            .returns::<UptimeReport>(),
    ]
}

/// The order of creation lets paging neither skip nor repeat a check while others change.
async fn list<S: Service>(caller: Caller<S>, query: Query) -> JsonResult<Page> {
    let limit = query.limit()?;
    let after: Option<u64> = query.parsed("after")?;
    let mut matches = caller.listed_checks()?;
    filter_checks(&mut matches, &query)?;

    let start = after.map_or(0, |after| matches.partition_point(|listed| listed.key.0 <= after));
    let remaining = &matches[start..];
    let checks = caller.statuses(remaining.iter().take(limit))?;
    let next = if remaining.len() > limit { Some(remaining[limit - 1].key.0.to_string()) } else { None };
    Ok(Json(Page { checks, total: matches.len(), next, stale: caller.freshness().is_stale }))
}

async fn explain<S: Service>(caller: Caller<S>, Name(name): Name) -> Result<Response, HttpError> {
    let explanation = caller.explain(&name).await?;
    let (spec, etag) = caller.item(&explanation.check.id).ok().as_ref().map(spec_and_etag).unzip();
    Ok((etag, Json(Explanation { explanation, spec })).into_response())
}

async fn history<S: Service>(caller: Caller<S>, Name(name): Name, query: Query) -> JsonResult<CheckHistory> {
    caller.history(&name, query.period()?).map(Json)
}

async fn latency<S: Service>(caller: Caller<S>, Name(name): Name, query: Query) -> JsonResult<Latency> {
    caller.latency(&name, query.parsed("range")?.unwrap_or_default()).await.map(Json)
}

async fn probe<S: Service>(caller: Caller<S>, Name(name): Name) -> JsonResult<RoundResult> {
    caller.probe(&name).await.map(Json)
}

async fn test<S: Service>(caller: Caller<S>, Name(name): Name, body: ReadBody) -> Result<StatusCode, HttpError> {
    caller.require(Role::Responder)?;
    let TestRequest { state } = body.json()?;
    caller.test_check(&name, state.unwrap_or(Transition::Down)).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn report<S: Service>(caller: Caller<S>, query: Query) -> JsonResult<UptimeReport> {
    let selector = query.parsed("selector")?.unwrap_or_default();
    caller.report(query.period()?, &selector, query.get("group_by").map(String::from)).await.map(Json)
}

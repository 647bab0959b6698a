//! Incidents, and acknowledging them.

use axum::{Json, http::Method};
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use super::{JsonResult, Operation, extract::Name};
use crate::{
    engine::{incidents::IncidentAction, state::Refusal},
    model::{Period, Role, parse_time_arg},
    protocol::incidents::{IncidentDetails, IncidentFilter, IncidentSummary, IncidentTarget},
    web::{Service, caller::Caller, limits::ReadBody, listing::Query, response::HttpError},
};

/// An acknowledgement to make.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct AcknowledgeRequest {
    /// How long it lasts, as in `2h`. Without it, it lasts until the incident ends.
    duration: Option<Period>,
    #[serde(default)]
    note: String,
}

/// A note to add to a timeline.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NoteRequest {
    text: String,
}

pub fn operations<S: Service>() -> Vec<Operation<S>> {
    vec![
        Operation::new(Method::GET, "/incidents", list)
            .named("listIncidents", "List the open incidents and then the closed ones, newest first")
            .text_query("check", "Return only those of the check with this name or id.")
            .with_selector()
            .query("open", "Return only those that are open.", json!({ "type": "boolean" }))
            .text_query("from", "Leave out those that ended before this time, or longer ago than this duration.")
            .with_limit()
            .returns::<Vec<IncidentSummary>>(),
        Operation::new(Method::GET, "/incidents/{incident}", incident)
            .named("getIncident", "Get an incident with its timeline; for the name of a check, its latest")
            .returns::<IncidentDetails>(),
        Operation::new(Method::POST, "/incidents/{incident}/notes", add_note)
            .named("addNote", "Add a note to the timeline of an incident")
            .body::<NoteRequest>()
            .returns::<IncidentSummary>(),
        Operation::new(Method::POST, "/checks/{check}/ack", acknowledge)
            .named("acknowledge", "Acknowledge the open incident of a check")
            .optional_body::<AcknowledgeRequest>()
            .returns::<IncidentSummary>(),
        Operation::new(Method::DELETE, "/checks/{check}/ack", unacknowledge)
            .named("unacknowledge", "Withdraw the acknowledgement of the open incident of a check")
            .returns::<IncidentSummary>(),
    ]
}

async fn list<S: Service>(caller: Caller<S>, query: Query) -> JsonResult<Vec<IncidentSummary>> {
    let since = query.get("from").map(|from| parse_time_arg(from, Timestamp::now())).transpose();
    let filter = IncidentFilter {
        check: query.get("check").map(String::from),
        selector: query.parsed("selector")?.unwrap_or_default(),
        only_open: query.parsed("open")?.unwrap_or_default(),
        since: since.map_err(|error| HttpError::bad_request(error.context("`from`")))?,
        limit: query.limit()?,
        ..IncidentFilter::default()
    };
    Ok(Json(caller.incidents(filter).await?.incidents))
}

async fn incident<S: Service>(caller: Caller<S>, Name(name): Name) -> JsonResult<IncidentDetails> {
    caller.incident(&name).await.map(Json)
}

async fn add_note<S: Service>(caller: Caller<S>, Name(name): Name, body: ReadBody) -> JsonResult<IncidentSummary> {
    caller.require(Role::Responder)?;
    let NoteRequest { text } = body.json()?;
    act(&caller, name, IncidentAction::Note(text)).await
}

async fn acknowledge<S: Service>(caller: Caller<S>, Name(name): Name, body: ReadBody) -> JsonResult<IncidentSummary> {
    caller.require(Role::Responder)?;
    let AcknowledgeRequest { duration, note } = body.json()?;
    act(&caller, name, IncidentAction::Acknowledge { duration, note }).await
}

async fn unacknowledge<S: Service>(caller: Caller<S>, Name(name): Name) -> JsonResult<IncidentSummary> {
    act(&caller, name, IncidentAction::Unacknowledge).await
}

async fn act(caller: &Caller<impl Service>, reference: String, action: IncidentAction) -> JsonResult<IncidentSummary> {
    let incident = caller.act_on_incidents(&IncidentTarget::One(reference), action).await?.pop();
    Ok(Json(incident.ok_or_else(|| Refusal::invalid("the incident is no longer on record"))?))
}

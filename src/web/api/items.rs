//! Storing and removing checks, alerts and silences, and reading the last two.

use std::{borrow::Cow, marker::PhantomData};

use axum::{
    Json,
    http::{HeaderMap, HeaderName, Method, StatusCode, header},
    response::{IntoResponse, Response},
};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Serialize;
use serde_json::Value;

use super::{JsonResult, Operation, extract::Name};
use crate::{
    engine::{editing::Editable, state::Refusal},
    model::{Alert, Check, Invalid, Manager, Role, Silence},
    protocol::{
        control::Versioned,
        status::{AlertStatus, SilenceStatus},
    },
    resources::{ApiSpec, from_spec, spec_schema, to_spec},
    web::{
        Service,
        caller::{Caller, Precondition, SaveError, Saved},
        limits::ReadBody,
        response::HttpError,
    },
};

pub type Etag = [(HeaderName, String); 1];

/// The spec of a `T`.
#[derive(Serialize)]
#[serde(transparent)]
pub struct Spec<T>(Value, #[serde(skip)] PhantomData<T>);

impl<T: ApiSpec> JsonSchema for Spec<T> {
    fn schema_name() -> Cow<'static, str> {
        format!("{}Spec", T::KIND).into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        spec_schema::<T>().try_into().expect("it is an object")
    }
}

/// An item that has been stored.
#[derive(Serialize, JsonSchema)]
struct Stored {
    id: String,
    name: String,
    /// The version of the cluster's configuration that has it.
    config_version: u64,
}

/// An alert, and how it is configured.
#[derive(Serialize, JsonSchema)]
struct AlertDetails {
    #[serde(flatten)]
    status: AlertStatus,
    spec: Spec<Alert>,
}

/// A silence, and whether it applies now.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Silence")]
struct SilenceDetails {
    id: String,
    name: String,
    managed_by: Option<Manager>,
    active: bool,
    ended: bool,
    /// Whether it matches any check. If not, it probably has a typo.
    matches_checks: bool,
    spec: Spec<Silence>,
}

impl SilenceDetails {
    fn new(SilenceStatus { silence, active, ended, matches_checks }: SilenceStatus, spec: Spec<Silence>) -> Self {
        let Silence { id, name, managed_by, .. } = Silence::clone(&silence);
        Self { id, name, managed_by, active, ended, matches_checks, spec }
    }
}

pub fn operations<S: Service>() -> Vec<Operation<S>> {
    let mut operations = vec![
        Operation::new(Method::GET, "/alerts", async |caller: Caller<S>| caller.alerts().await.map(Json))
            .named("listAlerts", "List the alerts, without their credentials")
            .returns::<Vec<AlertStatus>>(),
        Operation::new(Method::GET, "/alerts/{alert}", alert)
            .named("getAlert", "Get an alert, with masks in place of its credentials")
            .returns::<AlertDetails>()
            .with_etag(),
        Operation::new(Method::POST, "/alerts/{alert}/test", test_alert)
            .named("testAlert", "Send a test notification from this node")
            .returns_nothing(),
        Operation::new(Method::GET, "/silences", silences)
            .named("listSilences", "List the silences")
            .returns::<Vec<SilenceDetails>>(),
        Operation::new(Method::GET, "/silences/{silence}", silence)
            .named("getSilence", "Get a silence")
            .returns::<SilenceDetails>()
            .with_etag(),
    ];
    operations.extend(writes::<S, Check>("/checks/{check}"));
    operations.extend(writes::<S, Alert>("/alerts/{alert}"));
    operations.extend(writes::<S, Silence>("/silences/{silence}"));
    operations
}

pub fn writes<S: Service, T: ApiSpec + Editable>(path: &'static str) -> [Operation<S>; 2] {
    let (noun, title) = (T::NOUN, T::KIND.trim_start_matches("Uptime"));
    let if_match = "Refuse with 412 unless this is the current ETag.";
    [
        Operation::new(Method::PUT, path, put::<S, T>)
            .named(format!("put{title}"), format!("Create or replace the {noun} of this name"))
            .header("If-Match", if_match)
            .header("If-None-Match", "With `*`, refuse with 412 if it exists.")
            .body::<Spec<T>>()
            .returns::<Stored>()
            .returns_with::<Stored>(StatusCode::CREATED)
            .with_etag(),
        Operation::new(Method::DELETE, path, delete::<S, T>)
            .named(format!("delete{title}"), format!("Remove the {noun}"))
            .header("If-Match", if_match)
            .returns_nothing(),
    ]
}

pub fn spec_and_etag<T: ApiSpec>(item: &Versioned<T>) -> (Spec<T>, Etag) {
    (Spec(to_spec(&item.value), PhantomData), etag(item.version))
}

fn etag(revision: u64) -> Etag {
    [(header::ETAG, format!("\"{revision}\""))]
}

async fn alert<S: Service>(caller: Caller<S>, Name(name): Name) -> Result<(Etag, Json<AlertDetails>), HttpError> {
    let item = caller.item::<Alert>(&name)?;
    let (spec, etag) = spec_and_etag(&item);
    let status = caller.alerts().await?.into_iter().find(|status| status.id == item.value.id);
    Ok((etag, Json(AlertDetails { status: status.ok_or_else(|| Refusal::not_found::<Alert>(&name))?, spec })))
}

async fn test_alert<S: Service>(caller: Caller<S>, Name(name): Name) -> Result<StatusCode, HttpError> {
    caller.test_alert(&name).await.map(|()| StatusCode::NO_CONTENT)
}

async fn silences<S: Service>(caller: Caller<S>) -> JsonResult<Vec<SilenceDetails>> {
    caller.require(Role::Viewer)?;
    let details = |status: SilenceStatus| {
        let (spec, _) = spec_and_etag(&caller.item(&status.silence.id).ok()?);
        Some(SilenceDetails::new(status, spec))
    };
    Ok(Json(caller.silences().await?.into_iter().filter_map(details).collect()))
}

async fn silence<S: Service>(caller: Caller<S>, Name(name): Name) -> Result<(Etag, Json<SilenceDetails>), HttpError> {
    let item = caller.item::<Silence>(&name)?;
    let (spec, etag) = spec_and_etag(&item);
    let status = caller.silences().await?.into_iter().find(|status| status.silence.id == item.value.id);
    Ok((etag, Json(SilenceDetails::new(status.ok_or_else(|| Refusal::not_found::<Silence>(&name))?, spec))))
}

async fn put<S: Service, T: ApiSpec + Editable>(
    caller: Caller<S>,
    Name(name): Name,
    headers: HeaderMap,
    body: ReadBody,
) -> Result<Response, HttpError> {
    caller.require(T::ROLE)?;
    let item: T = from_spec(String::new(), &name, &body.json()?).map_err(field_error::<T>)?;
    let Saved { id, name, is_new, version } = match caller.save(item, &name, precondition(&headers)?).await {
        Ok(saved) => saved,
        Err(SaveError::Invalid(invalid)) => return Err(field_error::<T>(invalid)),
        Err(SaveError::Other(error)) => return Err(error),
    };
    // An item that did not change keeps its revision. A later one would be someone else's change.
    let revision = caller.item::<T>(&id).map_or(version, |item| item.version.min(version));
    let status = if is_new { StatusCode::CREATED } else { StatusCode::OK };
    Ok((status, etag(revision), Json(Stored { id, name, config_version: version })).into_response())
}

async fn delete<S: Service, T: Editable>(
    caller: Caller<S>,
    Name(name): Name,
    headers: HeaderMap,
) -> Result<StatusCode, HttpError> {
    caller.remove::<T>(&name, precondition(&headers)?).await.map(|_| StatusCode::NO_CONTENT)
}

fn precondition(headers: &HeaderMap) -> Result<Precondition, HttpError> {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default().trim());
    match (text(header::IF_MATCH), text(header::IF_NONE_MATCH)) {
        (None, None) => Ok(Precondition::None),
        (None, Some("*")) => Ok(Precondition::Absent),
        (Some("*"), None) => Ok(Precondition::Present),
        // A proxy that compresses responses marks their ETags as weak. An invalid ETag becomes 0, which matches no
        // item.
        (Some(etag), None) => {
            Ok(Precondition::Revision(etag.trim_start_matches("W/").trim_matches('"').parse().unwrap_or(0)))
        }
        (_, Some(_)) => Err(HttpError::bad_request("give either If-Match, or If-None-Match with *")),
    }
}

/// Names each field by its path in the spec.
fn field_error<T: ApiSpec>(invalid: Invalid) -> HttpError {
    let field = T::spec_path_of(&invalid);
    let reworded = T::reword(invalid, |field| Some(field.path.to_owned()).filter(|path| !path.is_empty()));
    HttpError { field, ..HttpError::bad_request(reworded) }
}

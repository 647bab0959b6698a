//! Healthchecks' routes for jobs: `/ping/UUID` and `/ping/PING_KEY/SLUG`, each with an optional action.
//!
//! Its hosted service has the same paths without `/ping`. The UUID or the ping key is a check's token.

use std::sync::Arc;

use axum::{
    body::Body,
    extract::State,
    http::{HeaderValue, StatusCode, Uri, header},
    response::{IntoResponse, Response},
};
use percent_encoding::percent_decode_str;

use super::{Event, JobRequest, NotRecorded, Service, body::MAX_NOTE_BYTES, parameter, record, refuse};
use crate::model::{JobAddress, is_uuid};

const PING_KEY_LENGTH: usize = 22;

pub async fn ping<S: Service>(State(service): State<Arc<S>>, uri: Uri, body: Body) -> Response {
    let path = uri.path().strip_prefix("/ping/").unwrap_or(uri.path());
    // An empty slug, from a variable that is not set, must not report to the checks that have none.
    let segments = path.trim_matches('/').split('/');
    let segments: Vec<String> =
        segments.map(|segment| percent_decode_str(segment).decode_utf8_lossy().into()).collect();
    let Some((address, event)) = parse_path(&segments) else {
        return refuse(StatusCode::NOT_FOUND, "not found", body).await;
    };
    let run_id = parameter(&uri, "rid");
    if run_id.as_deref().is_some_and(|id| !is_uuid(id)) {
        return refuse(StatusCode::BAD_REQUEST, "invalid uuid format", body).await;
    }
    // Clients compare these texts.
    match record(&*service, JobRequest { address, event, run_id, duration: None }, body).await {
        Ok(()) => {
            let any_origin = [(header::ACCESS_CONTROL_ALLOW_ORIGIN, "*")];
            (any_origin, [("ping-body-limit", HeaderValue::from(MAX_NOTE_BYTES))], "OK").into_response()
        }
        Err(NotRecorded::UnknownToken) => (StatusCode::NOT_FOUND, "not found").into_response(),
        Err(error) => error.into_response(),
    }
}

/// Whether a path is one of the hosted service's: it starts with a UUID, or with a ping key and a slug.
pub fn starts_with_credential(path: &str) -> bool {
    let mut segments = path.split('/').filter(|segment| !segment.is_empty());
    let first = segments.next().unwrap_or_default();
    is_uuid(first) || (first.len() == PING_KEY_LENGTH && segments.next().is_some())
}

/// Reads a token, an optional slug and an optional action. A lone second segment is an action if it can be one.
fn parse_path(segments: &[String]) -> Option<(JobAddress<'_>, Event)> {
    let (token, rest) = segments.split_first()?;
    let (slug, event) = match rest {
        [] => (None, Event::Success),
        [second] => match Event::of_action(second) {
            Some(event) => (None, event),
            None => (Some(second.as_str()), Event::Success),
        },
        [slug, action] if !slug.is_empty() => (Some(slug.as_str()), Event::of_action(action)?),
        _ => return None,
    };
    Some((JobAddress { token, slug }, event))
}

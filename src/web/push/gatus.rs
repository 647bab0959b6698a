//! Gatus's route for external endpoints: `POST /api/v1/endpoints/KEY/external?success=true`, with a bearer token.

use std::sync::Arc;

use axum::{
    body::Body,
    extract::{Path, State},
    http::{HeaderMap, StatusCode, Uri, header},
    response::{IntoResponse, Response},
};

use super::{Event, JobRequest, NotRecorded, Service, parameter, record, refuse};
use crate::model::{JobAddress, Period};

pub async fn push<S: Service>(
    State(service): State<Arc<S>>,
    Path(key): Path<String>,
    headers: HeaderMap,
    uri: Uri,
    body: Body,
) -> Response {
    let event = match parameter(&uri, "success").as_deref() {
        Some("true") => Event::Success,
        Some("false") => Event::reported_failure("success", "false", parameter(&uri, "error")),
        _ => return refuse(StatusCode::BAD_REQUEST, "give success=true or success=false\n", body).await,
    };
    let Some(token) = bearer_token(&headers) else {
        return refuse(StatusCode::UNAUTHORIZED, "send the check's token as a bearer token\n", body).await;
    };
    let duration = parameter(&uri, "duration").and_then(|text| Some(text.parse::<Period>().ok()?.0));
    let request = JobRequest { address: JobAddress { token, slug: Some(&key) }, event, run_id: None, duration };
    match record(&*service, request, body).await {
        // Unlike Gatus, qu does not tell a caller without the token which keys exist.
        Err(NotRecorded::UnknownToken) => {
            (StatusCode::UNAUTHORIZED, "no push check has this token and this key\n").into_response()
        }
        result => result.into_response(),
    }
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    Some(headers.get(header::AUTHORIZATION)?.to_str().ok()?.strip_prefix("Bearer ")?.trim())
}

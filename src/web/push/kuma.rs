//! Uptime Kuma's route for jobs: `/api/push/TOKEN?status=up&msg=OK&ping=MILLISECONDS`.

use std::{sync::Arc, time::Duration};

use axum::{
    Json,
    body::Body,
    extract::{Path, State},
    http::Uri,
    response::{IntoResponse, Response},
};
use serde_json::json;

use super::{Event, JobRequest, Service, parameter, record};
use crate::model::JobAddress;

pub async fn push<S: Service>(
    State(service): State<Arc<S>>,
    Path(token): Path<String>,
    uri: Uri,
    body: Body,
) -> Response {
    // To Kuma, any other status than `up` is down, even `ok`.
    let event = match parameter(&uri, "status").as_deref() {
        None | Some("up") => Event::Success,
        Some(status) => Event::reported_failure("status", status, parameter(&uri, "msg")),
    };
    let millis = parameter(&uri, "ping").and_then(|text| text.trim().parse::<f64>().ok());
    let duration = millis.and_then(|millis| Duration::try_from_secs_f64(millis.round() / 1000.0).ok());
    let request = JobRequest { address: JobAddress { token: &token, slug: None }, event, run_id: None, duration };
    match record(&*service, request, body).await {
        Ok(()) => Json(json!({ "ok": true })).into_response(),
        Err(error) => (error.status(), Json(json!({ "ok": false, "msg": error.message().trim_end() }))).into_response(),
    }
}

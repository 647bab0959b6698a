//! `/push/TOKEN`, which the job of a push check calls to report its result. The token is the only authentication.
//!
//! The body of a failure's request is its note, which becomes part of the failure's detail.

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    body::{Body, BodyDataStream},
    extract::{Path, State},
    http::{StatusCode, Uri},
    response::{IntoResponse, Response},
    routing::any,
};
use futures_util::StreamExt;
use serde::Deserialize;
use tokio::time::timeout;

use super::Service;
use crate::{
    engine::state::RefusalKind,
    model::{
        Outcome,
        text::{mask_secrets, parse_bool},
    },
};

/// How much of the body is kept. A job may send its whole log, but the start is enough to say what went wrong.
const MAX_NOTE_BYTES: usize = 2048;
/// How long to wait for the note. The failure is then recorded with as much of it as has arrived.
const NOTE_TIMEOUT: Duration = Duration::from_secs(4);
/// How long to keep reading the rest. With the timeouts for the headers and the note, it is less than the connection's.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(22);
const MAX_DISCARDED_BYTES: usize = 1 << 30;

/// The parts of a push URL's path.
#[derive(Deserialize)]
struct PushPath {
    token: String,
    result: Option<String>,
}

/// The result that a job reports, with the reason for a failure.
#[derive(Debug, PartialEq)]
enum JobResult {
    Success,
    Failure(String),
}

pub fn routes<S: Service>(service: Arc<S>) -> Router {
    Router::new()
        .route("/push/{token}", any(push::<S>))
        .route("/push/{token}/", any(push::<S>))
        .route("/push/{token}/{result}", any(push::<S>))
        .route("/push/{token}/{result}/", any(push::<S>))
        .with_state(service)
}

async fn push<S: Service>(State(service): State<Arc<S>>, Path(path): Path<PushPath>, uri: Uri, body: Body) -> Response {
    let mut body = body.into_data_stream();
    let outcome = match parse_job_result(path.result.as_deref(), uri.query().unwrap_or_default()) {
        None => None,
        Some(JobResult::Success) => Some(Outcome::Pass),
        Some(JobResult::Failure(reason)) => {
            let detail = with_note(reason, &read_note(&mut body).await);
            Some(Outcome::fail(mask_secrets(detail, std::slice::from_ref(&path.token))))
        }
    };
    let respond = async {
        match outcome {
            Some(outcome) => record_push(&*service, &path.token, outcome).await,
            None => {
                (StatusCode::NOT_FOUND, "not found; use /push/TOKEN, /push/TOKEN/fail or /push/TOKEN/EXIT_STATUS\n")
                    .into_response()
            }
        }
    };
    let (response, ()) = tokio::join!(respond, discard(body));
    response
}

/// Reads a job's result from the path segment after the token, and from the query. It is a success only if nothing in
/// either says otherwise. Returns `None` if the segment is neither `fail` nor an exit status.
fn parse_job_result(result: Option<&str>, query: &str) -> Option<JobResult> {
    let mut failure = match result {
        None => None,
        Some("fail") => Some("the job failed".to_owned()),
        Some(status) => {
            let digits = status.strip_prefix(['-', '+']).unwrap_or(status);
            if digits.is_empty() || !digits.bytes().all(|digit| digit.is_ascii_digit()) {
                return None;
            }
            // The status is not parsed, so that it can be of any size.
            let is_zero = digits.bytes().all(|digit| digit == b'0');
            if is_zero { None } else { Some(format!("the job exited with {status}")) }
        }
    };
    let mut message = String::new();
    // Jobs that were written for Uptime Kuma send `status` and `msg`, and those for Gatus `success` and `error`.
    for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
        let is_success = match name.to_ascii_lowercase().as_str() {
            "status" => ["up", "ok", "success", "0"].iter().any(|word| value.eq_ignore_ascii_case(word)),
            "success" => parse_bool(&value) == Some(true),
            "msg" | "error" => {
                message = value.into_owned();
                continue;
            }
            _ => continue,
        };
        if !is_success {
            failure.get_or_insert_with(|| format!("the job reported {name}={value}"));
        }
    }
    Some(failure.map_or(JobResult::Success, |reason| JobResult::Failure(with_note(reason, &message))))
}

/// `reason`, followed by `note` if that is not blank.
fn with_note(reason: String, note: &str) -> String {
    if note.trim().is_empty() { reason } else { format!("{reason}: {note}") }
}

/// Reads the start of the body.
async fn read_note(body: &mut BodyDataStream) -> String {
    let mut note = Vec::new();
    let read = async {
        while note.len() < MAX_NOTE_BYTES
            && let Some(Ok(chunk)) = body.next().await
        {
            note.extend(chunk);
        }
    };
    let _ = timeout(NOTE_TIMEOUT, read).await;
    String::from_utf8_lossy(&note).into()
}

/// Reads the rest of a body. Closing a connection with unread data resets it, and the job would not see the response.
async fn discard(mut body: BodyDataStream) {
    let read = async {
        let mut discarded = 0;
        while discarded < MAX_DISCARDED_BYTES
            && let Some(Ok(chunk)) = body.next().await
        {
            discarded += chunk.len();
        }
    };
    let _ = timeout(DISCARD_TIMEOUT, read).await;
}

async fn record_push(service: &impl Service, token: &str, outcome: Outcome) -> Response {
    let (status, text) = match service.push(token, outcome).await {
        Ok(()) => (StatusCode::OK, "ok\n"),
        Err(refusal) if refusal.kind == RefusalKind::Invalid => {
            (StatusCode::NOT_FOUND, "no push check has this token\n")
        }
        // The reason is left out, because it may name nodes and this can be the public listener.
        Err(_) => (StatusCode::SERVICE_UNAVAILABLE, "the push was not recorded; try again, or try another node\n"),
    };
    (status, text).into_response()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn anything_not_recognised_as_success_is_a_failure() {
        for query in ["", "status=up&msg=OK&ping=", "status=OK", "status=0", "success=true", "success=1", "t=123"] {
            for result in [None, Some("0"), Some("000")] {
                assert_eq!(parse_job_result(result, query), Some(JobResult::Success), "{result:?} {query}");
            }
        }
        for (result, query, expected) in [
            (None, "status=down&msg=disk+full", "the job reported status=down: disk full"),
            (None, "success=false&error=oops", "the job reported success=false: oops"),
            (None, "Status=1", "the job reported Status=1"),
            (None, "success=0", "the job reported success=0"),
            (None, "status", "the job reported status="),
            (None, "success=%ff", "the job reported success=\u{fffd}"),
            (None, "status=up&status=dwon&status=up", "the job reported status=dwon"),
            (Some("0"), "status=down", "the job reported status=down"),
            (Some("fail"), "status=up", "the job failed"),
            (Some("256"), "", "the job exited with 256"),
            (Some("-1073741819"), "", "the job exited with -1073741819"),
            (Some("18446744073709551616"), "", "the job exited with 18446744073709551616"),
        ] {
            assert_eq!(parse_job_result(result, query), Some(JobResult::Failure(expected.into())));
        }
        for result in ["start", "-", "0x0", "0.0"] {
            assert_eq!(parse_job_result(Some(result), ""), None);
        }
    }
}

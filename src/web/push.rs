//! The URLs that the job of a push check calls. The token in them is all the authority that it needs.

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

use super::Site;
use crate::{
    engine::state::RefusalKind,
    model::{
        Outcome,
        text::{mask_secrets, parse_bool},
    },
};

/// A job may pipe its whole log in. The start is enough to say what went wrong.
const MAX_NOTE_BYTES: usize = 2048;
/// A failure is recorded after this long, with as much of its note as has come.
const NOTE_TIMEOUT: Duration = Duration::from_secs(4);
/// With the times for the head and the note, this ends before the connection's own timeout.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(22);
const MAX_DISCARDED_BYTES: usize = 1 << 30;

/// The parts of a push URL's path.
#[derive(Deserialize)]
struct PushPath {
    token: String,
    result: Option<String>,
}

/// What a job says of its run.
#[derive(Debug, PartialEq)]
enum JobResult {
    Success,
    Failure(String),
}

pub fn routes<S: Site>(site: Arc<S>) -> Router {
    Router::new()
        .route("/push/{token}", any(push::<S>))
        .route("/push/{token}/", any(push::<S>))
        .route("/push/{token}/{result}", any(push::<S>))
        .route("/push/{token}/{result}/", any(push::<S>))
        .with_state(site)
}

async fn push<S: Site>(State(site): State<Arc<S>>, Path(path): Path<PushPath>, uri: Uri, body: Body) -> Response {
    let mut body = body.into_data_stream();
    let outcome = match parse_job_result(path.result.as_deref(), uri.query().unwrap_or_default()) {
        None => None,
        Some(JobResult::Success) => Some(Outcome::Pass),
        Some(JobResult::Failure(what)) => {
            let detail = with_note(what, &read_note(&mut body).await);
            Some(Outcome::fail(mask_secrets(detail, std::slice::from_ref(&path.token))))
        }
    };
    let answer = async {
        match outcome {
            Some(outcome) => record_push(&*site, &path.token, outcome).await,
            None => (StatusCode::NOT_FOUND, "after the token may come /fail, or an exit status\n").into_response(),
        }
    };
    tokio::join!(answer, discard(body)).0
}

/// A run is a success only if nothing in the path or the query says otherwise. `None` if there is no such path.
fn parse_job_result(result: Option<&str>, query: &str) -> Option<JobResult> {
    let mut failure = match result {
        None => None,
        Some("fail") => Some("the job failed".to_owned()),
        Some(status) => {
            let digits = status.strip_prefix(['-', '+']).unwrap_or(status);
            if digits.is_empty() || !digits.bytes().all(|digit| digit.is_ascii_digit()) {
                return None;
            }
            digits.bytes().any(|digit| digit != b'0').then(|| format!("the job exited with {status}"))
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
    Some(failure.map_or(JobResult::Success, |what| JobResult::Failure(with_note(what, &message))))
}

fn with_note(what: String, note: &str) -> String {
    if note.trim().is_empty() { what } else { format!("{what}: {note}") }
}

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

/// Reads the rest of a body. Closing a connection with unread data resets it, and the job would not see its answer.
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

async fn record_push(site: &impl Site, token: &str, outcome: Outcome) -> Response {
    let (status, text) = match site.push(token, outcome).await {
        Ok(()) => (StatusCode::OK, "ok\n"),
        Err(refusal) if refusal.kind == RefusalKind::Invalid => {
            (StatusCode::NOT_FOUND, "no push check has this token\n")
        }
        // The reason may name nodes, and this can be the public port.
        Err(_) => (StatusCode::SERVICE_UNAVAILABLE, "the beat was not recorded; try again, or try another node\n"),
    };
    (status, text).into_response()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_understood_as_success_is_one() {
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

//! The URLs that the job of a push check calls. The token in them is all the authority that it needs.

use std::sync::Arc;

use axum::{
    Router,
    body::Body,
    extract::{Path, State},
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::any,
};
use futures_util::StreamExt;

use super::Site;
use crate::{
    model::{Outcome, text::without_secrets},
    state::RefusalKind,
};

/// A job may pipe its whole log in. The start is enough to say what went wrong.
const LONGEST_NOTE: usize = 2048;

pub fn routes<S: Site>(site: Arc<S>) -> Router {
    let plain = async |State(site): State<Arc<S>>, Path(token): Path<String>| beat(&*site, &token, Outcome::Pass).await;
    Router::new()
        .route("/push/{token}", any(plain))
        .route("/push/{token}/", any(plain))
        .route("/push/{token}/{result}", any(with_result::<S>))
        .with_state(site)
}

async fn with_result<S: Site>(
    State(site): State<Arc<S>>,
    Path((token, result)): Path<(String, String)>,
    body: Body,
) -> Response {
    let what = match result.parse::<u8>() {
        Ok(0) => return beat(&*site, &token, Outcome::Pass).await,
        Ok(status) => format!("the job exited with {status}"),
        Err(_) if result == "fail" => "the job failed".into(),
        Err(_) => {
            return (StatusCode::NOT_FOUND, "after the token may come /fail, or an exit status\n").into_response();
        }
    };
    let (mut chunks, mut note) = (body.into_data_stream(), Vec::new());
    while note.len() < LONGEST_NOTE
        && let Some(Ok(chunk)) = chunks.next().await
    {
        note.extend(chunk);
    }
    let note = without_secrets(String::from_utf8_lossy(&note).into(), std::slice::from_ref(&token));
    beat(&*site, &token, Outcome::fail(if note.trim().is_empty() { what } else { format!("{what}: {note}") })).await
}

async fn beat(site: &impl Site, token: &str, outcome: Outcome) -> Response {
    let (status, text) = match site.beat(token, outcome).await {
        Ok(()) => (StatusCode::OK, "ok\n"),
        Err(refusal) if refusal.kind == RefusalKind::Invalid => {
            (StatusCode::NOT_FOUND, "no push check has this token\n")
        }
        // The reason may name nodes, and this can be the public port.
        Err(_) => (StatusCode::SERVICE_UNAVAILABLE, "the beat was not recorded; try again, or try another node\n"),
    };
    (status, text).into_response()
}

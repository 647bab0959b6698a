//! The HTTP probe: sends a request, follows its redirects, and verifies the final response.

mod body;
pub mod client;
mod cookies;
mod credentials;
mod error_body;
pub mod flow;
mod hop;
mod oauth2;
mod proxy;

use http::{HeaderMap, Response, StatusCode};

use self::{
    client::{Client, FinalResponse},
    error_body::ErrorBody,
};
pub use self::{
    credentials::{authorization, derived_secrets, is_safe_cross_origin},
    error_body::mask_echoes,
    hop::URI_ESCAPES,
    oauth2::TokenSource,
};
use super::{
    Probe,
    attempt::{Attempt, Phase},
    exchange::Body,
};
use crate::{
    model::{Expectations, HttpSpec, Reason, Statuses},
    net::NetError,
};

pub async fn run(attempt: &Attempt, probe: &Probe, spec: &HttpSpec) -> Result<(), NetError> {
    let target = probe.check.target_url()?;
    let mut client = Client::new(spec, &probe.tls, &target);
    client.authorize(attempt, probe).await?;
    let FinalResponse { response, redirected_to } = client.send(attempt, &target, None).await?;
    let url = redirected_to.as_ref().unwrap_or(&target);
    let keeps_body = response.status().as_u16() >= 400 && probe.keeps_error_bodies;
    let error_body = keeps_body.then_some(ErrorBody { attempt, probe, spec, url, cookies: &client.cookies });
    verify_response(attempt, probe, &spec.expect_status, probe.expectations.as_deref(), response, error_body).await
}

/// Verifies the status, the headers and the body.
///
/// The body is read only if something is expected of it, or if the probe fails and there is an `error_body` to keep it.
async fn verify_response(
    attempt: &Attempt,
    probe: &Probe,
    statuses: &Statuses,
    expectations: Option<&Expectations>,
    response: Response<Body>,
    error_body: Option<ErrorBody<'_>>,
) -> Result<(), NetError> {
    if let Err(error) = verify_head(attempt, probe, statuses, expectations, response.status(), response.headers()) {
        if let Some(error_body) = &error_body {
            Box::pin(error_body.read(response, &error)).await;
        }
        return Err(error);
    }
    let Some(expectations) = expectations.filter(|expectations| expectations.needs_body()) else {
        return Ok(());
    };
    attempt.enter(Phase::Body);
    let keep = |text: &str, is_cut| {
        if let Some(error_body) = &error_body {
            error_body.record(text, is_cut);
        }
    };
    Box::pin(body::verify(response, attempt, probe, expectations, keep)).await
}

/// Verifies the status and the headers.
fn verify_head(
    attempt: &Attempt,
    probe: &Probe,
    statuses: &Statuses,
    expectations: Option<&Expectations>,
    status: StatusCode,
    headers: &HeaderMap,
) -> Result<(), NetError> {
    if !statuses.contains(status.as_u16()) {
        let detail = format!("status {} {}", status.as_u16(), status.canonical_reason().unwrap_or(""));
        return Err(NetError::new(Reason::Status, detail.trim_end()));
    }
    let Some(expectations) = expectations else { return Ok(()) };
    expectations.verify_headers(headers, |found| probe.redact_found(attempt, found)).map_err(mismatch)
}

fn mismatch(detail: String) -> NetError {
    NetError::new(Reason::Mismatch, detail)
}

//! The HTTP probe: sends a request, follows its redirects, and verifies the final response.

mod body;
mod cookies;
mod credentials;
mod error_body;
mod hop;
mod proxy;

use http::{HeaderValue, Method, Response, header};
use hyper::body::Incoming;
use url::Url;

pub use self::credentials::{authorization, derived_secrets, is_safe_cross_origin};
use self::{cookies::CookieJar, credentials::is_same_origin, error_body::ErrorBody, hop::Hop};
use super::{
    Probe,
    attempt::{Attempt, Phase},
};
use crate::{
    model::{HttpSpec, Reason, parse_url},
    net::NetError,
};

pub async fn run(attempt: &Attempt, probe: &Probe, spec: &HttpSpec) -> Result<(), NetError> {
    let target = probe.check.target_url()?;
    let max_redirects = spec.options.max_redirects;
    let mut method = spec.method()?;
    let mut has_body = !spec.options.body.is_empty();
    let mut redirected_to = None;
    let mut cookies = CookieJar::default();
    for _ in 0..=max_redirects {
        let url = redirected_to.as_ref().unwrap_or(&target);
        let is_same_origin = is_same_origin(&target, url);
        if has_body && !is_same_origin {
            return Err(NetError::new(Reason::Redirect, "it redirects the request's body to another origin"));
        }
        let hop = Hop {
            spec,
            tls: &probe.tls,
            target: &target,
            url,
            is_same_origin,
            method: &method,
            has_body,
            cookies: cookies.header_for(url),
        };
        let (response, mut connection) = hop.fetch(attempt).await?;
        let status = response.status().as_u16();
        let is_redirect = max_redirects > 0 && matches!(status, 301..=303 | 307 | 308);
        let location = match response.headers().get(header::LOCATION) {
            Some(location) if is_redirect => location,
            _ => {
                let keeps_body = status >= 400 && probe.keeps_error_bodies;
                let error_body = keeps_body.then_some(ErrorBody { attempt, probe, spec, url, cookies: &cookies });
                return connection.drive(verify_response(attempt, probe, spec, response, error_body)).await;
            }
        };
        cookies.store(response.headers(), url);
        redirected_to = Some(resolve_location(url, location)?);
        if redirects_to_get(status, &method) {
            method = Method::GET;
            has_body = false;
        }
    }
    Err(NetError::new(Reason::Redirect, format_args!("stopped after {max_redirects} redirects; is there a loop?")))
}

fn resolve_location(base: &Url, location: &HeaderValue) -> Result<Url, NetError> {
    let joined = base.join(&String::from_utf8_lossy(location.as_bytes()));
    let url = joined.ok().and_then(|url| parse_url(url.as_str()).ok());
    url.ok_or_else(|| NetError::new(Reason::Redirect, "it redirects to something that is not an http or https URL"))
}

/// Whether a browser would follow this redirect with a GET and no body.
fn redirects_to_get(status: u16, method: &Method) -> bool {
    match status {
        301 | 302 => method == Method::POST,
        303 => method != Method::HEAD,
        _ => false,
    }
}

/// Verifies the status, the headers and the body.
///
/// The body is read only if something is expected of it, or if the probe fails and there is an `error_body` to keep it.
async fn verify_response(
    attempt: &Attempt,
    probe: &Probe,
    spec: &HttpSpec,
    response: Response<Incoming>,
    error_body: Option<ErrorBody<'_>>,
) -> Result<(), NetError> {
    if let Err(error) = verify_head(probe, spec, &response) {
        if let Some(error_body) = &error_body {
            Box::pin(error_body.read(response, &error)).await;
        }
        return Err(error);
    }
    let Some(expectations) = probe.expectations.as_ref().filter(|expectations| expectations.needs_body()) else {
        return Ok(());
    };
    attempt.enter(Phase::Body);
    let verify = |text: &str, is_truncated| {
        let verified = expectations.verify_body(text, is_truncated, |text| probe.redact(text));
        if verified.is_err()
            && let Some(error_body) = &error_body
        {
            error_body.record(text, is_truncated);
        }
        verified.map_err(mismatch)
    };
    Box::pin(body::read(response, expectations.sufficient_text(), verify)).await
}

/// Verifies the status and the headers.
fn verify_head(probe: &Probe, spec: &HttpSpec, response: &Response<Incoming>) -> Result<(), NetError> {
    let status = response.status();
    if !spec.expect_status.contains(status.as_u16()) {
        let phrase = status.canonical_reason().unwrap_or("");
        return Err(NetError::new(Reason::Status, format_args!("status {} {phrase}", status.as_u16())));
    }
    let Some(expectations) = &probe.expectations else { return Ok(()) };
    expectations.verify_headers(response.headers(), |text| probe.redact(text)).map_err(mismatch)
}

fn mismatch(detail: String) -> NetError {
    NetError::new(Reason::Mismatch, detail)
}

//! Middleware for the private listener: who may see the dashboard and the API, and how many requests run at once.

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{HeaderMap, HeaderValue, StatusCode, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use tokio::sync::Semaphore;

use super::Options;
use crate::model::{Secret, sha256_digest};

/// The cost of a page grows with the number of checks, and pages must not starve `/healthz`.
const MAX_CONCURRENT_REQUESTS: usize = 2;

/// Who may see the dashboard and the API.
pub enum AccessPolicy {
    /// Anyone who has the token.
    Token(Secret),
    /// Anyone.
    Open,
    /// Anyone on this host: the listener is on a loopback address.
    Local,
    /// Nobody: other hosts can reach the listener, and it has neither a token nor been opened.
    Closed,
}

impl AccessPolicy {
    pub fn new(options: Options<'_>, is_loopback: bool) -> Self {
        match options.token {
            Some(token) => Self::Token(token.clone()),
            None if options.is_open => Self::Open,
            None if is_loopback => Self::Local,
            None => Self::Closed,
        }
    }

    fn allows(&self, headers: &HeaderMap) -> bool {
        match self {
            // Digests are compared, so that the time that it takes reveals nothing about the token.
            Self::Token(token) => presented_token(headers)
                .is_some_and(|given| sha256_digest(&given) == sha256_digest(token.expose().as_bytes())),
            Self::Open => true,
            // This prevents DNS rebinding: a web page could point its own name at 127.0.0.1, and read the dashboard.
            Self::Local => headers.get(header::HOST).is_none_or(is_localhost_or_ip),
            Self::Closed => false,
        }
    }
}

/// Whether a `Host` header names `localhost` or an IP address.
fn is_localhost_or_ip(header: &HeaderValue) -> bool {
    let Ok(authority) = Authority::try_from(header.as_bytes()) else { return false };
    let host = authority.host();
    host.eq_ignore_ascii_case("localhost") || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}

/// The bearer token, or the password of basic authentication.
fn presented_token(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, value) = str::from_utf8(headers.get(header::AUTHORIZATION)?.as_bytes()).ok()?.split_once(' ')?;
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(value.trim().into()),
        "basic" => {
            let user_and_password = STANDARD.decode(value.trim()).ok()?;
            Some(user_and_password.splitn(2, |byte| *byte == b':').nth(1)?.into())
        }
        _ => None,
    }
}

/// Middleware that answers 401 unless the policy allows the request.
pub async fn authorize(State(policy): State<Arc<AccessPolicy>>, request: Request, next: Next) -> Response {
    if policy.allows(request.headers()) {
        return next.run(request).await;
    }
    let (challenge, message) = match *policy {
        AccessPolicy::Token(_) => (
            "Basic realm=\"qu\"",
            "authentication required: send the node's QUPTIME_HTTP_TOKEN as a bearer token, or as the password with any user name\n",
        ),
        _ => (
            "Bearer",
            "available only on localhost; set QUPTIME_HTTP_TOKEN on the node, or QUPTIME_HTTP_OPEN=true to allow everyone\n",
        ),
    };
    (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, challenge)], message).into_response()
}

/// The state of [`limit_concurrency`].
pub struct ConcurrencyLimit(Semaphore);

impl Default for ConcurrencyLimit {
    fn default() -> Self {
        Self(Semaphore::new(MAX_CONCURRENT_REQUESTS))
    }
}

/// Middleware that makes a request wait while [`MAX_CONCURRENT_REQUESTS`] others are running.
pub async fn limit_concurrency(State(limit): State<Arc<ConcurrencyLimit>>, request: Request, next: Next) -> Response {
    let _permit = limit.0.acquire().await;
    next.run(request).await
}

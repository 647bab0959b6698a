//! Who may see the operator's view, and how many at a time.

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{HeaderMap, StatusCode, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use tokio::sync::Semaphore;

use super::Options;
use crate::model::{Secret, sha256_digest};

/// A view costs as much as there are checks, and must not crowd out `/healthz`.
const MAX_CONCURRENT_REQUESTS: usize = 2;

pub enum AccessPolicy {
    Token(Secret),
    Open,
    /// Only this host can call.
    Local,
    Closed,
}

impl AccessPolicy {
    pub fn new(options: Options<'_>, is_local: bool) -> Self {
        match options.token {
            Some(token) => Self::Token(token.clone()),
            None if options.is_open => Self::Open,
            None if is_local => Self::Local,
            None => Self::Closed,
        }
    }

    fn allows(&self, headers: &HeaderMap) -> bool {
        match self {
            // Comparing digests gives nothing away by its timing.
            Self::Token(token) => {
                password(headers).is_some_and(|it| sha256_digest(&it) == sha256_digest(token.expose().as_bytes()))
            }
            Self::Open => true,
            // A web page could otherwise point a name of its own at 127.0.0.1, and read this through the browser.
            Self::Local => headers.get(header::HOST).is_none_or(|host| {
                let is_own = |name: &str| {
                    name.eq_ignore_ascii_case("localhost") || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
                };
                Authority::try_from(host.as_bytes()).is_ok_and(|authority| is_own(authority.host()))
            }),
            Self::Closed => false,
        }
    }
}

fn password(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, value) = str::from_utf8(headers.get(header::AUTHORIZATION)?.as_bytes()).ok()?.split_once(' ')?;
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(value.trim().into()),
        "basic" => Some(STANDARD.decode(value.trim()).ok()?.splitn(2, |byte| *byte == b':').nth(1)?.into()),
        _ => None,
    }
}

pub async fn authorize(State(gate): State<Arc<AccessPolicy>>, request: Request, next: Next) -> Response {
    if gate.allows(request.headers()) {
        return next.run(request).await;
    }
    let (challenge, why) = match *gate {
        AccessPolicy::Token(_) => (
            "Basic realm=\"qu\"",
            "this needs the node's QUPTIME_HTTP_TOKEN, as a bearer token or as the password of any user\n",
        ),
        _ => (
            "Bearer",
            "this is shown only on localhost; set QUPTIME_HTTP_TOKEN on the node, or QUPTIME_HTTP_OPEN=true to show it to all\n",
        ),
    };
    (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, challenge)], why).into_response()
}

pub struct ConcurrencyLimit(Semaphore);

impl Default for ConcurrencyLimit {
    fn default() -> Self {
        Self(Semaphore::new(MAX_CONCURRENT_REQUESTS))
    }
}

pub async fn limit_concurrency(State(turns): State<Arc<ConcurrencyLimit>>, request: Request, next: Next) -> Response {
    let _turn = turns.0.acquire().await;
    next.run(request).await
}

//! What all answers share: headers, errors, and the files that the pages load.

use askama::Template;
use axum::{
    Json, Router,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use serde_json::json;

use crate::engine::state::{Refusal, RefusalKind};

const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; \
    form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
pub const SVG: &str = "image/svg+xml";

pub async fn add_security_headers(mut response: Response) -> Response {
    let usual = [
        (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    for (name, value) in usual {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

pub fn assets() -> Router {
    let file = |kind, content| get(([(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, "max-age=600")], content));
    Router::new()
        .route("/qu.css", file("text/css; charset=utf-8", include_str!("assets/qu.css")))
        .route("/qu.js", file("text/javascript; charset=utf-8", include_str!("assets/qu.js")))
        .route("/qu.svg", file(SVG, include_str!("assets/qu.svg")))
}

pub fn render(page: &impl Template) -> Result<String, HttpError> {
    page.render().map_err(|why| HttpError(StatusCode::INTERNAL_SERVER_ERROR, why.to_string()))
}

/// It answers as JSON, unless a page turns it into HTML.
#[derive(Clone)]
pub struct HttpError(pub StatusCode, pub String);

impl HttpError {
    pub fn bad_request(why: impl ToString) -> Self {
        Self(StatusCode::BAD_REQUEST, why.to_string())
    }
}

impl From<Refusal> for HttpError {
    /// A read is only ever invalid by naming what is not there.
    fn from(Refusal { kind, message, .. }: Refusal) -> Self {
        Self(
            if kind == RefusalKind::Invalid { StatusCode::NOT_FOUND } else { StatusCode::SERVICE_UNAVAILABLE },
            message,
        )
    }
}

impl IntoResponse for HttpError {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "error": self.1 }))).into_response()
    }
}

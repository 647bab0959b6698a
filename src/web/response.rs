//! What all responses share: security headers, the error type, and the static files that the pages load.

use askama::Template;
use axum::{
    Json, Router,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use serde_json::json;

use crate::engine::state::{Refusal, RefusalKind};

const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; \
    connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
pub const SVG: &str = "image/svg+xml";

/// Middleware that adds the security headers, and forbids caching, unless the handler has set that header itself.
pub async fn add_security_headers(mut response: Response) -> Response {
    let defaults = [
        (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    for (name, value) in defaults {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

/// The routes of the style sheet, the script and the icon, which are compiled into the binary.
pub fn assets() -> Router {
    let file = |content_type, content| {
        get(([(header::CONTENT_TYPE, content_type), (header::CACHE_CONTROL, "max-age=600")], content))
    };
    Router::new()
        .route("/qu.css", file("text/css; charset=utf-8", include_str!("assets/qu.css")))
        .route("/qu.js", file("text/javascript; charset=utf-8", include_str!("assets/qu.js")))
        .route("/qu.svg", file(SVG, include_str!("assets/qu.svg")))
}

pub fn render(template: &impl Template) -> Result<String, HttpError> {
    template
        .render()
        .map_err(|error| HttpError { status: StatusCode::INTERNAL_SERVER_ERROR, message: error.to_string() })
}

/// A failed request. As a response it is `{"error": message}`; the pages render it as HTML instead.
#[derive(Clone)]
pub struct HttpError {
    pub status: StatusCode,
    pub message: String,
}

impl HttpError {
    pub fn bad_request(message: impl ToString) -> Self {
        Self { status: StatusCode::BAD_REQUEST, message: message.to_string() }
    }
}

impl From<Refusal> for HttpError {
    fn from(Refusal { kind, message, .. }: Refusal) -> Self {
        // The only way for a read to be invalid is to name something that does not exist.
        let status = if kind == RefusalKind::Invalid { StatusCode::NOT_FOUND } else { StatusCode::SERVICE_UNAVAILABLE };
        Self { status, message }
    }
}

impl IntoResponse for HttpError {
    fn into_response(self) -> Response {
        (self.status, Json(json!({ "error": self.message }))).into_response()
    }
}

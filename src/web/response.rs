//! What all responses share: security headers, the error type, and the static files that the pages load.

use askama::Template;
use axum::{
    Json, Router,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use schemars::JsonSchema;
use serde::Serialize;

use crate::engine::{
    editing::EditError,
    state::{Refusal, RefusalKind},
};

pub const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; \
    connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
pub const SVG: &str = "image/svg+xml";

/// Middleware that adds the security headers, and forbids caching, unless the handler has set that header itself.
pub async fn add_security_headers(mut response: Response) -> Response {
    let defaults = [
        (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // With `no-referrer`, a browser would not say which origin a form comes from.
        (header::REFERRER_POLICY, "same-origin"),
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
    template.render().map_err(|error| HttpError::new(StatusCode::INTERNAL_SERVER_ERROR, error))
}

/// A failed request. As a response it is JSON; the pages render it as HTML instead.
#[derive(Debug, Clone, Serialize, JsonSchema)]
#[schemars(rename = "Error", description = "Why a request failed.")]
pub struct HttpError {
    #[serde(skip)]
    pub status: StatusCode,
    #[serde(rename = "error")]
    pub message: String,
    /// The path of the field of the body that is wrong, if one is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
}

impl HttpError {
    pub fn new(status: StatusCode, message: impl ToString) -> Self {
        Self { status, message: message.to_string(), field: None }
    }

    pub fn bad_request(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn unauthorized(message: impl ToString) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, message)
    }

    pub fn forbidden(message: impl ToString) -> Self {
        Self::new(StatusCode::FORBIDDEN, message)
    }

    /// The error for a refusal, with `status` if the request itself is at fault.
    pub fn refused(status: StatusCode, Refusal { kind, message, .. }: Refusal) -> Self {
        match kind {
            RefusalKind::Invalid => Self::new(status, message),
            RefusalKind::Conflict => Self::new(StatusCode::PRECONDITION_FAILED, message),
            RefusalKind::Unavailable => Self::new(StatusCode::SERVICE_UNAVAILABLE, message),
        }
    }
}

/// For reads. The only way for one to be invalid is to name something that does not exist.
impl From<Refusal> for HttpError {
    fn from(refusal: Refusal) -> Self {
        Self::refused(StatusCode::NOT_FOUND, refusal)
    }
}

impl From<EditError> for HttpError {
    fn from(error: EditError) -> Self {
        match error {
            EditError::NotFound(refusal) => refusal.into(),
            EditError::Forbidden(message) => Self::forbidden(message),
            EditError::Managed(message) => Self::new(StatusCode::CONFLICT, message),
            EditError::Invalid(invalid) => Self::bad_request(invalid),
        }
    }
}

impl IntoResponse for HttpError {
    fn into_response(self) -> Response {
        let mut response = (self.status, Json(&self)).into_response();
        if self.status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        // The middleware of the pages takes the error from the extensions, and renders it as HTML.
        response.extensions_mut().insert(self);
        response
    }
}

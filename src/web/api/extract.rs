//! Extractors whose errors are JSON, like every other error of the API.

use axum::{
    extract::{FromRequestParts, Path},
    http::request::Parts,
};
use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::Operation;
use crate::{
    engine::history::Span,
    web::{Service, limits::ReadBody, listing::Query, response::HttpError},
};

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 1000;

/// The only parameter of the path.
pub struct Name(pub String);

impl<S: Send + Sync> FromRequestParts<S> for Name {
    type Rejection = HttpError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, HttpError> {
        let Path(name) = Path::from_request_parts(parts, state).await.map_err(HttpError::bad_request)?;
        Ok(Self(name))
    }
}

impl ReadBody {
    /// The body as JSON. An empty one counts as `{}`.
    ///
    /// A handler calls this after it has checked the caller's role, so that a missing role is the first error.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T, HttpError> {
        let text = if self.0.trim_ascii().is_empty() { b"{}" } else { &self.0[..] };
        let mut deserializer = serde_json::Deserializer::from_slice(text);
        let value = serde_path_to_error::deserialize(&mut deserializer).map_err(|error| {
            let field =
                error.path().iter().next().filter(|_| error.inner().is_data()).map(|_| error.path().to_string());
            HttpError { field, ..HttpError::bad_request(format!("the body is not valid: {error}")) }
        })?;
        deserializer.end().map_err(|error| HttpError::bad_request(format!("the body is not valid: {error}")))?;
        Ok(value)
    }
}

impl Query {
    pub(super) fn limit(&self) -> Result<usize, HttpError> {
        let limit = self.parsed("limit")?.unwrap_or(DEFAULT_LIMIT);
        if !(1..=MAX_LIMIT).contains(&limit) {
            return Err(HttpError::bad_request(format!("`limit` must be from 1 to {MAX_LIMIT}")));
        }
        Ok(limit)
    }

    pub(super) fn period(&self) -> Result<Span, HttpError> {
        let (from, to) = (self.get("from").unwrap_or("30d"), self.get("to").unwrap_or("now"));
        Span::parse(from, to, Timestamp::now()).map_err(HttpError::bad_request)
    }
}

/// The declarations of those parameters.
impl<S: Service> Operation<S> {
    pub(super) fn with_limit(self) -> Self {
        let schema = json!({ "type": "integer", "minimum": 1, "maximum": MAX_LIMIT, "default": DEFAULT_LIMIT });
        self.query("limit", "The most entries to return.", schema)
    }

    pub(super) fn with_period(self) -> Self {
        let from =
            "Start of the period: a date in UTC, an RFC 3339 time, `now`, or a duration before now, such as `7d`.";
        let to = "End of the period (exclusive), in the same forms as `from`.";
        self.query("from", from, json!({ "type": "string", "default": "30d" })).query(
            "to",
            to,
            json!({ "type": "string", "default": "now" }),
        )
    }

    pub(super) fn with_selector(self) -> Self {
        self.text_query("selector", "A label selector, such as `team=db,env!=dev`.")
    }
}

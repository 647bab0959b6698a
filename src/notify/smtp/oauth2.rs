//! Gets the access token for a mail login with XOAUTH2.
//!
//! Each mail gets a new one. Mails are rare, and whichever node sends one then needs nothing stored.

use url::Url;

use crate::{
    engine::outbox::{FailureKind, SendFailure},
    model::{Secret, alert::SmtpSpec},
    notify::http::HttpClient,
};

/// The errors of RFC 6749 that may be shown. An endpoint's own text could repeat the credentials.
const ERRORS: [&str; 6] = [
    "invalid_request",
    "invalid_client",
    "invalid_grant",
    "unauthorized_client",
    "unsupported_grant_type",
    "invalid_scope",
];

pub async fn access_token(spec: &SmtpSpec, endpoint: Url, http: &HttpClient) -> Result<Secret, SendFailure> {
    let scope = spec.scopes.join(" ");
    let grant = if spec.refresh_token.is_empty() { "client_credentials" } else { "refresh_token" };
    let mut fields = vec![
        ("grant_type", grant),
        ("client_id", &spec.client_id),
        ("client_secret", spec.client_secret.expose()),
        ("refresh_token", spec.refresh_token.expose()),
        ("scope", &scope),
    ];
    fields.retain(|(_, value)| !value.is_empty());
    let response = http.send("the token endpoint", http.post_form(endpoint, &fields)).await?;
    let answer = response.json();
    if matches!(response.status.as_u16(), 400 | 401 | 403) {
        let error = ERRORS.into_iter().find(|error| answer["error"] == *error);
        return Err(response.needs_correction(&error.map(|error| format!(" ({error})")).unwrap_or_default()));
    }
    response.result_or(FailureKind::Temporary)?;
    let token = answer["access_token"].as_str().map(Secret::from);
    token.ok_or_else(|| response.needs_correction(" without an access token"))
}

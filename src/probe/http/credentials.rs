//! A request's credentials, and the rules that keep them from following a redirect to another origin.

use base64::{Engine, prelude::BASE64_STANDARD};
use percent_encoding::percent_decode_str;
use url::Url;

use crate::model::{RequestOptions, url_secrets};

/// The headers that may follow a redirect to another origin. Any other might be a credential.
const SAFE_HEADERS: [&str; 6] =
    ["accept", "accept-encoding", "accept-language", "user-agent", "cache-control", "content-type"];

/// Whether `url` has the origin of `target`. An upgrade from HTTP to HTTPS on the default ports counts as the same.
pub fn is_same_origin(target: &Url, url: &Url) -> bool {
    let is_upgrade = url.scheme() == "https" && target.port().is_none() && url.port().is_none();
    let is_same_service = target.scheme() == url.scheme() && target.port() == url.port();
    target.host_str() == url.host_str() && (is_upgrade || is_same_service)
}

/// Whether a header of this name may follow a redirect to another origin.
pub fn is_safe_cross_origin(name: &str) -> bool {
    SAFE_HEADERS.iter().any(|safe| safe.eq_ignore_ascii_case(name))
}

/// The value of the Authorization header: from the bearer token, the user and password, or else the URL.
pub fn authorization(request: &RequestOptions, url: &Url) -> Option<String> {
    if !request.bearer_token.is_empty() {
        Some(format!("Bearer {}", request.bearer_token.expose()))
    } else if !request.username.is_empty() || !request.password.is_empty() {
        Some(basic(format!("{}:{}", request.username, request.password.expose()).as_bytes()))
    } else {
        authorization_from_url(url)
    }
}

/// The value of an Authorization header for the user and password in `url`.
pub fn authorization_from_url(url: &Url) -> Option<String> {
    if url.username().is_empty() && url.password().is_none() {
        return None;
    }
    let encoded = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    let decoded: Vec<u8> = percent_decode_str(&encoded).collect();
    Some(basic(&decoded))
}

fn basic(user_and_password: &[u8]) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(user_and_password))
}

/// The secrets of a request that are not options themselves: those in the URL, and the encoded Authorization header.
pub fn derived_secrets(request: &RequestOptions, url: &Url) -> Vec<String> {
    let encoded = authorization(request, url).map(|header| header.trim_start_matches("Basic ").to_owned());
    url_secrets(url).into_iter().chain(encoded).collect()
}

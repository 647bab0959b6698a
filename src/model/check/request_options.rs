//! The headers and credentials of a request, which HTTP, gRPC and WebSocket checks share.

use std::collections::BTreeMap;

use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::model::{
    Invalid, Secret,
    Shape::{Map, Text},
    invalid_field, record,
};

record! {
    /// The headers and credentials that a probe sends.
    pub struct RequestOptions {
        /// Request headers, which may include Host
        headers: BTreeMap<String, Secret> => Map(32).at("header", "http.headers").sensitive();
        /// The user for Basic authentication
        username: String => Text(512).at("user", "http.username");
        /// The password for Basic authentication
        password: Secret => Text(4096).at("password", "http.password").secret();
        /// A token for Bearer authentication
        bearer_token: Secret => Text(16 << 10).at("bearer-token", "http.bearerToken").secret();
    }
}

impl RequestOptions {
    pub fn parsed_headers(&self) -> Result<HeaderMap, Invalid> {
        parse_headers("headers", &self.headers)
    }

    /// The value of one of the headers, whose name may be in any case.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| value.expose())
    }

    /// Whether any of the options gives an Authorization header.
    pub(super) fn has_credentials(&self) -> bool {
        let has_login = !self.username.is_empty() || !self.password.is_empty();
        has_login || !self.bearer_token.is_empty() || self.header("authorization").is_some()
    }

    pub(super) fn validate(&self, has_user_in_url: bool) -> Result<(), Invalid> {
        let credentials = [
            !self.username.is_empty() || !self.password.is_empty(),
            !self.bearer_token.is_empty(),
            self.parsed_headers()?.contains_key(header::AUTHORIZATION),
            has_user_in_url,
        ];
        if credentials.into_iter().filter(|is_set| *is_set).count() > 1 {
            return Err(invalid_field!(
                "use only one of {username}, {bearer_token}, an Authorization header and a user in the URL",
                username,
                bearer_token
            ));
        }
        if HeaderValue::from_str(self.bearer_token.expose()).is_err() {
            return Err(invalid_field!(
                "{bearer_token} has a control character, such as a line break; remove it",
                bearer_token
            ));
        }
        Ok(())
    }
}

/// Parses the headers of a check or an alert. `key` is that of the option, for errors.
pub fn parse_headers(key: &'static str, headers: &BTreeMap<String, Secret>) -> Result<HeaderMap, Invalid> {
    headers.iter().map(|(name, value)| parse_header(key, name, value)).collect()
}

fn parse_header(key: &'static str, name: &str, value: &Secret) -> Result<(HeaderName, HeaderValue), Invalid> {
    // A typo may have put the value into the name, so an invalid name is not quoted.
    let name: HeaderName =
        name.parse().map_err(|_| invalid_field!("{field} has an invalid header name", field = key))?;
    if name == header::CONTENT_LENGTH || name == header::TRANSFER_ENCODING {
        return Err(invalid_field!("{field} cannot set {name}, which follows from the body", field = key));
    }
    let mut value = HeaderValue::from_bytes(value.expose().as_bytes()).map_err(|_| {
        invalid_field!("{field}: {name} has a control character, such as a line break; remove it", field = key)
    })?;
    value.set_sensitive(true);
    Ok((name, value))
}

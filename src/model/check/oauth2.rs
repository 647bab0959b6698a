//! The options of OAuth2's client credentials grant, which HTTP and gRPC checks share.

use std::collections::BTreeMap;

use url::Url;

use super::{RequestOptions, parse_authorities, parse_url};
use crate::model::{
    FeatureLevel, Invalid, Record, Secret,
    Shape::{Choice, Document, Map, Text, Words},
    choice, invalid_field, record,
};

const V2: FeatureLevel = FeatureLevel::V2;
/// The parameters of the token request that have options of their own, or are fixed.
const RESERVED_PARAMS: [&str; 4] = ["grant_type", "scope", "client_id", "client_secret"];

choice! {
    /// How a client presents its id and secret to the token endpoint.
    pub enum ClientAuth as "client authentication" { Auto = "auto", Basic = "basic", Post = "post" }
}

record! {
    /// Where and how a probe gets the token that it sends as a bearer token.
    pub struct OAuth2Options {
        /// The token endpoint, from which the probe gets a bearer token with OAuth2 client credentials
        token_url as "oauth2_token_url": String
            => Text(2048).at("oauth2-token-url", "http.oauth2.tokenUrl").url().since(V2);
        /// The id of the OAuth2 client
        client_id as "oauth2_client_id": String
            => Text(512).at("oauth2-client-id", "http.oauth2.clientId").sensitive().since(V2);
        /// The secret of the OAuth2 client
        client_secret as "oauth2_client_secret": Secret
            => Text(4096).at("oauth2-client-secret", "http.oauth2.clientSecret").secret().since(V2);
        /// The scopes to ask for
        scopes as "oauth2_scopes": Vec<String> => Words(32).at("oauth2-scopes", "http.oauth2.scopes").since(V2);
        /// Further parameters of the token request, such as audience
        params as "oauth2_params": BTreeMap<String, Secret>
            => Map(16).at("oauth2-param", "http.oauth2.params").sensitive().since(V2);
        /// Whether the client's id and secret go in a Basic header or in the posted form; auto tries both [default: auto]
        client_auth as "oauth2_client_auth": ClientAuth
            => Choice(ClientAuth::WORDS).at("oauth2-client-auth", "http.oauth2.clientAuth").since(V2);
        /// CA certificates to trust for the token endpoint, in PEM [default: the check's and the system's]
        ca as "oauth2_ca": String => Document(256 << 10).at("oauth2-ca", "http.oauth2.ca").destination().sensitive().since(V2);
    }
}

impl OAuth2Options {
    /// Whether any of the options is set.
    pub fn is_used(&self) -> bool {
        self != Self::defaults()
    }

    pub fn parsed_token_url(&self) -> Result<Url, Invalid> {
        parse_url(&self.token_url).map_err(|error| invalid_field!("{oauth2_token_url} {error}", oauth2_token_url))
    }

    /// The values that are hidden in the configuration, but only name something. Messages would be garbled without them.
    pub fn identifiers(&self) -> impl Iterator<Item = &str> {
        let names = ["audience", "resource"].into_iter().filter_map(|name| self.params.get(name));
        names.map(Secret::expose).chain([self.client_id.as_str()])
    }

    /// `request` has the check's other credentials.
    pub(super) fn validate(&self, request: &RequestOptions, has_user_in_url: bool) -> Result<(), Invalid> {
        if !self.is_used() {
            return Ok(());
        }
        let required = [
            ("oauth2_token_url", self.token_url.as_str()),
            ("oauth2_client_id", &self.client_id),
            ("oauth2_client_secret", self.client_secret.expose()),
        ];
        if let Some((key, _)) = required.into_iter().find(|(_, value)| value.is_empty()) {
            return Err(invalid_field!("OAuth2 needs {field}", field = key));
        }
        let url = self.parsed_token_url()?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err(invalid_field!(
                "{oauth2_token_url} must not have a user; use {oauth2_client_id}",
                oauth2_token_url,
                oauth2_client_id
            ));
        }
        if request.has_credentials() || has_user_in_url {
            return Err(invalid_field!(
                "{oauth2_token_url} does not work with {username}, {bearer_token}, an Authorization header or a user \
                 in the URL",
                oauth2_token_url,
                username,
                bearer_token
            ));
        }
        if let Some(name) = RESERVED_PARAMS.into_iter().find(|name| self.params.contains_key(*name)) {
            return Err(invalid_field!("{oauth2_params} cannot set {name}, which qu sets itself", oauth2_params));
        }
        if parse_authorities(&self.ca).is_err() {
            return Err(invalid_field!("{oauth2_ca} holds no certificate in PEM; give its text", oauth2_ca));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use crate::model::{Check, Item};

    #[test]
    fn incomplete_or_conflicting_options_are_refused() {
        let valid = Check::example()
            .with("oauth2_token_url", "https://id.test/token")
            .with("oauth2_client_id", "qu")
            .with("oauth2_client_secret", "hunter2");
        assert_eq!(valid.validate(), Ok(()));
        for (key, value, start) in [
            ("oauth2_client_secret", json!(""), "OAuth2 needs `oauth2_client_secret`"),
            ("oauth2_token_url", json!(""), "OAuth2 needs `oauth2_token_url`"),
            ("oauth2_token_url", json!("id.test"), "`oauth2_token_url` must start with http://"),
            ("oauth2_token_url", json!("https://qu:hunter2@id.test"), "`oauth2_token_url` must not have a user"),
            ("headers", json!({ "authorization": "x" }), "`oauth2_token_url` does not work with"),
            ("oauth2_params", json!({ "scope": "x" }), "`oauth2_params` cannot set scope"),
            ("oauth2_ca", json!("ca.pem"), "`oauth2_ca` holds no certificate"),
        ] {
            let error = valid.clone().with(key, value).validate().unwrap_err().to_string();
            assert!(error.starts_with(start), "{error}");
        }
    }
}

//! The options of a Gotify alert.

use url::Url;

use super::destination::{Destination, Policy, url_option, validate_bearer_token};
use crate::model::{Invalid, Secret, Shape::Text, invalid_field, record};

record! {
    /// An application on a Gotify server.
    pub struct GotifySpec {
        /// The URL of the server, which may end in /message?token=…
        url as "gotify_url": Secret => Text(2048).at("url", "gotify.url").destination().sensitive().required();
        /// The application's token, unless the URL has it
        token as "gotify_token": Secret => Text(256).at("token", "gotify.token").common().secret();
    }
}

impl GotifySpec {
    pub fn endpoint(&self) -> Result<Url, Invalid> {
        url_option("gotify_url", self.url.expose())
    }
}

impl Destination for GotifySpec {
    fn policy(&self) -> Policy {
        Policy::FOR_PEOPLE
    }

    fn urls(&self) -> Result<Vec<Url>, Invalid> {
        Ok(vec![self.endpoint()?])
    }

    fn receivers(&self) -> Vec<String> {
        vec![[self.url.expose().trim_end_matches('/'), self.token.expose()].join("\n")]
    }

    fn validate(&self) -> Result<(), Invalid> {
        if self.token.is_empty() && self.endpoint()?.query_pairs().all(|(name, _)| name != "token") {
            return Err(invalid_field!("gotify needs {gotify_token}", gotify_token));
        }
        validate_bearer_token("gotify_token", &self.token)
    }
}

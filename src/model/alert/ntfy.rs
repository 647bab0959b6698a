//! The options of an ntfy alert.

use url::Url;

use super::destination::{Destination, Policy, is_alphanumeric_or, or_default, url_option, validate_bearer_token};
use crate::model::{Invalid, Secret, Shape::Text, invalid_field, record};

const DEFAULT_URL: &str = "https://ntfy.sh";

record! {
    /// A topic on an ntfy server.
    pub struct NtfySpec {
        /// The URL of the server [default: https://ntfy.sh]
        url as "ntfy_url": Secret => Text(2048).at("url", "ntfy.url").common().destination().sensitive();
        /// The topic to publish to
        topic as "ntfy_topic": Secret => Text(64).at("topic", "ntfy.topic").sensitive().required();
        /// An access token
        token as "ntfy_token": Secret => Text(4096).at("token", "ntfy.token").common().secret();
    }
}

impl NtfySpec {
    pub fn endpoint(&self) -> Result<Url, Invalid> {
        url_option("ntfy_url", or_default(self.url.expose(), DEFAULT_URL))
    }
}

impl Destination for NtfySpec {
    fn policy(&self) -> Policy {
        Policy::FOR_PEOPLE
    }

    fn urls(&self) -> Result<Vec<Url>, Invalid> {
        Ok(vec![self.endpoint()?])
    }

    fn receivers(&self) -> Vec<String> {
        vec![[self.url.expose(), self.topic.expose()].join("\n")]
    }

    fn validate(&self) -> Result<(), Invalid> {
        if !is_alphanumeric_or(self.topic.expose(), "-_") {
            return Err(invalid_field!("{ntfy_topic} may hold only letters, digits, - and _", ntfy_topic));
        }
        validate_bearer_token("ntfy_token", &self.token)
    }
}

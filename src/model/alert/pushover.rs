//! The options of a Pushover alert.

use url::Url;

use super::destination::{Destination, Policy, or_default, url_option};
use crate::model::{Invalid, Secret, Shape::Text, record};

const DEFAULT_URL: &str = "https://api.pushover.net";

record! {
    /// A Pushover user or group, and the application that sends to it.
    pub struct PushoverSpec {
        /// The application's API token
        token as "pushover_token": Secret => Text(256).at("token", "pushover.token").secret().required();
        /// The key of the user or the group
        user as "pushover_user": Secret => Text(256).at("user", "pushover.userKey").sensitive().required();
        /// The URL of the API [default: https://api.pushover.net]
        url as "pushover_url": String => Text(2048).at("url", "pushover.url").url();
    }
}

impl PushoverSpec {
    pub fn endpoint(&self) -> Result<Url, Invalid> {
        url_option("pushover_url", or_default(&self.url, DEFAULT_URL))
    }
}

impl Destination for PushoverSpec {
    fn policy(&self) -> Policy {
        Policy::FOR_PEOPLE
    }

    fn urls(&self) -> Result<Vec<Url>, Invalid> {
        Ok(vec![self.endpoint()?])
    }

    fn receivers(&self) -> Vec<String> {
        vec![self.user.expose().into()]
    }
}

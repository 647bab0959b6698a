//! The options of a Google Chat alert.

use url::Url;

use super::destination::{Destination, Policy, url_option};
use crate::model::{Invalid, Secret, Shape::Text, record};

record! {
    /// The webhook of a space in Google Chat.
    pub struct GoogleChatSpec {
        /// The URL of the incoming webhook
        webhook as "googlechat_webhook": Secret => Text(4096).at("webhook", "googlechat.webhook").secret().required();
    }
}

impl GoogleChatSpec {
    pub fn endpoint(&self) -> Result<Url, Invalid> {
        url_option("googlechat_webhook", self.webhook.expose())
    }
}

impl Destination for GoogleChatSpec {
    fn policy(&self) -> Policy {
        Policy::FOR_PEOPLE
    }

    fn urls(&self) -> Result<Vec<Url>, Invalid> {
        Ok(vec![self.endpoint()?])
    }

    fn receivers(&self) -> Vec<String> {
        vec![self.webhook.expose().into()]
    }
}

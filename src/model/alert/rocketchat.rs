//! The options of a Rocket.Chat alert.

use url::Url;

use super::destination::{Destination, Policy, url_option};
use crate::model::{Invalid, Secret, Shape::Text, record};

record! {
    /// An incoming webhook of Rocket.Chat.
    pub struct RocketChatSpec {
        /// The URL of the incoming webhook
        webhook as "rocketchat_webhook": Secret => Text(4096).at("webhook", "rocketchat.webhook").secret().required();
    }
}

impl RocketChatSpec {
    pub fn endpoint(&self) -> Result<Url, Invalid> {
        url_option("rocketchat_webhook", self.webhook.expose())
    }
}

impl Destination for RocketChatSpec {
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

//! The options of a Slack alert.

use url::Url;

use super::destination::{Destination, Policy, url_option};
use crate::model::{Invalid, Secret, Shape::Text, record};

record! {
    /// An incoming webhook of a Slack channel.
    pub struct SlackSpec {
        /// The URL of the incoming webhook
        webhook as "slack_webhook": Secret => Text(4096).at("webhook", "slack.webhook").secret().required();
    }
}

impl SlackSpec {
    pub fn endpoint(&self) -> Result<Url, Invalid> {
        url_option("slack_webhook", self.webhook.expose())
    }
}

impl Destination for SlackSpec {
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

//! The options of a Mattermost alert.

use url::Url;

use super::destination::{Destination, Policy, url_option};
use crate::model::{Invalid, Secret, Shape::Text, record};

record! {
    /// An incoming webhook of Mattermost.
    pub struct MattermostSpec {
        /// The URL of the incoming webhook
        webhook as "mattermost_webhook": Secret => Text(4096).at("webhook", "mattermost.webhook").secret().required();
        /// The channel, if not the webhook's own
        channel as "mattermost_channel": String => Text(256).at("channel", "mattermost.channel").destination();
    }
}

impl MattermostSpec {
    pub fn endpoint(&self) -> Result<Url, Invalid> {
        url_option("mattermost_webhook", self.webhook.expose())
    }
}

impl Destination for MattermostSpec {
    fn policy(&self) -> Policy {
        Policy::FOR_PEOPLE
    }

    fn urls(&self) -> Result<Vec<Url>, Invalid> {
        Ok(vec![self.endpoint()?])
    }

    fn receivers(&self) -> Vec<String> {
        vec![[self.webhook.expose(), &self.channel].join("\n")]
    }
}

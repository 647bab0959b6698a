//! The options of a Discord alert.

use url::Url;

use super::destination::{Destination, Policy, url_option};
use crate::model::{Invalid, Secret, Shape::Text, record};

record! {
    /// A webhook of a Discord channel.
    pub struct DiscordSpec {
        /// The URL of the webhook
        webhook as "discord_webhook": Secret => Text(4096).at("webhook", "discord.webhook").secret().required();
    }
}

impl DiscordSpec {
    pub fn endpoint(&self) -> Result<Url, Invalid> {
        url_option("discord_webhook", self.webhook.expose())
    }
}

impl Destination for DiscordSpec {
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

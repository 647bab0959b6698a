//! The options of a Zulip alert.

use url::Url;

use super::destination::{Destination, Policy, or_default, url_option};
use crate::model::{Invalid, Secret, Shape::Text, record};

record! {
    /// A Zulip channel, and the bot that posts to it.
    pub struct ZulipSpec {
        /// The URL of the organization, as in https://example.zulipchat.com
        url as "zulip_url": String => Text(2048).at("url", "zulip.url").url().required();
        /// The bot's mail address
        user as "zulip_user": String => Text(512).at("user", "zulip.email").required();
        /// The bot's API key
        token as "zulip_token": Secret => Text(256).at("token", "zulip.apiKey").secret().required();
        /// The channel's name or id
        channel as "zulip_channel": String => Text(256).at("channel", "zulip.channel").destination().required();
        /// The topic [default: qu]
        topic as "zulip_topic": String => Text(60).at("topic", "zulip.topic");
    }
}

impl ZulipSpec {
    pub fn endpoint(&self) -> Result<Url, Invalid> {
        url_option("zulip_url", &self.url)
    }

    pub fn topic(&self) -> &str {
        or_default(&self.topic, "qu")
    }
}

impl Destination for ZulipSpec {
    fn policy(&self) -> Policy {
        Policy::FOR_PEOPLE
    }

    fn urls(&self) -> Result<Vec<Url>, Invalid> {
        Ok(vec![self.endpoint()?])
    }

    fn receivers(&self) -> Vec<String> {
        vec![[self.url.trim_end_matches('/'), &self.channel].join("\n")]
    }
}

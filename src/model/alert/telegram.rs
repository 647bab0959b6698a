//! The options of a Telegram alert.

use url::Url;

use super::destination::{Destination, Policy, is_alphanumeric_or, or_default, url_option};
use crate::model::{
    Invalid, Secret,
    Shape::{Number, Text},
    invalid_field, record,
};

const DEFAULT_URL: &str = "https://api.telegram.org";

record! {
    /// A Telegram chat, and the bot that posts to it.
    pub struct TelegramSpec {
        /// The bot's token
        token as "telegram_token": Secret => Text(256).at("token", "telegram.token").secret().required();
        /// The chat's numeric id, or its @name
        chat as "telegram_chat": String => Text(64).at("chat", "telegram.chat").required();
        /// The id of a topic, if the chat is a forum
        thread as "telegram_thread": u32 => Number(1, 2_147_483_647).at("thread", "telegram.thread");
        /// The URL of the Bot API [default: https://api.telegram.org]
        url as "telegram_url": String => Text(2048).at("url", "telegram.url").url();
    }
}

impl TelegramSpec {
    pub fn endpoint(&self) -> Result<Url, Invalid> {
        url_option("telegram_url", or_default(&self.url, DEFAULT_URL))
    }
}

impl Destination for TelegramSpec {
    fn policy(&self) -> Policy {
        Policy::FOR_PEOPLE
    }

    fn urls(&self) -> Result<Vec<Url>, Invalid> {
        Ok(vec![self.endpoint()?])
    }

    /// A token starts with the id of its bot, so a new token for the same bot reaches the same chat.
    fn receivers(&self) -> Vec<String> {
        let bot = self.token.expose().split(':').next().unwrap_or_default();
        vec![[self.url.as_str(), bot, &self.chat, &self.thread.to_string()].join("\n")]
    }

    fn validate(&self) -> Result<(), Invalid> {
        if !is_alphanumeric_or(self.token.expose(), ":-_") {
            return Err(invalid_field!(
                "{telegram_token} is not a bot's token, such as 123456:ABC-DEF",
                telegram_token
            ));
        }
        let is_id = self.chat.parse::<i64>().is_ok();
        let is_name = self.chat.strip_prefix('@').is_some_and(|name| is_alphanumeric_or(name, "_"));
        if !is_id && !is_name {
            return Err(invalid_field!("{telegram_chat} must be a number, or @ and a name", telegram_chat));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_token_changes_the_receiver_only_if_it_is_another_bots() {
        let receivers = |token: &str| TelegramSpec { token: token.into(), ..TelegramSpec::default() }.receivers();
        assert_eq!(receivers("1:old"), receivers("1:new"));
        assert_ne!(receivers("1:old"), receivers("2:old"));
    }
}

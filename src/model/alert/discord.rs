//! The options of a Discord alert.

use super::destination::chat_webhook;
use crate::model::{Secret, Shape::Text, record};

record! {
    /// A webhook of a Discord channel.
    pub struct DiscordSpec {
        /// The URL of the webhook
        webhook as "discord_webhook": Secret => Text(4096).at("webhook", "discord.webhook").secret().required();
    }
}

chat_webhook!(DiscordSpec, "discord_webhook");

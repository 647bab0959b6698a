//! The options of a Rocket.Chat alert.

use super::destination::chat_webhook;
use crate::model::{Secret, Shape::Text, record};

record! {
    /// An incoming webhook of Rocket.Chat.
    pub struct RocketChatSpec {
        /// The URL of the incoming webhook
        webhook as "rocketchat_webhook": Secret => Text(4096).at("webhook", "rocketchat.webhook").secret().required();
    }
}

chat_webhook!(RocketChatSpec, "rocketchat_webhook");

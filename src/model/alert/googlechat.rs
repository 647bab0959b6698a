//! The options of a Google Chat alert.

use super::destination::chat_webhook;
use crate::model::{Secret, Shape::Text, record};

record! {
    /// The webhook of a space in Google Chat.
    pub struct GoogleChatSpec {
        /// The URL of the incoming webhook
        webhook as "googlechat_webhook": Secret => Text(4096).at("webhook", "googlechat.webhook").secret().required();
    }
}

chat_webhook!(GoogleChatSpec, "googlechat_webhook");

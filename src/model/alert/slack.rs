//! The options of a Slack alert.

use super::destination::chat_webhook;
use crate::model::{Secret, Shape::Text, record};

record! {
    /// An incoming webhook of a Slack channel.
    pub struct SlackSpec {
        /// The URL of the incoming webhook
        webhook as "slack_webhook": Secret => Text(4096).at("webhook", "slack.webhook").secret().required();
    }
}

chat_webhook!(SlackSpec, "slack_webhook");

//! Mattermost's incoming webhooks.

use serde_json::json;

use super::{
    channel::{Channel, Outgoing, Transport},
    layout::{escape_markdown, escape_mentions, escaped_markdown},
};
use crate::{engine::outbox::SendResult, model::alert::MattermostSpec};

/// The limit with an old database. A longer text is split into several posts, which would break the code block.
const MAX_TEXT_LENGTH: usize = 4000;

impl Channel for MattermostSpec {
    /// Mattermost rewrites Slack's mentions and links even in a code block.
    fn escape(&self, text: &str) -> String {
        escape_mentions(&escape_markdown(text))
    }

    async fn send(&self, Transport { http, .. }: &Transport, message: Outgoing<'_>) -> SendResult {
        let mut payload = json!({ "text": escaped_markdown(message, MAX_TEXT_LENGTH) });
        if !self.channel.is_empty() {
            payload["channel"] = self.channel.as_str().into();
        }
        let response = http.send("Mattermost", http.post(self.endpoint()?).json(&payload)).await?;
        match response.status.as_u16() {
            // Our JSON is valid and has a text, so 400 means that the webhook is unknown.
            400 | 501 => Err(response.needs_correction("; does the webhook exist, and are webhooks turned on?")),
            403 | 404 => Err(response.needs_correction("; may the webhook post to that channel?")),
            _ => response.result(),
        }
    }
}

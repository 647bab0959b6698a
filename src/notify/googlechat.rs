//! Google Chat's incoming webhooks.

use serde_json::json;

use super::{
    channel::{Channel, Outgoing, Transport},
    layout::{escape_markdown, escaped_markdown},
};
use crate::{engine::outbox::SendResult, model::alert::GoogleChatSpec};

/// A whole message may have 32,000 bytes, which this stays within in any script.
const MAX_TEXT_LENGTH: usize = 4000;

impl Channel for GoogleChatSpec {
    /// Mentions and links stand between angle brackets, for which there is no escape, so a similar sign replaces them.
    fn escape(&self, text: &str) -> String {
        escape_markdown(text).replace('<', "‹")
    }

    async fn send(&self, Transport { http, .. }: &Transport, message: Outgoing<'_>) -> SendResult {
        let payload = json!({ "text": escaped_markdown(message, MAX_TEXT_LENGTH) });
        let response = http.send("Google Chat", http.post(self.endpoint()?).json(&payload)).await?;
        match response.status.as_u16() {
            401 | 403 | 404 => Err(response.needs_correction("; does the webhook exist, with that key and token?")),
            _ => response.result(),
        }
    }
}

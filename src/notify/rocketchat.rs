//! Rocket.Chat's incoming webhooks.

use std::time::Duration;

use serde_json::json;

use super::{
    channel::{Channel, Outgoing, Transport},
    layout::{escape_markdown, escape_mentions, escaped_markdown},
};
use crate::{
    engine::outbox::{FailureKind, SendResult},
    model::alert::RocketChatSpec,
};

/// The server's default.
const MAX_TEXT_LENGTH: usize = 5000;
/// By default it allows ten calls a minute, and sends no `Retry-After`.
const WAIT_AFTER_LIMIT: Duration = Duration::from_secs(20);

impl Channel for RocketChatSpec {
    /// Rocket.Chat finds mentions even in a code block.
    fn escape(&self, text: &str) -> String {
        escape_mentions(&escape_markdown(text))
    }

    async fn send(&self, Transport { http, .. }: &Transport, message: Outgoing<'_>) -> SendResult {
        let payload = json!({ "text": escaped_markdown(message, MAX_TEXT_LENGTH) });
        let mut response = http.send("Rocket.Chat", http.post(self.endpoint()?).json(&payload)).await?;
        // Match the text, because the HTTP status of this error differs between versions.
        if String::from_utf8_lossy(&response.body).contains("Invalid integration id or token") {
            return Err(response.failure(FailureKind::Gone, "; the webhook is unknown, so give the alert a new one"));
        }
        if response.status.as_u16() == 429 {
            response.retry_after.get_or_insert(WAIT_AFTER_LIMIT);
        }
        response.confirmed_result(response.json()["success"] == true)
    }
}

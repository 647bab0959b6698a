//! An Apprise API server.

use serde_json::json;

use super::{
    channel::{Channel, Outgoing, Transport},
    layout::{escape_markdown, escape_mentions, truncate},
};
use crate::{
    engine::outbox::SendResult,
    model::{Health, alert::AppriseSpec},
};

/// Apprise's own limit, before it fits the text to each service.
const MAX_BODY_LENGTH: usize = 32_768;

impl Channel for AppriseSpec {
    /// Apprise passes text on unchanged, to services of any kind.
    fn escape(&self, text: &str) -> String {
        escape_mentions(&escape_markdown(text))
    }

    async fn send(&self, Transport { http, .. }: &Transport, message: Outgoing<'_>) -> SendResult {
        let kind = match message.worst_state() {
            Health::Down => "failure",
            Health::Degraded => "warning",
            Health::Up => "success",
            Health::Unknown => "info",
        };
        let body = truncate(&message.body(), MAX_BODY_LENGTH, char::len_utf16);
        let mut payload = json!({ "title": message.subject(), "body": body, "type": kind, "format": "text" });
        if !self.tag.is_empty() {
            payload["tag"] = self.tag.as_str().into();
        }
        let response = http.send("Apprise", http.post(self.endpoint()?).json(&payload)).await?;
        match response.status.as_u16() {
            204 | 404 => Err(response.needs_correction(", so it has no configuration under that key")),
            // Retries are kept rare, because each one repeats the message for the services that work.
            424 => Err(response.needs_correction("; one of its services failed, or none has that tag")),
            _ => response.result(),
        }
    }
}

//! Gotify's message API.

use serde_json::json;

use super::{
    channel::{Channel, Outgoing, Transport},
    http::append_path,
    layout::truncate,
    message::Urgency,
};
use crate::{engine::outbox::SendResult, model::alert::GotifySpec};

/// Gotify has no limit of its own. This fits a column of each database that it supports.
const MAX_TEXT_BYTES: usize = 32 << 10;

impl Channel for GotifySpec {
    /// Gotify shows plain text unless the message asks for Markdown, which ours does not.
    fn escape(&self, text: &str) -> String {
        text.to_owned()
    }

    async fn send(&self, Transport { http, .. }: &Transport, message: Outgoing<'_>) -> SendResult {
        let priority = match message.unescaped().urgency() {
            Urgency::Low => 2,
            Urgency::Normal => 5,
            Urgency::High => 8,
        };
        let body = truncate(&message.body(), MAX_TEXT_BYTES, char::len_utf8);
        let mut payload = json!({ "title": message.subject(), "message": body, "priority": priority });
        if let Some(url) = message.link() {
            payload["extras"] = json!({ "client::notification": { "click": { "url": url } } });
        }
        let mut request = http.post(append_path(self.endpoint()?, "/message")).json(&payload);
        if !self.token.is_empty() {
            request = request.header("x-gotify-key", self.token.expose());
        }
        let response = http.send("Gotify", request).await?;
        match response.status.as_u16() {
            401 | 403 => Err(response.needs_correction("; is the token that of an application?")),
            // The answer repeats the message, and so may have been cut off after its id.
            _ => response.confirmed_result(response.json()["id"].is_u64() || response.body.starts_with(b"{\"id\":")),
        }
    }
}

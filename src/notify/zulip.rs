//! Zulip's API, as a bot.

use super::{
    channel::{Channel, Outgoing, Transport},
    http::{append_path, seconds},
    layout::{escape_markdown, escape_mentions, escaped_markdown},
};
use crate::{engine::outbox::SendResult, model::alert::ZulipSpec};

/// The server's default. It would silently cut a longer message, and so leave the code block open.
const MAX_CONTENT_LENGTH: usize = 10_000;

impl Channel for ZulipSpec {
    /// A mention is written `@**name**`.
    fn escape(&self, text: &str) -> String {
        escape_mentions(&escape_markdown(text))
    }

    async fn send(&self, Transport { http, .. }: &Transport, message: Outgoing<'_>) -> SendResult {
        let content = escaped_markdown(message, MAX_CONTENT_LENGTH);
        let fields = [("type", "stream"), ("to", &self.channel), ("topic", self.topic()), ("content", &content)];
        let request = http.post_form(append_path(self.endpoint()?, "/api/v1/messages"), &fields);
        let mut response = http.send("Zulip", request.basic_auth(&self.user, Some(self.token.expose()))).await?;
        let details = response.json();
        response.retry_after = details["retry-after"].as_f64().and_then(seconds).or(response.retry_after);
        match response.status.as_u16() {
            401 => Err(response.needs_correction("; are the bot's address and API key right?")),
            400 if details["code"] == "STREAM_DOES_NOT_EXIST" => {
                Err(response.needs_correction("; there is no such channel"))
            }
            _ => response.confirmed_result(details["result"] == "success"),
        }
    }
}

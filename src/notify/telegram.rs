//! Telegram's Bot API. Messages are plain text, because in Telegram's markup a bare host name is a syntax error.

use serde_json::{Value, json};

use super::{
    channel::{Channel, Outgoing, Transport},
    http::{append_path, seconds},
    layout::truncate,
};
use crate::{
    engine::outbox::{FailureKind, SendResult},
    model::alert::TelegramSpec,
};

const MAX_TEXT_LENGTH: usize = 4096;

impl Channel for TelegramSpec {
    /// Telegram finds mentions even in plain text, but not across a word joiner.
    fn escape(&self, text: &str) -> String {
        text.replace('@', "@\u{2060}")
    }

    async fn send(&self, Transport { http, .. }: &Transport, message: Outgoing<'_>) -> SendResult {
        let url = append_path(self.endpoint()?, &format!("/bot{}/sendMessage", self.token.expose()));
        let mut payload = payload(self, message);
        let mut response = http.send("Telegram", http.post(url.clone()).json(&payload)).await?;

        // A group that becomes a supergroup gets a new id.
        let new_chat = response.json()["parameters"]["migrate_to_chat_id"].as_i64();
        if let Some(chat) = new_chat {
            payload["chat_id"] = chat.into();
            response = http.send("Telegram", http.post(url).json(&payload)).await?;
        }
        if let Some(wait) = response.json()["parameters"]["retry_after"].as_f64().and_then(seconds) {
            response.retry_after = Some(wait);
        }
        let warning = match response.status.as_u16() {
            400 | 403 => return Err(response.failure(FailureKind::Rejected, "; is the bot a member of that chat?")),
            401 | 404 => return Err(response.failure(FailureKind::Temporary, "; is the token right?")),
            _ => response.result()?,
        };
        Ok(new_chat.map_or(warning, |chat| format!("the group is now {chat}; set that as the alert's chat")))
    }
}

fn payload(spec: &TelegramSpec, message: Outgoing<'_>) -> Value {
    let mut payload = json!({
        "text": truncate(&message.text(), MAX_TEXT_LENGTH, char::len_utf16),
        "link_preview_options": { "is_disabled": true },
    });
    payload["chat_id"] = match spec.chat.parse::<i64>() {
        Ok(id) => id.into(),
        Err(_) => spec.chat.as_str().into(),
    };
    if spec.thread > 0 {
        payload["message_thread_id"] = spec.thread.into();
    }
    payload
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{model::ChannelSpec, notify::tests::Sample};

    fn payload_of(chat: &str, template: &str) -> Value {
        let spec = TelegramSpec { chat: chat.into(), ..TelegramSpec::default() };
        payload(&spec, Sample::outage(ChannelSpec::Telegram(spec.clone()), template).outgoing())
    }

    #[test]
    fn only_the_literal_text_of_a_template_can_mention_people() {
        let text = |template| payload_of("1", template)["text"].as_str().unwrap().to_owned();
        assert!(text("").starts_with("[quptime] HTTP DOWN") && text("").contains("@\u{2060}all"));
        assert!(text("@ops {{.Snapshot.Detail}}").starts_with("@ops <!channel> @\u{2060}all "));
    }

    #[test]
    fn a_chat_is_sent_as_a_number_or_as_a_name() {
        assert_eq!(payload_of("-100", "")["chat_id"], -100);
        assert_eq!(payload_of("@ops", "")["chat_id"], "@ops");
    }
}

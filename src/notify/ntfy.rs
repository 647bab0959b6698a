//! ntfy. A message is posted as JSON to the root of the server, so that no text travels in a header.

use serde_json::{Value, json};

use super::{
    Message,
    channel::{Channel, Outgoing, Transport},
    layout::{len_in_json, truncate},
};
use crate::{
    engine::outbox::SendResult,
    model::{Cause, Health, Severity, alert::NtfySpec},
};

/// A message of 4096 bytes or more would become an attachment.
const MAX_MESSAGE_BYTES: usize = 4095;
/// The server reads no more JSON than twice its limit for a message.
const MAX_REQUEST_BYTES: usize = 8191;
const MAX_TITLE_BYTES: usize = 250;

impl Channel for NtfySpec {
    /// ntfy shows plain text unless the payload asks for Markdown, which ours does not.
    fn escape(&self, text: &str) -> String {
        text.to_owned()
    }

    async fn send(&self, Transport { http, .. }: &Transport, message: Outgoing<'_>) -> SendResult {
        let mut request = http.post(self.endpoint()?).json(&payload(self, message));
        if !self.token.is_empty() {
            request = request.bearer_auth(self.token.expose());
        }
        http.send("ntfy", request).await?.result()
    }
}

fn payload(spec: &NtfySpec, message: Outgoing<'_>) -> Value {
    let (priority, tag) = priority_and_tag(message.unescaped());
    let mut payload = json!({
        "topic": spec.topic.expose(),
        "title": truncate(&message.subject(), MAX_TITLE_BYTES, char::len_utf8),
        "message": "",
        "priority": priority,
        "tags": [tag],
    });
    if let Some(link) = message.link() {
        payload["click"] = link.into();
    }
    if let Some(url) = message.unescaped().ack_link() {
        payload["actions"] = json!([{ "action": "view", "label": "Acknowledge", "url": url }]);
    }
    let body = truncate(&message.body(), MAX_MESSAGE_BYTES, char::len_utf8);
    let room = MAX_REQUEST_BYTES.saturating_sub(payload.to_string().len());
    payload["message"] = truncate(&body, room, len_in_json).into();
    payload
}

/// ntfy's priority from 1 to 5, and the name of an emoji.
fn priority_and_tag(message: &Message) -> (u8, &'static str) {
    // An acknowledgement gets a low priority, so that it wakes nobody up.
    let state_changes = message.notifications.iter().filter(|notification| notification.cause != Cause::Acknowledged);
    if state_changes.clone().next().is_none() {
        return (2, "eyes");
    }
    let firing = state_changes.filter(|notification| notification.is_firing());
    let worst_state = firing.clone().map(|notification| notification.to).max().unwrap_or_default();
    let most_severe = firing.map(|notification| notification.severity()).min();
    match (worst_state, most_severe) {
        (Health::Down, Some(Severity::Critical)) => (5, "rotating_light"),
        (Health::Down, Some(Severity::Error)) => (4, "rotating_light"),
        (_, Some(Severity::Info)) => (2, "warning"),
        (_, Some(_)) => (3, "warning"),
        (_, None) => (3, "white_check_mark"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{model::ChannelSpec, notify::tests::Sample};

    fn payload_of(template: &str, from: Health, to: Health) -> Value {
        let spec = NtfySpec::default();
        payload(&spec, Sample::change(ChannelSpec::Ntfy(spec.clone()), template, from, to).outgoing())
    }

    #[test]
    fn only_a_critical_outage_has_the_highest_priority() {
        assert_eq!(payload_of("", Health::Up, Health::Down)["priority"], 5);
        assert_eq!(payload_of("", Health::Up, Health::Degraded)["priority"], 3);
        assert_eq!(payload_of("", Health::Down, Health::Up)["tags"], json!(["white_check_mark"]));
    }

    #[test]
    fn a_body_that_doubles_in_json_still_fits_the_request() {
        let payload = payload_of(&"\"".repeat(5000), Health::Up, Health::Down);
        assert!((MAX_REQUEST_BYTES - 1..=MAX_REQUEST_BYTES).contains(&payload.to_string().len()));
    }
}

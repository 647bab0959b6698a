//! ntfy, as JSON to the server's root, so that no text travels in a header.

use serde_json::json;
use url::Url;

use super::{
    Message,
    http::HttpClient,
    layout::{len_in_json, truncate},
};
use crate::{
    engine::outbox::SendResult,
    model::{Alert, Health, Severity},
};

/// A message of 4096 bytes or more would become an attachment.
const MAX_MESSAGE_BYTES: usize = 4095;
/// The server reads no more JSON than twice its limit for a message.
const MAX_REQUEST_BYTES: usize = 8191;
const MAX_TITLE_BYTES: usize = 250;

pub async fn send(post: &HttpClient, server: Url, alert: &Alert, letter: &Message) -> SendResult {
    let severity = letter.notifications.iter().filter(|event| event.is_firing()).map(|event| event.severity()).min();
    let (priority, tag) = match (letter.worst_state(), severity) {
        (Health::Down, Some(Severity::Critical)) => (5, "rotating_light"),
        (Health::Down, Some(Severity::Error)) => (4, "rotating_light"),
        (_, Some(Severity::Info)) => (2, "warning"),
        (_, Some(_)) => (3, "warning"),
        (_, None) => (3, "white_check_mark"),
    };
    let mut message = json!({
        "topic": alert.ntfy_topic.expose(),
        "title": truncate(&letter.subject, MAX_TITLE_BYTES, char::len_utf8),
        "message": "",
        "priority": priority,
        "tags": [tag],
    });
    letter.link().into_iter().for_each(|link| message["click"] = link.into());
    let room = MAX_REQUEST_BYTES.saturating_sub(message.to_string().len());
    message["message"] = truncate(&truncate(&letter.body, MAX_MESSAGE_BYTES, char::len_utf8), room, len_in_json).into();
    let mut request = post.post(server).json(&message);
    if !alert.ntfy_token.is_empty() {
        request = request.bearer_auth(alert.ntfy_token.expose());
    }
    post.send("ntfy", request).await?.result()
}

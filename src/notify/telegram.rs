//! Telegram's Bot API. There is no `parse_mode`, since in its markup a bare host name is an error.

use serde_json::{Value, json};
use url::Url;

use super::{
    Message,
    http::{HttpClient, append_path, seconds},
    layout::{escape_telegram, truncate},
};
use crate::{
    engine::outbox::{FailureKind, SendResult},
    model::Alert,
};

const MAX_TEXT_LENGTH: usize = 4096;

pub async fn send(post: &HttpClient, api: Url, alert: &Alert, letter: &Message) -> SendResult {
    let url = append_path(api, &format!("/bot{}/sendMessage", alert.telegram_token.expose()));
    let text = if letter.has_custom_body {
        letter.body.clone()
    } else {
        escape_telegram(&format!("{}\n\n{}", letter.subject, letter.body))
    };
    let mut message = json!({ "text": truncate(&text, MAX_TEXT_LENGTH, char::len_utf16), "link_preview_options": { "is_disabled": true } });
    message["chat_id"] =
        alert.telegram_chat.parse::<i64>().map_or_else(|_| alert.telegram_chat.as_str().into(), Value::from);
    if alert.telegram_thread > 0 {
        message["message_thread_id"] = alert.telegram_thread.into();
    }
    let mut answer = post.send("Telegram", post.post(url.clone()).json(&message)).await?;
    let moved_to = answer.json()["parameters"]["migrate_to_chat_id"].as_i64();
    if let Some(chat) = moved_to {
        message["chat_id"] = chat.into();
        answer = post.send("Telegram", post.post(url).json(&message)).await?;
    }
    answer.retry_after = answer.json()["parameters"]["retry_after"].as_f64().and_then(seconds).or(answer.retry_after);
    match answer.status.as_u16() {
        400 | 403 => Err(answer.failure(FailureKind::Rejected, "; is the bot a member of that chat?")),
        401 | 404 => Err(answer.failure(FailureKind::Temporary, "; is the token right?")),
        _ => answer
            .result()
            .map(|note| moved_to.map_or(note, |chat| format!("the group is now {chat}; set that as the alert's chat"))),
    }
}

//! Telegram's Bot API. There is no `parse_mode`, since in its markup a bare host name is an error.

use serde_json::{Value, json};
use url::Url;

use super::{
    Letter,
    http::{Post, below, seconds},
    layout::{escape_telegram, fit},
};
use crate::{
    engine::outbox::{FailureKind, Sent},
    model::Alert,
};

const LONGEST_TEXT: usize = 4096;

pub async fn send(post: &Post, api: Url, alert: &Alert, letter: &Letter) -> Sent {
    let url = below(api, &format!("/bot{}/sendMessage", alert.telegram_token.expose()));
    let text = if letter.has_own_body {
        letter.body.clone()
    } else {
        escape_telegram(&format!("{}\n\n{}", letter.subject, letter.body))
    };
    let mut message =
        json!({ "text": fit(&text, LONGEST_TEXT, char::len_utf16), "link_preview_options": { "is_disabled": true } });
    message["chat_id"] =
        alert.telegram_chat.parse::<i64>().map_or_else(|_| alert.telegram_chat.as_str().into(), Value::from);
    if alert.telegram_thread > 0 {
        message["message_thread_id"] = alert.telegram_thread.into();
    }
    let mut answer = post.send("Telegram", post.to(url.clone()).json(&message)).await?;
    let moved_to = answer.json()["parameters"]["migrate_to_chat_id"].as_i64();
    if let Some(chat) = moved_to {
        message["chat_id"] = chat.into();
        answer = post.send("Telegram", post.to(url).json(&message)).await?;
    }
    answer.retry_after = answer.json()["parameters"]["retry_after"].as_f64().and_then(seconds).or(answer.retry_after);
    match answer.status.as_u16() {
        400 | 403 => Err(answer.refusal(FailureKind::Rejected, "; is the bot a member of that chat?")),
        401 | 404 => Err(answer.refusal(FailureKind::Temporary, "; is the token right?")),
        _ => answer
            .accepted()
            .map(|note| moved_to.map_or(note, |chat| format!("the group is now {chat}; set that as the alert's chat"))),
    }
}

//! Discord webhooks.

use serde_json::json;
use url::Url;

use super::{
    Message,
    http::{HttpClient, seconds},
    layout::{fenced, truncate},
};
use crate::engine::outbox::{FailureKind, SendResult};

const MAX_CONTENT_LENGTH: usize = 2000;
const UNKNOWN_WEBHOOK: u32 = 10015;

pub async fn send(post: &HttpClient, mut webhook: Url, letter: &Message) -> SendResult {
    // Without it, Discord answers before it knows whether the message was saved.
    if webhook.query_pairs().all(|(name, _)| name != "wait") {
        webhook.query_pairs_mut().append_pair("wait", "true");
    }
    let content = if letter.has_custom_body {
        truncate(&letter.body, MAX_CONTENT_LENGTH, char::len_utf16)
    } else {
        fenced(letter, MAX_CONTENT_LENGTH)
    };
    let message = json!({ "content": content, "allowed_mentions": { "parse": [] } });
    let mut answer =
        post.send("the webhook", post.post(webhook).header("webhook-id", &letter.id).json(&message)).await?;
    let details = answer.json();
    answer.retry_after = details["retry_after"].as_f64().and_then(seconds).or(answer.retry_after);
    if details["code"] == UNKNOWN_WEBHOOK {
        return Err(answer.failure(FailureKind::Gone, "; it was deleted, so give the alert a new one"));
    }
    answer.result()
}

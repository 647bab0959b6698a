//! Discord webhooks.

use serde_json::json;
use url::Url;

use super::{
    Letter,
    http::{Post, seconds},
    layout::{fenced, fit},
};
use crate::engine::outbox::{FailureKind, Sent};

const LONGEST_CONTENT: usize = 2000;
const UNKNOWN_WEBHOOK: u32 = 10015;

pub async fn send(post: &Post, mut webhook: Url, letter: &Letter) -> Sent {
    // Without it, Discord answers before it knows whether the message was saved.
    if webhook.query_pairs().all(|(name, _)| name != "wait") {
        webhook.query_pairs_mut().append_pair("wait", "true");
    }
    let content = if letter.has_own_body {
        fit(&letter.body, LONGEST_CONTENT, char::len_utf16)
    } else {
        fenced(letter, LONGEST_CONTENT)
    };
    let message = json!({ "content": content, "allowed_mentions": { "parse": [] } });
    let mut answer = post.send("the webhook", post.to(webhook).header("webhook-id", &letter.id).json(&message)).await?;
    let details = answer.json();
    answer.retry_after = details["retry_after"].as_f64().and_then(seconds).or(answer.retry_after);
    if details["code"] == UNKNOWN_WEBHOOK {
        return Err(answer.refusal(FailureKind::Gone, "; it was deleted, so give the alert a new one"));
    }
    answer.accepted()
}

//! Slack's incoming webhooks.

use serde_json::json;
use url::Url;

use super::{
    Message,
    http::HttpClient,
    layout::{escape_slack, fenced, truncate},
};
use crate::engine::outbox::{FailureKind, SendResult};

/// Slack splits a longer text into several messages, which would tear the code block.
const MAX_FENCED_LENGTH: usize = 3900;
const MAX_TEXT_LENGTH: usize = 40_000;
/// Asking again will not help until someone mends the alert or the channel.
const PERMANENT_ERRORS: [&str; 6] =
    ["invalid_token", "no_service", "action_prohibited", "channel_is_archived", "channel_not_found", "no_team"];

pub async fn send(post: &HttpClient, webhook: Url, letter: &Message) -> SendResult {
    let text = if letter.has_custom_body {
        custom_text(&letter.body)
    } else {
        escape_slack(&fenced(letter, MAX_FENCED_LENGTH))
    };
    let message = json!({ "text": text, "unfurl_links": false, "unfurl_media": false });
    let answer = post.send("Slack", post.post(webhook).json(&message)).await?;
    match PERMANENT_ERRORS.iter().find(|error| answer.body.trim_ascii() == error.as_bytes()) {
        Some(error) => Err(answer.failure(FailureKind::Gone, &format!(" ({error}); give the alert a new webhook"))),
        None => answer.result(),
    }
}

/// Its values are escaped already, and its own words may mention people on purpose.
fn custom_text(body: &str) -> String {
    let text = truncate(body, MAX_TEXT_LENGTH, char::len_utf16);
    match text.rsplit_once('&').filter(|(_, rest)| text != body && rest.len() < 8 && !rest.contains(';')) {
        Some((before_entity, _)) => format!("{before_entity}…"),
        None => text,
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_cut_never_falls_inside_an_entity() {
        for lead in 0..5 {
            let text = super::custom_text(&("x".repeat(lead) + &"&amp;".repeat(9000)));
            assert!(text.ends_with("&amp;…") && text.chars().count() <= 40_000);
        }
    }
}

//! Slack's incoming webhooks.

use serde_json::json;
use url::Url;

use super::{
    Letter,
    http::Post,
    layout::{escape_slack, fenced, fit},
};
use crate::engine::outbox::{FailureKind, Sent};

/// Slack splits a longer text into several messages, which would tear the code block.
const LONGEST_FENCED: usize = 3900;
const LONGEST_TEXT: usize = 40_000;
/// Asking again will not help until someone mends the alert or the channel.
const LASTING_ERRORS: [&str; 6] =
    ["invalid_token", "no_service", "action_prohibited", "channel_is_archived", "channel_not_found", "no_team"];

pub async fn send(post: &Post, webhook: Url, letter: &Letter) -> Sent {
    let text = if letter.has_own_body { own_text(&letter.body) } else { escape_slack(&fenced(letter, LONGEST_FENCED)) };
    let message = json!({ "text": text, "unfurl_links": false, "unfurl_media": false });
    let answer = post.send("Slack", post.to(webhook).json(&message)).await?;
    match LASTING_ERRORS.iter().find(|error| answer.body.trim_ascii() == error.as_bytes()) {
        Some(error) => Err(answer.refusal(FailureKind::Gone, &format!(" ({error}); give the alert a new webhook"))),
        None => answer.accepted(),
    }
}

/// Its values are escaped already, and its own words may mention people on purpose.
fn own_text(body: &str) -> String {
    let text = fit(body, LONGEST_TEXT, char::len_utf16);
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
            let text = super::own_text(&("x".repeat(lead) + &"&amp;".repeat(9000)));
            assert!(text.ends_with("&amp;…") && text.chars().count() <= 40_000);
        }
    }
}

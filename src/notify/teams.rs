//! Microsoft Teams, through the webhook of a workflow.

use serde_json::{Value, json};
use url::Url;

use super::{Message, http::HttpClient, layout::truncate};
use crate::{engine::outbox::SendResult, model::Health};

/// A post may be about 28 kB in all, and JSON can take six bytes for a character.
const MAX_BODY_BYTES: usize = 16_000;

pub async fn send(post: &HttpClient, webhook: Url, letter: &Message) -> SendResult {
    let colour = match letter.worst_state() {
        Health::Down => "Attention",
        Health::Degraded => "Warning",
        _ => "Good",
    };
    let body = truncate(
        &letter.body,
        MAX_BODY_BYTES,
        |character| if character < ' ' { 6 } else { character.len_utf8().max(2) },
    );
    // Unlike a TextBlock, a TextRun is not read as Markdown.
    let block = |run: Value| json!({ "type": "RichTextBlock", "inlines": [run] });
    let card = json!({
        "type": "AdaptiveCard",
        "version": "1.2",
        "msteams": { "width": "Full" },
        "body": [
            block(json!({ "type": "TextRun", "text": letter.subject, "weight": "Bolder", "color": colour })),
            block(json!({ "type": "TextRun", "text": body, "fontType": if letter.has_custom_body { "Default" } else { "Monospace" } })),
        ],
        "actions": Vec::from_iter(letter.link().map(|url| json!({ "type": "Action.OpenUrl", "title": "Open in qu", "url": url }))),
    });
    let attachment = json!({ "contentType": "application/vnd.microsoft.card.adaptive", "content": card });
    post.send("Teams", post.post(webhook).json(&json!({ "type": "message", "attachments": [attachment] })))
        .await?
        .result()
}

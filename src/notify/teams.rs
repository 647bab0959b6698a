//! Microsoft Teams, through the webhook of a workflow. A message is an Adaptive Card.

use serde_json::{Value, json};

use super::{
    channel::{Channel, Outgoing, Transport},
    layout::truncate,
};
use crate::{
    engine::outbox::SendResult,
    model::{Health, alert::TeamsSpec},
};

/// A whole request may be about 28 kB.
const MAX_BODY_BYTES: usize = 16_000;

impl Channel for TeamsSpec {
    /// All text goes into a `TextRun`, which Teams shows literally. A `TextBlock` would be read as Markdown.
    fn escape(&self, text: &str) -> String {
        text.to_owned()
    }

    async fn send(&self, Transport { http, .. }: &Transport, message: Outgoing<'_>) -> SendResult {
        let attachment = json!({ "contentType": "application/vnd.microsoft.card.adaptive", "content": card(message) });
        let payload = json!({ "type": "message", "attachments": [attachment] });
        http.send("Teams", http.post(self.endpoint()?).json(&payload)).await?.result()
    }
}

fn card(message: Outgoing<'_>) -> Value {
    let colour = match message.worst_state() {
        Health::Down => "Attention",
        Health::Degraded => "Warning",
        Health::Up | Health::Unknown => "Good",
    };
    let body = truncate(&message.body(), MAX_BODY_BYTES, max_len_in_json);
    let font = if message.has_custom_body() { "Default" } else { "Monospace" };
    let block = |run: Value| json!({ "type": "RichTextBlock", "inlines": [run] });
    let button =
        |(title, url): (&str, Option<String>)| Some(json!({ "type": "Action.OpenUrl", "title": title, "url": url? }));
    let links = [("Open in qu", message.link()), ("Acknowledge", message.unescaped().ack_link())];
    json!({
        "type": "AdaptiveCard",
        "version": "1.2",
        "msteams": { "width": "Full" },
        "body": [
            block(json!({ "type": "TextRun", "text": message.subject(), "weight": "Bolder", "color": colour })),
            block(json!({ "type": "TextRun", "text": body, "fontType": font })),
        ],
        "actions": Vec::from_iter(links.into_iter().filter_map(button)),
    })
}

/// An upper bound for the bytes that a character takes in a JSON string.
fn max_len_in_json(character: char) -> usize {
    if character < ' ' { 6 } else { character.len_utf8().max(2) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        model::ChannelSpec,
        notify::tests::{HOSTILE_DETAIL, Sample},
    };

    #[test]
    fn text_goes_only_into_text_runs() {
        let card = card(Sample::outage(ChannelSpec::Teams(TeamsSpec::default()), "{{.Snapshot.Detail}}").outgoing());
        let [subject, body] = [0, 1].map(|block| &card["body"][block]["inlines"][0]);
        assert_eq!([&subject["type"], &subject["color"]], ["TextRun", "Attention"]);
        assert_eq!([&body["type"], &body["text"]], ["TextRun", HOSTILE_DETAIL]);
    }
}

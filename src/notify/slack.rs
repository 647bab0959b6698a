//! Slack's incoming webhooks.

use serde_json::{Value, json};

use super::{
    channel::{Channel, Outgoing, Transport},
    layout::{fenced, truncate},
};
use crate::{
    engine::outbox::{FailureKind, SendResult},
    model::alert::SlackSpec,
};

/// Slack splits a longer text into several messages, which would break the code block.
const MAX_FENCED_LENGTH: usize = 3900;
const MAX_TEXT_LENGTH: usize = 40_000;
/// What can follow the `&` of an entity that was cut: up to four letters, and the ellipsis.
const MAX_CUT_ENTITY_BYTES: usize = 7;
/// After these, retrying does not help until someone fixes the alert or the Slack channel.
const PERMANENT_ERRORS: [&str; 6] =
    ["invalid_token", "no_service", "action_prohibited", "channel_is_archived", "channel_not_found", "no_team"];

impl Channel for SlackSpec {
    /// Slack reads mentions and links between angle brackets.
    fn escape(&self, text: &str) -> String {
        text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
    }

    async fn send(&self, Transport { http, .. }: &Transport, message: Outgoing<'_>) -> SendResult {
        let response = http.send("Slack", http.post(self.endpoint()?).json(&payload(self, message))).await?;
        match PERMANENT_ERRORS.iter().find(|error| response.body.trim_ascii() == error.as_bytes()) {
            Some(error) => {
                Err(response.failure(FailureKind::Gone, &format!(" ({error}); give the alert a new webhook")))
            }
            None => response.result(),
        }
    }
}

fn payload(spec: &SlackSpec, message: Outgoing<'_>) -> Value {
    let text = if message.has_custom_body() {
        truncate_escaped(&message.body())
    } else {
        spec.escape(&fenced(message.unescaped(), MAX_FENCED_LENGTH))
    };
    json!({ "text": text, "unfurl_links": false, "unfurl_media": false })
}

/// Shortens text that is already escaped, without cutting through an entity such as `&amp;`.
fn truncate_escaped(body: &str) -> String {
    let text = truncate(body, MAX_TEXT_LENGTH, char::len_utf16);
    if text != body
        && let Some((before_entity, rest)) = text.rsplit_once('&')
        && rest.len() <= MAX_CUT_ENTITY_BYTES
        && !rest.contains(';')
    {
        return format!("{before_entity}…");
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{model::ChannelSpec, notify::tests::Sample};

    fn text_with(template: &str) -> String {
        let spec = SlackSpec::default();
        let sample = Sample::outage(ChannelSpec::Slack(spec.clone()), template);
        payload(&spec, sample.outgoing())["text"].as_str().unwrap().to_owned()
    }

    #[test]
    fn only_the_literal_text_of_a_template_can_mention_people() {
        assert!(text_with("").contains("&lt;!channel&gt;") && !text_with("").contains('<'));
        assert!(text_with("<!here> {{.Snapshot.Detail}}").starts_with("<!here> &lt;!channel&gt; "));
    }

    #[test]
    fn a_cut_never_falls_inside_an_entity() {
        for offset in 0..5 {
            let text = truncate_escaped(&("x".repeat(offset) + &"&amp;".repeat(9000)));
            assert!(text.ends_with("&amp;…") && text.chars().count() <= 40_000);
        }
    }
}

//! Discord webhooks.

use serde_json::{Value, json};
use url::Url;

use super::{
    channel::{Channel, Outgoing, Transport},
    http::seconds,
    layout::{escape_markdown, fenced, truncate},
};
use crate::{
    engine::outbox::{FailureKind, SendResult},
    model::alert::DiscordSpec,
};

const MAX_CONTENT_LENGTH: usize = 2000;
/// Discord's error code for a webhook that was deleted.
const UNKNOWN_WEBHOOK: u32 = 10015;

impl Channel for DiscordSpec {
    /// Mentions need no escaping, because the payload turns them off.
    fn escape(&self, text: &str) -> String {
        escape_markdown(text)
    }

    async fn send(&self, Transport { http, .. }: &Transport, message: Outgoing<'_>) -> SendResult {
        let request = http.post(with_wait(self.endpoint()?)).header("webhook-id", message.id()).json(&payload(message));
        let mut response = http.send("the webhook", request).await?;
        let details = response.json();
        if let Some(wait) = details["retry_after"].as_f64().and_then(seconds) {
            response.retry_after = Some(wait);
        }
        if details["code"] == UNKNOWN_WEBHOOK {
            return Err(response.failure(FailureKind::Gone, "; it was deleted, so give the alert a new one"));
        }
        response.result()
    }
}

/// Adds `wait=true`, without which Discord responds before it knows whether the message was saved.
fn with_wait(mut webhook: Url) -> Url {
    if webhook.query_pairs().all(|(name, _)| name != "wait") {
        webhook.query_pairs_mut().append_pair("wait", "true");
    }
    webhook
}

fn payload(message: Outgoing<'_>) -> Value {
    let content = if message.has_custom_body() {
        truncate(&message.body(), MAX_CONTENT_LENGTH, char::len_utf16)
    } else {
        fenced(message.unescaped(), MAX_CONTENT_LENGTH)
    };
    json!({ "content": content, "allowed_mentions": { "parse": [] } })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{model::ChannelSpec, notify::tests::Sample};

    fn payload_with(template: &str) -> Value {
        payload(Sample::outage(ChannelSpec::Discord(DiscordSpec::default()), template).outgoing())
    }

    #[test]
    fn a_detail_can_neither_leave_the_code_block_nor_mention_anyone() {
        let payload = payload_with("");
        assert_eq!(payload["content"].as_str().unwrap().matches('`').count(), 6);
        assert_eq!(payload["allowed_mentions"], json!({ "parse": [] }));
    }

    #[test]
    fn a_template_keeps_its_markup_and_its_values_get_none() {
        let expected = "`<!channel> @all [a]\u{2060}(http://x.test) '\"503\"'`";
        assert_eq!(payload_with("`{{.Snapshot.Detail}}`")["content"], expected);
    }

    #[test]
    fn wait_is_added_unless_the_url_sets_it() {
        let query = |url: &str| with_wait(url.parse().unwrap()).query().map(str::to_owned);
        assert_eq!(query("http://chat.test/?thread_id=1").as_deref(), Some("thread_id=1&wait=true"));
        assert_eq!(query("http://chat.test/?wait=false").as_deref(), Some("wait=false"));
    }
}

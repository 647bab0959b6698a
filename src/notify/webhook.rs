//! A POST to any URL, signed according to the Standard Webhooks specification.

use aws_lc_rs::hmac;
use base64::{Engine, prelude::BASE64_STANDARD};
use jiff::Timestamp;
use reqwest::{
    StatusCode,
    header::{CONTENT_TYPE, HeaderValue},
};
use serde_json::{Value, json};

use super::channel::{Channel, Outgoing, Transport};
use crate::{
    engine::outbox::{FailureKind, SendFailure, SendResult},
    model::{alert::WebhookSpec, text::format_timestamp},
};

impl Channel for WebhookSpec {
    /// In a JSON body, a value is escaped to stand between the quotes of a string. The syntax of any other body is
    /// unknown.
    fn escape(&self, text: &str) -> String {
        if !self.sends_json() {
            return text.to_owned();
        }
        let quoted = Value::from(text).to_string();
        quoted[1..quoted.len() - 1].to_owned()
    }

    async fn send(&self, Transport { http, .. }: &Transport, message: Outgoing<'_>) -> SendResult {
        let body = body(message)?;
        let mut headers = self.parsed_headers()?;
        // The default body is JSON, whatever the alert's headers say.
        if !message.has_custom_body() || !headers.contains_key(CONTENT_TYPE) {
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        }
        let id = message.id();
        let now = Timestamp::now().as_second();
        let mut request =
            http.post(self.endpoint()?).headers(headers).header("webhook-id", id).header("webhook-timestamp", now);
        let signatures: Vec<String> = self.signing_keys()?.iter().map(|key| signature(key, id, now, &body)).collect();
        if !signatures.is_empty() {
            request = request.header("webhook-signature", signatures.join(" "));
        }

        let response = http.send("the webhook", request.body(body)).await?;
        if response.status == StatusCode::GONE {
            return Err(response.failure(FailureKind::Gone, "; it accepts no more messages"));
        }
        response.result()
    }
}

/// The output of the alert's template, or else the default JSON.
fn body(message: Outgoing<'_>) -> Result<String, SendFailure> {
    // Serializing escapes the values, so they must be raw here.
    let raw = message.unescaped();
    let notification = raw.single()?;
    if message.has_custom_body() {
        return Ok(message.body());
    }
    let mut data = raw.json_fields(notification);
    data["subject"] = raw.subject.as_str().into();
    let event_type = format!("check.{}", notification.verb().to_lowercase());
    Ok(json!({ "type": event_type, "timestamp": format_timestamp(notification.at), "data": data }).to_string())
}

fn signature(key: &[u8], id: &str, timestamp: i64, body: &str) -> String {
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), format!("{id}.{timestamp}.{body}").as_bytes());
    format!("v1,{}", BASE64_STANDARD.encode(tag))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        model::ChannelSpec,
        notify::tests::{HOSTILE_DETAIL, Sample},
    };

    fn body_of(spec: WebhookSpec, template: &str) -> String {
        body(Sample::outage(ChannelSpec::Webhook(spec), template).outgoing()).unwrap()
    }

    #[test]
    fn a_value_is_escaped_exactly_once_in_json() {
        let parsed = |template| serde_json::from_str::<Value>(&body_of(WebhookSpec::default(), template)).unwrap();
        assert_eq!(parsed("")["type"], "check.down");
        assert_eq!(parsed("")["data"]["detail"], HOSTILE_DETAIL);
        assert_eq!(parsed(r#"["{{.Snapshot.Detail}}"]"#), json!([HOSTILE_DETAIL]));
    }

    #[test]
    fn a_value_is_not_escaped_for_another_content_type() {
        let spec =
            WebhookSpec { headers: [("Content-Type".into(), "text/plain".into())].into(), ..WebhookSpec::default() };
        assert_eq!(body_of(spec, "{{.Snapshot.Detail}}"), HOSTILE_DETAIL);
    }
}

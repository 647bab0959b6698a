//! Any other receiver, signed as the Standard Webhooks specification has it.

use aws_lc_rs::hmac;
use base64::{Engine, prelude::BASE64_STANDARD};
use jiff::Timestamp;
use reqwest::{StatusCode, header::CONTENT_TYPE};
use serde_json::json;
use url::Url;

use super::{Message, http::HttpClient};
use crate::{
    engine::outbox::{FailureKind, SendResult},
    model::{Alert, text::format_timestamp},
};

pub async fn send(post: &HttpClient, url: Url, alert: &Alert, letter: &Message) -> SendResult {
    let event = letter.single()?;
    let mut data = letter.json_fields(event);
    data["subject"] = letter.subject.as_str().into();
    let usual = json!({ "type": format!("check.{}", event.verb().to_lowercase()), "timestamp": format_timestamp(event.at), "data": data });
    let (body, now) =
        (if letter.has_custom_body { letter.body.clone() } else { usual.to_string() }, Timestamp::now().as_second());
    let mut headers = alert.parsed_webhook_headers()?;
    if !letter.has_custom_body {
        headers.remove(CONTENT_TYPE);
    }
    headers.entry(CONTENT_TYPE).or_insert(reqwest::header::HeaderValue::from_static("application/json"));
    let mut request = post.post(url).headers(headers).header("webhook-id", &letter.id).header("webhook-timestamp", now);
    let signatures: Vec<String> =
        alert.signing_keys()?.iter().map(|key| signature(key, &letter.id, now, &body)).collect();
    if !signatures.is_empty() {
        request = request.header("webhook-signature", signatures.join(" "));
    }
    let answer = post.send("the webhook", request.body(body)).await?;
    if answer.status == StatusCode::GONE {
        Err(answer.failure(FailureKind::Gone, "; it wants no more"))
    } else {
        answer.result()
    }
}

fn signature(key: &[u8], id: &str, timestamp: i64, body: &str) -> String {
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), format!("{id}.{timestamp}.{body}").as_bytes());
    format!("v1,{}", BASE64_STANDARD.encode(tag))
}

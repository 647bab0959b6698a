//! Matrix's client-server API. Messages are plain text, and are not end-to-end encrypted.

use std::time::Duration;

use reqwest::{RequestBuilder, StatusCode};
use serde_json::json;
use url::Url;

use super::{
    channel::{Channel, Outgoing, Transport},
    http::{HttpClient, Response, append_path},
    layout::{escape_mentions, len_in_json, truncate},
};
use crate::{
    engine::outbox::{SendFailure, SendResult},
    model::{Invalid, alert::MatrixSpec},
};

/// A whole event may have 65,536 bytes, including what the server adds.
const MAX_BODY_BYTES: usize = 60_000;

impl Channel for MatrixSpec {
    /// Old clients look for `@room` in the text, although the event says that it mentions nobody.
    fn escape(&self, text: &str) -> String {
        escape_mentions(text)
    }

    async fn send(&self, Transport { http, .. }: &Transport, message: Outgoing<'_>) -> SendResult {
        let room = if self.room.starts_with('#') { join(self, http).await? } else { self.room.clone() };
        let mut event = json!({ "msgtype": "m.text", "body": truncate(&message.text(), MAX_BODY_BYTES, len_in_json) });
        // Without this key, the literal text of a template can mention people. An `@` in a value has been escaped.
        let has_mention = message.body().replace(&escape_mentions("@"), "").contains('@');
        if !has_mention {
            event["m.mentions"] = json!({});
        }
        // The server ignores a repeat with the same transaction id.
        let url = url_of(self, &["rooms", &room, "send", "m.room.message", message.id()])?;
        let mut response = call(self, http, http.put(url.clone()).json(&event)).await?;
        if response.status == StatusCode::FORBIDDEN {
            join(self, http).await?;
            response = call(self, http, http.put(url).json(&event)).await?;
        }
        result(&response)?;
        response.confirmed_result(response.json()["event_id"].is_string())
    }
}

/// Joins the room, which accepts an invitation and does nothing for a member, and returns the room's id.
async fn join(spec: &MatrixSpec, http: &HttpClient) -> Result<String, SendFailure> {
    let response = call(spec, http, http.post(url_of(spec, &["join", &spec.room])?).json(&json!({}))).await?;
    result(&response)?;
    let id = response.json()["room_id"].as_str().map(String::from);
    id.ok_or_else(|| response.needs_correction(" without a room; is the URL that of a homeserver?"))
}

async fn call(spec: &MatrixSpec, http: &HttpClient, request: RequestBuilder) -> Result<Response, SendFailure> {
    let mut response = http.send("the homeserver", request.bearer_auth(spec.token.expose())).await?;
    if let Some(millis) = response.json()["retry_after_ms"].as_u64() {
        response.retry_after = Some(Duration::from_millis(millis));
    }
    Ok(response)
}

fn result(response: &Response) -> SendResult {
    match response.status.as_u16() {
        401 => Err(response.needs_correction("; is the access token still valid?")),
        403 | 404 => Err(response.needs_correction("; does the room exist, and has the account been invited to it?")),
        _ => response.result(),
    }
}

fn url_of(spec: &MatrixSpec, segments: &[&str]) -> Result<Url, Invalid> {
    let mut url = append_path(spec.endpoint()?, "/_matrix/client/v3");
    url.path_segments_mut().expect("an HTTP URL has a path").extend(segments);
    Ok(url)
}

//! PagerDuty's Events API v2: one event for each check, tied together by the incident's key.

use serde_json::json;
use url::Url;

use super::{
    Message,
    http::{HttpClient, append_path},
    layout::truncate,
};
use crate::{
    engine::outbox::SendResult,
    model::{Alert, text::format_timestamp},
};

pub async fn send(post: &HttpClient, api: Url, alert: &Alert, letter: &Message) -> SendResult {
    let event = letter.single()?;
    let mut message = json!({
        "routing_key": alert.pagerduty_routing_key.expose(),
        "dedup_key": truncate(&event.incident.key, 255, char::len_utf8),
        "event_action": if event.is_firing() { "trigger" } else { "resolve" },
    });
    if event.is_firing() {
        let check = event.source.to_check();
        let mut details = letter.json_fields(event);
        details["message"] = letter.body.as_str().into();
        message["payload"] = json!({
            "summary": truncate(&letter.subject, 1024, char::len_utf8),
            "source": truncate(if check.target.is_empty() { "qu" } else { &check.target }, 255, char::len_utf8),
            "severity": event.severity(),
            "timestamp": format_timestamp(event.at),
            "component": check.name,
            "class": check.kind(),
            "custom_details": details,
        });
        let links = check.annotations.iter().filter(|(_, value)| crate::model::parse_url(value).is_ok());
        message["links"] = links.map(|(name, url)| json!({ "href": url, "text": name })).collect();
        message["client"] = "qu".into();
        letter.link().into_iter().for_each(|link| message["client_url"] = link.into());
    }
    post.send("PagerDuty", post.post(append_path(api, "/v2/enqueue")).json(&message)).await?.result()
}

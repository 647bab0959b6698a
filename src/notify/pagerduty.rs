//! PagerDuty's Events API v2: one event for each check, tied together by the incident's key.

use serde_json::json;
use url::Url;

use super::{
    Letter,
    http::{Post, below},
    layout::fit,
};
use crate::{
    engine::outbox::Sent,
    model::{Alert, text::whole_seconds},
};

pub async fn send(post: &Post, api: Url, alert: &Alert, letter: &Letter) -> Sent {
    let [event] = &letter.events[..] else { return Err(letter.is_not_single()) };
    let mut message = json!({
        "routing_key": alert.pagerduty_routing_key.expose(),
        "dedup_key": fit(&event.incident.key, 255, char::len_utf8),
        "event_action": if event.is_trouble() { "trigger" } else { "resolve" },
    });
    if event.is_trouble() {
        let check = &event.check;
        let mut details = letter.fields(event);
        details["message"] = letter.body.as_str().into();
        message["payload"] = json!({
            "summary": fit(&letter.subject, 1024, char::len_utf8),
            "source": fit(if check.target.is_empty() { "qu" } else { &check.target }, 255, char::len_utf8),
            "severity": event.severity(),
            "timestamp": whole_seconds(event.at),
            "component": check.name,
            "class": check.kind,
            "custom_details": details,
        });
        let links = check.annotations.iter().filter(|(_, value)| crate::model::parse_url(value).is_ok());
        message["links"] = links.map(|(name, url)| json!({ "href": url, "text": name })).collect();
        message["client"] = "qu".into();
        letter.link().into_iter().for_each(|link| message["client_url"] = link.into());
    }
    post.send("PagerDuty", post.to(below(api, "/v2/enqueue")).json(&message)).await?.accepted()
}

//! PagerDuty's Events API v2. Each notification is one event, and the incident's key ties them together.

use serde_json::{Value, json};

use super::{
    channel::{Channel, Outgoing, Transport},
    http::append_path,
    layout::truncate,
};
use crate::{
    engine::outbox::{SendFailure, SendResult},
    model::{Cause, alert::PagerDutySpec, parse_url, text::format_timestamp},
};

const MAX_SUMMARY_BYTES: usize = 1024;
const MAX_FIELD_BYTES: usize = 255;

impl Channel for PagerDutySpec {
    /// The fields of an event are plain text.
    fn escape(&self, text: &str) -> String {
        text.to_owned()
    }

    async fn send(&self, Transport { http, .. }: &Transport, message: Outgoing<'_>) -> SendResult {
        let request = http.post(append_path(self.endpoint()?, "/v2/enqueue")).json(&event(self, message)?);
        http.send("PagerDuty", request).await?.result()
    }
}

fn event(spec: &PagerDutySpec, message: Outgoing<'_>) -> Result<Value, SendFailure> {
    let notification = message.unescaped().single()?;
    let action = match notification.cause {
        Cause::Acknowledged => "acknowledge",
        _ if notification.is_firing() => "trigger",
        _ => "resolve",
    };
    let mut event = json!({
        "routing_key": spec.routing_key.expose(),
        "dedup_key": truncate(&notification.incident.key, MAX_FIELD_BYTES, char::len_utf8),
        "event_action": action,
    });
    if action != "trigger" {
        return Ok(event);
    }

    let source = &notification.source;
    let target = if source.target().is_empty() { "qu" } else { source.target() };
    let mut details = message.unescaped().json_fields(notification);
    details["message"] = message.body().into();
    event["payload"] = json!({
        "summary": truncate(&message.subject(), MAX_SUMMARY_BYTES, char::len_utf8),
        "source": truncate(target, MAX_FIELD_BYTES, char::len_utf8),
        "severity": notification.severity(),
        "timestamp": format_timestamp(notification.at),
        "component": source.name(),
        "class": source.to_check().kind(),
        "custom_details": details,
    });
    let links = source.annotations().iter().filter(|(_, value)| parse_url(value).is_ok());
    event["links"] = links.map(|(name, url)| json!({ "href": url, "text": name })).collect();
    event["client"] = "qu".into();
    if let Some(link) = message.link() {
        event["client_url"] = link.into();
    }
    Ok(event)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        model::{ChannelSpec, Health},
        notify::tests::Sample,
    };

    #[test]
    fn a_recovery_resolves_the_key_that_the_outage_triggered() {
        let spec = PagerDutySpec { routing_key: "key".into(), ..PagerDutySpec::default() };
        let event_for = |from, to| {
            event(&spec, Sample::change(ChannelSpec::PagerDuty(spec.clone()), "", from, to).outgoing()).unwrap()
        };
        let trigger = event_for(Health::Up, Health::Down);
        assert_eq!([&trigger["event_action"], &trigger["payload"]["component"]], ["trigger", "shop"]);
        assert_eq!(
            event_for(Health::Down, Health::Up),
            json!({ "routing_key": "key", "dedup_key": trigger["dedup_key"], "event_action": "resolve" })
        );
    }
}

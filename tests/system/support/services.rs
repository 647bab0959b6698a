//! Mocks of the notification services that cannot be installed. Each rejects what the real service documents as
//! invalid.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use aws_lc_rs::hmac;
use base64::{Engine, prelude::BASE64_STANDARD};
use parking_lot::Mutex;
use serde_json::Value;

use super::{
    eventually,
    http::{Request, serve},
    loopback_listener,
};

const ROUTING_KEY: &str = "hunter2hunter2hunter2hunter2abcd";
const SIGNING_KEY: &[u8] = b"hunter2, and long enough to sign";

/// A mock of one notification service.
pub struct Service {
    /// The flags of `qu alert add` that point an alert at this mock.
    pub flags: String,
    inbox: Arc<Mutex<Inbox>>,
}

#[derive(Default)]
struct Inbox {
    script: VecDeque<(u16, String)>,
    attempts: Vec<(Instant, String)>,
    accepted: Vec<Value>,
    last_accepted: Option<Instant>,
    holds_responses: bool,
}

impl Inbox {
    /// For PagerDuty: whether the event's `dedup_key` was triggered, and has not been resolved since.
    fn has_open_alert(&self, event: &Value) -> bool {
        let latest = self.accepted.iter().rfind(|earlier| earlier["dedup_key"] == event["dedup_key"]);
        latest.is_some_and(|latest| latest["event_action"] != "resolve")
    }
}

impl Service {
    pub fn new(kind: &'static str) -> Self {
        let inbox = Arc::<Mutex<Inbox>>::default();
        let shared = inbox.clone();
        let address = serve(loopback_listener(), move |request| {
            let mut inbox = shared.lock();
            let message = serde_json::from_str(&request.body).unwrap_or_default();
            inbox.attempts.push((Instant::now(), request.header("webhook-id").into()));
            if request.header("content-type") != "application/json" || !is_valid(kind, request, &message) {
                eprintln!("{kind} refuses {} {}", request.line(), request.body);
                return (400, "invalid_payload".into());
            }
            if kind == "pagerduty" && message["event_action"] == "acknowledge" && !inbox.has_open_alert(&message) {
                // PagerDuty would drop it without an error, and nobody would notice.
                eprintln!("pagerduty has no open alert for {}", request.body);
                return (400, "no open alert".into());
            }
            if kind == "slack" && inbox.last_accepted.is_some_and(|last| last.elapsed() < Duration::from_secs(1)) {
                return (429, "rate_limited".into());
            }
            let answer = inbox.script.pop_front().unwrap_or_else(|| {
                inbox.accepted.push(message);
                inbox.last_accepted = Some(Instant::now());
                (if matches!(kind, "pagerduty" | "teams") { 202 } else { 200 }, "ok".into())
            });
            drop(inbox);
            eventually("the answer is released", || !shared.lock().holds_responses);
            answer
        });
        let flags = match kind {
            "slack" | "teams" => format!("--webhook http://{address}/hook?sig=hunter2"),
            "pagerduty" => format!("--url http://{address} --routing-key {ROUTING_KEY}"),
            "ntfy" => format!("--url http://{address} --topic ops_1 --token hunter2"),
            "telegram" => format!("--url http://{address} --token 1:hunter2 --chat=-1001234567890 --thread 7"),
            _ => {
                let key = BASE64_STANDARD.encode(SIGNING_KEY);
                format!("--url http://{address}/in --signing-key whsec_{key} --header 'X-Key: hunter2'")
            }
        };
        Self { flags, inbox }
    }

    /// Sets the responses to the next requests. After those, it accepts messages again.
    pub fn respond_with<'a>(&self, answers: impl IntoIterator<Item = (u16, &'a str)>) {
        self.inbox.lock().script = answers.into_iter().map(|(status, body)| (status, body.into())).collect();
    }

    /// While this is set, the mock accepts messages but does not respond to their senders.
    pub fn hold_responses(&self, holds: bool) {
        self.inbox.lock().holds_responses = holds;
    }

    /// The arrival time and the `webhook-id` of each request.
    pub fn attempts(&self) -> Vec<(Instant, String)> {
        self.inbox.lock().attempts.clone()
    }

    pub fn messages(&self) -> Vec<Value> {
        self.inbox.lock().accepted.clone()
    }

    #[track_caller]
    pub fn await_messages(&self, count: usize) -> Vec<Value> {
        eventually(&format!("{count} messages have come"), || self.inbox.lock().accepted.len() >= count);
        self.messages()
    }

    /// For a webhook: each message as its check and its event type, such as `shop down`.
    pub fn events(&self) -> Vec<String> {
        let text = |value: &Value| value.as_str().unwrap().trim_start_matches("check.").to_owned();
        self.messages().iter().map(|it| format!("{} {}", text(&it["data"]["check"]), text(&it["type"]))).collect()
    }

    #[track_caller]
    pub fn await_events(&self, expected: &[&str]) {
        self.await_messages(expected.len());
        assert_eq!(self.events(), expected);
    }
}

/// Whether the real service would accept the request.
fn is_valid(kind: &str, request: &Request, message: &Value) -> bool {
    let text = |pointer: &str| message.pointer(pointer).and_then(Value::as_str).unwrap_or_default();
    let fits = |pointer: &str, most: usize| (1..=most).contains(&text(pointer).encode_utf16().count());
    match kind {
        "slack" => {
            let is_entity = |rest: &str| ["amp;", "lt;", "gt;"].iter().any(|entity| rest.starts_with(entity));
            fits("/text", 40_000)
                && !text("/text").contains(['<', '>'])
                && text("/text").split('&').skip(1).all(is_entity)
        }
        "pagerduty" => {
            let is_trigger = text("/event_action") == "trigger"
                && fits("/payload/summary", 1024)
                && fits("/payload/source", 255)
                && ["critical", "error", "warning", "info"].contains(&text("/payload/severity"));
            request.line() == "POST /v2/enqueue"
                && request.body.len() <= 512_000
                && text("/routing_key") == ROUTING_KEY
                && fits("/dedup_key", 255)
                && (is_trigger || ["acknowledge", "resolve"].contains(&text("/event_action")))
        }
        "ntfy" => {
            (request.line(), request.header("authorization"), text("/topic")) == ("POST /", "Bearer hunter2", "ops_1")
                && (1..=4095).contains(&text("/message").len())
                && request.body.len() < 8192
                && message["priority"].as_u64().is_some_and(|priority| (1..=5).contains(&priority))
        }
        "telegram" => {
            request.line() == "POST /bot1:hunter2/sendMessage"
                && message["chat_id"].is_i64()
                && message["message_thread_id"] == 7
                && message["parse_mode"].is_null()
                && fits("/text", 4096)
        }
        "teams" => {
            (text("/type"), text("/attachments/0/content/type")) == ("message", "AdaptiveCard")
                && text("/attachments/0/contentType") == "application/vnd.microsoft.card.adaptive"
                && request.line() == "POST /hook?sig=hunter2"
                && request.body.len() <= 28_000
        }
        _ => {
            let id = request.header("webhook-id");
            let time = request.header("webhook-timestamp");
            let tag = hmac::sign(
                &hmac::Key::new(hmac::HMAC_SHA256, SIGNING_KEY),
                format!("{id}.{time}.{}", request.body).as_bytes(),
            );
            request.header("webhook-signature") == format!("v1,{}", BASE64_STANDARD.encode(tag))
                && time.parse().is_ok_and(|time: i64| time.abs_diff(jiff::Timestamp::now().as_second()) < 300)
                && request.header("x-key") == "hunter2"
                && !message.is_null()
        }
    }
}

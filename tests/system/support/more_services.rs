//! Mocks of the chat, push and SMS services. Each rejects what the real service documents as invalid.

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    sync::Arc,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{
    eventually,
    http::{Request, serve},
    loopback_listener,
};

pub const KINDS: [&str; 9] =
    ["pushover", "gotify", "mattermost", "googlechat", "rocketchat", "zulip", "signal", "twilio", "apprise"];
/// Every credential. Its length suits each service.
pub const TOKEN: &str = "hunter2hunter2hunter2hunter2abcd";
pub const TWILIO_ACCOUNT: &str = "AC0123456789abcdef0123456789abcdef";

/// A mock of one service.
pub struct Mock {
    pub kind: &'static str,
    pub address: SocketAddr,
    /// The fields of each request that was accepted.
    accepted: Arc<Mutex<Vec<Value>>>,
    script: Arc<Mutex<VecDeque<(u16, String)>>>,
}

impl Mock {
    pub fn new(kind: &'static str) -> Self {
        let (accepted, script) = (Arc::<Mutex<Vec<Value>>>::default(), Arc::<Mutex<VecDeque<_>>>::default());
        let address = serve(loopback_listener(), {
            let (accepted, script) = (accepted.clone(), script.clone());
            move |request| {
                let fields = fields_of(request);
                if !is_valid(kind, request, &fields) {
                    eprintln!("{kind} refuses {} {}", request.line(), request.body);
                    return (400, "invalid".into());
                }
                script.lock().pop_front().unwrap_or_else(|| {
                    accepted.lock().push(fields);
                    (if matches!(kind, "signal" | "twilio") { 201 } else { 200 }, confirmation(kind).to_string())
                })
            }
        });
        Self { kind, address, accepted, script }
    }

    /// The flags of `qu alert add` that point an alert at this mock.
    pub fn flags(&self) -> String {
        let url = format!("http://{}", self.address);
        let phones = "--from +15551234567 --to +15557654321";
        match self.kind {
            "pushover" => format!("--url {url}/1/messages.json --token {TOKEN} --user {TOKEN}"),
            "gotify" => format!("--url {url} --token {TOKEN}"),
            "mattermost" => format!("--webhook {url}/hooks/{TOKEN}"),
            "googlechat" => format!("--webhook {url}/v1/spaces/room/messages?token={TOKEN}&key=k"),
            "rocketchat" => format!("--webhook {url}/hooks/id/{TOKEN}"),
            "zulip" => format!("--url {url} --user qu-bot@shop.zulipchat.com --token {TOKEN} --channel ops"),
            "signal" => format!("--url {url} {phones}"),
            "twilio" => format!("--url {url} --account {TWILIO_ACCOUNT} --token {TOKEN} {phones}"),
            _ => format!("--url {url}/notify/{TOKEN} --tag ops"),
        }
    }

    pub fn respond_once(&self, status: u16, body: &str) {
        self.script.lock().push_back((status, body.into()));
    }

    #[track_caller]
    pub fn await_message(&self, index: usize) -> Value {
        eventually(&format!("{} has message {index}", self.kind), || self.accepted.lock().len() > index);
        self.accepted.lock()[index].clone()
    }
}

/// The key of the field that holds the text.
pub fn text_key(kind: &str) -> &'static str {
    match kind {
        "pushover" | "gotify" | "signal" => "message",
        "zulip" => "content",
        "twilio" => "Body",
        "apprise" => "body",
        _ => "text",
    }
}

fn confirmation(kind: &str) -> Value {
    match kind {
        "pushover" => json!({ "status": 1 }),
        "gotify" => json!({ "id": 1 }),
        "rocketchat" => json!({ "success": true }),
        "zulip" => json!({ "result": "success" }),
        "signal" => json!({ "timestamp": "1" }),
        _ => json!({}),
    }
}

fn fields_of(request: &Request) -> Value {
    if request.header("content-type").starts_with("application/x-www-form-urlencoded") {
        return json!(BTreeMap::from_iter(url::form_urlencoded::parse(request.body.as_bytes())));
    }
    serde_json::from_str(&request.body).unwrap_or_default()
}

fn is_valid(kind: &str, request: &Request, fields: &Value) -> bool {
    let field = |key: &str| fields[key].as_str().unwrap_or_default();
    let text = field(text_key(kind));
    let fits = |text: &str, most: usize| (1..=most).contains(&text.encode_utf16().count());
    let is_at = |path: &str| request.line() == format!("POST {path}");
    let is_user = |user: &str| {
        request.header("authorization") == format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{TOKEN}")))
    };
    let is_form = request.header("content-type").contains("form-urlencoded");
    let mentions = |marks: &[&str]| marks.iter().any(|mark| text.contains(mark));
    let is_closed = text.matches("```").count() % 2 == 0;
    match kind {
        "pushover" => {
            is_at("/1/messages.json")
                && [field("token"), field("user")] == [TOKEN; 2]
                && fits(text, 1024)
                && fits(field("title"), 250)
                && ["-1", "0", "1"].contains(&field("priority"))
        }
        "gotify" => {
            is_at("/message")
                && request.header("x-gotify-key") == TOKEN
                && !text.is_empty()
                && fields["priority"].is_u64()
        }
        "mattermost" => {
            is_at(&format!("/hooks/{TOKEN}")) && fits(text, 4000) && is_closed && !mentions(&["@all", "<!", "<@"])
        }
        "googlechat" => {
            is_at(&format!("/v1/spaces/room/messages?token={TOKEN}&key=k"))
                && fits(text, 4096)
                && request.body.len() <= 32_000
                && !mentions(&["<users/"])
        }
        "rocketchat" => is_at(&format!("/hooks/id/{TOKEN}")) && fits(text, 5000) && is_closed && !mentions(&["@all"]),
        "zulip" => {
            (is_at("/api/v1/messages") && is_form && is_user("qu-bot@shop.zulipchat.com"))
                && [field("type"), field("to")] == ["stream", "ops"]
                && fits(field("topic"), 60)
                && fits(text, 10_000)
                && is_closed
                && !mentions(&["@*"])
        }
        "signal" => {
            is_at("/v2/send")
                && [field("number"), field("text_mode")] == ["+15551234567", "normal"]
                && fields["recipients"] == json!(["+15557654321"])
                && (1..=2000).contains(&text.len())
        }
        "twilio" => {
            (is_at(&format!("/2010-04-01/Accounts/{TWILIO_ACCOUNT}/Messages.json"))
                && is_form
                && is_user(TWILIO_ACCOUNT))
                && [field("From"), field("To")] == ["+15551234567", "+15557654321"]
                && fits(text, 1600)
        }
        _ => {
            is_at(&format!("/notify/{TOKEN}"))
                && !text.is_empty()
                && ["info", "success", "warning", "failure"].contains(&field("type"))
                && !mentions(&["@all", "<!"])
        }
    }
}

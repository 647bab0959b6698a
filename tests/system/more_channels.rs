//! The chat, push and SMS channels: against mocks that the real Apprise also satisfies, and against Synapse.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::{
    Node, Server, assert_contains, eventually,
    http::{Target, exchange},
    more_services::{KINDS, Mock, TOKEN, TWILIO_ACCOUNT, text_key},
    run,
};

const HOSTILE: &str = "<!channel> @all @**all** <users/all> @room ```";

fn add_alerts(node: &Node) -> [Mock; 9] {
    KINDS.map(|kind| {
        let mock = Mock::new(kind);
        node.qu(&format!("alert add {kind} {kind} --default {}", mock.flags()));
        mock
    })
}

#[test]
fn every_channel_takes_a_long_and_hostile_outage_and_its_recovery() {
    let (node, target) = (Node::started("a"), Target::new());
    let mocks = add_alerts(&node);
    let annotations: String = (0..12).map(|at| format!("--annotation 'n{at}={}' ", "🔥@all ``` ".repeat(70))).collect();
    target.fail();
    node.qu(&format!("check add http '{HOSTILE}' {} --interval 200ms {annotations}", target.url));
    let outages = mocks.each_ref().map(|mock| mock.await_message(0));
    for (kind, outage) in KINDS.iter().zip(&outages) {
        assert_contains(outage.to_string(), "DOWN");
        assert_contains(outage[text_key(kind)].as_str().unwrap(), "503");
    }
    assert_eq!(json!([outages[0]["priority"], outages[1]["priority"], outages[8]["type"]]), json!(["1", 8, "failure"]));

    target.recover();
    for mock in &mocks {
        assert_contains(mock.await_message(1).to_string(), "RECOVERED");
    }
    node.await_empty_outbox();
    let shown = ["status", "alert list", "alert log"].map(|line| node.json(line).to_string()).concat();
    assert!(!(shown + &node.log() + &node.qu("export --no-secrets")).contains("hunter2"));
}

#[test]
fn a_refusal_or_a_false_success_is_an_error_that_says_what_to_check() {
    let node = Node::started("a");
    let mocks = add_alerts(&node);
    let answers = [
        (400, r#"{"user":"invalid","status":0}"#, "is the user key right?"),
        (401, "", "is the token that of an application?"),
        (400, "", "does the webhook exist"),
        (403, "", "with that key and token?"),
        (401, r#"{"error":"Invalid integration id or token provided."}"#, "the webhook is unknown"),
        (400, r#"{"code":"STREAM_DOES_NOT_EXIST"}"#, "no such channel"),
        (201, r#"[{"errors":{"recipients":[{"reason":"UNREGISTERED_FAILURE"}]}}]"#, "to no recipient"),
        (400, r#"{"code":21610}"#, "the error 21610"),
        (204, "", "no configuration under that key"),
    ];
    for (mock, (status, body, advice)) in mocks.iter().zip(answers) {
        mock.respond_once(status, body);
        assert_contains(node.qu_error(&format!("alert test {}", mock.kind)), advice);
        node.qu(&format!("alert test {}", mock.kind));
    }
    assert_contains(mocks[7].await_message(0)["Body"].as_str().unwrap(), "This is a test.");
    for mock in mocks.iter().filter(|mock| ["pushover", "gotify", "rocketchat", "zulip", "signal"].contains(&mock.kind))
    {
        mock.respond_once(200, "<h1>Sign in</h1>");
        assert_contains(node.qu_error(&format!("alert test {}", mock.kind)), "without confirming the message");
    }
}

/// The mocks check the path, the credentials and the fields, so Apprise's requests have the same form as qu's.
#[test]
fn the_mocks_accept_the_requests_of_apprise() {
    // Apprise has fixed hosts for some services, so each of its requests is redirected.
    let script = "
import sys, apprise, requests, urllib.parse
send = requests.adapters.HTTPAdapter.send
def to_mock(adapter, request, **options):
    request.url = urllib.parse.urlsplit(request.url)._replace(scheme='http', netloc=sys.argv[2]).geturl()
    return send(adapter, request, **{**options, 'proxies': {}})
requests.adapters.HTTPAdapter.send = to_mock
sys.exit(not apprise.Apprise(sys.argv[1]).notify(title='Title', body='Text'))";
    let phones = "+15551234567/+15557654321";
    for (kind, url) in [
        ("pushover", format!("pover://{TOKEN}@{TOKEN}")),
        ("gotify", format!("gotify://host/{TOKEN}")),
        ("mattermost", format!("mmost://host/{TOKEN}")),
        ("googlechat", format!("gchat://room/k/{TOKEN}")),
        ("rocketchat", format!("rocket://id/{TOKEN}@host")),
        ("zulip", format!("zulip://qu@shop/{TOKEN}/ops")),
        ("signal", format!("signal://host/{phones}")),
        ("twilio", format!("twilio://{TWILIO_ACCOUNT}:{TOKEN}@{phones}")),
    ] {
        let mock = Mock::new(kind);
        run(Command::new("python3").args(["-c", script, &url, &mock.address.to_string()]), "").expect(kind);
        assert_contains(mock.await_message(0)[text_key(kind)].as_str().unwrap(), "Text");
    }
}

#[test]
fn synapse_gets_an_outage_once_the_account_is_invited() {
    let config = "
server_name: chat.test
report_stats: false
listeners: [{port: 8008, bind_addresses: ['@IP'], type: http, resources: [{names: [client]}]}]
database: {name: sqlite3, args: {database: ':memory:'}}
signing_key_path: signing.key
macaroon_secret_key: secret
trusted_key_servers: []
enable_registration: true
enable_registration_without_verification: true
bcrypt_rounds: 4";
    let script = "export PYTHONPATH=$QUPTIME_TEST_SYNAPSE; python3 -m synapse.app.homeserver -c config --generate-keys
        exec python3 -m synapse.app.homeserver -c config";
    let synapse = Server::start(script, config, 8008);
    let address = format!("{}:8008", synapse.ip);
    let call = |method: &str, path: &str, token: &Value, body: Value| -> Value {
        let (token, body) = (token.as_str().map(|it| format!("Authorization: Bearer {it}\r\n")), body.to_string());
        let head = format!("{method} /_matrix/client/v3/{path} HTTP/1.0\r\n{}", token.unwrap_or_default());
        let response = exchange(&address, &format!("{head}Content-Length: {}\r\n\r\n{body}", body.len())).unwrap();
        serde_json::from_str(response.split_once("\r\n\r\n").unwrap().1).unwrap()
    };
    let [ann, bot] = ["ann", "bot"].map(|name| {
        let account = json!({ "username": name, "password": "hunter2", "auth": { "type": "m.login.dummy" } });
        call("POST", "register", &Value::Null, account)["access_token"].take()
    });
    let room = call("POST", "createRoom", &ann, json!({ "room_alias_name": "ops" }))["room_id"].take();
    let room = room.as_str().unwrap();

    let (node, target) = (Node::started("a"), Target::new());
    node.qu(&format!("alert add matrix chat --default --url http://{address} --token wrong --room '{room}'"));
    assert_contains(node.qu_error("alert test chat"), "is the access token still valid?");
    node.qu(&format!("alert edit chat --token {}", bot.as_str().unwrap()));
    assert_contains(node.qu_error("alert test chat"), "has the account been invited");
    call("POST", &format!("rooms/{room}/invite"), &ann, json!({ "user_id": "@bot:chat.test" }));
    node.qu("alert test chat");

    node.qu("alert edit chat --room '#ops:chat.test'");
    target.fail();
    node.qu(&format!("check add http '{HOSTILE}' {} --interval 200ms", target.url));
    let mut latest = Value::Null;
    eventually("the outage is in the room", || {
        latest = call("GET", &format!("rooms/{room}/messages?dir=b&limit=1"), &ann, json!({}))["chunk"][0].take();
        latest["content"]["body"].as_str().is_some_and(|body| body.contains("HTTP DOWN"))
    });
    assert!(latest["content"]["m.mentions"] == json!({}) && !latest.to_string().contains("@room"), "{latest}");
}

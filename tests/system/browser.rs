//! The dashboard and the status page in Chromium, driven through its debugging pipe.
//!
//! Chromium is set to resolve no names, so it can reach only loopback.

use std::{
    io::{BufRead, BufReader, Write},
    os::{fd::OwnedFd, unix::net::UnixStream},
    process::{Child, Command, Stdio},
    time::Duration,
};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Node, eventually, http::Target};

const HOSTILE: &str = "<img src=x onerror=alert(1)>\"&";

struct Browser {
    process: Child,
    pipe: BufReader<UnixStream>,
    session: Value,
    calls: u64,
    /// Violations of the content security policy, failed loads and exceptions.
    errors: Vec<Value>,
    _profile: TempDir,
}

impl Browser {
    fn start() -> Self {
        let (profile, (ours, theirs)) = (tempfile::tempdir().unwrap(), UnixStream::pair().unwrap());
        let script = "exec chromium --headless --no-sandbox --disable-gpu --remote-debugging-pipe --no-proxy-server \
            --disable-background-networking --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.*' --user-data-dir=. 3<&0 4>&0";
        let mut command = Command::new("sh");
        command.args(["-c", script]).current_dir(&profile).env("HOME", profile.path());
        let process = command.stdin(OwnedFd::from(theirs)).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        ours.set_read_timeout(Some(Duration::from_secs(90))).unwrap();
        let mut browser = Self {
            process,
            pipe: BufReader::new(ours),
            session: "".into(),
            calls: 0,
            errors: Vec::new(),
            _profile: profile,
        };
        let tab = browser.call("Target.createTarget", json!({ "url": "about:blank" }))["targetId"].take();
        browser.session =
            browser.call("Target.attachToTarget", json!({ "targetId": tab, "flatten": true }))["sessionId"].take();
        for method in ["Log.enable", "Runtime.enable"] {
            browser.call(method, json!({}));
        }
        browser.call(
            "Emulation.setDeviceMetricsOverride",
            json!({ "width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": false }),
        );
        browser
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let call = json!({ "id": self.calls, "method": method, "params": params, "sessionId": self.session });
        self.pipe.get_mut().write_all(format!("{call}\0").as_bytes()).unwrap();
        loop {
            let mut message: Value =
                serde_json::from_slice(&(&mut self.pipe).split(0).next().unwrap().unwrap()).unwrap();
            if message["id"] == self.calls {
                return message["result"].take();
            } else if message["method"] == "Log.entryAdded" || message["method"] == "Runtime.exceptionThrown" {
                self.errors.push(message);
            }
        }
    }

    fn value(&mut self, expression: &str) -> Value {
        self.call("Runtime.evaluate", json!({ "expression": expression, "returnByValue": true }))["result"]["value"]
            .take()
    }

    #[track_caller]
    fn await_text(&mut self, text: &str) {
        let shows = format!("document.readyState == 'complete' && document.body.innerText.includes({})", json!(text));
        eventually(&format!("the page shows {text:?}"), || self.value(&shows) == true);
        assert_eq!(
            self.value("document.documentElement.scrollWidth <= innerWidth"),
            true,
            "{text}: too wide for a phone"
        );
        assert_eq!(self.value("document.querySelectorAll('main img').length"), 0);
    }

    fn open(&mut self, url: String, text: &str) {
        self.call("Page.navigate", json!({ "url": url }));
        self.await_text(text);
    }

    fn press(&mut self, key: &str, code: u8, text: &str) {
        self.call(
            "Input.dispatchKeyEvent",
            json!({ "type": "keyDown", "key": key, "windowsVirtualKeyCode": code, "text": text }),
        );
    }

    fn tab_to(&mut self, selector: &str) {
        let has_focus = format!("document.activeElement.matches({})", json!(selector));
        eventually(&format!("the keyboard reaches {selector}"), || {
            self.press("Tab", 9, "");
            self.value(&has_focus) == true
        });
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[test]
fn the_pages_refresh_fit_a_phone_work_by_keyboard_and_escape_text() {
    let mut node = Node::new("a");
    let target = Target::new();
    let mut browser = Browser::start();
    let http_address = node.http_address();
    let public = format!("{}:9903", node.ip);
    node.set("PUBLIC_ADDR", &public).set("PUBLIC_TITLE", HOSTILE).set("CLUSTER_NAME", HOSTILE).start().await_ready();
    browser.open(format!("http://{http_address}/"), "No checks yet");
    node.qu(&format!(
        "check add http '{HOSTILE}' {} --interval 200ms --public --annotation 'note={HOSTILE}'",
        target.url
    ));
    node.qu("check add push nightly-backup --interval 24h --label group=jobs");
    node.qu(&format!("announcement add '{HOSTILE}' --text '{HOSTILE}'"));
    browser.await_text("nightly-backup");

    browser.tab_to("input[type=search]");
    browser.call("Input.insertText", json!({ "text": "img" }));
    target.fail();
    browser.await_text("Failing");
    browser.press("Enter", 13, "\r");
    eventually("what was typed survived the refresh", || {
        browser.value("location.search.includes('q=img') && document.querySelectorAll('.rows li').length") == 1
    });
    browser.tab_to(".rows a");
    browser.press("Enter", 13, "\r");
    browser.await_text("so far");
    assert_eq!(browser.value("document.querySelector('h1').innerText"), HOSTILE);

    browser.open(format!("http://{http_address}/cluster"), "it created the cluster");
    browser.open(format!("http://{public}/"), &format!("{HOSTILE} is down"));
    assert_eq!(browser.errors, [] as [Value; 0]);
    for document in ["feed.atom", "badges/%3Cimg%20src=x%20onerror=alert(1)%3E%22&/uptime.svg"] {
        let parse = format!(
            "fetch('{document}').then(it => it.text()).then(text => window.parsed = new DOMParser().parseFromString(text, 'text/xml'))"
        );
        browser.call("Runtime.evaluate", json!({ "expression": parse, "awaitPromise": true }));
        assert_eq!(
            browser.value(
                "!parsed.querySelector('parsererror') && parsed.querySelector('title').textContent.startsWith('<img')"
            ),
            true
        );
    }
    node.kill();
    browser.await_text("cannot be refreshed");
}

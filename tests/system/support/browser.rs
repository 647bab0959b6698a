//! Chromium with the screen of a phone, driven through its debugging pipe.
//!
//! It is set to resolve no names, so it can reach only loopback.

use std::{
    io::{BufRead, BufReader, Write},
    os::{fd::OwnedFd, unix::net::UnixStream},
    path::Path,
    process::{Child, Command, Stdio},
    time::Duration,
};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::eventually;

const MAX_TAB_PRESSES: usize = 300;

pub struct Browser {
    process: Child,
    pipe: BufReader<UnixStream>,
    session: Value,
    calls: u64,
    /// Violations of the content security policy, failed loads and exceptions.
    pub errors: Vec<Value>,
    _profile: TempDir,
}

impl Browser {
    pub fn start() -> Self {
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

    pub fn call(&mut self, method: &str, params: Value) -> Value {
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

    pub fn value(&mut self, expression: &str) -> Value {
        self.call("Runtime.evaluate", json!({ "expression": expression, "returnByValue": true, "awaitPromise": true }))
            ["result"]["value"]
            .take()
    }

    #[track_caller]
    pub fn await_text(&mut self, text: &str) {
        let shows = format!("document.readyState == 'complete' && document.body.innerText.includes({})", json!(text));
        eventually(&format!("the page shows {text:?}"), || self.value(&shows) == true);
        assert_eq!(
            self.value("document.documentElement.scrollWidth <= innerWidth"),
            true,
            "{text}: too wide for a phone"
        );
        assert_eq!(self.value("document.querySelectorAll('main img').length"), 0);
    }

    /// Fails if axe finds a violation on the page, in the light or the dark theme.
    #[track_caller]
    pub fn assert_accessible(&mut self) {
        let modules = std::env::var("NODE_PATH").unwrap();
        let axe =
            modules.split(':').find_map(|path| std::fs::read_to_string(format!("{path}/axe-core/axe.min.js")).ok());
        self.value(&axe.unwrap());
        for theme in ["dark", "light"] {
            let features = json!([{ "name": "prefers-color-scheme", "value": theme }]);
            self.call("Emulation.setEmulatedMedia", json!({ "features": features }));
            let violations =
                "axe.run({ preload: false }).then(it => it.violations.map(it => [it.id, it.nodes[0].html]))";
            assert_eq!(self.value(violations), json!([]), "{theme} {}", self.value("location.href"));
        }
    }

    /// Moves to a control by keyboard, and replaces its text.
    pub fn fill(&mut self, selector: &str, text: &str) {
        self.tab_to(selector);
        self.value("document.activeElement.select()");
        self.call("Input.insertText", json!({ "text": text }));
    }

    /// Chooses a file in the control with this id.
    pub fn choose_file(&mut self, id: &str, file: &Path) {
        let expression = format!("document.getElementById({})", json!(id));
        let control = self.call("Runtime.evaluate", json!({ "expression": expression }))["result"]["objectId"].take();
        self.call("DOM.setFileInputFiles", json!({ "objectId": control, "files": [file] }));
    }

    /// Moves to a link or a button by keyboard, presses it, and waits for a page that shows `text` and is accessible.
    #[track_caller]
    pub fn activate(&mut self, selector: &str, text: &str) {
        self.tab_to(selector);
        self.value("window.isPreviousPage = true");
        self.press("Enter", 13, "\r");
        eventually(&format!("{selector} leads to another page"), || self.value("!window.isPreviousPage") == true);
        self.await_text(text);
        self.assert_accessible();
    }

    #[track_caller]
    pub fn open(&mut self, url: String, text: &str) {
        self.call("Page.navigate", json!({ "url": url }));
        self.await_text(text);
    }

    pub fn press(&mut self, key: &str, code: u8, text: &str) {
        self.call(
            "Input.dispatchKeyEvent",
            json!({ "type": "keyDown", "key": key, "windowsVirtualKeyCode": code, "text": text }),
        );
    }

    pub fn tab_to(&mut self, selector: &str) {
        let has_focus = format!("document.activeElement.matches({})", json!(selector));
        let is_reached = (0..MAX_TAB_PRESSES).any(|_| {
            self.press("Tab", 9, "");
            self.value(&has_focus) == true
        });
        assert!(is_reached, "the keyboard does not reach {selector}");
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.value("document.body.innerText"));
        }
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

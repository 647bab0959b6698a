//! Tests of flows.

use base64::{Engine, prelude::BASE64_STANDARD};
use parking_lot::Mutex;

use super::{http::server, *};

/// A response whose head never ends.
pub const HANGS: &str = "HTTP/1.1 200 OK\r\nX: zzz";

/// A server, and the requests that it has received.
pub struct Site {
    pub url: String,
    requests: Arc<Mutex<Vec<String>>>,
}

impl Site {
    /// `respond` gets the method with the path, and the whole request.
    pub async fn start(respond: impl Fn(&str, &str) -> String + Send + Sync + 'static) -> Self {
        let requests = Arc::new(Mutex::new(Vec::new()));
        let log = requests.clone();
        let address = server(move |request| {
            log.lock().push(request.to_owned());
            respond(line_of(request), request)
        });
        Self { url: format!("http://{}", address.await), requests }
    }

    pub fn requests(&self) -> Vec<String> {
        self.requests.lock().clone()
    }

    pub fn lines(&self) -> Vec<String> {
        self.requests().iter().map(|request| line_of(request).to_owned()).collect()
    }
}

fn line_of(request: &str) -> &str {
    request.split(" HTTP/").next().unwrap()
}

pub fn reply(status: u16, body: impl ToString) -> String {
    format!("HTTP/1.1 {status} X\r\n\r\n{}", body.to_string())
}

/// Each step as its name and its state.
fn states(result: &ProbeResult) -> Vec<String> {
    result.details.steps().iter().map(|step| format!("{} {}", step.name, step.state)).collect()
}

/// Runs a flow that creates, reads and removes a cart, against a shop with these responses.
async fn cart(create: &str, read: &str, remove: &str) -> (ProbeResult, Vec<String>) {
    let [create, read, remove] = [create, read, remove].map(str::to_owned);
    let shop = Site::start(move |line, _| match line {
        "POST /carts" => create.clone(),
        "GET /carts/7" => read.clone(),
        "DELETE /carts/7" => remove.clone(),
        _ => reply(200, ""),
    });
    let shop = shop.await;
    let steps = json!([
        {
            "name": "create", "method": "POST", "url": "/carts",
            "expect_status": 201, "expect_json": ["$.error absent"], "capture": { "id": "$.id" },
        },
        { "name": "read", "url": "/carts/$(id)", "expect_json": ["$.total == 0"] },
        { "name": "pay", "url": "/pay" },
        { "name": "remove", "method": "DELETE", "url": "/carts/$(id)", "always": true },
        { "url": "/logout", "always": true },
    ]);
    (probe_once("http", &shop.url, json!({ "steps": steps, "timeout": "1s" })).await, shop.lines())
}

const CREATED: &str = "HTTP/1.1 201 X\r\n\r\n{\"id\": 7}";
const EMPTY: &str = "HTTP/1.1 200 OK\r\n\r\n{\"total\": 0}";
const CLEANED_UP: [&str; 4] = ["POST /carts", "GET /carts/7", "DELETE /carts/7", "GET /logout"];

#[tokio::test]
async fn steps_run_in_turn_and_each_is_timed() {
    let (result, lines) = cart(CREATED, EMPTY, EMPTY).await;
    assert_eq!(lines, ["POST /carts", "GET /carts/7", "GET /pay", "DELETE /carts/7", "GET /logout"]);
    let steps = result.passes().details.steps();
    assert_eq!(states(&result), ["create passed", "read passed", "pay passed", "remove passed", "5 passed"]);
    assert_eq!(steps[0].status, Some(201));
    assert!(steps.iter().all(|step| step.total_us > 1));
    assert!(steps.iter().map(|step| step.total_us).sum::<u32>() <= result.details.total_us);
}

#[tokio::test]
async fn the_first_failure_is_the_result_and_clean_up_still_runs() {
    let (result, lines) = cart(CREATED, &reply(500, "no database"), &reply(503, "nor this")).await;
    result.fails(Reason::Status, "step read: status 500 Internal Server Error (create: ");
    assert_eq!(lines, CLEANED_UP);
    assert_eq!(states(&result), ["create passed", "read failed", "pay skipped", "remove failed", "5 passed"]);
    assert_eq!(result.details.error_body(), "no database");

    cart(CREATED, EMPTY, &reply(500, "")).await.0.fails(Reason::Status, "step remove: status 500");
}

#[tokio::test]
async fn clean_up_runs_after_a_timeout_even_if_a_part_of_it_hangs() {
    let (result, lines) = cart(CREATED, HANGS, HANGS).await;
    result.fails(Reason::Timeout, "step read: timeout after 1s while waiting for the response");
    assert_eq!(lines, CLEANED_UP);
    assert_eq!(states(&result)[3], "remove failed");
}

#[tokio::test]
async fn a_failed_step_gives_clean_up_its_id_unless_the_response_is_an_error() {
    for created in [reply(201, json!({ "id": 7, "error": 1 })), reply(200, json!({ "id": 7 }))] {
        assert_eq!(cart(&created, EMPTY, EMPTY).await.1, ["POST /carts", "DELETE /carts/7", "GET /logout"]);
    }
    for (created, reason, cause) in [
        (reply(409, json!({ "id": 7 })), Reason::Status, "step create: status 409"),
        (reply(201, "{}"), Reason::Mismatch, "step create: cannot capture id: its path finds nothing"),
        (reply(201, json!({ "id": ".." })), Reason::Mismatch, "step read: `url`: $(id) is empty or only dots"),
    ] {
        let (result, lines) = cart(&created, EMPTY, EMPTY).await;
        result.fails(reason, cause);
        assert_eq!(lines, ["POST /carts", "GET /logout"]);
    }
}

#[tokio::test]
async fn a_login_passes_on_cookies_captures_and_variables() {
    let site = Site::start(|line, _| match line {
        "GET /login" => "HTTP/1.1 200 OK\r\nSet-Cookie: xsrf=x1\r\n\r\n<input name=csrf value=\"a+b\">".into(),
        "POST /login" => "HTTP/1.1 303 X\r\nSet-Cookie: session=s1\r\nLocation: /users/42?new\r\n\r\n".into(),
        _ => reply(200, ""),
    });
    let site = site.await;
    let steps = json!([
        { "url": "/login", "capture": { "csrf": "regex:name=csrf value=\"(.*?)\"", "xsrf": "cookie:xsrf" } },
        {
            "method": "POST", "url": "/login", "body": "csrf=$(csrf)&password=$(password)",
            "headers": { "X-XSRF": "$(xsrf)" }, "max_redirects": 0, "expect_status": 303,
            "capture": { "next": "header:Location", "user": "header:Location regex:/users/(\\d+)" },
        },
        { "url": "$(next)", "headers": { "X-User": "$(user)" } },
    ]);
    let options = json!({ "steps": steps, "variables": { "password": "p&w" }, "headers": { "X-Run": "$(uuid)" } });
    for _ in 0..2 {
        probe_once("http", &site.url, options.clone()).await.passes();
    }
    let requests = site.requests();
    assert!(requests[1].contains("X-XSRF: x1\r\n") && requests[1].ends_with("\r\n\r\ncsrf=a%2Bb&password=p%26w"));
    assert!(requests[2].starts_with("GET /users/42?new ") && requests[2].contains("X-User: 42\r\n"));
    assert!(requests[2].contains("Cookie: session=s1; xsrf=x1\r\n") && !requests[3].contains("Cookie"));
    let runs: Vec<&str> = requests.iter().map(|request| &request.split("X-Run: ").nth(1).unwrap()[..36]).collect();
    assert!(runs[0] == runs[2] && runs[2] != runs[3], "{runs:?}");
}

#[tokio::test]
async fn credentials_go_only_to_the_origin_that_they_are_written_for() {
    let other = Site::start(|_, _| reply(200, "")).await;
    let other_url = other.url.clone();
    let site = Site::start(move |line, _| match line {
        "GET /away" => format!("HTTP/1.1 302 X\r\nLocation: {other_url}/redirected\r\n\r\n"),
        _ => reply(200, json!({ "next": format!("{other_url}/captured") })),
    });
    let site = site.await;
    let steps = json!([
        { "url": "/away", "headers": { "Step-Key": "k" } },
        { "url": format!("{}/written", other.url), "headers": { "Own-Key": "k" } },
        { "headers": { "Authorization": "Own" }, "capture": { "next": "$.next" } },
        { "url": "$(next)" },
    ]);
    let options = json!({ "steps": steps, "bearer_token": "token", "headers": { "Check-Key": "k" } });
    probe_once("http", &site.url, options).await.fails(Reason::Mismatch, "step 4: `url`: a variable must not change");
    let credentials = |site: &Site| -> Vec<Vec<&str>> {
        let all = ["Bearer token", "Authorization: Own", "Check-Key", "Step-Key", "Own-Key"];
        site.requests().iter().map(|request| all.into_iter().filter(|it| request.contains(it)).collect()).collect()
    };
    assert_eq!(
        credentials(&site),
        [vec!["Bearer token", "Check-Key", "Step-Key"], vec!["Authorization: Own", "Check-Key"]]
    );
    assert_eq!(credentials(&other), [vec![], vec!["Own-Key"]]);
}

#[tokio::test]
async fn no_result_shows_a_captured_value_or_a_variable() {
    const CAPTURED: &str = "Qx/7 \"captured\"+Zk";
    let encoded = BASE64_STANDARD.encode(CAPTURED);
    let site = Site::start(move |line, request| match line {
        "GET /" => reply(200, json!({ "value": CAPTURED })),
        _ => {
            let echo = json!({ "echo": [line, request.split("\r\n\r\n").nth(1), encoded], "value": CAPTURED });
            reply(if line.contains("error") { 500 } else { 200 }, echo)
        }
    });
    let site = site.await;
    let first = json!({ "capture": { "v": "$.value" } });
    for steps in [
        json!([{ "capture": { "v": "$.value" }, "expect_json": ["$.value == other"] }]),
        json!([first, { "url": "/error/$(v)/$(pin)", "body": "{\"a\": \"$(v) $(pin)\"}" }]),
        json!([first, { "url": "/$(v)", "body": "a=$(pin)", "expect_json": ["$.echo == $(v)"] }]),
        json!([first, { "url": "/lacks", "body_lacks": "$(pin)", "body": "$(pin)" }]),
        json!([first, { "url": "/error" }, { "url": "/$(pin)", "expect_json": ["$.echo == 1"], "always": true }]),
    ] {
        let result =
            probe_once("http", &site.url, json!({ "steps": steps, "variables": { "pin": "Wm secret&9" } })).await;
        let shown = format!("{result:?}");
        assert!(shown.contains("***"), "{shown}");
        for part in ["Qx", "captured", "Zk", "Wm", "secret", &BASE64_STANDARD.encode(CAPTURED)[..8]] {
            assert!(!shown.contains(part), "{part} is in {shown}");
        }
    }
}

#[tokio::test]
async fn a_credential_in_the_url_of_a_step_is_hidden() {
    let site = Site::start(|line, _| reply(200, json!({ "self": line }))).await;
    let steps = json!([{ "url": "/items?api_key=Zx81kQp2", "expect_json": ["$.self == x"] }]);
    let result = probe_once("http", site.url, json!({ "steps": steps })).await;
    result.fails(Reason::Mismatch, "api_key=***");
}

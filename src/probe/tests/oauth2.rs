//! Tests of when a probe asks for an OAuth2 token. The system tests use a real provider.

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use futures_util::future::join_all;
use parking_lot::Mutex;

use super::{
    flow::{HANGS, Site, reply},
    *,
};

/// A token endpoint that numbers its tokens, and an API that accepts those from `oldest_valid` on.
struct Setup {
    endpoint: Site,
    api: Site,
    oldest_valid: Arc<AtomicU32>,
    /// Replaces the responses of the endpoint.
    outage: Arc<Mutex<Option<String>>>,
}

fn token_number(request: &str) -> Option<u32> {
    request.split("Authorization: Bearer issued-token-").nth(1)?.lines().next()?.parse().ok()
}

impl Setup {
    async fn start(expires_in: Value) -> Self {
        let outage = Arc::new(Mutex::new(None));
        let scripted = outage.clone();
        let issued = AtomicU32::new(0);
        let endpoint = Site::start(move |_, _| {
            scripted.lock().clone().unwrap_or_else(|| {
                let token = format!("issued-token-{}", issued.fetch_add(1, Relaxed) + 1);
                reply(200, json!({ "access_token": token, "expires_in": expires_in }))
            })
        });
        let oldest_valid = Arc::new(AtomicU32::new(1));
        let oldest = oldest_valid.clone();
        let api = Site::start(move |line, request| match token_number(request) {
            _ if line == "POST /in" => "HTTP/1.1 303 X\r\nLocation: /\r\n\r\n".into(),
            Some(number) if number >= oldest.load(Relaxed) => reply(200, ""),
            _ => reply(401, request),
        });
        Self { endpoint: endpoint.await, api: api.await, oldest_valid, outage }
    }

    /// Builds a new probe each time, as the prober does after any change to a check.
    async fn probe_with(&self, mut options: Value) -> ProbeResult {
        options["oauth2_token_url"] = self.endpoint.url.clone().into();
        options["oauth2_client_id"] = "qu".into();
        options["oauth2_client_secret"] = "open sesame".into();
        options["timeout"] = "1s".into();
        probe_once("http", &self.api.url, options).await
    }

    async fn probe(&self) -> ProbeResult {
        self.probe_with(json!({})).await
    }

    fn tokens_sent(&self) -> Vec<u32> {
        self.api.requests().iter().filter_map(|request| token_number(request)).collect()
    }
}

async fn let_pass(seconds: u64) {
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(seconds)).await;
    tokio::time::resume();
}

#[tokio::test]
async fn a_token_is_shared_reused_and_renewed_early() {
    let setup = Setup::start("400".into()).await;
    for result in join_all((0..3).map(|_| setup.probe())).await {
        result.passes();
    }
    let_pass(250).await;
    setup.probe_with(json!({ "labels": { "edited": "yes" } })).await.passes();
    assert_eq!(setup.tokens_sent(), [1, 1, 1, 1]);
    let_pass(60).await;
    while setup.tokens_sent().last() == Some(&1) {
        setup.probe().await.passes();
        assert!(setup.tokens_sent().len() < 1000, "the token is not renewed");
    }
    let_pass(60).await;
    setup.probe().await.passes();
    setup.probe_with(json!({ "oauth2_scopes": ["other"] })).await.passes();
    assert!(setup.tokens_sent().ends_with(&[1, 2, 2, 3]), "{:?}", setup.tokens_sent());
}

#[tokio::test]
async fn an_outage_of_the_endpoint_matters_only_once_the_token_has_expired() {
    let setup = Setup::start(400.into()).await;
    setup.probe().await.passes();
    let_pass(310).await;
    for response in [reply(503, ""), HANGS.into()] {
        *setup.outage.lock() = Some(response);
        setup.probe().await.passes();
    }
    let_pass(100).await;
    setup.probe().await.fails(Reason::Token, "the token endpoint: no token within the timeout of 1s");
    setup.probe_with(json!({ "steps": [{}] })).await.fails(Reason::Token, "no token within the timeout");
    assert_eq!(setup.tokens_sent(), [1, 1, 1]);
}

#[tokio::test]
async fn a_rejected_token_is_renewed_once_and_only_that_request_is_repeated() {
    let setup = Setup::start(Value::Null).await;
    setup.probe().await.passes();
    setup.oldest_valid.store(2, Relaxed);
    setup.probe_with(json!({ "steps": [{ "method": "POST", "url": "/in" }, {}] })).await.passes();
    assert_eq!(setup.api.lines(), ["GET /", "POST /in", "GET /", "GET /", "GET /"]);
    assert_eq!(setup.tokens_sent(), [1, 1, 1, 2, 2]);

    setup.oldest_valid.store(u32::MAX, Relaxed);
    setup.probe_with(json!({ "expect_status": 401 })).await.passes();
    let result = setup.probe().await;
    let body = result.fails(Reason::Status, "status 401").details.error_body();
    assert!(body.contains("Authorization: ") && !body.contains("issued"), "{body}");
    assert_eq!(setup.tokens_sent()[5..], [2, 2, 3]);
}

#[tokio::test]
async fn a_bad_response_of_the_endpoint_has_its_own_reason_and_shows_no_secret() {
    let setup = Setup::start(Value::Null).await;
    let refusal = json!({ "error": "invalid_client", "error_description": "no open+sesame or cXU6b3BlbitzZXNhbWU=" });
    for (response, detail) in [
        (reply(401, refusal), "status 401: invalid_client: no *** or ***"),
        (reply(200, json!({ "error": "slow_down" })), "status 200: slow_down"),
        (reply(502, "<html>open sesame"), "status 502"),
        (format!("HTTP/1.1 307 X\r\nLocation: {}\r\n\r\n", setup.api.url), "status 307"),
        (reply(200, "access_token=abcdef"), "its response is not JSON with an access_token"),
        (
            reply(200, json!({ "access_token": "a\r\nb" })),
            "its access_token is too long for a header, or has a control character",
        ),
    ] {
        *setup.outage.lock() = Some(response);
        let result = setup.probe().await;
        assert_eq!(result.fails(Reason::Token, "").outcome.detail(), format!("the token endpoint: {detail}"));
    }
    assert!(setup.api.requests().is_empty());
}

#[tokio::test]
async fn the_way_of_authenticating_that_works_is_found_and_remembered() {
    let endpoint = Site::start(|_, request| {
        if request.contains("Authorization: Basic") || !request.ends_with("client_id=qu&client_secret=open+sesame") {
            return reply(401, json!({ "error": "invalid_client" }));
        }
        reply(200, json!({ "access_token": "issued-token-1", "expires_in": 60 }))
    });
    let setup = Setup { endpoint: endpoint.await, ..Setup::start(Value::Null).await };
    setup.probe().await.passes();
    let_pass(60).await;
    setup.probe().await.passes();
    assert_eq!(setup.endpoint.requests().len(), 3);
    setup.probe_with(json!({ "oauth2_client_auth": "basic" })).await.fails(Reason::Token, "invalid_client");
}

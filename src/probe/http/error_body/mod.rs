//! Keeps the start of an error response's body, which often says why the target fails, without its credentials.

mod echoes;
mod token_shapes;

use std::time::Duration;

use http::Response;
use url::Url;

use super::{body, cookies::CookieJar};
use crate::{
    model::{HttpSpec, text::printable, url_secrets},
    net::NetError,
    probe::{Probe, attempt::Attempt, exchange::Body},
};

/// How long a probe that has already failed waits for the body.
const READ_TIMEOUT: Duration = Duration::from_millis(500);
const MASK: &str = "***";

/// Records the body of one error response in the attempt that it failed.
pub struct ErrorBody<'a> {
    pub attempt: &'a Attempt,
    pub probe: &'a Probe,
    pub spec: &'a HttpSpec,
    /// The URL that was requested. After a redirect, it and the cookies may hold a session's credentials.
    pub url: &'a Url,
    pub cookies: &'a CookieJar,
}

impl ErrorBody<'_> {
    /// Reads the body of a response whose head has given `error`. Whatever the body does, the error and the latency stay.
    pub async fn read(&self, response: Response<Body>, error: &NetError) {
        self.attempt.stop_timing();
        self.attempt.set_timeout_error(error.clone());
        let (text, is_cut) = body::read_start(response, READ_TIMEOUT).await;
        self.record(&text, is_cut);
    }

    /// Records a body that has been read. `is_cut` says that `text` is only its start.
    pub fn record(&self, text: &str, is_cut: bool) {
        let start = &text[..text.floor_char_boundary(body::MAX_START_BYTES)];
        let is_binary = start.contains('\0');
        if is_binary {
            return;
        }
        // Control characters go first, since removing one could join the halves of a secret.
        let shown = echoes::mask(&printable(start), &self.secrets(), is_cut || start.len() < text.len());
        if !shown.is_empty() {
            self.attempt.record_error_body(token_shapes::mask(&shown));
        }
    }

    fn secrets(&self) -> Vec<String> {
        let mut secrets = self.probe.secrets();
        secrets.extend(url_secrets(self.url));
        secrets.extend(self.cookies.values());
        // Some APIs take their key as the user, with no password.
        if self.spec.request.password.is_empty() {
            secrets.push(self.spec.request.username.clone());
        }
        secrets
    }
}

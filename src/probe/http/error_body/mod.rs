//! Keeps the start of an error response's body, which often says why the target fails, without its credentials.

mod echoes;
mod token_shapes;

use std::{ops::Range, time::Duration};

use http::Response;
use url::Url;

use super::{body, cookies::CookieJar};
use crate::{
    model::{
        HttpSpec,
        text::{MASK, printable},
        url_secrets,
    },
    net::NetError,
    probe::{Probe, attempt::Attempt, exchange::Body},
};

/// How long a probe that has already failed waits for the body.
const READ_TIMEOUT: Duration = Duration::from_millis(500);
/// With more bytes of secrets than this, no body is kept. Cookies count as secrets, so a target could otherwise make
/// masking arbitrarily slow.
const MAX_SECRET_BYTES: usize = 16 << 10;
/// The same limit for a detail, which is short, and of more use than a body.
const MAX_ECHOED_BYTES: usize = 128 << 10;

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
    /// Reads the body of a response whose head has given `error`. Whatever the body does, the error and the latency
    /// stay.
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
        let secrets = self.secrets();
        if is_binary || total_bytes(&secrets) > MAX_SECRET_BYTES {
            return;
        }
        // Control characters go first, since removing one could join the halves of a secret.
        let shown = mask_credentials(&printable(start), &secrets, is_cut || start.len() < text.len());
        if !shown.is_empty() {
            self.attempt.record_error_body(shown);
        }
    }

    fn secrets(&self) -> Vec<String> {
        let mut secrets = self.probe.secrets();
        secrets.extend(self.attempt.hidden());
        secrets.extend(url_secrets(self.url));
        secrets.extend(self.cookies.values());
        // Some APIs take their key as the user, with no password.
        if self.spec.request.password.is_empty() {
            secrets.push(self.spec.request.username.clone());
        }
        secrets
    }
}

/// Masks `secrets` in `text`, however they are encoded. With too many of them to search for, it masks all of it.
pub fn mask_echoes(text: &str, secrets: &[String]) -> String {
    if total_bytes(secrets) > MAX_ECHOED_BYTES {
        return MASK.into();
    }
    mask_ranges(text, echoes::find(text, secrets, false))
}

fn total_bytes(secrets: &[String]) -> usize {
    secrets.iter().map(String::len).sum()
}

/// Both searches read the original text, because a mask from one could hide what the other looks for.
fn mask_credentials(text: &str, secrets: &[String], is_cut: bool) -> String {
    mask_ranges(text, [echoes::find(text, secrets, is_cut), token_shapes::find(text)].concat())
}

/// Replaces each run of bytes that `ranges` cover with one mask.
fn mask_ranges(text: &str, ranges: Vec<Range<usize>>) -> String {
    let mut is_masked = vec![false; text.len()];
    for range in ranges {
        is_masked[range].fill(true);
    }
    let mut shown = String::new();
    let mut follows_mask = false;
    for (offset, character) in text.char_indices() {
        if !is_masked[offset] {
            shown.push(character);
        } else if !follows_mask {
            shown += MASK;
        }
        follows_mask = is_masked[offset];
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn masking_the_checks_own_secret_does_not_uncover_the_targets() {
        let own = [r#"{"user":"a","password":"x"}"#.to_owned()];
        let shown = mask_credentials(r#"config: {"db":1,"password":"prod-db-pw"}"#, &own, false);
        assert!(shown.starts_with("config: ") && !shown.contains("prod"), "{shown}");
    }
}

//! The rate limit on failed attempts to authenticate.

use std::{collections::VecDeque, net::IpAddr};

use axum::http::StatusCode;
use parking_lot::Mutex;
use tracing::warn;

use crate::{model::sha256_digest, net::FailureLimit, os::clock, web::response::HttpError};

const MAX_REMEMBERED_ATTEMPTS: usize = 256;

/// Counts the different wrong credentials that each address has tried.
///
/// Repeating one is no guess, and does not count. Otherwise a client with an old token would lock out all that share
/// its address, as everyone does behind a proxy.
#[derive(Default)]
pub struct Failures(Mutex<Counts>);

#[derive(Default)]
struct Counts {
    limit: FailureLimit,
    /// The digests of the latest wrong credentials.
    recent: VecDeque<String>,
}

impl Failures {
    /// Fails while `client` has failed too often. It guards what can be guessed, and what costs a call to elsewhere.
    pub fn require_not_blocked(&self, client: IpAddr) -> Result<(), HttpError> {
        if self.0.lock().limit.is_blocked(client, clock::now()) {
            let message = "too many failed sign-ins have come from this address; wait a few seconds";
            return Err(HttpError::new(StatusCode::TOO_MANY_REQUESTS, message));
        }
        Ok(())
    }

    /// Counts a failed attempt with `credential`, and returns its error.
    pub fn record(&self, client: IpAddr, credential: &str, message: &str) -> HttpError {
        if let Err(blocked) = self.require_not_blocked(client) {
            return blocked;
        }
        let digest = sha256_digest(credential.as_bytes());
        let Counts { limit, recent } = &mut *self.0.lock();
        if !recent.contains(&digest) {
            recent.truncate(MAX_REMEMBERED_ATTEMPTS - 1);
            recent.push_front(digest);
            if limit.record_failure(client, clock::now()) {
                warn!(%client, "a sign-in failed: {message}");
            }
        }
        HttpError::unauthorized(message)
    }
}

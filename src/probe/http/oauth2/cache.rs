//! The tokens that this process holds.
//!
//! They are kept apart from the probes, because a probe is built anew whenever its check changes, if only in a label.
//! Checks that would make the same token request share a token.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::{
    model::{ClientAuth, Secret},
    net::NetError,
    os::clock,
};

/// When a token that came without an expiry is renewed. Until a new one comes, it is still used.
const RENEWAL_WITHOUT_EXPIRY: Duration = Duration::from_secs(3600);
/// How long a token that no probe uses is kept once it is due for renewal.
const RETENTION: Duration = Duration::from_secs(3600);
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

static CACHE: Mutex<Cache> = Mutex::new(Cache { slots: BTreeMap::new(), next_sweep: None });

/// An access token, with its times.
pub struct Token {
    pub value: Secret,
    pub renew_at: Instant,
    expires_at: Option<Instant>,
    /// The way of authenticating that the endpoint accepted.
    client_auth: ClientAuth,
}

/// Holds the latest token of one client.
#[derive(Default)]
pub struct Slot {
    token: Mutex<Option<Arc<Token>>>,
    /// The last request that failed, and when it ended.
    failure: Mutex<Option<(Instant, NetError)>>,
    /// Held by the probe that is asking the endpoint.
    pub turn: tokio::sync::Mutex<()>,
}

/// The slots, by the digest of their token request.
struct Cache {
    slots: BTreeMap<String, Arc<Slot>>,
    next_sweep: Option<Instant>,
}

impl Token {
    /// The lifetime counts from the request, since the endpoint's clock cannot have started before that.
    pub fn new(value: Secret, requested_at: Instant, lifetime: Option<Duration>, client_auth: ClientAuth) -> Self {
        Self {
            value,
            renew_at: requested_at + lifetime.map_or(RENEWAL_WITHOUT_EXPIRY, |lifetime| lifetime * 3 / 4),
            expires_at: lifetime.map(|lifetime| requested_at + lifetime),
            client_auth,
        }
    }
}

impl Slot {
    /// The slot for the token request with this digest.
    pub fn shared(digest: String) -> Arc<Self> {
        CACHE.lock().slot(digest, clock::now())
    }

    pub fn valid_token(&self, now: Instant) -> Option<Arc<Token>> {
        self.token.lock().clone().filter(|token| token.expires_at.is_none_or(|expiry| now < expiry))
    }

    /// The way of authenticating that gave the last token.
    pub fn last_client_auth(&self) -> Option<ClientAuth> {
        self.token.lock().as_ref().map(|token| token.client_auth)
    }

    /// The error of a request that has ended after `time`.
    pub fn failure_since(&self, time: Instant) -> Option<NetError> {
        self.failure.lock().clone().filter(|(ended, _)| *ended > time).map(|(_, error)| error)
    }

    /// Keeps the result of a request. A failure leaves the old token in place, since that may still work.
    pub fn store(&self, result: Result<Token, NetError>, now: Instant) -> Result<Arc<Token>, NetError> {
        let result = result.map(Arc::new);
        match &result {
            Ok(token) => *self.token.lock() = Some(token.clone()),
            Err(error) => *self.failure.lock() = Some((now, error.clone())),
        }
        result
    }

    fn has_recent_token(&self, now: Instant) -> bool {
        self.token.lock().as_ref().is_some_and(|token| now < token.renew_at + RETENTION)
    }
}

impl Cache {
    /// Finds or adds a slot. Now and then, it first drops those that no probe uses and that have no recent token.
    fn slot(&mut self, digest: String, now: Instant) -> Arc<Slot> {
        if self.next_sweep.is_none_or(|due| now >= due) {
            self.next_sweep = Some(now + SWEEP_INTERVAL);
            self.slots.retain(|key, slot| *key == digest || Arc::strong_count(slot) > 1 || slot.has_recent_token(now));
        }
        self.slots.entry(digest).or_default().clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_is_dropped_once_it_is_unused_and_its_token_is_old() {
        let start = clock::now();
        let mut cache = Cache { slots: BTreeMap::new(), next_sweep: None };
        let _used = cache.slot("used".into(), start);
        for (name, minutes) in [("recent", 60), ("old", 2)] {
            let token = Token::new("t".into(), start, Some(Duration::from_mins(minutes)), ClientAuth::Basic);
            assert!(cache.slot(name.into(), start).store(Ok(token), start).is_ok());
        }
        cache.slot("new".into(), start + Duration::from_mins(90));
        assert_eq!(Vec::from_iter(cache.slots.keys()), ["new", "recent", "used"]);
    }
}

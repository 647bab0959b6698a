//! OAuth2 client credentials: gets a bearer token for a probe, reuses it, and renews it.
//!
//! | The cached token | What a probe does |
//! |---|---|
//! | Is fresh | Sends it |
//! | Is due for renewal | Sends it, and has a new one fetched in the background |
//! | Is missing or has expired | Waits for a new one, and fails with [`Reason::Token`] if none comes |
//! | Is rejected by the target | Gets a new one and repeats the request, once |

mod cache;
mod endpoint;

use std::sync::Arc;

use futures_util::future::BoxFuture;

use self::{
    cache::{Slot, Token},
    endpoint::Endpoint,
};
use crate::{
    model::{Check, Invalid, Period, Reason},
    net::NetError,
    os::clock,
    probe::attempt::Attempt,
};

/// Where one check gets its tokens.
#[derive(Clone)]
pub struct TokenSource {
    endpoint: Arc<Endpoint>,
    slot: Arc<Slot>,
    timeout: Period,
}

/// The token that one run of a probe sends.
pub struct Bearer<'a> {
    source: &'a TokenSource,
    token: Arc<Token>,
    may_renew: bool,
}

impl TokenSource {
    /// `None` if the check does not use OAuth2.
    pub fn of(check: &Check) -> Result<Option<Self>, Invalid> {
        if !check.spec.oauth2().is_used() {
            return Ok(None);
        }
        let endpoint = Arc::new(Endpoint::of(check)?);
        Ok(Some(Self { slot: Slot::shared(endpoint.digest()), endpoint, timeout: check.timeout }))
    }

    /// The token to start a probe with.
    pub async fn bearer(&self, attempt: &Attempt) -> Result<Bearer<'_>, NetError> {
        let token = match self.slot.valid_token(clock::now()) {
            Some(token) if clock::now() < token.renew_at => token,
            Some(token) => {
                tokio::spawn(self.clone().renew_early(attempt.for_other_server()));
                token
            }
            None => self.untimed(attempt, self.replace(attempt, None)).await?,
        };
        attempt.hide(token.value.expose());
        Ok(Bearer { source: self, token, may_renew: true })
    }

    /// Runs `work`, which waits for the token endpoint, outside the target's latency.
    async fn untimed<T>(&self, attempt: &Attempt, work: impl Future<Output = T>) -> T {
        let detail = format!("the token endpoint: no token within the timeout of {}", self.timeout);
        attempt.untimed(NetError::new(Reason::Token, detail), Box::pin(work)).await
    }

    /// Gets a new token, unless another probe is doing that. No probe waits, so a slow endpoint cannot fail the target.
    fn renew_early(self, attempt: Attempt) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let Ok(_turn) = self.slot.turn.try_lock() else { return };
            let now = clock::now();
            if self.slot.valid_token(now).is_some_and(|token| now >= token.renew_at) {
                let _ = tokio::time::timeout(self.timeout.0, self.fetch(&attempt)).await;
            }
        })
    }

    /// A valid token other than `rejected`. Probes that ask at the same time share one request and its result.
    async fn replace(&self, attempt: &Attempt, rejected: Option<&Arc<Token>>) -> Result<Arc<Token>, NetError> {
        let asked_at = clock::now();
        let _turn = self.slot.turn.lock().await;
        if let Some(token) = self.slot.valid_token(clock::now())
            && rejected.is_none_or(|rejected| !Arc::ptr_eq(rejected, &token))
        {
            return Ok(token);
        }
        match self.slot.failure_since(asked_at) {
            Some(error) => Err(error),
            None => self.fetch(attempt).await,
        }
    }

    async fn fetch(&self, attempt: &Attempt) -> Result<Arc<Token>, NetError> {
        let last_auth = self.slot.last_client_auth();
        let result = self.endpoint.request_token(&attempt.for_other_server(), last_auth).await;
        self.slot.store(result, clock::now())
    }
}

impl Bearer<'_> {
    /// The value of the Authorization header.
    pub fn authorization(&self) -> String {
        format!("Bearer {}", self.token.value.expose())
    }

    /// Replaces a token that the target has rejected, and returns whether it did. A probe does that only once.
    ///
    /// The future is boxed because it is recursive: it makes a request, and a request can call this.
    pub fn renew<'f>(&'f mut self, attempt: &'f Attempt) -> BoxFuture<'f, Result<bool, NetError>> {
        Box::pin(async move {
            if !std::mem::take(&mut self.may_renew) {
                return Ok(false);
            }
            let token = self.source.untimed(attempt, self.source.replace(attempt, Some(&self.token))).await?;
            attempt.hide(token.value.expose());
            self.token = token;
            Ok(true)
        })
    }
}

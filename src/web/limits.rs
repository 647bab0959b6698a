//! Middleware that limits how many requests run at once, and how much each may send.

use std::{
    collections::HashMap,
    convert::Infallible,
    sync::{Arc, Weak},
    time::Duration,
};

use axum::{
    body::{Body, to_bytes},
    extract::{FromRequestParts, Request, State},
    http::{StatusCode, request::Parts},
    middleware::Next,
    response::Response,
};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{sync::Semaphore, time::timeout};

use super::{App, auth::Identity, listener::Connection, response::HttpError};
use crate::model::{Actor, Role};

/// How many reads run at once. The cost of a page grows with the number of checks, and must not starve `/healthz`.
const MAX_READS: usize = 2;
/// How many other requests one caller may run at once. They mostly wait for a commit, a probe or a mail server, so the
/// limit is per caller, and one cannot hold up another. All callers without an identity count as one.
const MAX_ACTIONS_PER_CALLER: usize = 8;
const MAX_BODY_BYTES: usize = 1 << 20;
/// The limit for an editor, who may apply many items at once.
const MAX_EDITOR_BODY_BYTES: usize = 16 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(25);

/// The limits on concurrent requests.
pub struct Limits {
    reads: Semaphore,
    /// One at a time, so that each can be checked against the free space.
    uploads: Semaphore,
    /// By caller. An entry lives as long as a request of that caller does.
    actions: Mutex<HashMap<String, Weak<Semaphore>>>,
}

impl Default for Limits {
    fn default() -> Self {
        Self { reads: Semaphore::new(MAX_READS), uploads: Semaphore::new(1), actions: Mutex::default() }
    }
}

impl Limits {
    /// Waits for a permit for a read, which is held until the result is dropped.
    pub async fn read_permit(&self) -> impl Sized {
        self.reads.acquire().await
    }

    /// The permit for an upload, which does not pass through [`admit`].
    pub fn upload_permit(&self) -> Result<impl Sized, HttpError> {
        self.uploads.try_acquire().map_err(|_| HttpError::new(StatusCode::CONFLICT, "another upload is in progress"))
    }

    fn action_semaphore(&self, caller: String) -> Arc<Semaphore> {
        let mut actions = self.actions.lock();
        actions.retain(|_, semaphore| semaphore.strong_count() > 0);
        let entry = actions.entry(caller).or_default();
        let semaphore = entry.upgrade().unwrap_or_else(|| Arc::new(Semaphore::new(MAX_ACTIONS_PER_CALLER)));
        *entry = Arc::downgrade(&semaphore);
        semaphore
    }
}

/// Middleware that makes a request wait for a permit. For one that is not a read, it also reads the body, and then
/// extends the connection's timeout.
pub async fn admit<S>(State(app): State<Arc<App<S>>>, request: Request, next: Next) -> Result<Response, HttpError> {
    if request.method().is_safe() {
        let _permit = app.limits.read_permit().await;
        return Ok(next.run(request).await);
    }
    let (parts, body) = request.into_parts();
    let identity = parts.extensions.get::<Arc<Identity>>();
    let actor = identity.and_then(|identity| identity.actor.as_ref());
    let semaphore = app.limits.action_semaphore(actor.map(Actor::to_string).unwrap_or_default());
    let _permit = semaphore.acquire().await;
    let is_editor = identity.is_some_and(|identity| identity.permissions.has_anywhere(Role::Editor));
    let body = read_body(body, if is_editor { MAX_EDITOR_BODY_BYTES } else { MAX_BODY_BYTES }).await?;
    if let Some(connection) = parts.extensions.get::<Connection>() {
        connection.allow_long_work();
    }
    let mut request = Request::from_parts(parts, Body::empty());
    request.extensions_mut().insert(ReadBody(body));
    Ok(next.run(request).await)
}

/// The body of a request that [`admit`] has let in.
#[derive(Clone, Default)]
pub struct ReadBody(pub Bytes);

impl<S: Sync> FromRequestParts<S> for ReadBody {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(parts.extensions.remove().unwrap_or_default())
    }
}

pub async fn read_body(body: Body, limit: usize) -> Result<Bytes, HttpError> {
    match timeout(BODY_TIMEOUT, to_bytes(body, limit)).await {
        Ok(Ok(body)) => Ok(body),
        Ok(Err(_)) => Err(HttpError::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body is incomplete, or larger than {} KiB", limit >> 10),
        )),
        Err(_) => Err(HttpError::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time")),
    }
}

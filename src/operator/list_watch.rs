//! Lists and then watches one kind of object, and reports when that fails and when it recovers.
//!
//! `kube::runtime::watcher` does not fit here. It waits for a list without a timeout, and resumes a watch without an
//! event, so its caller cannot tell a quiet watch from a broken one.

use std::{convert::Infallible, pin::pin, time::Duration};

use futures_util::StreamExt;
use kube::{
    Api, ResourceExt,
    api::{DynamicObject, ListParams, WatchEvent, WatchParams},
    core::Status,
};
use tokio::{
    sync::mpsc,
    time::{sleep, timeout},
};

use super::API_TIMEOUT;
use crate::model::text::{one_line, root_cause, shorten};

const PAGE_SIZE: u32 = 250;
/// The API server's own request timeout. A slow request is reported after [`API_TIMEOUT`], but may still succeed.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);
/// The server ends each watch after this long. Only then is a dead connection or a revoked permission noticed.
const WATCH_SECONDS: u32 = 50;
const MIN_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(15);
const MAX_ERROR_LENGTH: usize = 200;

/// What a [`ListWatch`] sends to its owner.
pub enum Event {
    ListStarted,
    Listed(DynamicObject),
    /// Any object that was not listed since [`Event::ListStarted`] no longer exists.
    ListEnded,
    /// The server has accepted the watch, which clears any earlier error.
    Watching,
    Changed(DynamicObject),
    Deleted(DynamicObject),
    Failed(WatchError),
}

/// Why objects cannot be listed or watched.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum WatchError {
    #[error("the CRD is not installed; run `qu crds | kubectl apply -f -`")]
    MissingCrd,
    #[error("forbidden (403); grant the operator's service account list and watch")]
    Forbidden,
    #[error("the API server is not responding")]
    Timeout,
    #[error("the API server no longer has the version to resume from")]
    Expired,
    #[error("{0}")]
    Other(String),
}

impl From<&Status> for WatchError {
    fn from(status: &Status) -> Self {
        match status.code {
            403 => Self::Forbidden,
            404 => Self::MissingCrd,
            410 => Self::Expired,
            code => Self::other(&format!("{} ({code})", status.message)),
        }
    }
}

impl From<kube::Error> for WatchError {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) => Self::from(&*status),
            error => Self::other(&root_cause(&error)),
        }
    }
}

impl WatchError {
    fn other(message: &str) -> Self {
        Self::Other(shorten(&one_line(message), MAX_ERROR_LENGTH))
    }
}

/// The task that follows one kind in one namespace, or in all.
pub struct ListWatch {
    pub api: Api<DynamicObject>,
    pub field_selector: Option<String>,
    /// Sent with each event, so that several tasks can share a channel.
    pub id: usize,
    pub events: mpsc::Sender<(usize, Event)>,
}

impl ListWatch {
    /// Lists and watches until the task is aborted, and retries every error with backoff.
    pub async fn run(self) -> Infallible {
        let mut resume_from = None;
        let mut backoff = MIN_BACKOFF;
        loop {
            // Each round takes at least this long, so a server that ends every watch at once causes no busy loop.
            let pause = sleep(MIN_BACKOFF);
            match self.watch(&mut resume_from).await {
                Ok(()) => backoff = MIN_BACKOFF,
                Err(WatchError::Expired) if resume_from.is_some() => resume_from = None,
                Err(error) => {
                    // List again: the version may mean nothing to a restored server, or to a recreated CRD.
                    resume_from = None;
                    self.send(Event::Failed(error)).await;
                    sleep(backoff).await;
                    backoff = (backoff * 2).min(MAX_BACKOFF);
                }
            }
            pause.await;
        }
    }

    /// Watches until the server ends the watch. Lists first, unless there is a version to resume from.
    async fn watch(&self, resume_from: &mut Option<String>) -> Result<(), WatchError> {
        let version = match resume_from {
            Some(version) => version,
            None => resume_from.insert(self.list().await?),
        };
        let params = WatchParams { field_selector: self.field_selector.clone(), ..WatchParams::default() };
        let params = params.timeout(WATCH_SECONDS);
        let start = version.clone();
        let mut changes = pin!(self.request(self.api.watch(&params, &start)).await?);
        self.send(Event::Watching).await;

        let idle_timeout = Duration::from_secs(WATCH_SECONDS.into()) + API_TIMEOUT;
        while let Some(change) = timeout(idle_timeout, changes.next()).await.map_err(|_| WatchError::Timeout)? {
            match change? {
                WatchEvent::Added(object) | WatchEvent::Modified(object) => {
                    *version = require_version(object.resource_version())?;
                    self.send(Event::Changed(object)).await;
                }
                WatchEvent::Deleted(object) => {
                    *version = require_version(object.resource_version())?;
                    self.send(Event::Deleted(object)).await;
                }
                WatchEvent::Bookmark(bookmark) => *version = bookmark.metadata.resource_version,
                WatchEvent::Error(status) => return Err(WatchError::from(&*status)),
            }
        }
        Ok(())
    }

    /// Lists all objects page by page, and returns the resource version of the list.
    async fn list(&self) -> Result<String, WatchError> {
        self.send(Event::ListStarted).await;
        let mut params =
            ListParams { field_selector: self.field_selector.clone(), limit: Some(PAGE_SIZE), ..ListParams::default() };
        loop {
            let page = self.request(self.api.list(&params)).await?;
            for object in page.items {
                self.send(Event::Listed(object)).await;
            }
            params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
            if params.continue_token.is_none() {
                let version = require_version(page.metadata.resource_version)?;
                self.send(Event::ListEnded).await;
                return Ok(version);
            }
        }
    }

    /// Awaits a request. After [`API_TIMEOUT`] it reports a failure, but keeps waiting until [`REQUEST_TIMEOUT`].
    async fn request<T>(&self, request: impl Future<Output = kube::Result<T>>) -> Result<T, WatchError> {
        let mut request = pin!(request);
        if let Ok(response) = timeout(API_TIMEOUT, &mut request).await {
            return Ok(response?);
        }
        self.send(Event::Failed(WatchError::Timeout)).await;
        let response = timeout(REQUEST_TIMEOUT - API_TIMEOUT, request).await.map_err(|_| WatchError::Timeout)?;
        Ok(response?)
    }

    async fn send(&self, event: Event) {
        // This fails only if the owner has been dropped, which also aborts this task.
        let _ = self.events.send((self.id, event)).await;
    }
}

fn require_version(version: Option<String>) -> Result<String, WatchError> {
    match version {
        Some(version) if !version.is_empty() => Ok(version),
        _ => Err(WatchError::other("the response has no resourceVersion")),
    }
}

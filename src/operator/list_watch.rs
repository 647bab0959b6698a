//! Lists and then watches one kind of object, and says when that stops working and when it works again.
//!
//! `kube::runtime::watcher` cannot serve here: it waits for a list without a timeout, and resumes a watch without an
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
/// The API server's own limit. A request is reported as unanswered much earlier, but may still succeed.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);
/// The server ends each watch after this long. Only then does a dead connection or a revoked right show.
const WATCH_SECONDS: u32 = 50;
const MIN_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(15);
const MAX_ERROR_LENGTH: usize = 200;

/// What a [`ListWatch`] tells its owner.
pub enum Event {
    ListStarted,
    Listed(DynamicObject),
    ListEnded,
    /// The server has accepted the watch, which ends any [`Failure`].
    Watching,
    Changed(DynamicObject),
    Deleted(DynamicObject),
    Failed(Failure),
}

/// Why objects cannot be listed or watched.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Failure {
    #[error("the definition is missing; run `qu crds | kubectl apply -f -`")]
    Undefined,
    #[error("forbidden (403); give its service account the rights to list and watch")]
    Forbidden,
    #[error("the API server does not answer")]
    NoAnswer,
    #[error("the API server no longer has the version to resume from")]
    Expired,
    #[error("{0}")]
    Other(String),
}

impl From<&Status> for Failure {
    fn from(status: &Status) -> Self {
        match status.code {
            403 => Self::Forbidden,
            404 => Self::Undefined,
            410 => Self::Expired,
            code => Self::other(&format!("{} ({code})", status.message)),
        }
    }
}

impl From<kube::Error> for Failure {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) => Self::from(&*status),
            error => Self::other(&root_cause(&error)),
        }
    }
}

impl Failure {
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
    pub async fn run(self) -> Infallible {
        let mut resume_from = None;
        let mut backoff = MIN_BACKOFF;
        loop {
            // The pause also keeps a server that ends every watch at once from causing a busy loop.
            let pause = sleep(MIN_BACKOFF);
            match self.follow(&mut resume_from).await {
                Ok(()) => backoff = MIN_BACKOFF,
                Err(Failure::Expired) if resume_from.is_some() => resume_from = None,
                Err(failure) => {
                    // A version may mean nothing to a server that was restored, or to a definition that was made again.
                    resume_from = None;
                    self.send(Event::Failed(failure)).await;
                    sleep(backoff).await;
                    backoff = (backoff * 2).min(MAX_BACKOFF);
                }
            }
            pause.await;
        }
    }

    /// Lists unless there is a version to resume from, and then watches until the server ends the watch.
    async fn follow(&self, resume_from: &mut Option<String>) -> Result<(), Failure> {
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
        while let Some(change) = timeout(idle_timeout, changes.next()).await.map_err(|_| Failure::NoAnswer)? {
            match change? {
                WatchEvent::Added(object) | WatchEvent::Modified(object) => {
                    *version = version_of(object.resource_version())?;
                    self.send(Event::Changed(object)).await;
                }
                WatchEvent::Deleted(object) => {
                    *version = version_of(object.resource_version())?;
                    self.send(Event::Deleted(object)).await;
                }
                WatchEvent::Bookmark(bookmark) => *version = bookmark.metadata.resource_version,
                WatchEvent::Error(status) => return Err(Failure::from(&*status)),
            }
        }
        Ok(())
    }

    /// Returns the version that the list shows.
    async fn list(&self) -> Result<String, Failure> {
        self.send(Event::ListStarted).await;
        let mut params = ListParams { field_selector: self.field_selector.clone(), ..ListParams::default() };
        params.limit = Some(PAGE_SIZE);
        loop {
            let page = self.request(self.api.list(&params)).await?;
            for object in page.items {
                self.send(Event::Listed(object)).await;
            }
            params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
            if params.continue_token.is_none() {
                let version = version_of(page.metadata.resource_version)?;
                self.send(Event::ListEnded).await;
                return Ok(version);
            }
        }
    }

    async fn request<T>(&self, request: impl Future<Output = kube::Result<T>>) -> Result<T, Failure> {
        let mut request = pin!(request);
        if let Ok(answer) = timeout(API_TIMEOUT, &mut request).await {
            return Ok(answer?);
        }
        self.send(Event::Failed(Failure::NoAnswer)).await;
        Ok(timeout(REQUEST_TIMEOUT - API_TIMEOUT, request).await.map_err(|_| Failure::NoAnswer)??)
    }

    async fn send(&self, event: Event) {
        // The receiver's owner aborts this task when it goes.
        let _ = self.events.send((self.id, event)).await;
    }
}

fn version_of(version: Option<String>) -> Result<String, Failure> {
    version.filter(|version| !version.is_empty()).ok_or_else(|| Failure::other("the answer has no resourceVersion"))
}

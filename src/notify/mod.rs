//! Turns notifications into a message, and hands it to a channel.
//!
//! A channel is one file here with a function `send`, and one line in [`Notifier::send`].

mod alertmanager;
pub mod compose;
mod containment;
mod default_text;
mod discord;
mod http;
mod layout;
mod message;
mod ntfy;
mod pagerduty;
mod slack;
mod smtp;
mod teams;
mod telegram;
mod webhook;

use std::sync::Arc;

use self::http::HttpClient;
pub use self::{
    containment::{compose, contain_panic},
    message::Message,
};
use crate::{
    engine::outbox::{FailureKind, SendFailure, SendResult},
    model::{Alert, AlertKind},
    net::{Dns, TrustRoots},
};

#[derive(Clone)]
pub struct Notifier {
    dns: Dns,
    http: HttpClient,
}

impl Notifier {
    pub fn new(dns: Dns) -> Result<Self, reqwest::Error> {
        Ok(Self { http: HttpClient::new(dns.clone(), TrustRoots::public())?, dns })
    }

    /// One attempt.
    pub async fn send(self, alert: Arc<Alert>, letter: Message) -> SendResult {
        let post = &self.client_for(&alert)?;
        let (alert, letter, urls) = (&*alert, &letter, alert.urls()?);
        let url = || urls[0].clone();
        match alert.kind {
            AlertKind::Smtp => smtp::send(&self.dns, &alert.smtp()?, letter).await,
            AlertKind::Discord => discord::send(post, url(), letter).await,
            AlertKind::Slack => slack::send(post, url(), letter).await,
            AlertKind::Teams => teams::send(post, url(), letter).await,
            AlertKind::Ntfy => ntfy::send(post, url(), alert, letter).await,
            AlertKind::Telegram => telegram::send(post, url(), alert, letter).await,
            AlertKind::PagerDuty => pagerduty::send(post, url(), alert, letter).await,
            AlertKind::Alertmanager => alertmanager::send(post, &urls, alert, letter).await,
            AlertKind::Webhook => webhook::send(post, url(), alert, letter).await,
            AlertKind::Deadman => {
                post.send("the dead man's URL", post.get(url())).await?.result_or(FailureKind::Temporary)
            }
        }
    }

    /// No connection is ever reused, so a client for one send loses nothing.
    fn client_for(&self, alert: &Alert) -> Result<HttpClient, SendFailure> {
        let own = alert.trust_roots()?;
        if own.is_empty() {
            return Ok(self.http.clone());
        }
        HttpClient::new(self.dns.clone(), TrustRoots::custom(own))
            .map_err(|why| SendFailure::new(FailureKind::Temporary, why))
    }

    /// Looks up where an alert's messages go, so that an address is known on the day when DNS is what has failed.
    pub async fn prefetch_addresses(self, alert: Arc<Alert>) {
        for host in alert.hosts() {
            let _ = self.dns.addresses(&host).await;
        }
    }
}

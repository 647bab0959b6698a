//! Turns notifications into a message, and hands it to a channel.
//!
//! A channel is one file here with a function `send`, and one line in [`Notifier::send`].

mod alertmanager;
pub mod compose;
mod containment;
mod discord;
mod http;
mod layout;
mod ntfy;
mod pagerduty;
mod slack;
mod smtp;
mod teams;
mod telegram;
mod webhook;

use std::sync::Arc;

use self::http::Post;
pub use self::{
    compose::Letter,
    containment::{compose, contain_panic},
};
use crate::{
    engine::outbox::{FailureKind, SendFailure, Sent},
    model::{Alert, AlertKind},
    net::{Authorities, Dns},
};

#[derive(Clone)]
pub struct Notifier {
    dns: Dns,
    post: Post,
}

impl Notifier {
    pub fn new(dns: Dns) -> Result<Self, reqwest::Error> {
        Ok(Self { post: Post::new(dns.clone(), Authorities::public())?, dns })
    }

    /// One attempt.
    pub async fn send(self, alert: Arc<Alert>, letter: Letter) -> Sent {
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
                post.send("the dead man's URL", post.get(url())).await?.accepted_or(FailureKind::Temporary)
            }
        }
    }

    /// No connection is ever reused, so a client for one send loses nothing.
    fn client_for(&self, alert: &Alert) -> Result<Post, SendFailure> {
        let own = alert.authorities()?;
        if own.is_empty() {
            return Ok(self.post.clone());
        }
        Post::new(self.dns.clone(), Authorities::only(own)).map_err(|why| SendFailure::new(FailureKind::Temporary, why))
    }

    /// Looks up where an alert's messages go, so that an address is known on the day when DNS is what has failed.
    pub async fn learn_addresses(self, alert: Arc<Alert>) {
        for host in alert.hosts() {
            let _ = self.dns.addresses(&host).await;
        }
    }
}

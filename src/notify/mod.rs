//! Renders notifications into a [`Message`], and sends it through a channel.
//!
//! Each channel is one file here that implements [`Channel`](channel::Channel) for its options, which `model::alert`
//! declares.

mod channel;
mod common_causes;
mod compose;
mod containment;
mod default_text;
mod http;
mod layout;
mod message;
#[cfg(test)]
mod tests;

mod alertmanager;
mod apprise;
mod deadman;
mod discord;
mod googlechat;
mod gotify;
mod matrix;
mod mattermost;
mod ntfy;
mod pagerduty;
mod pushover;
mod rocketchat;
mod signal;
mod slack;
mod smtp;
mod teams;
mod telegram;
mod twilio;
mod webhook;
mod zulip;

use std::sync::Arc;

use self::{
    channel::{AnyChannel, Transport},
    http::HttpClient,
};
pub use self::{
    containment::{compose, compose_with_causes, contain_panic},
    message::Message,
};
use crate::{
    engine::outbox::{FailureKind, SendFailure, SendResult},
    model::{Alert, ChannelSpec},
    net::{Dns, TrustRoots},
};

/// The implementation of an alert's channel.
fn channel_of(alert: &Alert) -> &dyn AnyChannel {
    match &*alert.spec {
        ChannelSpec::Smtp(spec) => spec,
        ChannelSpec::Discord(spec) => spec,
        ChannelSpec::Slack(spec) => spec,
        ChannelSpec::PagerDuty(spec) => spec,
        ChannelSpec::Alertmanager(spec) => spec,
        ChannelSpec::Ntfy(spec) => spec,
        ChannelSpec::Telegram(spec) => spec,
        ChannelSpec::Teams(spec) => spec,
        ChannelSpec::Webhook(spec) => spec,
        ChannelSpec::Deadman(spec) => spec,
        ChannelSpec::Pushover(spec) => spec,
        ChannelSpec::Gotify(spec) => spec,
        ChannelSpec::Matrix(spec) => spec,
        ChannelSpec::Mattermost(spec) => spec,
        ChannelSpec::GoogleChat(spec) => spec,
        ChannelSpec::RocketChat(spec) => spec,
        ChannelSpec::Zulip(spec) => spec,
        ChannelSpec::Signal(spec) => spec,
        ChannelSpec::Twilio(spec) => spec,
        ChannelSpec::Apprise(spec) => spec,
    }
}

/// Sends messages over the network. It is cheap to clone.
#[derive(Clone)]
pub struct Notifier {
    dns: Dns,
    /// Trusts the system's roots.
    http: HttpClient,
}

impl Notifier {
    pub fn new(dns: Dns) -> Result<Self, reqwest::Error> {
        Ok(Self { http: HttpClient::new(dns.clone(), TrustRoots::public())?, dns })
    }

    /// Makes one attempt to send `message`. Retries are the outbox's job.
    pub async fn send(self, alert: Arc<Alert>, message: Message) -> SendResult {
        let transport = self.transport_for(&alert)?;
        channel_of(&alert).send_message(&transport, &message).await
    }

    /// An alert with its own trust roots gets a new HTTP client. That loses nothing, because no connection is reused.
    fn transport_for(self, alert: &Alert) -> Result<Transport, SendFailure> {
        let trust_roots = alert.trust_roots()?;
        let http = if trust_roots.is_empty() {
            self.http
        } else {
            HttpClient::new(self.dns.clone(), TrustRoots::custom(trust_roots.clone()))
                .map_err(|error| SendFailure::new(FailureKind::Temporary, error))?
        };
        Ok(Transport { http, dns: self.dns, trust_roots })
    }

    /// Resolves the hosts of an alert ahead of time, so that their addresses are cached if DNS is what fails.
    pub async fn prefetch_addresses(self, alert: Arc<Alert>) {
        let hosts = alert.spec.destination().hosts();
        for host in hosts {
            let _ = self.dns.addresses(&host).await;
        }
    }
}

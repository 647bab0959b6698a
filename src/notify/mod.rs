//! Turns a notification into a message, and hands it to a channel.

mod compose;
mod discord;
mod smtp;

use std::sync::Arc;

pub use self::compose::{Letter, Occasion, compose};
use crate::{
    model::{Address, Alert, Channel},
    net::Dns,
    outbox::{FailureKind, SendFailure},
};

#[derive(Clone)]
pub struct Notifier {
    dns: Dns,
    http: reqwest::Client,
}

impl Notifier {
    pub fn new(dns: Dns) -> Result<Self, reqwest::Error> {
        Ok(Self { http: discord::client(dns.clone())?, dns })
    }

    /// One attempt.
    pub async fn send(self, alert: Arc<Alert>, letter: Letter) -> Result<(), SendFailure> {
        match alert.channel().map_err(|why| SendFailure::new(FailureKind::Rejected, why))? {
            Channel::Smtp(server) => smtp::send(&self.dns, &server, &letter).await,
            Channel::Discord(webhook) => {
                // The HTTP client asks no resolver about an IP address, or about a name that it hands to a proxy.
                let rejected =
                    |why: String| SendFailure::new(FailureKind::Rejected, format_args!("the webhook's address {why}"));
                let address = Address::of_url(&webhook).map_err(|why| rejected(why.0))?;
                self.dns.vet(&address.host).await.map_err(|why| rejected(why.detail))?;
                discord::send(&self.http, webhook, &letter).await
            }
        }
    }
}

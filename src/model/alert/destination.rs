//! What each channel must declare about itself, apart from its options.

use std::time::Duration;

use url::Url;

use crate::model::{Address, Host, Invalid, Secret, invalid_field, parse_url};

/// The rules of one channel, implemented by the record of its options.
pub trait Destination {
    /// How the channel takes notifications. It must not depend on the options.
    fn policy(&self) -> Policy;

    /// Every URL that a send connects to. An error makes the alert invalid.
    fn urls(&self) -> Result<Vec<Url>, Invalid>;

    /// One string for each mailbox, chat or service that the channel reaches. They may hold secrets.
    ///
    /// If an edit changes these, open incidents are closed at the old receivers and opened at the new ones. So include
    /// each option that selects who is notified, and none that only says how. `State::apply` depends on the result, so
    /// changing it for an existing channel takes a new feature level.
    fn receivers(&self) -> Vec<String>;

    /// Checks what the declared bounds of the options and [`Self::urls`] do not.
    fn validate(&self) -> Result<(), Invalid> {
        Ok(())
    }

    /// Checks the output of the alert's body template.
    fn validate_body(&self, _body: &str) -> Result<(), Invalid> {
        Ok(())
    }

    /// The hosts that a send connects to.
    fn hosts(&self) -> Vec<Host> {
        let urls = self.urls().unwrap_or_default();
        urls.iter().flat_map(Address::of_url).map(|address| address.host).collect()
    }
}

/// How a channel takes notifications.
#[derive(Debug, Clone, Copy)]
pub struct Policy {
    pub intake: Intake,
    /// How many messages about different checks may be in flight at once.
    pub max_concurrent_sends: usize,
    /// Whether it is notified of degraded checks, unless the alert sets `states`.
    pub notifies_of_degraded: bool,
    /// How long a change must last before it is notified, unless the alert sets a delay.
    pub default_delay: Duration,
    /// How often an open incident must be sent again, for a service that would otherwise end it.
    pub refresh_interval: Option<Duration>,
}

/// What one message to a channel may hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Intake {
    /// One notification, or a digest of many. For channels that people read.
    Digests,
    /// Exactly one notification.
    Single,
    /// Many notifications, each as an event of its own.
    Batches,
    /// No notification at all.
    Nothing,
}

impl Policy {
    /// For mail and chat. Such services take about one message a second, and people read the messages in order.
    pub const FOR_PEOPLE: Self = Self {
        intake: Intake::Digests,
        max_concurrent_sends: 1,
        notifies_of_degraded: true,
        default_delay: Duration::ZERO,
        refresh_interval: None,
    };

    /// For a service that handles each notification as an event.
    pub const FOR_PROGRAMS: Self = Self { intake: Intake::Single, ..Self::FOR_PEOPLE };
}

/// Parses the value of the option `key` as a URL.
pub fn url_option(key: &'static str, text: &str) -> Result<Url, Invalid> {
    parse_url(text.trim_matches(' ')).map_err(|error| invalid_field!("{field} {error}", field = key))
}

/// `text`, or `default` if that is empty.
pub fn or_default<'a>(text: &'a str, default: &'a str) -> &'a str {
    if text.is_empty() { default } else { text }
}

/// Checks that the value of the option `key` can be sent in an `Authorization` header.
pub fn validate_bearer_token(key: &'static str, token: &Secret) -> Result<(), Invalid> {
    match http::HeaderValue::from_str(token.expose()) {
        Ok(_) => Ok(()),
        Err(_) => Err(invalid_field!("{field} has a control character; remove it", field = key)),
    }
}

/// Whether `text` has only ASCII letters, digits and the characters in `others`.
pub fn is_alphanumeric_or(text: &str, others: &str) -> bool {
    text.chars().all(|character| character.is_ascii_alphanumeric() || others.contains(character))
}

/// Whether `text` is a phone number in the international form of E.164, such as `+15551234567`.
pub fn is_phone_number(text: &str) -> bool {
    text.strip_prefix('+')
        .is_some_and(|digits| (2..=15).contains(&digits.len()) && digits.bytes().all(|it| it.is_ascii_digit()))
}

/// Implements `endpoint` and [`Destination`] for a chat whose only option is the URL in `webhook`, with the key `$key`.
macro_rules! chat_webhook {
    ($spec:ty, $key:literal) => {
        impl $spec {
            pub fn endpoint(&self) -> Result<url::Url, $crate::model::Invalid> {
                super::destination::url_option($key, self.webhook.expose())
            }
        }

        impl super::destination::Destination for $spec {
            fn policy(&self) -> super::destination::Policy {
                super::destination::Policy::FOR_PEOPLE
            }

            fn urls(&self) -> Result<Vec<url::Url>, $crate::model::Invalid> {
                Ok(vec![self.endpoint()?])
            }

            fn receivers(&self) -> Vec<String> {
                vec![self.webhook.expose().into()]
            }
        }
    };
}
pub(super) use chat_webhook;

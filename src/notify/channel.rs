//! The trait that every channel implements, and what a channel is given to send with.

use futures_util::future::BoxFuture;
use rustls::pki_types::CertificateDer;

use super::{Message, http::HttpClient};
use crate::{engine::outbox::SendResult, model::Health, net::Dns};

/// How to send to one kind of service. It is implemented by the record of the channel's options.
pub trait Channel: Sync {
    /// Makes `text` safe to put into a message, so that the service does not read it as markup or as a mention.
    ///
    /// Messages quote names and responses from monitored targets, which are untrusted. This is applied to every value
    /// in a body template, and to the text that [`Outgoing`] returns. It has no default on purpose: a channel that
    /// shows text literally returns it unchanged, and says why.
    fn escape(&self, text: &str) -> String;

    /// Makes one attempt to send `message`. The kind of the failure decides how the outbox retries it.
    fn send(&self, transport: &Transport, message: Outgoing<'_>) -> impl Future<Output = SendResult> + Send;
}

/// The object-safe form of [`Channel`], which every channel has automatically.
pub trait AnyChannel: Sync {
    fn escape_text(&self, text: &str) -> String;

    fn send_message<'a>(&'a self, transport: &'a Transport, message: &'a Message) -> BoxFuture<'a, SendResult>;
}

impl<C: Channel> AnyChannel for C {
    fn escape_text(&self, text: &str) -> String {
        self.escape(text)
    }

    fn send_message<'a>(&'a self, transport: &'a Transport, message: &'a Message) -> BoxFuture<'a, SendResult> {
        Box::pin(self.send(transport, Outgoing::new(self, message)))
    }
}

/// The network access for one send.
pub struct Transport {
    /// Already trusts `trust_roots`.
    pub http: HttpClient,
    pub dns: Dns,
    /// The alert's own CA certificates. Empty for the system's.
    pub trust_roots: Vec<CertificateDer<'static>>,
}

/// A message as its channel sees it: the text comes escaped, unless the channel asks for [`Self::unescaped`].
#[derive(Clone, Copy)]
pub struct Outgoing<'a> {
    channel: &'a dyn AnyChannel,
    message: &'a Message,
}

impl<'a> Outgoing<'a> {
    pub fn new(channel: &'a dyn AnyChannel, message: &'a Message) -> Self {
        Self { channel, message }
    }

    /// The same each time the message is repeated, so that a receiver can deduplicate.
    pub fn id(self) -> &'a str {
        &self.message.id
    }

    /// One line, escaped.
    pub fn subject(self) -> String {
        self.channel.escape_text(&self.message.subject)
    }

    /// The default body, escaped, or the output of the alert's template, whose values are escaped.
    ///
    /// A template's literal text is left alone, because it may use markup or mention people on purpose.
    pub fn body(self) -> String {
        if self.has_custom_body() { self.message.body.clone() } else { self.channel.escape_text(&self.message.body) }
    }

    /// Whether the body comes from the alert's template.
    pub fn has_custom_body(self) -> bool {
        self.message.has_custom_body
    }

    /// The whole message for a service that has no subject: a custom body alone, or else the subject above the body.
    pub fn text(self) -> String {
        if self.has_custom_body() { self.body() } else { format!("{}\n\n{}", self.subject(), self.body()) }
    }

    pub fn worst_state(self) -> Health {
        self.message.worst_state()
    }

    /// The URL of the check's page, or of the overview for a digest.
    pub fn link(self) -> Option<String> {
        self.message.link()
    }

    /// The raw text and the notifications, for a channel that sends structured data or does its own layout.
    ///
    /// Whatever the channel takes from here, it must make safe itself.
    pub fn unescaped(self) -> &'a Message {
        self.message
    }
}

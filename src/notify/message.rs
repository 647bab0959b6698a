//! A rendered message, ready for a channel.

use std::sync::Arc;

use serde_json::{Value, json};

use crate::{
    engine::outbox::{FailureKind, SendFailure},
    model::{Cause, CommonCause, Health, Notification, SenderInfo, Severity, VoteView, text::format_timestamp},
};

/// What one send delivers: the text about one notification, or about several in a digest or a batch.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Message {
    /// The same each time the message is repeated, from whichever node, so that a receiver can deduplicate.
    pub id: String,
    /// One line, not escaped.
    pub subject: String,
    /// The default body, which is not escaped, or the output of the alert's template.
    pub body: String,
    /// The body comes from the alert's template, with its values escaped for the channel. Chat channels then leave out
    /// the subject.
    pub has_custom_body: bool,
    pub notifications: Vec<Arc<Notification>>,
    /// For a digest, what its failing checks have in common, the largest group first.
    pub causes: Vec<CommonCause>,
    pub sender: SenderInfo,
    /// In a batch of several notifications, the message about each. Otherwise empty.
    pub parts: Vec<Message>,
}

/// The priority of a message, for services that push it to a phone.
pub(super) enum Urgency {
    /// An acknowledgement, which must not wake anyone up.
    Low,
    Normal,
    /// A check of the severity `critical` or `error` is down.
    High,
}

impl Message {
    pub fn worst_state(&self) -> Health {
        self.notifications.iter().map(|notification| notification.to).max().unwrap_or_default()
    }

    /// How much attention it asks for.
    pub(super) fn urgency(&self) -> Urgency {
        let state_changes = Vec::from_iter(self.notifications.iter().filter(|it| it.cause != Cause::Acknowledged));
        let is_serious =
            |it: &&Arc<Notification>| it.is_firing() && it.to == Health::Down && it.severity() <= Severity::Error;
        if state_changes.is_empty() {
            Urgency::Low
        } else if state_changes.iter().any(is_serious) {
            Urgency::High
        } else {
            Urgency::Normal
        }
    }

    /// The URL of the check's page, or of the overview for a digest.
    pub fn link(&self) -> Option<String> {
        match &self.notifications[..] {
            [only] => self.sender.link(&only.source),
            _ => self.sender.external_url.clone(),
        }
    }

    /// The URL at which to acknowledge the incident, unless it is a digest.
    pub fn ack_link(&self) -> Option<String> {
        self.sender.ack_link(self.single().ok()?)
    }

    /// The only notification, for a channel that takes neither digests nor batches.
    pub(super) fn single(&self) -> Result<&Notification, SendFailure> {
        match &self.notifications[..] {
            [only] => Ok(only),
            _ => Err(SendFailure::new(FailureKind::Temporary, "this channel takes one notification at a time")),
        }
    }

    /// Describes `notification` for a receiver that is a program. The keys are interface.
    pub(super) fn json_fields(&self, notification: &Notification) -> Value {
        let Notification { source, incident, .. } = notification;
        json!({
            "check": source.name(),
            "check_type": source.check().map_or("qu", |check| check.kind().word()),
            "target": source.target(),
            "state": notification.to,
            "previous": notification.from,
            "cause": notification.cause,
            "detail": notification.vote_count().detail,
            "diagnosis": notification.diagnosis,
            "severity": notification.severity(),
            "incident": incident.key,
            "incident_id": incident.id,
            "acknowledged": notification.acknowledgement.is_some(),
            "acknowledgement": notification.acknowledgement,
            "since": format_timestamp(incident.started_at),
            "duration_seconds": notification.duration().0.as_secs(),
            "votes": notification.votes.iter().map(VoteView::from).collect::<Vec<_>>(),
            "labels": source.labels(),
            "annotations": source.annotations(),
            "dependents": notification.dependents.names,
            "cluster": self.sender.cluster_name,
            "link": self.sender.link(source),
            "ack_link": self.sender.ack_link(notification),
            "test": notification.is_test(),
        })
    }
}

//! One thing to tell one channel. It is complete in itself, so it can be sent after its check is gone.

use std::{sync::Arc, time::Duration};

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::{Check, Health, ItemKey, NodeId, Outcome, Period, Severity, Vote, VoteCount};

const TEST_KEY_PREFIX: &str = "qu-test-";

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Notification {
    pub id: u64,
    pub check_key: ItemKey,
    /// Its outline.
    pub check: Arc<Check>,
    pub cause: Cause,
    /// What the channel believes before it, and afterwards. Neither is ever unknown.
    #[serde(rename = "believed")]
    pub last_notified: Health,
    pub to: Health,
    /// The verdict before.
    pub from: Health,
    pub votes: Vec<Vote>,
    pub at: Timestamp,
    /// Later than the change, if something held the message back.
    pub queued_at: Timestamp,
    pub incident: Incident,
    /// The first few of the checks that depend on this one, and how many there are.
    pub dependents: (Vec<String>, usize),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    Change,
    Reminder,
    Removed,
    Suspended,
    Rerouted,
}

/// What ties the messages about one spell of trouble together.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Incident {
    /// A pager knows the incident by this.
    pub key: String,
    #[serde(rename = "began")]
    pub started_at: Timestamp,
    /// Alertmanager knows it by the name and the labels that the check had then.
    pub opened_as: Arc<Check>,
}

impl Notification {
    /// A change that did not happen, for trying an alert.
    pub fn example(check: &Check, from: Health, to: Health, nodes: usize, at: Timestamp) -> Self {
        let (check, note) =
            (Arc::new(check.for_notification()), "[test] nothing is wrong; someone is trying the alert");
        let outcome = match to {
            Health::Down => Outcome::fail(note),
            Health::Degraded => Outcome::degraded(note),
            _ => Outcome::Pass,
        };
        let nodes = (1..=nodes).flat_map(|number| format!("node-{number}").parse::<NodeId>());
        let began = at.checked_sub(SignedDuration::from_secs(if from == Health::Down { 270 } else { 0 })).unwrap_or(at);
        Self {
            id: 0,
            check_key: ItemKey::default(),
            cause: Cause::Change,
            last_notified: from.max(Health::Up),
            to,
            from,
            votes: nodes.map(|node| Vote { node, location: None, outcome: outcome.clone() }).collect(),
            at,
            queued_at: at,
            incident: Incident {
                key: format!("{TEST_KEY_PREFIX}{:.200}", check.id),
                started_at: began,
                opened_as: check.clone(),
            },
            dependents: Default::default(),
            check,
        }
    }

    pub fn verb(&self) -> &'static str {
        match (self.cause, self.last_notified, self.to) {
            (Cause::Removed | Cause::Suspended | Cause::Rerouted, ..) => "CLOSED",
            (.., Health::Down) => "DOWN",
            (.., Health::Degraded) => "DEGRADED",
            (_, Health::Up, _) => "UP",
            _ => "RECOVERED",
        }
    }

    pub fn is_test(&self) -> bool {
        self.incident.key.starts_with(TEST_KEY_PREFIX)
    }

    pub fn is_firing(&self) -> bool {
        self.to > Health::Up
    }

    pub fn vote_count(&self) -> VoteCount {
        VoteCount::of(&self.votes)
    }

    /// How long the trouble had lasted by then, in whole seconds.
    pub fn duration(&self) -> Period {
        let until = if self.is_firing() { self.queued_at } else { self.at };
        Period::seconds(
            Duration::try_from(until.duration_since(self.incident.started_at)).unwrap_or_default().as_secs(),
        )
    }

    pub fn severity(&self) -> Severity {
        if self.to == Health::Degraded { self.check.severity.max(Severity::Warning) } else { self.check.severity }
    }
}

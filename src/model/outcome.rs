//! What one probe found, and what the nodes make of it together.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Location, NodeId, choice, text};

const MAX_DETAIL_LENGTH: usize = 300;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Pass,
    /// It answered, but slowly, or with a certificate that ends soon.
    Degraded(String),
    Fail(String),
    /// The node could not probe through its own fault, which says nothing about the target.
    Abstain(String),
}

impl Outcome {
    pub fn fail(detail: impl fmt::Display) -> Self {
        Self::Fail(sanitize(detail))
    }

    pub fn degraded(detail: impl fmt::Display) -> Self {
        Self::Degraded(sanitize(detail))
    }

    pub fn abstain(detail: impl fmt::Display) -> Self {
        Self::Abstain(sanitize(detail))
    }

    /// For one that came from a node which is not trusted to have done this.
    pub fn sanitized(&self) -> Self {
        match self {
            Self::Pass => Self::Pass,
            Self::Degraded(detail) => Self::degraded(detail),
            Self::Fail(detail) => Self::fail(detail),
            Self::Abstain(detail) => Self::abstain(detail),
        }
    }

    /// The state that this result speaks for.
    pub fn health(&self) -> Health {
        match self {
            Self::Pass => Health::Up,
            Self::Degraded(_) => Health::Degraded,
            Self::Fail(_) => Health::Down,
            Self::Abstain(_) => Health::Unknown,
        }
    }

    pub fn detail(&self) -> &str {
        match self {
            Self::Pass => "",
            Self::Degraded(detail) | Self::Fail(detail) | Self::Abstain(detail) => detail,
        }
    }
}

/// A detail can quote the target, so it is bounded and made harmless once, here.
fn sanitize(detail: impl fmt::Display) -> String {
    text::shorten(&text::one_line(&detail.to_string()), MAX_DETAIL_LENGTH)
}

choice! {
    /// After `Unknown`, from best to worst.
    pub enum Health as "state" { Unknown = "unknown", Up = "up", Degraded = "degraded", Down = "down" }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    pub node: NodeId,
    /// Set if the check names locations.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub location: Option<Location>,
    pub outcome: Outcome,
}

/// A vote as programs see it: in the API, in `-o json` and in webhooks.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct VoteView {
    pub node: NodeId,
    pub location: Option<Location>,
    /// Unknown for a node that abstains.
    pub state: Health,
    pub detail: String,
}

impl From<&Vote> for VoteView {
    fn from(Vote { node, location, outcome }: &Vote) -> Self {
        Self {
            node: node.clone(),
            location: location.clone(),
            state: outcome.health(),
            detail: outcome.detail().into(),
        }
    }
}

/// Votes summed up for people.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VoteCount {
    /// Degraded ones too.
    pub ok: usize,
    /// Without abstentions.
    pub total: usize,
    /// From the node with the worst result, or else from one that abstains.
    pub detail: String,
}

impl VoteCount {
    pub fn of(votes: &[Vote]) -> Self {
        let with = |health| votes.iter().filter(move |vote| vote.outcome.health() == health);
        let ok = with(Health::Up).chain(with(Health::Degraded)).count();
        let explained = with(Health::Down).chain(with(Health::Degraded)).chain(with(Health::Unknown)).next();
        let detail = explained.map_or_else(String::new, |Vote { location, outcome, .. }| match location {
            Some(location) => format!("from {location}: {}", outcome.detail()),
            None => outcome.detail().to_owned(),
        });
        Self { ok, total: ok + with(Health::Down).count(), detail }
    }
}

impl fmt::Display for VoteCount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{} OK", self.ok, self.total)?;
        if self.detail.is_empty() { Ok(()) } else { write!(f, ", {}", self.detail) }
    }
}

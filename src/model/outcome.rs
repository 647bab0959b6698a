//! What one probe found, and what the nodes make of it together.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Location, NodeId, text};

const LONGEST_DETAIL: usize = 300;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Pass,
    Fail(String),
    /// The node could not probe through its own fault, which says nothing about the target.
    Abstain(String),
}

impl Outcome {
    pub fn fail(detail: impl fmt::Display) -> Self {
        Self::Fail(tame(detail))
    }

    pub fn abstain(detail: impl fmt::Display) -> Self {
        Self::Abstain(tame(detail))
    }

    /// For one that came from a node which is not trusted to have done this.
    pub fn tamed(&self) -> Self {
        match self {
            Self::Pass => Self::Pass,
            Self::Fail(detail) => Self::fail(detail),
            Self::Abstain(detail) => Self::abstain(detail),
        }
    }

    /// The state that this result speaks for.
    pub fn health(&self) -> Health {
        match self {
            Self::Pass => Health::Up,
            Self::Fail(_) => Health::Down,
            Self::Abstain(_) => Health::Unknown,
        }
    }

    pub fn detail(&self) -> &str {
        match self {
            Self::Pass => "",
            Self::Fail(detail) | Self::Abstain(detail) => detail,
        }
    }
}

/// A detail can quote the target, so it is bounded and made harmless once, here.
fn tame(detail: impl fmt::Display) -> String {
    text::shorten(&text::one_line(&detail.to_string()), LONGEST_DETAIL)
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Health {
    #[default]
    Unknown,
    Up,
    Down,
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Unknown => "unknown",
            Self::Up => "up",
            Self::Down => "down",
        })
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    pub node: NodeId,
    /// Set if the check names locations.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub location: Option<Location>,
    pub outcome: Outcome,
}

/// Votes summed up for people.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VoteCount {
    pub ok: usize,
    /// Without abstentions.
    pub total: usize,
    /// From a failing node, or else from one that abstains.
    pub detail: String,
}

impl VoteCount {
    pub fn of(votes: &[Vote]) -> Self {
        let with = |health| votes.iter().filter(move |vote| vote.outcome.health() == health);
        let ok = with(Health::Up).count();
        let explained = with(Health::Down).chain(with(Health::Unknown)).next();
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

//! The outcome of one probe, and the votes that the nodes' outcomes become.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Location, NodeId, choice, text};

const MAX_DETAIL_LENGTH: usize = 300;

/// How one probe of one node ended. The text is a one-line detail for users.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Pass,
    /// The target responded, but slowly, or with a certificate that expires soon.
    Degraded(String),
    Fail(String),
    /// The node could not probe because of a fault of its own, which says nothing about the target.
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

    /// Sanitizes the detail again. Use it on an outcome from a node that is not trusted to have done so.
    pub fn sanitized(&self) -> Self {
        match self {
            Self::Pass => Self::Pass,
            Self::Degraded(detail) => Self::degraded(detail),
            Self::Fail(detail) => Self::fail(detail),
            Self::Abstain(detail) => Self::abstain(detail),
        }
    }

    /// Adds `note` to the detail, in parentheses. A pass has no detail.
    pub fn with_note(self, note: &str) -> Self {
        match self {
            Self::Degraded(detail) => Self::degraded(format_args!("{detail} ({note})")),
            Self::Fail(detail) => Self::fail(format_args!("{detail} ({note})")),
            Self::Pass | Self::Abstain(_) => self,
        }
    }

    /// The state that this outcome votes for.
    pub fn health(&self) -> Health {
        match self {
            Self::Pass => Health::Up,
            Self::Degraded(_) => Health::Degraded,
            Self::Fail(_) => Health::Down,
            Self::Abstain(_) => Health::Unknown,
        }
    }

    /// The detail, which is empty for a pass.
    pub fn detail(&self) -> &str {
        match self {
            Self::Pass => "",
            Self::Degraded(detail) | Self::Fail(detail) | Self::Abstain(detail) => detail,
        }
    }
}

/// Makes a detail one line of limited length. A detail can quote whatever the target sent.
fn sanitize(detail: impl fmt::Display) -> String {
    text::shorten(&text::one_line(&detail.to_string()), MAX_DETAIL_LENGTH)
}

choice! {
    /// The state of a check. After `Unknown`, the variants are ordered from best to worst.
    pub enum Health as "state" { Unknown = "unknown", Up = "up", Degraded = "degraded", Down = "down" }
}

/// One node's outcome, as it is counted towards a verdict.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    pub node: NodeId,
    /// Set only if the check names locations.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub location: Option<Location>,
    pub outcome: Outcome,
}

/// A [`Vote`] as programs see it: in the API, in `-o json` and in webhooks.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Vote")]
pub struct VoteView {
    pub node: NodeId,
    pub location: Option<Location>,
    /// `Unknown` if the node abstains.
    pub state: Health,
    pub detail: String,
}

impl Vote {
    /// Whether the node's probes succeed.
    pub fn is_ok(&self) -> bool {
        is_ok(self.outcome.health(), self.outcome.detail())
    }
}

impl VoteView {
    /// Whether the node's probes succeed. `None` if it abstains.
    pub fn is_ok(&self) -> Option<bool> {
        (self.state != Health::Unknown).then(|| is_ok(self.state, &self.detail))
    }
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

/// What follows the number in the detail of a vote on a failure rate.
pub const FAILURE_RATE_WORDS: &str = "% of recent probes fail";

/// Whether a vote says that its node's probes succeed. A degraded one does, unless it is on a failure rate.
fn is_ok(health: Health, detail: &str) -> bool {
    health == Health::Up || (health == Health::Degraded && !detail.contains(FAILURE_RATE_WORDS))
}

/// A summary of votes for users, displayed as in `1/3 OK, status 503`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct VoteCount {
    /// The votes that pass or are degraded. In a partial outage, those of the nodes whose failure rate is normal.
    pub ok: usize,
    /// All votes except abstentions.
    pub total: usize,
    /// The detail of the worst vote or, if none fails or is degraded, of an abstention.
    pub detail: String,
}

impl VoteCount {
    pub fn of(votes: &[Vote]) -> Self {
        let votes_for = |health| votes.iter().filter(move |vote| vote.outcome.health() == health);
        let ok = votes.iter().filter(|vote| vote.is_ok()).count();
        let total = votes.len() - votes_for(Health::Unknown).count();
        let worst = [Health::Down, Health::Degraded, Health::Unknown].into_iter().flat_map(votes_for).next();
        let detail = match worst {
            Some(Vote { location: Some(location), outcome, .. }) => format!("from {location}: {}", outcome.detail()),
            Some(Vote { outcome, .. }) => outcome.detail().to_owned(),
            None => String::new(),
        };
        Self { ok, total, detail }
    }

    /// Whether the votes are on failure rates. The rate then says more than `ok` does.
    pub fn is_of_failure_rates(&self) -> bool {
        self.detail.contains(FAILURE_RATE_WORDS)
    }
}

impl fmt::Display for VoteCount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_of_failure_rates() {
            return f.write_str(&self.detail);
        }
        write!(f, "{}/{} OK", self.ok, self.total)?;
        if !self.detail.is_empty() {
            write!(f, ", {}", self.detail)?;
        }
        Ok(())
    }
}

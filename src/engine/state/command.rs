//! What the log holds. These types are a stored format.

use std::{collections::BTreeSet, fmt, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{
    Backup, Change, Diff,
    diff::{validate_all, validate_resolvers},
};
use crate::{
    engine::{
        history::Span,
        outbox::DeliveryState,
        self_monitoring::{Problem, ProblemKind},
        verdict::Decision,
    },
    model::{
        Alert, Announcement, Check, Enrollment, FeatureLevel, Fingerprint, Invalid, Item, ItemKey, Manager, NodeId,
        Outcome, Peer, ProbeGrant, RaftId, Secret, Silence,
    },
};

/// A command and the master's time for it, so that applying it needs no clock.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Proposal {
    pub at: Timestamp,
    pub command: Command,
}

impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "proposal of {}", self.at)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    Mutate(Box<MutationRequest>),
    Decide(Vec<Decision>),
    /// The job of these push checks has reported.
    #[serde(rename = "beat")]
    Push {
        checks: Vec<ItemKey>,
        outcome: Outcome,
    },
    /// These push checks have been silent since that beat.
    #[serde(rename = "overdue")]
    PushesOverdue(Vec<(ItemKey, Timestamp)>),
    /// The cluster has been without quorum. From feature level 2, [`Command::ExtendPushDeadlines`] takes its place.
    #[serde(rename = "resumed")]
    QuorumRestored,
    /// No member saw a master for this time.
    #[serde(rename = "unwatched")]
    MonitoringGap(Span),
    /// These messages have been sent, or given up.
    #[serde(rename = "receipt")]
    DeliveryResult {
        alert: ItemKey,
        ids: Vec<u64>,
        state: DeliveryState,
        detail: String,
    },
    /// It changes nothing, and warns the voters that a record with this many checks comes next.
    #[serde(rename = "brace")]
    ExpectLargeEntry(usize),
    /// A timer is due.
    #[serde(rename = "review")]
    FireTimers,
    /// The silences that are in force from now on.
    #[serde(rename = "silences")]
    SetActiveSilences(BTreeSet<ItemKey>),
    /// What these checks depend on has been probed again, and is not down.
    #[serde(rename = "cleared")]
    ReleaseInhibitions(Vec<ItemKey>),
    #[serde(rename = "worry")]
    UpdateProblems {
        raised: Vec<Problem>,
        cleared: Vec<ProblemKind>,
    },
    #[serde(rename = "took_over")]
    LeaderChanged {
        node: NodeId,
        term: u64,
        reason: String,
        is_handover: bool,
    },
    /// Raft has let go of a removed peer, so the trust in it can end.
    #[serde(rename = "forget")]
    ForgetPeer(RaftId),
    /// Every member supports this level, and from here on the cluster uses it.
    RaiseLevel(FeatureLevel),
    /// The cluster could take no beat during this time.
    #[serde(rename = "excuse_jobs")]
    ExtendPushDeadlines(Span),
}

impl Command {
    /// The lowest feature level at which a node can read it.
    pub fn level(&self) -> FeatureLevel {
        match self {
            Self::Mutate(request) => request.mutation.requirement().map_or(FeatureLevel::V1, |needs| needs.level),
            Self::RaiseLevel(level) => *level,
            Self::ExtendPushDeadlines(_) => FeatureLevel::V2,
            Self::UpdateProblems { raised, .. } => {
                raised.iter().map(|worry| worry.kind.level()).max().unwrap_or_default()
            }
            Self::Decide(_)
            | Self::Push { .. }
            | Self::PushesOverdue(_)
            | Self::QuorumRestored
            | Self::MonitoringGap(_)
            | Self::DeliveryResult { .. }
            | Self::ExpectLargeEntry(_)
            | Self::FireTimers
            | Self::SetActiveSilences(_)
            | Self::ReleaseInhibitions(_)
            | Self::LeaderChanged { .. }
            | Self::ForgetPeer(_) => FeatureLevel::V1,
        }
    }
}

/// A feature level above the first that a change needs, and the item that needs it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct LevelRequirement {
    pub level: FeatureLevel,
    /// The item's noun and name.
    pub subject: (String, String),
}

impl LevelRequirement {
    /// The highest among `items`.
    pub(super) fn of<'a, T: Item + 'a>(items: impl Iterator<Item = &'a Arc<T>>) -> Option<Self> {
        let item = items.max_by_key(|item| item.level()).filter(|item| item.level() > FeatureLevel::V1)?;
        Some(Self { level: item.level(), subject: (T::NOUN.to_owned(), item.name().to_owned()) })
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct MutationRequest {
    /// Random, and the same on every retry.
    pub id: u64,
    pub by: NodeId,
    /// None for a person.
    pub manager: Option<Manager>,
    pub mutation: Mutation,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mutation {
    /// Replaces a check of the same name.
    AddCheck(Arc<Check>),
    RemoveCheck(String),
    AddAlert(Arc<Alert>),
    RemoveAlert(String),
    AddSilence(Arc<Silence>),
    RemoveSilence(String),
    #[serde(rename = "announce")]
    AddAnnouncement(Announcement),
    #[serde(rename = "retract")]
    RemoveAnnouncement(String),
    /// Takes the place of members with the same id or address.
    AddPeer(Peer),
    RemovePeer(NodeId),
    ReplaceConfig {
        base_version: u64,
        diff: Diff,
    },
    Restore(Backup),
    CreateEnrollment(Enrollment),
    UseEnrollment {
        id: String,
        secret_hash: String,
        joiner: Peer,
    },
    ApproveEnrollment(String),
    RevokeEnrollment(String),
    SetClusterSecret(Secret),
    CreateGrant(ProbeGrant),
    RevokeGrant(String),
    SetKeys {
        peer: RaftId,
        fingerprint: Fingerprint,
        cert_pem: String,
        next: Option<Fingerprint>,
    },
}

impl Mutation {
    /// Runs before a mutation is proposed. Applying must not validate: a later release may judge otherwise.
    pub fn validate(&self) -> Result<(), Refusal> {
        match self {
            Self::AddCheck(check) => Ok(check.validate()?),
            Self::AddAlert(alert) => Ok(alert.validate()?),
            Self::AddSilence(silence) => Ok(silence.validate()?),
            Self::AddAnnouncement(announcement) => Ok(announcement.validate()?),
            Self::ReplaceConfig { diff, .. } => diff.validate(),
            Self::Restore(backup) => {
                validate_resolvers(&backup.resolvers)?;
                validate_all(backup.silences.iter())?;
                validate_all(backup.checks.iter()).and_then(|()| validate_all(backup.alerts.iter()))
            }
            Self::SetClusterSecret(secret) => Ok(secret.validate_as_cluster_secret()?),
            _ => Ok(()),
        }
    }

    /// `None` if every release can read it.
    pub fn requirement(&self) -> Option<LevelRequirement> {
        match self {
            Self::AddCheck(check) => LevelRequirement::of([check].into_iter()),
            Self::AddAlert(alert) => LevelRequirement::of([alert].into_iter()),
            Self::AddSilence(silence) => LevelRequirement::of([silence].into_iter()),
            Self::ReplaceConfig { diff, .. } => LevelRequirement::of(diff.checks.iter().filter_map(Change::item))
                .max(LevelRequirement::of(diff.alerts.iter().filter_map(Change::item)))
                .max(LevelRequirement::of(diff.silences.iter().filter_map(Change::item))),
            Self::Restore(backup) => backup.requirement(),
            Self::RemoveCheck(_)
            | Self::RemoveAlert(_)
            | Self::RemoveSilence(_)
            | Self::AddAnnouncement(_)
            | Self::RemoveAnnouncement(_)
            | Self::AddPeer(_)
            | Self::RemovePeer(_)
            | Self::CreateEnrollment(_)
            | Self::UseEnrollment { .. }
            | Self::ApproveEnrollment(_)
            | Self::RevokeEnrollment(_)
            | Self::SetClusterSecret(_)
            | Self::CreateGrant(_)
            | Self::RevokeGrant(_)
            | Self::SetKeys { .. } => None,
        }
    }

    /// How many checks it carries.
    pub fn check_count(&self) -> usize {
        match self {
            Self::ReplaceConfig { diff, .. } => diff.checks.len(),
            Self::Restore(backup) => backup.checks.len(),
            _ => 0,
        }
    }

    pub fn changes_members(&self) -> bool {
        match self {
            Self::ReplaceConfig { diff, .. } => !diff.peers.is_empty(),
            other => matches!(other, Self::AddPeer(_) | Self::RemovePeer(_)),
        }
    }

    /// Whether it must wait while disks are nearly full. Mending the membership must not.
    pub fn needs_disk_space(&self) -> bool {
        match self {
            Self::ReplaceConfig { diff, .. } => !diff.checks.is_empty() || !diff.alerts.is_empty(),
            Self::AddCheck(_) | Self::AddAlert(_) | Self::RemoveCheck(_) | Self::RemoveAlert(_) | Self::Restore(_) => {
                true
            }
            _ => false,
        }
    }
}

/// The version of the configuration afterwards, or why nothing changed.
pub type ApplyResult = Result<u64, Refusal>;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub kind: RefusalKind,
    pub message: String,
    /// The noun and name of what is at fault, so that a file can be searched for its line.
    pub subject: Option<(String, String)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RefusalKind {
    /// Asking again will not help.
    Invalid,
    /// Someone else changed the same thing first: read again, and retry.
    Conflict,
    /// The cluster cannot do it at the moment.
    Unavailable,
}

impl Refusal {
    pub fn invalid(message: impl Into<String>) -> Self {
        Self { kind: RefusalKind::Invalid, message: message.into(), subject: None }
    }

    pub fn conflict(message: impl Into<String>) -> Self {
        Self { kind: RefusalKind::Conflict, ..Self::invalid(message) }
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self { kind: RefusalKind::Unavailable, ..Self::invalid(message) }
    }

    pub fn not_found<T: Item>(reference: &str) -> Self {
        Self::invalid(format!("no {0} {reference:?}; `qu {0} list` shows those there are", T::NOUN))
    }

    pub fn bad_token(why: &str) -> Self {
        Self::invalid(format!("the token {why}; make another with `qu enroll create`"))
    }

    pub fn with_subject<T: Item>(self, item: &T) -> Self {
        Self { subject: Some((T::NOUN.to_owned(), item.name().to_owned())), ..self }
    }
}

impl From<Invalid> for Refusal {
    fn from(invalid: Invalid) -> Self {
        Self::invalid(invalid.0)
    }
}

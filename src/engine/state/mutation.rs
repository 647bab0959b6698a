//! Mutations: the changes that users, the operator and joining nodes request. They are a stored and a wire format.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Backup, Change, Diff, Records, Refusal, RestorePart, diff::validate_all};
use crate::{
    engine::{access::AccessChange, incidents::IncidentUpdate},
    model::{
        Actor, Alert, Announcement, AnnouncementChanges, Check, Enrollment, FeatureLevel, Fingerprint, Item, Manager,
        NodeId, Page, Peer, ProbeGrant, RaftId, Secret, Silence, UpdateTarget,
    },
};

/// A mutation, and who asked for it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct MutationRequest {
    /// A random number that stays the same on every retry, so that the mutation is applied only once.
    pub id: u64,
    /// The node on which the request was made.
    pub by: NodeId,
    /// The manager that asked for it, or `None` for a user.
    pub manager: Option<Manager>,
    /// The user, for the audit log. There is none for the manager or the node itself, or below feature level 2.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub actor: Option<Actor>,
    pub mutation: Mutation,
}

/// A requested change. An item to remove is given by its id or its name.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mutation {
    /// Adds a check, or replaces the one with the same name. Other items are added in the same way.
    AddCheck(Arc<Check>),
    RemoveCheck(String),
    AddAlert(Arc<Alert>),
    RemoveAlert(String),
    AddSilence(Arc<Silence>),
    RemoveSilence(String),
    AddPage(Arc<Page>),
    RemovePage(String),
    #[serde(rename = "announce")]
    AddAnnouncement(Announcement),
    #[serde(rename = "retract")]
    RemoveAnnouncement(String),
    /// Adds an update to an announcement, or edits it.
    ChangeAnnouncement {
        id: String,
        target: UpdateTarget,
        changes: AnnouncementChanges,
    },
    /// Adds a member, replacing any with the same id or address.
    AddPeer(Peer),
    RemovePeer(NodeId),
    /// Merges an edit of `base_version` into the current configuration.
    ReplaceConfig {
        base_version: u64,
        diff: Diff,
    },
    Restore(Backup),
    RestorePart(Box<RestorePart>),
    /// Merges one part of a backup's records with the cluster's own.
    RestoreRecords(Box<Records>),
    CreateEnrollment(Enrollment),
    /// A node joins with a token, or asks to if the token needs approval.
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
    /// Replaces a member's key, or announces the `next` one during a key rotation.
    SetKeys {
        peer: RaftId,
        fingerprint: Fingerprint,
        cert_pem: String,
        next: Option<Fingerprint>,
    },
    /// Acknowledges incidents, takes that back, or adds a note.
    UpdateIncidents(IncidentUpdate),
    ChangeAccess(Box<AccessChange>),
}

impl From<AccessChange> for Mutation {
    fn from(change: AccessChange) -> Self {
        Self::ChangeAccess(Box::new(change))
    }
}

impl Mutation {
    /// Validates the mutation before it is proposed.
    ///
    /// `apply` must not validate, because members on different releases could disagree about what is valid.
    pub fn validate(&self) -> Result<(), Refusal> {
        match self {
            Self::AddCheck(check) => Ok(check.validate()?),
            Self::AddAlert(alert) => Ok(alert.validate()?),
            Self::AddSilence(silence) => Ok(silence.validate()?),
            Self::AddPage(page) => Ok(page.validate()?),
            Self::AddAnnouncement(announcement) => Ok(announcement.validate_new()?),
            Self::ChangeAnnouncement { changes, .. } => Ok(changes.validate()?),
            Self::UpdateIncidents(update) => Ok(update.validate()?),
            Self::ReplaceConfig { diff, .. } => diff.validate(),
            Self::Restore(backup) => backup.validate(),
            Self::RestorePart(part) => {
                part.backup.iter().try_for_each(Backup::validate)?;
                validate_all(part.checks.iter().filter_map(Change::item))
            }
            Self::RestoreRecords(records) => Ok(records.validate()?),
            Self::SetClusterSecret(secret) => Ok(secret.validate_as_cluster_secret()?),
            _ => Ok(()),
        }
    }

    /// The feature level that the mutation needs, or `None` if every release can read it.
    pub fn requirement(&self) -> Option<LevelRequirement> {
        match self {
            Self::AddCheck(check) => LevelRequirement::of([check].into_iter()),
            Self::AddAlert(alert) => LevelRequirement::of([alert].into_iter()),
            Self::AddSilence(silence) => LevelRequirement::of([silence].into_iter()),
            Self::AddPage(page) => LevelRequirement::of([page].into_iter()),
            Self::RemovePage(name) => {
                Some(LevelRequirement { level: FeatureLevel::V2, subject: ("page".into(), name.clone()) })
            }
            Self::ReplaceConfig { diff, .. } => LevelRequirement::of(diff.checks.iter().filter_map(Change::item))
                .max(LevelRequirement::of(diff.alerts.iter().filter_map(Change::item)))
                .max(LevelRequirement::of(diff.silences.iter().filter_map(Change::item)))
                .max(LevelRequirement::of(diff.pages.iter().filter_map(Change::item)))
                .max(diff.probers.map(|_| LevelRequirement::of_probers())),
            Self::Restore(backup) => backup.requirement(),
            Self::RestorePart(_) => {
                Some(LevelRequirement { level: FeatureLevel::V2, subject: ("backup".into(), "of this size".into()) })
            }
            Self::UpdateIncidents(_) => {
                Some(LevelRequirement { level: FeatureLevel::V2, subject: ("incident".into(), "update".into()) })
            }
            Self::AddAnnouncement(announcement) if announcement.level() == FeatureLevel::V1 => None,
            Self::AddAnnouncement(Announcement { id, .. }) | Self::ChangeAnnouncement { id, .. } => {
                Some(LevelRequirement { level: FeatureLevel::V2, subject: ("announcement".into(), id.clone()) })
            }
            Self::ChangeAccess(_) => {
                Some(LevelRequirement { level: FeatureLevel::V2, subject: ("web".into(), "access".into()) })
            }
            Self::RestoreRecords(_) => {
                Some(LevelRequirement { level: FeatureLevel::V2, subject: ("backup".into(), "history".into()) })
            }
            Self::RemoveCheck(_)
            | Self::RemoveAlert(_)
            | Self::RemoveSilence(_)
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

    /// How many checks a bulk mutation carries. It is 0 for any other.
    pub fn check_count(&self) -> usize {
        match self {
            Self::ReplaceConfig { diff, .. } => diff.checks.len(),
            Self::Restore(backup) => backup.checks.len(),
            Self::RestorePart(part) => part.checks.len(),
            _ => 0,
        }
    }

    /// The backup that it restores, or begins to.
    pub(super) fn restored_backup(&self) -> Option<&Backup> {
        match self {
            Self::Restore(backup) => Some(backup),
            Self::RestorePart(part) => part.backup.as_ref(),
            _ => None,
        }
    }

    pub fn changes_members(&self) -> bool {
        match self {
            Self::ReplaceConfig { diff, .. } => !diff.peers.is_empty(),
            other => matches!(other, Self::AddPeer(_) | Self::RemovePeer(_)),
        }
    }

    /// Whether the mutation must wait while disks are nearly full. Repairs of the membership must not.
    pub fn needs_disk_space(&self) -> bool {
        match self {
            Self::ReplaceConfig { diff, .. } => {
                !diff.checks.is_empty() || !diff.alerts.is_empty() || !diff.pages.is_empty()
            }
            Self::RestorePart(_) | Self::RestoreRecords(_) | Self::AddPage(_) => true,
            Self::AddCheck(_) | Self::AddAlert(_) | Self::RemoveCheck(_) | Self::RemoveAlert(_) | Self::Restore(_) => {
                true
            }
            _ => false,
        }
    }
}

/// A feature level above 1 that a change needs, and the item that needs it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct LevelRequirement {
    pub level: FeatureLevel,
    /// The item's noun and name.
    pub subject: (String, String),
}

impl LevelRequirement {
    /// The feature level that the cluster's number of probers needs.
    pub(super) fn of_probers() -> Self {
        Self { level: FeatureLevel::V2, subject: ("setting".into(), "probers".into()) }
    }

    /// The highest requirement among `items`, or `None` if level 1 is enough for all.
    pub(super) fn of<'a, T: Item + 'a>(items: impl Iterator<Item = &'a Arc<T>>) -> Option<Self> {
        let item = items.max_by_key(|item| item.level())?;
        if item.level() <= FeatureLevel::V1 {
            return None;
        }
        Some(Self { level: item.level(), subject: (T::NOUN.to_owned(), item.name().to_owned()) })
    }
}

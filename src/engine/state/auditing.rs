//! Adds each mutation to the audit log.

use jiff::Timestamp;

use super::{Catalog, Mutation, MutationRequest, State, config::Undo, merge::PreviousEntries};
use crate::{
    engine::{
        access::AccessChange,
        audit::{
            AuditAction::{self, Changed, Created, Removed},
            AuditKind, AuditedChange, MAX_ITEMS_PER_CHANGE,
        },
        incidents::{IncidentAction, IncidentUpdate},
    },
    model::{Actor, ActorKind, Item},
};

impl State {
    /// Records a mutation that has been applied. `undo` holds what it replaced.
    pub(super) fn audit_mutation(&mut self, request: &MutationRequest, undo: &Undo, at: Timestamp) {
        let config = &self.config;
        // Adding a silence also clears away those that have ended, whoever they belong to.
        let mut silences = undo.silences.clone();
        silences.retain(|key, old| {
            config.silences.get(*key).is_some() || !old.as_ref().is_some_and(|old| old.item.is_obsolete(at))
        });
        let items = item_changes(AuditKind::Alert, &config.alerts, &undo.alerts)
            .chain(item_changes(AuditKind::Silence, &config.silences, &silences))
            .chain(item_changes(AuditKind::Page, &config.pages, &undo.pages))
            .chain(item_changes(AuditKind::Check, &config.checks, &undo.checks));
        let mut changes: Vec<AuditedChange> = items.take(MAX_ITEMS_PER_CHANGE).collect();
        let mut total = undo.alerts.len() + silences.len() + undo.pages.len() + undo.checks.len();
        if let Mutation::UpdateIncidents(update) = &request.mutation {
            changes.extend(self.incident_changes(update).take(MAX_ITEMS_PER_CHANGE));
            total += update.incidents.len();
        }
        if total > MAX_ITEMS_PER_CHANGE {
            let more = total - MAX_ITEMS_PER_CHANGE;
            changes.push(AuditedChange::new(Changed, AuditKind::Cluster, format_args!("{more} more items")));
        }
        changes.extend(self.cluster_changes(undo));
        changes.extend(other_change(&request.mutation));

        let by = request.actor.clone().unwrap_or_else(|| {
            let name = if request.manager.is_some() { "the operator" } else { "qu" };
            Actor::new(ActorKind::System, name, &request.by)
        });
        for change in changes {
            self.audit.record(at, &by, change);
        }
    }

    fn incident_changes(&self, update: &IncidentUpdate) -> impl Iterator<Item = AuditedChange> {
        let action = match update.action {
            IncidentAction::Acknowledge { .. } => AuditAction::Acknowledged,
            IncidentAction::Unacknowledge => AuditAction::Unacknowledged,
            IncidentAction::Note(_) => AuditAction::Noted,
        };
        update.incidents.iter().filter_map(|id| self.incidents.get(*id)).map(move |record| {
            let name = self.config.checks.get(record.check).map_or(&record.name, |check| &check.item.name);
            AuditedChange::new(action, AuditKind::Incident, name)
        })
    }

    /// The changes of the members and of the cluster's settings.
    fn cluster_changes(&self, undo: &Undo) -> Vec<AuditedChange> {
        let mut changes = Vec::new();
        if undo.resolvers.is_some() {
            changes.push(AuditedChange::new(Changed, AuditKind::Cluster, "the resolvers"));
        }
        if undo.probers.is_some() {
            changes.push(AuditedChange::new(Changed, AuditKind::Cluster, "the number of probers"));
        }
        let Some(before) = &undo.members else { return changes };
        let after = &self.config.members;
        for peer in &after.peers {
            match before.by_node_id(&peer.node_id) {
                None => changes.push(AuditedChange::new(Created, AuditKind::Node, &peer.node_id)),
                Some(old) if old != peer => changes.push(AuditedChange::new(Changed, AuditKind::Node, &peer.node_id)),
                Some(_) => {}
            }
        }
        let removed = before.peers.iter().filter(|peer| after.by_node_id(&peer.node_id).is_none());
        changes.extend(removed.map(|peer| AuditedChange::new(Removed, AuditKind::Node, &peer.node_id)));
        changes
    }
}

fn item_changes<T: Item>(
    kind: AuditKind,
    catalog: &Catalog<T>,
    before: &PreviousEntries<T>,
) -> impl Iterator<Item = AuditedChange> {
    before.iter().filter_map(move |(key, old)| match (old, catalog.get(*key)) {
        (None, Some(new)) => Some(AuditedChange::new(Created, kind, new.item.name())),
        (Some(old), None) => Some(AuditedChange::new(Removed, kind, old.item.name())),
        (Some(old), Some(new)) => {
            let fields = changed_keys(&*old.item, &*new.item);
            Some(AuditedChange { fields, ..AuditedChange::new(Changed, kind, new.item.name()) })
        }
        (None, None) => None,
    })
}

/// The keys of the options that differ. They are sorted, because a later release may declare them in another order.
fn changed_keys<T: Item>(old: &T, new: &T) -> Vec<String> {
    let mut keys = vec!["type"];
    old.collect_changed_keys(&mut keys);
    new.collect_changed_keys(&mut keys);
    keys.sort_unstable();
    keys.dedup();
    keys.into_iter().filter(|key| old.get(key) != new.get(key)).map(String::from).collect()
}

/// The change of what is neither an item, an incident nor a member.
fn other_change(mutation: &Mutation) -> Option<AuditedChange> {
    let (action, kind, name) = match mutation {
        Mutation::AddAnnouncement(announcement) => (Created, AuditKind::Announcement, announcement.id.clone()),
        Mutation::ChangeAnnouncement { id, .. } => (Changed, AuditKind::Announcement, id.clone()),
        Mutation::RemoveAnnouncement(id) => (Removed, AuditKind::Announcement, id.clone()),
        Mutation::Restore(_) | Mutation::RestorePart(_) => {
            let backup = mutation.restored_backup()?;
            (AuditAction::Restored, AuditKind::Cluster, format!("a backup of version {}", backup.version))
        }
        Mutation::CreateEnrollment(enrollment) => (Created, AuditKind::Enrollment, enrollment.id.clone()),
        Mutation::RevokeEnrollment(reference) => (Removed, AuditKind::Enrollment, reference.clone()),
        Mutation::SetClusterSecret(_) => (Changed, AuditKind::Cluster, "the cluster secret".into()),
        Mutation::CreateGrant(grant) => (Created, AuditKind::ProbeCredential, grant.id.clone()),
        Mutation::RevokeGrant(id) => (Removed, AuditKind::ProbeCredential, id.clone()),
        Mutation::ChangeAccess(change) => match &**change {
            AccessChange::CreateToken { token, .. } => (Created, AuditKind::Token, token.full_name()),
            AccessChange::RevokeToken(name) => (Removed, AuditKind::Token, name.clone()),
            AccessChange::CreateLoginLink { .. } => (Created, AuditKind::LoginLink, String::new()),
            AccessChange::StartSession { .. } => (Created, AuditKind::Session, String::new()),
            AccessChange::EndSession(_) => (Removed, AuditKind::Session, String::new()),
            AccessChange::RecordReview { .. } | AccessChange::SetLinkKey(_) => return None,
        },
        // The undo record shows what these have changed.
        Mutation::AddCheck(_)
        | Mutation::RemoveCheck(_)
        | Mutation::AddAlert(_)
        | Mutation::RemoveAlert(_)
        | Mutation::AddSilence(_)
        | Mutation::RemoveSilence(_)
        | Mutation::AddPage(_)
        | Mutation::RemovePage(_)
        | Mutation::ReplaceConfig { .. }
        | Mutation::AddPeer(_)
        | Mutation::RemovePeer(_)
        | Mutation::UseEnrollment { .. }
        | Mutation::ApproveEnrollment(_)
        | Mutation::SetKeys { .. } => return None,
        Mutation::RestoreRecords(_) | Mutation::UpdateIncidents(_) => return None,
    };
    Some(AuditedChange::new(action, kind, name))
}

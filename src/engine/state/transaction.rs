//! Applies one mutation to the configuration, and records how to undo it.

use std::sync::Arc;

use jiff::Timestamp;

use super::{
    Backup, Catalog, Change, Config, Diff, Mutation, PeerChange, Refusal,
    config::Undo,
    merge::{Author, Merge},
};
use crate::model::{Item, Manager, Silence};

/// A mutation in progress. If it is refused, the caller reverts `undo`, so that it takes effect fully or not at all.
pub(super) struct Transaction<'a> {
    pub config: &'a mut Config,
    pub undo: Undo,
    pub at: Timestamp,
}

impl Transaction<'_> {
    pub fn run(&mut self, mutation: &Mutation, manager: Option<Manager>) -> Result<(), Refusal> {
        let owner = Author::Owner(manager);
        let config = &*self.config;
        match mutation {
            Mutation::AddCheck(check) => {
                let checks = vec![upsert(&config.checks, check)];
                self.apply(&Diff { checks, ..Diff::default() }, owner)
            }
            Mutation::RemoveCheck(reference) => {
                let checks = vec![removal(&config.checks, reference)?];
                self.apply(&Diff { checks, ..Diff::default() }, owner)
            }
            Mutation::AddAlert(alert) => {
                let alerts = vec![upsert(&config.alerts, alert)];
                self.apply(&Diff { alerts, ..Diff::default() }, owner)
            }
            Mutation::RemoveAlert(reference) => {
                let alerts = vec![removal(&config.alerts, reference)?];
                self.apply(&Diff { alerts, ..Diff::default() }, owner)
            }
            Mutation::AddSilence(silence) => {
                let mut silences = self.removals_of_ended_silences(&silence.name);
                silences.push(upsert(&config.silences, silence));
                self.apply(&Diff { silences, ..Diff::default() }, owner)
            }
            Mutation::RemoveSilence(reference) => {
                let silences = vec![removal(&config.silences, reference)?];
                self.apply(&Diff { silences, ..Diff::default() }, owner)
            }
            Mutation::AddPage(page) => {
                let pages = vec![upsert(&config.pages, page)];
                self.apply(&Diff { pages, ..Diff::default() }, owner)
            }
            Mutation::RemovePage(reference) => {
                let pages = vec![removal(&config.pages, reference)?];
                self.apply(&Diff { pages, ..Diff::default() }, owner)
            }
            Mutation::ReplaceConfig { base_version, diff } => self.merge(diff, owner, *base_version),
            Mutation::Restore(backup) => {
                let checks = Change::between(&config.checks.items(), &backup.checks);
                self.apply(&Diff { checks, ..restore_except_checks(config, backup) }, Author::Cluster)
            }
            Mutation::RestorePart(part) => {
                let rest = part.backup.as_ref().map(|backup| restore_except_checks(config, backup)).unwrap_or_default();
                self.apply(&Diff { checks: part.checks.clone(), ..rest }, Author::Cluster)
            }
            Mutation::AddPeer(peer) => self.add_peer(peer),
            Mutation::RemovePeer(node) => self.remove_peer(node),
            Mutation::CreateEnrollment(enrollment) => self.create_enrollment(enrollment),
            Mutation::UseEnrollment { id, secret_hash, joiner } => self.use_enrollment(id, secret_hash, joiner),
            Mutation::ApproveEnrollment(reference) => self.approve_enrollment(reference),
            Mutation::RevokeEnrollment(reference) => self.take_enrollment(reference).map(drop),
            Mutation::SetKeys { peer, fingerprint, cert_pem, next } => {
                self.set_keys(*peer, fingerprint, cert_pem, next)
            }
            // These change state outside the configuration, which `State::mutate_outside_config` handles.
            Mutation::SetClusterSecret(_)
            | Mutation::RestoreRecords(_)
            | Mutation::CreateGrant(_)
            | Mutation::RevokeGrant(_)
            | Mutation::UpdateIncidents(_)
            | Mutation::ChangeAccess(_)
            | Mutation::AddAnnouncement(_)
            | Mutation::ChangeAnnouncement { .. }
            | Mutation::RemoveAnnouncement(_) => Ok(()),
        }
    }

    /// Removes the silences of users that have ended, except for the one named `keep`.
    fn removals_of_ended_silences(&self, keep: &str) -> Vec<Change<Silence>> {
        let silences = self.config.silences.iter().map(|(_, silence)| silence);
        let ended = silences.filter(|old| old.is_obsolete(self.at) && old.managed_by.is_none() && old.name != keep);
        ended.map(|old| Change::Remove { id: old.id.clone() }).collect()
    }

    /// Refuses a changed page that has the host of another, or is a second default page.
    fn validate_page_hosts(&self) -> Result<(), Refusal> {
        let pages = &self.config.pages;
        for (key, page) in pages.iter().filter(|(key, _)| self.undo.pages.contains_key(key)) {
            let mut others = pages.iter().filter(|(other, _)| *other != key);
            // The other page is not named, since it may be that of another tenant.
            if let Some(option) = others.find_map(|(_, other)| page.conflict_with(other)) {
                let message = format!("page {}: another page has the same `{option}`; only one can", page.name);
                return Err(Refusal::invalid(message).with_subject(&**page));
            }
        }
        Ok(())
    }

    /// Applies a diff that was made from the current version.
    fn apply(&mut self, diff: &Diff, author: Author) -> Result<(), Refusal> {
        self.merge(diff, author, self.config.version)
    }

    /// Merges a diff that was made from `base_version`.
    fn merge(&mut self, diff: &Diff, author: Author, base_version: u64) -> Result<(), Refusal> {
        let merge = Merge { author, base_version, new_version: self.config.version + 1 };
        merge.apply(&mut self.config.alerts, &diff.alerts, &mut self.undo.alerts)?;
        merge.apply(&mut self.config.checks, &diff.checks, &mut self.undo.checks)?;
        merge.apply(&mut self.config.silences, &diff.silences, &mut self.undo.silences)?;
        merge.apply(&mut self.config.pages, &diff.pages, &mut self.undo.pages)?;
        self.validate_page_hosts()?;
        let is_by_user = author == Author::Owner(None);
        if is_by_user {
            self.update_renamed_references();
            self.validate_references()?;
        }
        if let Some(resolvers) = &diff.resolvers
            && *resolvers != *self.config.resolvers
        {
            if self.config.changed_since(base_version, |undo| undo.resolvers.is_some()) {
                return Err(Refusal::conflict(format!(
                    "the resolvers were changed by someone else after version {base_version}"
                )));
            }
            self.undo.resolvers = Some(std::mem::replace(&mut self.config.resolvers, Arc::new(resolvers.clone())));
        }
        if let Some(probers) = diff.probers.filter(|probers| *probers != self.config.probers) {
            if self.config.changed_since(base_version, |undo| undo.probers.is_some()) {
                return Err(Refusal::conflict(format!(
                    "the number of probers was changed by someone else after version {base_version}"
                )));
            }
            self.undo.probers = Some(std::mem::replace(&mut self.config.probers, probers));
        }
        diff.peers.iter().try_for_each(|change| match change {
            PeerChange::Move { node, from, to } => self.move_peer(node, from, to),
            PeerChange::Remove(node) => self.remove_peer(node),
        })
    }
}

fn restore_except_checks(config: &Config, backup: &Backup) -> Diff {
    Diff {
        alerts: Change::between(&config.alerts.items(), &backup.alerts),
        silences: Change::between(&config.silences.items(), &backup.silences),
        pages: Change::between(&config.pages.items(), &backup.pages),
        resolvers: Some(backup.resolvers.clone()),
        probers: Some(backup.probers),
        ..Diff::default()
    }
}

/// The change that replaces the item of the same name, or else creates `item`.
fn upsert<T: Item>(catalog: &Catalog<T>, item: &Arc<T>) -> Change<T> {
    match catalog.key_by_name(item.name()).and_then(|key| catalog.get(key)) {
        Some(old) => Change::Update { id: old.item.id().to_owned(), item: item.clone() },
        None => Change::Create(item.clone()),
    }
}

/// The change that removes the item with this id or name.
fn removal<T: Item>(catalog: &Catalog<T>, reference: &str) -> Result<Change<T>, Refusal> {
    let (_, item) = catalog.require(reference)?;
    Ok(Change::Remove { id: item.id().to_owned() })
}

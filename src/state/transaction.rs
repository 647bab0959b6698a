//! One mutation of the configuration: all of it, or none.

use std::sync::Arc;

use jiff::Timestamp;

use super::{
    Catalog, Change, Config, Diff, Entry, Mutation, PeerChange, Refusal,
    config::Undo,
    diff::{Author, Merge},
};
use crate::model::{Alert, Check, Item, Key, Manager};

pub(super) struct Transaction<'a> {
    pub config: &'a mut Config,
    pub undo: Undo,
    pub at: Timestamp,
}

impl Transaction<'_> {
    pub fn run(&mut self, mutation: &Mutation, manager: Option<Manager>) -> Result<(), Refusal> {
        let (owner, current) = (Author::Owner(manager), self.config.version);
        let of_checks = |change| Diff { checks: vec![change], ..Diff::default() };
        let of_alerts = |change| Diff { alerts: vec![change], ..Diff::default() };
        match mutation {
            Mutation::AddCheck(check) => self.merge(&of_checks(add(&self.config.checks, check)), owner, current),
            Mutation::AddAlert(alert) => self.merge(&of_alerts(add(&self.config.alerts, alert)), owner, current),
            Mutation::RemoveCheck(check) => self.merge(&of_checks(remove(&self.config.checks, check)?), owner, current),
            Mutation::RemoveAlert(alert) => self.merge(&of_alerts(remove(&self.config.alerts, alert)?), owner, current),
            Mutation::ReplaceConfig { base_version, diff } => self.merge(diff, owner, *base_version),
            Mutation::Restore(backup) => {
                let checks = Change::between(&self.config.checks.items(), &backup.checks);
                let alerts = Change::between(&self.config.alerts.items(), &backup.alerts);
                let resolvers = Some(backup.resolvers.clone());
                self.merge(&Diff { checks, alerts, resolvers, ..Diff::default() }, Author::Cluster, current)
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
            // These are state beside the configuration: they are not in `cluster.yaml`.
            Mutation::SetClusterSecret(_) | Mutation::CreateGrant(_) | Mutation::RevokeGrant(_) => Ok(()),
        }
    }

    fn merge(&mut self, diff: &Diff, author: Author, base_version: u64) -> Result<(), Refusal> {
        let merge = Merge { author, base_version, new_version: self.config.version + 1 };
        merge.apply(&mut self.config.alerts, &diff.alerts, &mut self.undo.alerts)?;
        merge.apply(&mut self.config.checks, &diff.checks, &mut self.undo.checks)?;
        if author == Author::Owner(None) {
            self.follow_renamed_alerts();
            self.refuse_unknown_alerts()?;
        }
        if let Some(resolvers) = diff.resolvers.clone().filter(|wanted| *wanted != *self.config.resolvers) {
            if self.config.changed_since(base_version, |undo| undo.resolvers.is_some()) {
                return Err(Refusal::conflict(format!(
                    "the resolvers were changed by someone else after version {base_version}"
                )));
            }
            self.undo.resolvers = Some(std::mem::replace(&mut self.config.resolvers, resolvers.into()));
        }
        diff.peers.iter().try_for_each(|change| match change {
            PeerChange::Move { node, from, to } => self.move_peer(node, from, to),
            PeerChange::Remove(node) => self.remove_peer(node),
        })
    }

    /// Renaming or replacing an alert must not quietly detach it from its checks.
    fn follow_renamed_alerts(&mut self) {
        let alerts = &self.config.alerts;
        let renames: Vec<(&str, &str)> = (self.undo.alerts.iter())
            .filter_map(|(key, before)| Some((&before.as_ref()?.item, &alerts.get(*key)?.item)))
            .flat_map(|(old, new)| [(old.id(), new.id()), (old.name(), new.name())])
            .filter(|(old, _)| alerts.find(old).is_none())
            .collect();
        if renames.is_empty() {
            return;
        }
        let renamed = |reference: &String| renames.iter().find(|(old, _)| old == reference).map(|(_, new)| *new);
        let is_affected = |check: &Check| {
            check.managed_by.is_none()
                && check.alert_ids.iter().chain(&check.suppress_alert_ids).any(|r| renamed(r).is_some())
        };
        let affected: Vec<Key> =
            self.config.checks.iter().filter(|(_, check)| is_affected(check)).map(|(key, _)| key).collect();
        for key in affected {
            let Some(before) = self.config.checks.take(key) else { continue };
            let mut check = Check::clone(&before.item);
            for reference in check.alert_ids.iter_mut().chain(&mut check.suppress_alert_ids) {
                *reference = renamed(reference).unwrap_or(reference).to_owned();
            }
            self.undo.checks.entry(key).or_insert(Some(before));
            self.config.checks.insert(key, Entry { item: Arc::new(check), revision: self.config.version + 1 });
        }
    }

    /// A reference to an alert that was since removed may stay, but no new one may lead nowhere.
    fn refuse_unknown_alerts(&self) -> Result<(), Refusal> {
        fn references(check: &Check) -> impl Iterator<Item = &String> {
            check.alert_ids.iter().chain(&check.suppress_alert_ids)
        }
        for (key, before) in &self.undo.checks {
            let Some(Entry { item: check, .. }) = self.config.checks.get(*key) else { continue };
            let is_old =
                |reference| before.iter().flat_map(|before| references(&before.item)).any(|old| old == reference);
            if let Some(unknown) = references(check).find(|r| self.config.alerts.find(r).is_none() && !is_old(*r)) {
                return Err(Refusal::unknown::<Alert>(unknown).about(&**check));
            }
        }
        Ok(())
    }
}

fn add<T: Item>(catalog: &Catalog<T>, item: &Arc<T>) -> Change<T> {
    match catalog.named(item.name()).and_then(|key| catalog.get(key)) {
        Some(old) => Change::Update { id: old.item.id().to_owned(), item: item.clone() },
        None => Change::Create(item.clone()),
    }
}

fn remove<T: Item>(catalog: &Catalog<T>, reference: &str) -> Result<Change<T>, Refusal> {
    let (_, item) = catalog.find(reference).ok_or_else(|| Refusal::unknown::<T>(reference))?;
    Ok(Change::Remove { id: item.id().to_owned() })
}

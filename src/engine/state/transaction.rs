//! One mutation of the configuration: all of it, or none.

use std::sync::Arc;

use jiff::Timestamp;

use super::{
    Catalog, Change, Config, Diff, Mutation, PeerChange, Refusal,
    config::Undo,
    diff::{Author, Merge},
};
use crate::model::{Item, Manager, Silence};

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
            Mutation::AddSilence(silence) => {
                let silences = &self.config.silences;
                let is_spent =
                    |old: &Silence| old.has_ended(self.at) && old.managed_by.is_none() && old.name != silence.name;
                let spent = silences
                    .iter()
                    .filter(|(_, old)| is_spent(old))
                    .map(|(_, old)| Change::Remove { id: old.id.clone() });
                self.merge(
                    &Diff { silences: spent.chain([add(silences, silence)]).collect(), ..Diff::default() },
                    owner,
                    current,
                )
            }
            Mutation::RemoveSilence(silence) => self.merge(
                &Diff { silences: vec![remove(&self.config.silences, silence)?], ..Diff::default() },
                owner,
                current,
            ),
            Mutation::ReplaceConfig { base_version, diff } => self.merge(diff, owner, *base_version),
            Mutation::Restore(backup) => {
                let checks = Change::between(&self.config.checks.items(), &backup.checks);
                let alerts = Change::between(&self.config.alerts.items(), &backup.alerts);
                let resolvers = Some(backup.resolvers.clone());
                let silences = Change::between(&self.config.silences.items(), &backup.silences);
                self.merge(&Diff { checks, alerts, silences, resolvers, ..Diff::default() }, Author::Cluster, current)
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
            Mutation::SetClusterSecret(_)
            | Mutation::CreateGrant(_)
            | Mutation::RevokeGrant(_)
            | Mutation::AddAnnouncement(_)
            | Mutation::RemoveAnnouncement(_) => Ok(()),
        }
    }

    fn merge(&mut self, diff: &Diff, author: Author, base_version: u64) -> Result<(), Refusal> {
        let merge = Merge { author, base_version, new_version: self.config.version + 1 };
        merge.apply(&mut self.config.alerts, &diff.alerts, &mut self.undo.alerts)?;
        merge.apply(&mut self.config.checks, &diff.checks, &mut self.undo.checks)?;
        merge.apply(&mut self.config.silences, &diff.silences, &mut self.undo.silences)?;
        if author == Author::Owner(None) {
            self.update_renamed_references();
            self.validate_references()?;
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
}

fn add<T: Item>(catalog: &Catalog<T>, item: &Arc<T>) -> Change<T> {
    match catalog.key_by_name(item.name()).and_then(|key| catalog.get(key)) {
        Some(old) => Change::Update { id: old.item.id().to_owned(), item: item.clone() },
        None => Change::Create(item.clone()),
    }
}

fn remove<T: Item>(catalog: &Catalog<T>, reference: &str) -> Result<Change<T>, Refusal> {
    let (_, item) = catalog.require(reference)?;
    Ok(Change::Remove { id: item.id().to_owned() })
}

//! Parses a manually edited `cluster.yaml`, and compares it with the version of the configuration that it was based on.

use std::{collections::HashSet, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, de::IgnoredAny};
use serde_saphyr::Spanned;

use super::ListedPeer;
use crate::{
    engine::state::{Backup, Catalog, Change, Config, Diff, PeerChange, Refusal},
    model::{Address, Alert, Check, Enrollment, Invalid, Item, Members, NodeId, Page, Silence, invalid, yaml},
};

/// The top-level keys of the file, before any is required.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields {
    version: Option<u64>,
    #[serde(rename = "updated_at")]
    _updated_at: Option<IgnoredAny>,
    #[serde(rename = "updated_by")]
    _updated_by: Option<IgnoredAny>,
    peers: Option<Vec<Spanned<ListedPeer>>>,
    checks: Option<Listed<Check>>,
    unlisted_checks: Option<usize>,
    alerts: Option<Listed<Alert>>,
    silences: Option<Listed<Silence>>,
    pages: Option<Listed<Page>>,
    pending_enrollments: Option<Vec<Enrollment>>,
    resolvers: Option<Vec<String>>,
    probers: Option<u8>,
}

/// A parsed `cluster.yaml`, in which each entry knows its line.
pub struct ConfigEdit {
    /// The version of the configuration that was edited.
    pub version: u64,
    peers: Vec<Spanned<ListedPeer>>,
    checks: Listed<Check>,
    /// Whether the file leaves the checks out, so that they stay as they are.
    has_unlisted_checks: bool,
    alerts: Listed<Alert>,
    silences: Listed<Silence>,
    pages: Listed<Page>,
    pub resolvers: Vec<String>,
    probers: u8,
    enrollments: Option<Vec<Enrollment>>,
}

/// Items with their positions. The `Arc`s move into the mutation, so a large file is in memory only once.
type Listed<T> = Vec<Spanned<Arc<T>>>;

/// The line on which each item starts in the file.
#[derive(Default)]
pub struct ItemLines(Vec<ItemLine>);

/// The position of one item.
struct ItemLine {
    noun: &'static str,
    name: String,
    line: u64,
}

impl ItemLines {
    /// Turns a refusal into an error that starts with the line of the item that it is about, if there is one.
    pub fn explain(&self, refusal: &Refusal) -> Invalid {
        if let Some((noun, name)) = &refusal.subject
            && let Some(item) = self.0.iter().find(|item| item.noun == noun && item.name == *name)
        {
            return invalid!("line {}: {refusal}", item.line);
        }
        invalid!("{refusal}")
    }
}

impl ConfigEdit {
    /// Parses the file. `checks` and `alerts` are required: without them the file has probably been truncated, and
    /// applying it would delete everything.
    pub fn parse(bytes: &[u8]) -> Result<Self, Invalid> {
        let no_version = || invalid!("it lacks `version`, so there is nothing to compare it with");
        let no_list = |key: &str| invalid!("it lacks `{key}`; if you mean to have none, write `{key}: []`");
        let fields = yaml::parse::<Option<Fields>>(bytes)?.ok_or_else(|| invalid!("it is empty"))?;
        let has_unlisted_checks = fields.unlisted_checks.is_some();
        if has_unlisted_checks && fields.checks.is_some() {
            return Err(invalid!("there are too many checks for this file; change them with `qu apply` or `qu check`"));
        }
        Ok(Self {
            has_unlisted_checks,
            version: fields.version.ok_or_else(no_version)?,
            peers: fields.peers.ok_or_else(|| invalid!("it lacks `peers`"))?,
            checks: fields.checks.or(has_unlisted_checks.then(Vec::new)).ok_or_else(|| no_list("checks"))?,
            alerts: fields.alerts.ok_or_else(|| no_list("alerts"))?,
            enrollments: fields.pending_enrollments,
            silences: fields.silences.unwrap_or_default(),
            pages: fields.pages.unwrap_or_default(),
            resolvers: fields.resolvers.unwrap_or_default(),
            probers: fields.probers.unwrap_or_default(),
        })
    }

    /// What the user has changed. `base` is the configuration at [`Self::version`].
    pub fn diff(self, base: &Config, mut new_id: impl FnMut() -> String) -> Result<(Diff, ItemLines), Invalid> {
        if self.enrollments.as_ref().is_some_and(|enrollments| *enrollments != *base.enrollments) {
            return Err(invalid!("`pending_enrollments` cannot be edited; use `qu enroll`"));
        }
        if !self.has_unlisted_checks && !super::lists_checks(base) {
            return Err(invalid!(
                "it lacks `unlisted_checks`, and would remove every check; use `qu apply` to change them"
            ));
        }
        let peers = self.peer_changes(&base.members)?;
        let mut lines = ItemLines::default();
        let checks = assign_ids(&base.checks, self.checks, &mut lines, &mut new_id)?;
        let alerts = assign_ids(&base.alerts, self.alerts, &mut lines, &mut new_id)?;
        let silences = assign_ids(&base.silences, self.silences, &mut lines, &mut new_id)?;
        let pages = assign_ids(&base.pages, self.pages, &mut lines, &mut new_id)?;
        let diff = Diff {
            checks: if self.has_unlisted_checks { Vec::new() } else { Change::between(&base.checks.items(), &checks) },
            alerts: Change::between(&base.alerts.items(), &alerts),
            silences: Change::between(&base.silences.items(), &silences),
            pages: Change::between(&base.pages.items(), &pages),
            peers,
            resolvers: if self.resolvers == *base.resolvers { None } else { Some(self.resolvers) },
            probers: Some(self.probers).filter(|probers| *probers != base.probers),
        };
        diff.validate().map_err(|refusal| lines.explain(&refusal))?;
        Ok((diff, lines))
    }

    pub fn alerts(&self) -> impl Iterator<Item = &Alert> {
        self.alerts.iter().map(|alert| &*alert.value)
    }

    /// Whether the file has anything besides members.
    pub fn has_items(&self) -> bool {
        !(self.checks.is_empty()
            && !self.has_unlisted_checks
            && self.alerts.is_empty()
            && self.silences.is_empty()
            && self.pages.is_empty()
            && self.resolvers.is_empty()
            && self.probers == 0)
    }

    /// The id and the address of each listed member.
    pub fn peers(&self) -> impl Iterator<Item = (&NodeId, &Address)> {
        self.peers.iter().map(|peer| (&peer.value.node_id, &peer.value.advertise))
    }

    /// Converts the file's items to a backup, which can be restored into a cluster that has none.
    pub fn into_backup(
        self,
        taken_at: Timestamp,
        mut new_id: impl FnMut() -> String,
    ) -> Result<(Backup, ItemLines), Invalid> {
        if self.has_unlisted_checks {
            return Err(invalid!("it does not list its checks; restore a backup instead"));
        }
        let mut lines = ItemLines::default();
        let backup = Backup {
            taken_at,
            version: self.version,
            checks: assign_ids(&Catalog::default(), self.checks, &mut lines, &mut new_id)?,
            alerts: assign_ids(&Catalog::default(), self.alerts, &mut lines, &mut new_id)?,
            silences: assign_ids(&Catalog::default(), self.silences, &mut lines, &mut new_id)?,
            pages: assign_ids(&Catalog::default(), self.pages, &mut lines, &mut new_id)?,
            resolvers: self.resolvers,
            probers: self.probers,
            open_incidents: Vec::new(),
            records: None,
        };
        Ok((backup, lines))
    }

    /// An edit may change a member's address or remove it. It may not add a member or change a key.
    fn peer_changes(&self, base: &Members) -> Result<Vec<PeerChange>, Invalid> {
        let mut changes = Vec::new();
        for Spanned { value: listed, referenced, .. } in &self.peers {
            let node = &listed.node_id;
            let Some(peer) = base.by_node_id(node).filter(|peer| peer.fingerprint == listed.fingerprint) else {
                let line = referenced.line();
                return Err(invalid!(
                    "line {line}: node {node} or its key is new; use `qu enroll`, `qu node add` or `qu key rotate`"
                ));
            };
            if peer.advertise != listed.advertise {
                changes.push(PeerChange::Move {
                    node: node.clone(),
                    from: peer.advertise.clone(),
                    to: listed.advertise.clone(),
                });
            }
        }
        let removed = base.peers.iter().filter(|peer| self.peers().all(|(node, _)| *node != peer.node_id));
        changes.extend(removed.map(|peer| PeerChange::Remove(peer.node_id.clone())));
        Ok(changes)
    }
}

/// Returns the listed items, each with an id, and records their lines.
fn assign_ids<T: Item>(
    base: &Catalog<T>,
    listed: Listed<T>,
    lines: &mut ItemLines,
    new_id: &mut impl FnMut() -> String,
) -> Result<Vec<Arc<T>>, Invalid> {
    reject_duplicates(&listed)?;
    let mut items = Vec::with_capacity(listed.len());
    for Spanned { value: mut item, referenced, .. } in listed {
        lines.0.push(ItemLine { noun: T::NOUN, name: item.name().to_owned(), line: referenced.line() });
        if item.id().is_empty() {
            let id = match base.key_by_name(item.name()).and_then(|key| base.get(key)) {
                Some(same_name) => same_name.item.id().to_owned(),
                None => new_id(),
            };
            Arc::make_mut(&mut item).set_id(id);
        }
        // If the cluster has changed the item since `base`, then `base` holds only a digest of the old version. That is
        // enough to see that the user has not changed it.
        match base.key_by_id(item.id()).and_then(|key| base.get(key)) {
            Some(entry) if entry.is_digest_of(&item) => items.push(entry.item.clone()),
            _ => items.push(item),
        }
    }
    Ok(items)
}

fn reject_duplicates<T: Item>(listed: &Listed<T>) -> Result<(), Invalid> {
    let mut seen = HashSet::new();
    for Spanned { value: item, referenced, .. } in listed {
        for (field, value) in [("name", item.name()), ("id", item.id())] {
            if !value.is_empty() && !seen.insert((field, value)) {
                return Err(invalid!(
                    "line {}: another {} has the {field} {value:?}; in a copy, change the name and delete the id",
                    referenced.line(),
                    T::NOUN
                ));
            }
        }
    }
    Ok(())
}

//! A hand-edited `cluster.yaml`, compared with the version that it names.

use std::{collections::HashSet, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, de::IgnoredAny};
use serde_saphyr::Spanned;

use super::ListedPeer;
use crate::{
    engine::state::{Backup, Catalog, Change, Config, Diff, PeerChange, Refusal},
    model::{Address, Alert, Check, Enrollment, Invalid, Item, Members, NodeId, Silence, invalid, yaml},
};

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
    alerts: Option<Listed<Alert>>,
    silences: Option<Listed<Silence>>,
    pending_enrollments: Option<Vec<Enrollment>>,
    resolvers: Option<Vec<String>>,
}

pub struct ConfigEdit {
    pub version: u64,
    peers: Vec<Spanned<ListedPeer>>,
    checks: Listed<Check>,
    alerts: Listed<Alert>,
    silences: Listed<Silence>,
    pub resolvers: Vec<String>,
    enrollments: Option<Vec<Enrollment>>,
}

/// The items move on into the mutation as they are, so that a large file is in memory once.
type Listed<T> = Vec<Spanned<Arc<T>>>;

/// Where each item stood in the file, by its noun and its name.
#[derive(Default)]
pub struct ItemLines(Vec<(&'static str, String, u64)>);

impl ItemLines {
    /// The refusal, with the line of what it is about.
    pub fn explain(&self, refusal: &Refusal) -> Invalid {
        let find = |(noun, name): &(String, String)| self.0.iter().find(|it| it.0 == noun && it.1 == *name);
        match refusal.subject.as_ref().and_then(find) {
            Some((.., line)) => invalid!("line {line}: {refusal}"),
            None => invalid!("{refusal}"),
        }
    }
}

impl ConfigEdit {
    /// A list that is missing or blank is more likely a truncated file than a wish to delete everything.
    pub fn parse(bytes: &[u8]) -> Result<Self, Invalid> {
        let no_version = || invalid!("it lacks `version`, so there is nothing to compare it with");
        let lacks = |list: &str| invalid!("it lacks `{list}`; if you mean to have none, write `{list}: []`");
        let fields = yaml::parse::<Option<Fields>>(bytes)?.ok_or_else(|| invalid!("it is empty"))?;
        Ok(Self {
            version: fields.version.ok_or_else(no_version)?,
            peers: fields.peers.ok_or_else(|| invalid!("it lacks `peers`"))?,
            checks: fields.checks.ok_or_else(|| lacks("checks"))?,
            alerts: fields.alerts.ok_or_else(|| lacks("alerts"))?,
            enrollments: fields.pending_enrollments,
            silences: fields.silences.unwrap_or_default(),
            resolvers: fields.resolvers.unwrap_or_default(),
        })
    }

    /// What the person changed in `base`, which is the configuration at [`Edit::version`].
    pub fn diff(self, base: &Config, mut new_id: impl FnMut() -> String) -> Result<(Diff, ItemLines), Invalid> {
        if self.enrollments.as_ref().is_some_and(|enrollments| *enrollments != *base.enrollments) {
            return Err(invalid!("`pending_enrollments` cannot be edited; use `qu enroll`"));
        }
        let (peers, mut lines) = (self.peer_changes(&base.members)?, ItemLines::default());
        let checks = assign_ids(&base.checks, self.checks, &mut lines, &mut new_id)?;
        let alerts = assign_ids(&base.alerts, self.alerts, &mut lines, &mut new_id)?;
        let silences = assign_ids(&base.silences, self.silences, &mut lines, &mut new_id)?;
        let diff = Diff {
            checks: Change::between(&base.checks.items(), &checks),
            alerts: Change::between(&base.alerts.items(), &alerts),
            silences: Change::between(&base.silences.items(), &silences),
            peers,
            resolvers: Some(self.resolvers).filter(|resolvers| *resolvers != *base.resolvers),
        };
        diff.validate().map_err(|refusal| lines.explain(&refusal))?;
        Ok((diff, lines))
    }

    pub fn alerts(&self) -> impl Iterator<Item = &Alert> {
        self.alerts.iter().map(|alert| &*alert.value)
    }

    /// Whether it holds anything but members.
    pub fn has_items(&self) -> bool {
        !(self.checks.is_empty() && self.alerts.is_empty() && self.silences.is_empty() && self.resolvers.is_empty())
    }

    pub fn peers(&self) -> impl Iterator<Item = (&NodeId, &Address)> {
        self.peers.iter().map(|peer| (&peer.value.node_id, &peer.value.advertise))
    }

    /// Its items, for a cluster that has none.
    pub fn into_backup(
        self,
        taken_at: Timestamp,
        mut new_id: impl FnMut() -> String,
    ) -> Result<(Backup, ItemLines), Invalid> {
        let (version, resolvers, mut lines) = (self.version, self.resolvers, ItemLines::default());
        let checks = assign_ids(&Catalog::default(), self.checks, &mut lines, &mut new_id)?;
        let alerts = assign_ids(&Catalog::default(), self.alerts, &mut lines, &mut new_id)?;
        let silences = assign_ids(&Catalog::default(), self.silences, &mut lines, &mut new_id)?;
        Ok((Backup { taken_at, version, checks, alerts, silences, resolvers, open_incidents: Vec::new() }, lines))
    }

    fn peer_changes(&self, base: &Members) -> Result<Vec<PeerChange>, Invalid> {
        let mut changes = Vec::new();
        for Spanned { value: listed, referenced, .. } in &self.peers {
            let (node, line) = (&listed.node_id, referenced.line());
            let peer =
                base.by_node_id(node).filter(|peer| peer.fingerprint == listed.fingerprint).ok_or_else(|| {
                    invalid!(
                        "line {line}: node {node} or its key is new; use `qu enroll`, `qu node add` or `qu key rotate`"
                    )
                })?;
            if peer.advertise != listed.advertise {
                changes.push(PeerChange::Move {
                    node: node.clone(),
                    from: peer.advertise.clone(),
                    to: listed.advertise.clone(),
                });
            }
        }
        let gone = base.peers.iter().filter(|peer| self.peers().all(|(node, _)| *node != peer.node_id));
        changes.extend(gone.map(|peer| PeerChange::Remove(peer.node_id.clone())));
        Ok(changes)
    }
}

/// The listed items, each with an id: its own, else that of its namesake in `base`, else a new one.
fn assign_ids<T: Item>(
    base: &Catalog<T>,
    listed: Listed<T>,
    lines: &mut ItemLines,
    new_id: &mut impl FnMut() -> String,
) -> Result<Vec<Arc<T>>, Invalid> {
    let mut seen = HashSet::new();
    for Spanned { value, referenced, .. } in &listed {
        for (field, text) in [("name", value.name()), ("id", value.id())] {
            if !text.is_empty() && !seen.insert((field, text)) {
                let (line, noun) = (referenced.line(), T::NOUN);
                return Err(invalid!(
                    "line {line}: another {noun} has the {field} {text:?}; in a copy, change the name and delete the id"
                ));
            }
        }
        lines.0.push((T::NOUN, value.name().to_owned(), referenced.line()));
    }
    let identify = |Spanned { value: mut item, .. }: Spanned<Arc<T>>| {
        if item.id().is_empty() {
            let namesake = base.key_by_name(item.name()).and_then(|key| base.get(key));
            Arc::make_mut(&mut item).set_id(namesake.map_or_else(&mut *new_id, |entry| entry.item.id().to_owned()));
        }
        // If the cluster has changed the item since, only a digest tells that the person has not.
        let unchanged =
            base.key_by_id(item.id()).and_then(|key| base.get(key)).filter(|entry| entry.is_digest_of(&item));
        unchanged.map_or(item, |entry| entry.item.clone())
    };
    Ok(listed.into_iter().map(identify).collect())
}

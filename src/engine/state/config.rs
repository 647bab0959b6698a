//! The configuration, and enough of its past to merge an edit that began a while ago.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Catalog, Entry, diff::PreviousEntries};
use crate::model::{Alert, Check, Enrollment, Item, ItemKey, Members, NodeId, Silence};

/// How far back an edit may start: this many versions, holding this many old items.
const MAX_UNDO_VERSIONS: usize = 1000;
const MAX_UNDO_ITEMS: usize = 10_000;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Config {
    pub version: u64,
    pub updated_at: Timestamp,
    pub updated_by: NodeId,
    #[serde(rename = "roster")]
    pub members: Arc<Members>,
    pub enrollments: Arc<Vec<Enrollment>>,
    pub checks: Catalog<Check>,
    pub alerts: Catalog<Alert>,
    pub silences: Catalog<Silence>,
    pub resolvers: Arc<Vec<String>>,
    #[serde(rename = "past")]
    undo_log: VecDeque<Arc<Undo>>,
}

/// How to get from one version to the one before it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Undo {
    pub checks: PreviousEntries<Check>,
    pub alerts: PreviousEntries<Alert>,
    pub silences: PreviousEntries<Silence>,
    #[serde(rename = "roster")]
    pub members: Option<Arc<Members>>,
    pub enrollments: Option<Arc<Vec<Enrollment>>>,
    pub resolvers: Option<Arc<Vec<String>>>,
}

impl Undo {
    /// The same without the content of checks and alerts, which may hold credentials that have been replaced.
    pub fn without_content(&self) -> Self {
        fn strip<T: Item>(before: &PreviousEntries<T>) -> PreviousEntries<T> {
            before.iter().map(|(key, entry)| (*key, entry.as_ref().map(Entry::without_content))).collect()
        }
        Self { checks: strip(&self.checks), alerts: strip(&self.alerts), ..self.clone() }
    }

    /// Whether the change replaced or removed a check or an alert.
    pub fn replaces_items(&self) -> bool {
        self.checks.values().any(Option::is_some) || self.alerts.values().any(Option::is_some)
    }
}

impl Config {
    pub(super) fn new(roster: Members, by: NodeId, at: Timestamp) -> Self {
        let (enrollments, checks, alerts, silences, resolvers, past) = Default::default();
        Self {
            version: 1,
            updated_at: at,
            updated_by: by,
            members: Arc::new(roster),
            enrollments,
            checks,
            alerts,
            silences,
            resolvers,
            undo_log: past,
        }
    }

    /// The content as it was at `version`, if that is remembered. Of a check or an alert that has changed since, there may
    /// be only [`Entry::digest`].
    pub fn at_version(&self, version: u64) -> Option<Self> {
        let steps =
            usize::try_from(self.version.checked_sub(version)?).ok().filter(|steps| *steps <= self.undo_log.len())?;
        let mut config = Self { version, ..self.clone() };
        self.undo_log.iter().rev().take(steps).for_each(|undo| config.revert(undo));
        Some(config)
    }

    pub fn checks_changed_since(&self, version: u64) -> bool {
        self.changed_since(version, |undo| !undo.checks.is_empty())
    }

    pub fn alerts_changed_since(&self, version: u64) -> bool {
        self.changed_since(version, |undo| !undo.alerts.is_empty())
    }

    /// True as well if that is not remembered.
    pub(super) fn changed_since(&self, version: u64, is_change: impl Fn(&Undo) -> bool) -> bool {
        let steps = self.version.saturating_sub(version) as usize;
        steps > self.undo_log.len() || self.undo_log.iter().rev().take(steps).any(|undo| is_change(undo))
    }

    /// The alerts that a check reports to: those it names, then those that take it unasked, less the disabled and the suppressed.
    pub fn alerts_of<'a>(&'a self, check: &Check) -> impl Iterator<Item = (ItemKey, &'a Arc<Alert>)> {
        let named = check.alert_ids.iter().filter_map(|reference| self.alerts.find(reference));
        let named = named.filter(|(_, alert)| !alert.disabled && alert.serves(check));
        let is_suppressed =
            |alert: &Alert| check.suppress_alert_ids.iter().any(|reference| alert.has_id_or_name(reference));
        let mut listed = BTreeSet::new();
        named
            .chain(self.alerts.index().matching(check))
            .filter(move |(key, alert)| !is_suppressed(alert) && listed.insert(*key))
    }

    /// The silences that cover at least one check, whether or not they are in force.
    pub fn silences_with_checks(&self) -> BTreeSet<ItemKey> {
        self.silences.index().matching_any(self.checks.iter().map(|(_, check)| &**check)).collect()
    }

    /// The enabled checks that were not made from a resource, and that notify no alert. A canary needs none.
    pub fn checks_without_alerts(&self) -> impl Iterator<Item = &Arc<Check>> {
        let is_expected_to_alert = |check: &&Arc<Check>| !check.disabled && !check.canary && check.managed_by.is_none();
        let checks = self.checks.iter().map(|(_, check)| check).filter(is_expected_to_alert);
        checks.filter(|check| self.alerts_of(check).next().is_none())
    }

    /// Whether joining another cluster would lose nothing.
    pub fn is_pristine(&self) -> bool {
        self.is_single_node() && self.checks.is_empty() && self.alerts.is_empty()
    }

    pub fn is_single_node(&self) -> bool {
        self.members.all().count() == 1
    }

    pub(super) fn revert(&mut self, undo: &Undo) {
        self.checks.revert(&undo.checks);
        self.alerts.revert(&undo.alerts);
        self.silences.revert(&undo.silences);
        self.resolvers = undo.resolvers.as_ref().unwrap_or(&self.resolvers).clone();
        self.members = undo.members.as_ref().unwrap_or(&self.members).clone();
        self.enrollments = undo.enrollments.as_ref().unwrap_or(&self.enrollments).clone();
    }

    pub(super) fn strip_undo_log(&mut self) {
        self.undo_log.iter_mut().for_each(|undo| *undo = Arc::new(undo.without_content()));
    }

    pub(super) fn commit_version(&mut self, undo: Arc<Undo>, by: NodeId, at: Timestamp) {
        (self.version, self.updated_by, self.updated_at) = (self.version + 1, by, at);
        self.undo_log.push_back(undo);
        let size = |undo: &Arc<Undo>| undo.checks.len() + undo.alerts.len() + undo.silences.len();
        let mut items: usize = self.undo_log.iter().map(size).sum();
        while self.undo_log.len() > MAX_UNDO_VERSIONS || items > MAX_UNDO_ITEMS {
            items -= self.undo_log.pop_front().as_ref().map_or(0, size);
        }
    }
}

//! The versioned configuration, with an undo log from which an edit of an earlier version can be merged.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Catalog, Entry, merge::PreviousEntries};
use crate::model::{Alert, Check, Enrollment, Item, ItemKey, Members, NodeId, Page, Silence, is_default};

/// How many versions the undo log holds, which limits how old the base of an edit may be.
const MAX_UNDO_VERSIONS: usize = 1000;
/// How many old items the undo log holds, in all its versions together.
const MAX_UNDO_ITEMS: usize = 10_000;
/// An old page counts as this many, because of its logo.
const ITEMS_PER_PAGE: usize = 100;

/// The part of the state that `cluster.yaml` shows. Every change increments `version`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Config {
    pub version: u64,
    pub updated_at: Timestamp,
    pub updated_by: NodeId,
    #[serde(rename = "roster")]
    pub members: Arc<Members>,
    /// The tokens with which nodes may join.
    pub enrollments: Arc<Vec<Enrollment>>,
    pub checks: Catalog<Check>,
    pub alerts: Catalog<Alert>,
    pub silences: Catalog<Silence>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub pages: Catalog<Page>,
    /// The DNS resolvers of checks that name none of their own.
    pub resolvers: Arc<Vec<String>>,
    /// How many nodes of each location probe a check that does not say. Zero stands for all.
    #[serde(default, skip_serializing_if = "is_default")]
    pub probers: u8,
    /// One entry for each of the latest versions, oldest first.
    #[serde(rename = "past")]
    undo_log: VecDeque<Arc<Undo>>,
}

/// The previous values of all that one version changed.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Undo {
    pub checks: PreviousEntries<Check>,
    pub alerts: PreviousEntries<Alert>,
    pub silences: PreviousEntries<Silence>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub pages: PreviousEntries<Page>,
    #[serde(rename = "roster")]
    pub members: Option<Arc<Members>>,
    pub enrollments: Option<Arc<Vec<Enrollment>>>,
    pub resolvers: Option<Arc<Vec<String>>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub probers: Option<u8>,
}

impl Undo {
    /// A copy without the content of checks and alerts, which may hold credentials that have been replaced.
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
    pub(super) fn new(members: Members, by: NodeId, at: Timestamp) -> Self {
        Self {
            version: 1,
            updated_at: at,
            updated_by: by,
            members: Arc::new(members),
            enrollments: Arc::default(),
            checks: Catalog::default(),
            alerts: Catalog::default(),
            silences: Catalog::default(),
            pages: Catalog::default(),
            resolvers: Arc::default(),
            probers: 0,
            undo_log: VecDeque::new(),
        }
    }

    /// The configuration as it was at `version`, if the undo log reaches back that far.
    ///
    /// For a check or an alert that has changed since, it may hold only an [`Entry::digest`].
    pub fn at_version(&self, version: u64) -> Option<Self> {
        let steps = usize::try_from(self.version.checked_sub(version)?).ok()?;
        if steps > self.undo_log.len() {
            return None;
        }
        let mut config = Self { version, ..self.clone() };
        for undo in self.undo_log.iter().rev().take(steps) {
            config.revert(undo);
        }
        Some(config)
    }

    pub fn checks_changed_since(&self, version: u64) -> bool {
        self.changed_since(version, |undo| !undo.checks.is_empty())
    }

    pub fn alerts_changed_since(&self, version: u64) -> bool {
        self.changed_since(version, |undo| !undo.alerts.is_empty())
    }

    /// Whether any version after `version` matches `is_change`. It is also true if the undo log is too short to tell.
    pub(super) fn changed_since(&self, version: u64, is_change: impl Fn(&Undo) -> bool) -> bool {
        let steps = self.version.saturating_sub(version) as usize;
        steps > self.undo_log.len() || self.undo_log.iter().rev().take(steps).any(|undo| is_change(undo))
    }

    /// The alerts that a check notifies: first those that it names, then those that apply by default or by selector.
    ///
    /// Disabled alerts, and those that the check suppresses, are left out.
    pub fn alerts_of<'a>(&'a self, check: &Check) -> impl Iterator<Item = (ItemKey, &'a Arc<Alert>)> {
        let named = check.alert_ids.iter().filter_map(|reference| self.alerts.find(reference));
        let named = named.filter(|(_, alert)| !alert.disabled && alert.serves(check));
        let is_suppressed =
            |alert: &Alert| check.suppress_alert_ids.iter().any(|reference| alert.has_id_or_name(reference));
        let mut seen = BTreeSet::new();
        named
            .chain(self.alerts.index().matching(check))
            .filter(move |(key, alert)| !is_suppressed(alert) && seen.insert(*key))
    }

    /// How many nodes of each location probe a check, or `None` if all do.
    pub fn probers_of(&self, check: &Check) -> Option<u8> {
        check.probers(self.probers)
    }

    /// The silences that match at least one check, whether or not they are active.
    pub fn silences_with_checks(&self) -> BTreeSet<ItemKey> {
        self.silences.index().matching_any(self.checks.iter().map(|(_, check)| &**check)).collect()
    }

    /// The enabled checks that notify no alert, except for canaries and checks made from Kubernetes resources.
    pub fn checks_without_alerts(&self) -> impl Iterator<Item = &Arc<Check>> {
        let is_expected_to_alert = |check: &&Arc<Check>| !check.disabled && !check.canary && check.managed_by.is_none();
        let checks = self.checks.iter().map(|(_, check)| check).filter(is_expected_to_alert);
        checks.filter(|check| self.alerts_of(check).next().is_none())
    }

    /// The names of the other checks that a status page would show under the same name as `check`.
    pub fn with_same_display_name(&self, check: &Check) -> Vec<String> {
        let others = self.checks.iter().map(|(_, other)| other).filter(|other| other.id != check.id);
        let same = others.filter(|other| check.public && other.public && other.public_name() == check.public_name());
        same.map(|other| other.name.clone()).collect()
    }

    /// Whether joining another cluster would lose nothing.
    pub fn is_pristine(&self) -> bool {
        self.is_single_node() && self.checks.is_empty() && self.alerts.is_empty() && self.pages.is_empty()
    }

    pub fn is_single_node(&self) -> bool {
        self.members.all().count() == 1
    }

    /// Restores the values in `undo`. It leaves the version as it is.
    pub(super) fn revert(&mut self, undo: &Undo) {
        self.checks.revert(&undo.checks);
        self.alerts.revert(&undo.alerts);
        self.silences.revert(&undo.silences);
        self.pages.revert(&undo.pages);
        if let Some(resolvers) = &undo.resolvers {
            self.resolvers = resolvers.clone();
        }
        self.probers = undo.probers.unwrap_or(self.probers);
        if let Some(members) = &undo.members {
            self.members = members.clone();
        }
        if let Some(enrollments) = &undo.enrollments {
            self.enrollments = enrollments.clone();
        }
    }

    /// Removes the content of checks and alerts from the whole undo log.
    pub(super) fn strip_undo_log(&mut self) {
        for undo in &mut self.undo_log {
            *undo = Arc::new(undo.without_content());
        }
    }

    /// Increments the version for a change that has been made, and adds its `undo` to the log.
    pub(super) fn commit_version(&mut self, undo: Arc<Undo>, by: NodeId, at: Timestamp) {
        self.version += 1;
        self.updated_by = by;
        self.updated_at = at;
        self.undo_log.push_back(undo);
        let item_count = |undo: &Arc<Undo>| {
            undo.checks.len() + undo.alerts.len() + undo.silences.len() + undo.pages.len() * ITEMS_PER_PAGE
        };
        let mut items: usize = self.undo_log.iter().map(item_count).sum();
        while self.undo_log.len() > MAX_UNDO_VERSIONS || items > MAX_UNDO_ITEMS {
            items -= self.undo_log.pop_front().as_ref().map_or(0, item_count);
        }
    }
}

//! The operator's copy of what the daemon knows about the items that were made from resources.

use std::collections::{BTreeSet, HashMap};

use futures_util::{Stream, stream};

use super::key::{Kind, ResourceKey};
use crate::{
    client::{Client, ControlError},
    model::{Location, Manager},
    protocol::{
        control::{GetOperatorView, Watch},
        operator::{CheckIncidents, OperatorView},
        status::{AlertStatus, Changes, CheckStatus, Cursor, SilenceStatus},
    },
};

/// One batch of changes in the daemon.
pub struct DaemonUpdate {
    changes: Changes,
    /// `None` from a daemon of release 0.4.0.
    view: Option<OperatorView>,
}

/// A check as the daemon runs it.
pub struct RunningCheck {
    pub status: CheckStatus,
    pub incidents: CheckIncidents,
}

/// An alert as the daemon runs it.
#[derive(PartialEq)]
pub struct RunningAlert {
    pub status: AlertStatus,
    pub has_sent: bool,
}

/// The state in the daemon of each item that was made from a resource.
#[derive(Default)]
pub struct ItemStates {
    /// The configuration version that these states belong to.
    pub version: u64,
    pub checks: HashMap<ResourceKey, RunningCheck>,
    pub alerts: HashMap<ResourceKey, RunningAlert>,
    pub silences: HashMap<ResourceKey, SilenceStatus>,
    /// The locations that checks can name, if the daemon has said.
    pub locations: Option<BTreeSet<Location>>,
    /// The checks whose probes fail, but that are not down or degraded yet.
    pub unconfirmed_failures: BTreeSet<ResourceKey>,
}

impl ItemStates {
    /// Stores an update, and returns the resources whose state it may have changed.
    pub fn apply(&mut self, DaemonUpdate { changes, view }: DaemonUpdate) -> Vec<ResourceKey> {
        self.version = changes.cursor.version;
        let mut changed = Vec::new();
        let locations = view.as_ref().map(|view| view.locations.clone());
        if self.locations != locations {
            self.locations = locations;
            changed.extend(self.checks.keys().cloned());
        }
        let mut view = view.unwrap_or_default();
        let failing = view.unconfirmed_failures.iter().filter_map(|name| ResourceKey::of_item(Kind::Check, name));
        let failing: BTreeSet<ResourceKey> = failing.collect();
        changed.extend(self.unconfirmed_failures.symmetric_difference(&failing).cloned());
        self.unconfirmed_failures = failing;

        // The daemon sends only the checks that have changed, but all alerts and silences.
        for status in changes.checks {
            let Some(key) = managed_key(Kind::Check, &status.name, status.managed_by) else { continue };
            let incidents = view.incidents.remove(&status.name).unwrap_or_default();
            self.checks.insert(key.clone(), RunningCheck { status, incidents });
            changed.push(key);
        }
        let alerts = changes.alerts.into_iter().filter_map(|status| {
            let key = managed_key(Kind::Alert, &status.name, status.managed_by)?;
            Some((key, RunningAlert { has_sent: view.alerts_that_sent.contains(&status.name), status }))
        });
        changed.extend(replace_states(&mut self.alerts, alerts.collect()));
        let silences = changes.silences.into_iter().filter_map(|status| {
            Some((managed_key(Kind::Silence, &status.silence.name, status.silence.managed_by)?, status))
        });
        changed.extend(replace_states(&mut self.silences, silences.collect()));
        changed
    }
}

/// The changes in the daemon's state. The stream ends with the term, or with the first call that fails.
pub fn watch_daemon(daemon: &Client, term: u64) -> impl Stream<Item = DaemonUpdate> {
    let watch = async move |after| {
        let changes = daemon.call(Watch { after, master_term: Some(term), only_managed: Some(true) }).await.ok()?;
        if changes.leader_term == Some(term) { Some(changes) } else { None }
    };
    stream::unfold((Cursor::default(), Vec::new()), move |(after, active_silences)| async move {
        let mut changes = watch(after).await?;
        // The daemon does not count a silence as a change of the checks that it covers.
        if active_silences_in(&changes) != active_silences {
            changes = watch(Cursor::default()).await?;
        }
        let checks = changes.checks.iter().map(|check| check.name.clone()).collect();
        let view = match daemon.call(GetOperatorView { checks }).await {
            Ok(view) => Some(view),
            Err(ControlError::Refused(_)) => None,
            Err(_) => return None,
        };
        let position = (changes.cursor, active_silences_in(&changes));
        Some((DaemonUpdate { changes, view }, position))
    })
}

fn active_silences_in(changes: &Changes) -> Vec<SilenceStatus> {
    changes.silences.iter().filter(|silence| silence.active).cloned().collect()
}

/// The key of the resource behind an item, or `None` if Kubernetes does not manage the item.
fn managed_key(kind: Kind, item_name: &str, manager: Option<Manager>) -> Option<ResourceKey> {
    match manager? {
        Manager::Kubernetes => ResourceKey::of_item(kind, item_name),
    }
}

/// Replaces `states`, and returns the keys whose state is new or different.
fn replace_states<T: PartialEq>(
    states: &mut HashMap<ResourceKey, T>,
    latest: HashMap<ResourceKey, T>,
) -> Vec<ResourceKey> {
    let previous = std::mem::replace(states, latest);
    states.iter().filter(|&(key, state)| previous.get(key) != Some(state)).map(|(key, _)| key.clone()).collect()
}

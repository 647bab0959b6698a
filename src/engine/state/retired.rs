//! Retired alerts: the old settings of an alert that was deleted or given other receivers.
//!
//! They are kept until the incidents that they opened have been closed at the old receivers.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Entry, State};
use crate::{
    engine::outbox::OpenIncident,
    model::{Alert, Health, ItemKey, ReceiverChange, Source, is_default, namespace_of},
};

/// Beyond this number, the oldest retired alert is dropped with its queue.
const MAX_RETIRED_ALERTS: usize = 1024;

/// The former settings of an alert, stored under a new key so that they have their own queue in the outbox.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RetiredAlert {
    pub entry: Entry<Alert>,
    /// The key of the alert in the configuration, which may be gone or have other receivers now.
    pub origin: ItemKey,
    /// It is a copy of the alert that holds incidents from a backup; see `restored_incidents.rs`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub holds_duplicates: bool,
}

impl State {
    /// The alert, configured or retired, that delivers the outbox queue under `key`.
    pub fn alert_for_channel(&self, key: ItemKey) -> Option<&Entry<Alert>> {
        self.config.alerts.get(key).or_else(|| Some(&self.retired_alerts.get(&key)?.entry))
    }

    /// After an alert was edited or removed, closes its incidents at the receivers that it lost, and arranges for
    /// new receivers to be notified of ongoing outages.
    pub(super) fn handle_receiver_change(&mut self, key: ItemKey, old: &Entry<Alert>, at: Timestamp) {
        let change = match self.config.alerts.get(key) {
            Some(new) => ReceiverChange::between(&old.item, &new.item),
            None => ReceiverChange {
                dropped: Some(Alert::clone(&old.item)),
                has_new_receivers: false,
                keeps_receivers: false,
            },
        };
        if let Some(dropped) = change.dropped {
            let entry = Entry { item: Arc::new(Alert { disabled: false, ..dropped }), ..old.clone() };
            self.retire(RetiredAlert { entry, origin: key, holds_duplicates: false }, at);
        }
        if change.has_new_receivers {
            let mut checks = self.outbox.checks_of(key);
            // If some receivers remain, their pending recoveries must still be sent, so reset only the failing checks.
            checks.retain(|check| !change.keeps_receivers || self.is_unhealthy(*check));
            self.outbox.reset_for_new_receivers(key, checks);
            self.drop_queued_of_other_namespaces(key);
        }
    }

    /// Drops the queued notifications about other namespaces from an alert that is limited to its own.
    ///
    /// The limit may have been set after they were queued, and a tenant now chooses the alert's receivers.
    fn drop_queued_of_other_namespaces(&mut self, key: ItemKey) {
        let Some(alert) = self.config.alerts.get(key).filter(|alert| alert.item.namespace_only) else { return };
        let namespace = namespace_of(&alert.item.name);
        let foreign = self.outbox.queue(key).filter(|queued| namespace_of(queued.source.name()) != namespace);
        for check in
            Vec::from_iter(foreign.filter(|queued| queued.source.check().is_some()).map(|queued| queued.check_key))
        {
            self.outbox.drop_queued(check, key);
        }
    }

    fn is_unhealthy(&self, key: ItemKey) -> bool {
        let health = self.problems.get(key).map_or(self.health(key), |problem| problem.verdict.health);
        health > Health::Up
    }

    /// Drops a retired alert, and with it its credentials, if it has nothing left to send.
    pub(super) fn release_retired(&mut self, key: ItemKey) {
        if self.outbox.queue_length(key) == 0 && self.outbox.checks_of(key).is_empty() {
            self.retired_alerts.remove(&key);
            self.erasure_count += 1;
        }
    }

    /// Drops a retired alert's pending CLOSED if one of `alerts` has reopened the incident at the same receivers.
    pub(super) fn cancel_outdated_closings(&mut self, check: ItemKey, alerts: &[(ItemKey, Arc<Alert>)]) {
        if self.retired_alerts.is_empty() {
            return;
        }
        for key in self.outbox.alerts_of(check) {
            let Some(retired) = self.retired_alerts.get(&key).filter(|retired| !retired.holds_duplicates) else {
                continue;
            };
            let has_reopened = |(alert_key, alert): &(ItemKey, Arc<Alert>)| {
                self.outbox.is_notified_as_firing(check, *alert_key)
                    && ReceiverChange::between(&retired.entry.item, alert).dropped.is_none()
            };
            if alerts.iter().any(has_reopened) {
                self.outbox.drop_queued(check, key);
                self.release_retired(key);
            }
        }
    }

    /// Queues a CLOSED for each open incident that no other alert takes over, and keeps the old settings to send them.
    fn retire(&mut self, retired: RetiredAlert, at: Timestamp) {
        let mut to_close = Vec::new();
        for open in self.outbox.incidents_of(retired.origin) {
            match self.alert_with_same_receivers(&retired.entry.item, &open) {
                // Closing the incident would close it for that alert too, because both use the same incident key.
                Some(other) if open.is_delivered && !self.outbox.alerts_of(open.check).contains(&other) => {
                    self.outbox.assume_notified(open.check, other, open.health, open.incident);
                }
                Some(_) => {}
                None => to_close.push(open),
            }
        }
        if to_close.is_empty() {
            return;
        }
        let key = self.add_retired(retired);
        for open in to_close {
            self.outbox.close_at(key, open, at);
        }
    }

    /// Stores a retired alert under a new key, which it returns.
    pub(super) fn add_retired(&mut self, retired: RetiredAlert) -> ItemKey {
        let key = self.config.alerts.new_key();
        self.retired_alerts.insert(key, retired);
        if self.retired_alerts.len() > MAX_RETIRED_ALERTS
            && let Some((oldest, _)) = self.retired_alerts.pop_first()
        {
            self.outbox.remove_alert(oldest);
        }
        key
    }

    /// Finds an alert that reports the incident to all receivers of `retired`, such as a renamed Kubernetes resource.
    fn alert_with_same_receivers(&self, retired: &Alert, open: &OpenIncident) -> Option<ItemKey> {
        let source = match self.problems.get(open.check) {
            Some(problem) => problem.source(),
            None => {
                Source::Check(self.config.checks.get(open.check).filter(|check| !check.item.disabled)?.item.clone())
            }
        };
        let takes_over =
            |alert: &Alert| alert.notifies_of(open.health) && ReceiverChange::between(retired, alert).dropped.is_none();
        self.alerts_to_notify(&source).into_iter().find(|(_, alert)| takes_over(alert)).map(|(key, _)| key)
    }
}

//! Alerts that were deleted or pointed elsewhere, which are kept until they have closed the incidents that they opened.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Entry, State};
use crate::{
    engine::outbox::OpenIncident,
    model::{Alert, Health, ItemKey, ReceiverChange},
};

/// Beyond this, the oldest is dropped with its queue.
const MAX_RETIRED_ALERTS: usize = 1024;

/// The former settings of an alert, under a key of their own.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RetiredAlert {
    pub entry: Entry<Alert>,
    /// The key of the alert in the configuration, which may send elsewhere now.
    pub origin: ItemKey,
}

impl State {
    /// The settings with which the queue under `key` is sent.
    pub fn alert_for_channel(&self, key: ItemKey) -> Option<&Entry<Alert>> {
        self.config.alerts.get(key).or_else(|| Some(&self.retired_alerts.get(&key)?.entry))
    }

    /// After an edit or a removal: closes the incidents of receivers that were dropped, and tells new ones afresh.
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
            self.retire(RetiredAlert { entry, origin: key }, at);
        }
        if change.has_new_receivers {
            let mut checks = self.outbox.checks_of(key);
            // Receivers that stay are still owed the end of what they were told.
            checks.retain(|check| !change.keeps_receivers || self.is_unhealthy(*check));
            self.outbox.reset_for_new_receivers(key, checks);
        }
    }

    fn is_unhealthy(&self, key: ItemKey) -> bool {
        self.problems.get(key).map_or(self.health(key), |concern| concern.verdict.health) > Health::Up
    }

    /// Forgets a retired alert that has nothing left to send.
    pub(super) fn release_retired(&mut self, key: ItemKey) {
        if self.outbox.queue_length(key) == 0 {
            self.retired_alerts.remove(&key);
            self.erasure_count += 1;
        }
    }

    /// Drops a closing that is still being retried once a live alert has opened the incident at the same receivers.
    pub(super) fn cancel_outdated_closings(&mut self, check: ItemKey, audience: &[(ItemKey, Arc<Alert>)]) {
        if self.retired_alerts.is_empty() {
            return;
        }
        for key in self.outbox.alerts_of(check) {
            let Some(retired) = self.retired_alerts.get(&key) else { continue };
            let has_reopened = |(live, alert): &(ItemKey, Arc<Alert>)| {
                self.outbox.is_notified_as_firing(check, *live)
                    && ReceiverChange::between(&retired.entry.item, alert).dropped.is_none()
            };
            if audience.iter().any(has_reopened) {
                self.outbox.drop_queued(check, key);
                self.release_retired(key);
            }
        }
    }

    fn retire(&mut self, retired: RetiredAlert, at: Timestamp) {
        let mut to_close = Vec::new();
        for open in self.outbox.incidents_of(retired.origin) {
            match self.alert_with_same_receivers(&retired.entry.item, &open) {
                // Closing the incident would close it for that alert too, since a pager knows both by one key.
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
        let key = self.config.alerts.new_key();
        to_close.into_iter().for_each(|open| self.outbox.close_at(key, open, at));
        self.retired_alerts.insert(key, retired);
        if self.retired_alerts.len() > MAX_RETIRED_ALERTS
            && let Some((oldest, _)) = self.retired_alerts.pop_first()
        {
            self.outbox.remove_alert(oldest);
        }
    }

    /// An alert that still reports the incident to the receivers of `retired`, as after a resource was renamed.
    fn alert_with_same_receivers(&self, retired: &Alert, open: &OpenIncident) -> Option<ItemKey> {
        let check = match self.problems.get(open.check) {
            Some(concern) => &concern.check,
            None => &self.config.checks.get(open.check).filter(|check| !check.item.disabled)?.item,
        };
        let takes_over =
            |alert: &Alert| alert.notifies_of(open.health) && ReceiverChange::between(retired, alert).dropped.is_none();
        self.alerts_to_notify(check).into_iter().find(|(_, alert)| takes_over(alert)).map(|(key, _)| key)
    }
}

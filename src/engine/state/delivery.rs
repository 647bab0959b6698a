//! Applies the results of deliveries: takes messages off the outbox, and counts and logs them.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::State;
use crate::{
    engine::{
        incidents::NotificationStatus,
        outbox::{Delivery, DeliveryState, summary},
    },
    model::{Cause, ItemKey},
};

/// How many deliveries of one alert succeeded, and how many were given up. A batch counts once.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct DeliveryCounts {
    pub sent: u64,
    pub failed: u64,
}

impl State {
    /// Removes the messages `ids`, which were sent or given up, from the queue of the alert `key`.
    ///
    /// A notification that was given up is queued again if it is still true, so the latest state is never dropped.
    pub(super) fn apply_delivery_result(
        &mut self,
        key: ItemKey,
        ids: &[u64],
        state: DeliveryState,
        detail: &str,
        at: Timestamp,
        touched: &mut Vec<ItemKey>,
    ) {
        let is_sent = state == DeliveryState::Sent;
        let dequeue = |&id: &u64| if is_sent { self.outbox.acknowledge(key, id) } else { self.outbox.expire(key, id) };
        let dequeued: Vec<_> = ids.iter().filter_map(dequeue).collect();
        let Some(alert) = self.alert_for_channel(key).map(|alert| alert.item.clone()) else { return };

        if self.retired_alerts.contains_key(&key) {
            self.release_retired(key);
        } else {
            let counts = self.deliveries.entry(key).or_default();
            let count = if is_sent { &mut counts.sent } else { &mut counts.failed };
            if !dequeued.is_empty() {
                *count += 1;
            }
        }
        // Periodic refreshes would crowd everything else out of the delivery log.
        let is_worth_logging = dequeued.iter().any(|it| it.cause != Cause::Reminder || !alert.needs_refresh());
        if is_worth_logging {
            self.outbox.log_delivery(Delivery {
                at,
                alert: alert.name.clone(),
                state,
                what: summary(&dequeued),
                detail: detail.to_owned(),
            });
        }
        for notification in &dequeued {
            let is_refresh = notification.cause == Cause::Reminder && alert.needs_refresh();
            if !is_sent {
                self.record_delivery(notification, &alert, NotificationStatus::GivenUp { error: detail.into() }, at);
            } else if !is_refresh || self.outbox.has_failed(key, notification) {
                self.record_delivery(notification, &alert, NotificationStatus::Sent { times: 1 }, at);
                // The check counts as changed, because its status lists who was notified of its open incident.
                touched.extend(self.incidents.open_for(notification.check_key).map(|incident| incident.check));
            }
        }
        if state == DeliveryState::Failed {
            self.route_all(dequeued.iter().map(|notification| notification.check_key), at);
        }
    }

    /// Records in their incidents that the messages `ids` of the alert `key` are failing, once for each.
    pub(super) fn apply_delivery_failure(&mut self, key: ItemKey, ids: &[u64], error: &str, at: Timestamp) {
        let Some(alert) = self.alert_for_channel(key).map(|alert| alert.item.clone()) else { return };
        for &id in ids {
            if let Some(notification) = self.outbox.mark_failing(key, id) {
                self.record_delivery(&notification, &alert, NotificationStatus::Failing { error: error.into() }, at);
            }
        }
    }
}

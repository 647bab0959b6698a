//! What the records of incidents need to know about the notifications in the outbox.

use std::sync::Arc;

use jiff::Timestamp;

use super::{LogicalTime, Outbox};
use crate::model::{Health, ItemKey, Notification};

impl Outbox {
    /// Whether a failure of this notification is still to be recorded: it is queued, has an incident, and is not
    /// marked.
    pub fn is_first_failure(&self, alert: ItemKey, notification: &Notification) -> bool {
        let state = self.states.get(notification.check_key, alert);
        notification.incident.id.is_some()
            && state.is_some_and(|state| state.queued.contains(&notification.id) && state.failing != notification.id)
    }

    /// Marks a notification as failing, and returns it if this is its first failure.
    pub fn mark_failing(&mut self, alert: ItemKey, id: u64) -> Option<Arc<Notification>> {
        let notification = self.queues.get(&alert)?.get(&id)?.clone();
        if !self.is_first_failure(alert, &notification) {
            return None;
        }
        self.states.get_mut(notification.check_key, alert)?.failing = id;
        Some(notification)
    }

    /// Whether `notification` is the latest about its check that was marked as failing.
    pub fn has_failed(&self, alert: ItemKey, notification: &Notification) -> bool {
        self.states.get(notification.check_key, alert).is_some_and(|state| state.failing == notification.id)
    }

    /// The queued notifications about `check` that are not marked as failing, each with the key of its alert.
    pub fn untried(&self, check: ItemKey) -> Vec<(ItemKey, &Notification)> {
        let mut untried = Vec::new();
        for alert in self.states.alerts_of(check) {
            let Some(state) = self.states.get(check, alert) else { continue };
            let queued = self.queued_in(alert, state).filter(|notification| notification.id != state.failing);
            untried.extend(queued.map(|notification| (alert, notification)));
        }
        untried
    }

    /// The earliest start of the incidents that alerts have open for `check`.
    pub fn outage_start(&self, check: ItemKey) -> Option<Timestamp> {
        let firing = self.states.alerts_of(check).filter(|alert| self.is_notified_as_firing(check, *alert));
        firing.filter_map(|alert| Some(self.states.get(check, alert)?.incident.as_ref()?.started_at)).min()
    }

    /// The alerts that were notified of an outage of `check` and have nothing queued about it. Each comes with the
    /// state and the time of its last notification, and the oldest comes first.
    pub fn delivered_outage(&self, check: ItemKey) -> Vec<(ItemKey, Health, LogicalTime)> {
        let delivered = |alert| {
            let state = self.states.get(check, alert)?;
            (state.notified > Health::Up && state.queued.is_empty()).then_some((
                alert,
                state.notified,
                state.notified_at,
            ))
        };
        let mut deliveries = Vec::from_iter(self.states.alerts_of(check).filter_map(delivered));
        deliveries.sort_by_key(|(_, _, at)| *at);
        deliveries
    }
}

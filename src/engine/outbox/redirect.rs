//! What happens to an alert's open incidents and queue when it is deleted or gets other receivers.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use jiff::Timestamp;

use super::{Outbox, channel_state::ChannelState};
use crate::model::{Cause, Health, Incident, ItemKey, Notification};

/// How long an alert's new receivers wait for the closings to reach the old ones, which may never answer.
const CLOSING_TIMEOUT: Duration = Duration::from_secs(3);

/// Orders the leader's sends after an alert has changed receivers: those in flight, then the closings, then the rest.
///
/// The old and the new URL may lead to the same service, where the last notification decides whether an incident is
/// open.
#[derive(Default)]
pub struct ClosingOrder {
    /// When each retired alert was first seen.
    first_seen: BTreeMap<ItemKey, Instant>,
}

impl ClosingOrder {
    /// The queues that must not be sent now. `retired` yields the key of each retired alert, and that of its origin.
    pub fn blocked_queues(
        &mut self,
        retired: impl Iterator<Item = (ItemKey, ItemKey)>,
        is_sending: impl Fn(ItemKey) -> bool,
        now: Instant,
    ) -> BTreeSet<ItemKey> {
        let known = std::mem::take(&mut self.first_seen);
        let mut blocked = BTreeSet::new();
        for (key, origin) in retired {
            let first_seen = known.get(&key).copied().unwrap_or(now);
            self.first_seen.insert(key, first_seen);
            if now - first_seen < CLOSING_TIMEOUT {
                blocked.insert(origin);
            }
            if is_sending(origin) {
                blocked.insert(key);
            }
        }
        blocked
    }
}

/// An incident that an alert's receivers know to be open, or whose first notification may be in flight.
pub struct OpenIncident {
    pub check: ItemKey,
    pub health: Health,
    pub incident: Incident,
    /// False if its first notification is not yet acknowledged.
    pub is_delivered: bool,
}

impl Outbox {
    /// The incidents that must be closed if `alert` loses its receivers.
    pub fn incidents_of(&self, alert: ItemKey) -> Vec<OpenIncident> {
        self.states.checks_of(alert).filter_map(|check| self.open_incident(check, alert)).collect()
    }

    pub fn open_incident(&self, check: ItemKey, alert: ItemKey) -> Option<OpenIncident> {
        let state = self.states.get(check, alert)?;
        let (health, incident, is_delivered) = match self.queued_in(alert, state).next() {
            Some(next) if next.last_notified > Health::Up => (next.last_notified, &next.incident, true),
            Some(next) => (next.to, &next.incident, false),
            None => (state.notified, state.incident.as_ref()?, true),
        };
        if health <= Health::Up {
            return None;
        }
        Some(OpenIncident { check, health, incident: incident.clone(), is_delivered })
    }

    /// Queues the closing of an incident for a retired alert, which has no state for the check yet.
    pub fn close_at(&mut self, retired: ItemKey, open: OpenIncident, at: Timestamp) {
        let source = open.incident.opened_as.clone();
        self.assume_notified(open.check, retired, open.health, open.incident);
        self.close(retired, open.check, &source, Cause::Rerouted, at);
    }

    /// The checks that have an open or a pending incident at `alert`.
    pub fn checks_of(&self, alert: ItemKey) -> Vec<ItemKey> {
        self.states.checks_of(alert).collect()
    }

    /// Treats `alert` as never notified about `checks`, so that the next review sends their open incidents at once.
    ///
    /// Incidents that were never delivered stay queued. They get new ids, because an acknowledgement for the old
    /// receivers may be in flight.
    pub fn reset_for_new_receivers(&mut self, alert: ItemKey, checks: Vec<ItemKey>) {
        for check in checks {
            let Some(state) = self.states.get(check, alert) else { continue };
            let undelivered: Vec<Notification> =
                self.queued_in(alert, state).skip_while(|queued| queued.last_notified > Health::Up).cloned().collect();
            self.drop_queued(check, alert);
            if undelivered.is_empty()
                && let Some(state) = self.states.get_mut(check, alert)
            {
                state.reset_for_new_receivers();
            }
            for notification in undelivered {
                self.enqueue(alert, notification);
            }
        }
    }

    /// Whether the latest notification about `check`, delivered or still queued, says that it is down or degraded.
    pub fn is_notified_as_firing(&self, check: ItemKey, alert: ItemKey) -> bool {
        self.states.get(check, alert).is_some_and(|state| state.notified > Health::Up)
    }

    /// Drops the notifications about `check` from the alert's queue, as if they had been delivered.
    pub fn drop_queued(&mut self, check: ItemKey, alert: ItemKey) {
        let Some(state) = self.states.get(check, alert) else { return };
        for id in state.queued.clone() {
            self.acknowledge(alert, id);
        }
    }

    /// The notifications that `state` has queued, oldest first.
    pub(super) fn queued_in<'a>(
        &'a self,
        alert: ItemKey,
        state: &'a ChannelState,
    ) -> impl Iterator<Item = &'a Notification> {
        state.queued.iter().filter_map(move |id| self.queues.get(&alert)?.get(id)).map(|queued| &**queued)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn closings_wait_for_sends_in_flight_and_briefly_block_the_new_receivers() {
        let origin = ItemKey(1);
        let retired = ItemKey(2);
        let mut order = ClosingOrder::default();
        let start = Instant::now();
        let mut blocked = |is_sending, now| {
            Vec::from_iter(order.blocked_queues([(retired, origin)].into_iter(), |_| is_sending, now))
        };
        assert_eq!(blocked(true, start), [origin, retired]);
        assert_eq!(blocked(false, start), [origin]);
        assert_eq!(blocked(false, start + CLOSING_TIMEOUT), []);
    }
}

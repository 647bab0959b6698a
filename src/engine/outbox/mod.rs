//! The outbox: which notifications are pending, and when to send them. See `DESIGN.md` beside this file.

mod channel_state;
mod channel_states;
mod delivery;
mod dispatch;
mod hold;
mod progress;
mod redirect;
#[cfg(test)]
mod tests;
mod timers;

use std::{
    collections::{BTreeMap, VecDeque},
    ops::RangeInclusive,
    sync::Arc,
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use self::{channel_state::ChannelState, channel_states::ChannelStates};
pub use self::{
    channel_state::CheckSnapshot,
    delivery::{Delivery, DeliveryState, summary},
    dispatch::{Attempt, Dispatcher, FailureKind, SendFailure, SendResult},
    hold::{Held, Hold},
    redirect::{ClosingOrder, OpenIncident},
    timers::{LogicalTime, Timers},
};
use crate::model::{Alert, Cause, Health, Incident, ItemKey, Notification, Source};

/// The most notifications that one alert queues about one check. It bounds the queue when a check flaps.
const MAX_QUEUED_PER_CHECK: usize = 4;
/// In a queue that is longer than this, removing a check also drops the unsent notifications of its outage.
const MAX_QUEUE_FOR_REMOVED_CHECKS: usize = 10_000;
const MAX_LOG_ENTRIES: usize = 1000;

/// One alert's pending notifications by id. Ids increase in the order of queueing.
type Queue = BTreeMap<u64, Arc<Notification>>;

/// The replicated record of what each alert was last notified of, and of what is still to be delivered.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outbox {
    last_id: u64,
    /// By alert. An empty queue is not stored.
    queues: BTreeMap<ItemKey, Queue>,
    /// An idle state is not stored.
    #[serde(rename = "lanes")]
    states: ChannelStates,
    /// The latest deliveries, oldest first.
    pub log: VecDeque<Arc<Delivery>>,
}

/// What remains to do after [`Outbox::review`].
pub struct Reviewed {
    /// When to review the pair again.
    pub next_review: Option<LogicalTime>,
    /// A notification that is held back, if the timeline does not say so yet.
    pub newly_held: Option<Held>,
}

impl Outbox {
    /// Makes the ids continue from the number of milliseconds in `at`.
    ///
    /// A cluster that is rolled back to a copy of its store continues with the old ids. Receivers drop a message whose
    /// id they have seen, so the ids that are used after that copy must lie far ahead, and differ for each upgrade.
    pub fn skip_ids(&mut self, at: Timestamp) {
        self.last_id = self.last_id.max(at.as_millisecond().try_into().unwrap_or(0));
    }

    /// Queues the notification about a check that is due for `alert`, if any.
    pub fn review(&mut self, alert_key: ItemKey, alert: &Alert, snapshot: &CheckSnapshot<'_>) -> Reviewed {
        let review = self.states.get_or_create(snapshot.key, alert_key).review(alert, snapshot);
        if let Some(notification) = review.notification {
            self.enqueue(alert_key, notification);
        }
        self.prune(snapshot.key, alert_key);
        Reviewed { next_review: review.next_review, newly_held: review.newly_held }
    }

    /// Closes the open incident, if there is one, for an alert that will get no more notifications about the check.
    pub fn close(&mut self, alert: ItemKey, key: ItemKey, source: &Source, cause: Cause, at: Timestamp) {
        if cause == Cause::Removed
            && self.queue_length(alert) > MAX_QUEUE_FOR_REMOVED_CHECKS
            && let Some(&first) = self.states.get(key, alert).and_then(|state| state.queued.first())
        {
            self.withdraw(alert, first);
        }
        if let Some(state) = self.states.get_mut(key, alert)
            && let Some(notification) = state.close(key, source, cause, at)
        {
            self.enqueue(alert, notification);
        }
        self.prune(key, alert);
    }

    /// Gives `notification` the next id, and queues it.
    fn enqueue(&mut self, alert: ItemKey, notification: Notification) {
        self.last_id += 1;
        let id = self.last_id;
        let state = self.states.get_or_create(notification.check_key, alert);
        let queue = self.queues.entry(alert).or_default();
        queue.insert(id, Arc::new(Notification { id, ..notification }));
        state.queued.push(id);

        if state.queued.len() > MAX_QUEUED_PER_CHECK {
            let states: Vec<Health> = state.queued.iter().map(|id| queue[id].to).collect();
            if let Some(cycle) = first_cycle(&states) {
                let last_kept = cycle.start() - 1;
                for id in state.queued.drain(cycle) {
                    queue.remove(&id);
                }
                continue_incident(state, queue, last_kept);
            }
        }
    }

    /// Removes the pair's state if it is idle, and the alert's queue if it is empty.
    fn prune(&mut self, check: ItemKey, alert: ItemKey) {
        if self.states.get(check, alert).is_some_and(ChannelState::is_idle) {
            self.states.remove(check, alert);
        }
        if self.queue_length(alert) == 0 {
            self.queues.remove(&alert);
        }
    }

    /// The checks that have an open or a pending incident at some alert.
    pub fn tracked_checks(&self) -> impl Iterator<Item = ItemKey> {
        self.states.checks()
    }

    /// The alerts at which `check` has an open or a pending incident.
    pub fn alerts_of(&self, check: ItemKey) -> Vec<ItemKey> {
        self.states.alerts_of(check).collect()
    }

    /// The incidents whose start was delivered and whose end was not, each with the key of its alert.
    pub fn open_incidents(&self) -> impl Iterator<Item = (ItemKey, OpenIncident)> {
        let all = self.states.iter().filter_map(|(check, alert, _)| Some((alert, self.open_incident(check, alert)?)));
        all.filter(|(_, open)| open.is_delivered)
    }

    /// Adjusts the start of every open incident, from which its notifications compute their duration.
    pub fn correct_incident_starts(&mut self, correct: impl Fn(Timestamp) -> Timestamp) {
        for incident in self.states.iter_mut().filter_map(|state| state.incident.as_mut()) {
            incident.started_at = correct(incident.started_at);
        }
    }

    /// Records that the alert's receivers already know of an incident, from another alert or another cluster.
    pub fn assume_notified(&mut self, check: ItemKey, alert: ItemKey, health: Health, incident: Incident) {
        let state = self.states.get_or_create(check, alert);
        state.notified = health;
        state.incident = Some(incident);
    }

    /// Has a reminder sent to `alert` as soon as the check is found in the state that the alert was notified of.
    pub fn remind_at_once(&mut self, check: ItemKey, alert: ItemKey) {
        if let Some(state) = self.states.get_mut(check, alert) {
            state.needs_reminder = true;
        }
    }

    /// Removes a delivered notification from its queue, and returns it. A second acknowledgement does nothing.
    pub fn acknowledge(&mut self, alert: ItemKey, id: u64) -> Option<Arc<Notification>> {
        let notification = self.queues.get_mut(&alert)?.remove(&id)?;
        if let Some(state) = self.states.get_mut(notification.check_key, alert) {
            state.queued.retain(|queued| *queued != id);
        }
        self.prune(notification.check_key, alert);
        Some(notification)
    }

    /// Gives up on a notification that could not be delivered. The next review queues the check's current state again.
    pub fn expire(&mut self, alert: ItemKey, id: u64) -> Option<Arc<Notification>> {
        match self.queues.get(&alert)?.get(&id)?.cause {
            Cause::Change | Cause::Reminder | Cause::Acknowledged => self.withdraw(alert, id),
            Cause::Removed | Cause::Suspended | Cause::Rerouted => self.acknowledge(alert, id),
        }
    }

    /// Drops everything that is queued about one check, and rolls its state back as if none of it had been queued.
    ///
    /// `first_id` is the first of those notifications, which is returned.
    fn withdraw(&mut self, alert: ItemKey, first_id: u64) -> Option<Arc<Notification>> {
        let first = self.queues.get(&alert)?.get(&first_id)?.clone();
        let state = self.states.get_mut(first.check_key, alert)?;
        let mut dropped = std::mem::take(&mut state.queued);
        let last = self.queues.get_mut(&alert)?.get_mut(dropped.last()?)?;
        state.notified = first.last_notified;
        state.incident = Some(first.incident.clone());
        if last.acknowledgement.is_some() {
            state.announced_acknowledgement = None;
        }

        // The closing of a delivered incident stays queued. Its check has no verdict any more, so no review would
        // queue it again.
        if matches!(last.cause, Cause::Removed | Cause::Suspended) && first.last_notified > Health::Up {
            let closing = Arc::make_mut(last);
            closing.last_notified = first.last_notified;
            closing.incident = first.incident.clone();
            state.notified = Health::Up;
            state.queued.extend(dropped.pop());
        }
        for id in dropped {
            self.acknowledge(alert, id);
        }
        Some(first)
    }

    /// Withdraws everything that is queued for `alert`, except the closings that no review would queue again.
    pub fn withdraw_all(&mut self, alert: ItemKey) {
        let ids: Vec<u64> = self.queue(alert).map(|notification| notification.id).collect();
        for id in ids {
            self.withdraw(alert, id);
        }
    }

    /// Removes the alert's queue and all its states.
    pub fn remove_alert(&mut self, alert: ItemKey) {
        self.queues.remove(&alert);
        for check in self.checks_of(alert) {
            self.states.remove(check, alert);
        }
    }

    /// Appends to the delivery log, and drops the oldest entry if the log is full.
    pub fn log_delivery(&mut self, delivery: Delivery) {
        if self.log.len() == MAX_LOG_ENTRIES {
            self.log.pop_front();
        }
        self.log.push_back(delivery.into());
    }

    pub fn alerts_with_pending(&self) -> impl Iterator<Item = ItemKey> {
        self.queues.keys().copied()
    }

    /// The alert's pending notifications, oldest first.
    pub fn queue(&self, alert: ItemKey) -> impl Iterator<Item = &Arc<Notification>> {
        self.queues.get(&alert).into_iter().flat_map(Queue::values)
    }

    pub fn queue_length(&self, alert: ItemKey) -> usize {
        self.queues.get(&alert).map_or(0, Queue::len)
    }

    /// Whether the notification `id` was once queued and no longer is.
    pub fn is_settled(&self, alert: ItemKey, id: u64) -> bool {
        id <= self.last_id && !self.queues.get(&alert).is_some_and(|queue| queue.contains_key(&id))
    }
}

/// Gives the incident id of the queued notification at `index` to those after it, up to the end of that incident.
///
/// A recovery and a new outage between them may have been dropped, so that the receiver sees only one incident.
fn continue_incident(state: &mut ChannelState, queue: &mut Queue, index: usize) {
    let earlier = &queue[&state.queued[index]];
    let incident_id = earlier.incident.id;
    if !earlier.is_firing() || incident_id.is_none() {
        return;
    }
    for id in &state.queued[index + 1..] {
        let Some(later) = queue.get_mut(id) else { continue };
        Arc::make_mut(later).incident.id = incident_id;
        if !later.is_firing() {
            return;
        }
    }
    if let Some(incident) = &mut state.incident {
        incident.id = incident_id;
    }
}

/// The first run of `states` that only leads back to the state before it, such as `Up, Down` after `Down`.
///
/// Dropping that run keeps the final state and the alternation. It never includes the first entry, which may be in
/// flight.
fn first_cycle(states: &[Health]) -> Option<RangeInclusive<usize>> {
    (1..states.len()).find_map(|end| {
        let start = states[..end].iter().position(|state| *state == states[end])?;
        Some(start + 1..=end)
    })
}

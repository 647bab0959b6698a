//! Which notifications are owed, and when to try them. See `DESIGN.md` beside this file.

mod channel_state;
mod channel_states;
mod dispatch;
mod redirect;
#[cfg(test)]
mod tests;
mod timers;

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use self::{channel_state::ChannelState, channel_states::ChannelStates};
pub use self::{
    channel_state::CheckSnapshot,
    dispatch::{Attempt, Dispatcher, FailureKind, SendFailure, SendResult},
    redirect::{ClosingOrder, OpenIncident},
    timers::{LogicalTime, Timers},
};
use crate::model::{Alert, Cause, Check, Health, Incident, ItemKey, Notification};

/// A channel that cannot keep up with a flapping check holds this many messages about it at most.
const MAX_QUEUED_PER_CHECK: usize = 4;
/// Beyond this, a channel is not told of an outage of a check that has been removed since.
const MAX_QUEUE_FOR_REMOVED_CHECKS: usize = 10_000;
const MAX_LOG_ENTRIES: usize = 1000;

/// The replicated part: what each channel was last told, and what has no receipt yet.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outbox {
    last_id: u64,
    /// By alert, then by id.
    queues: BTreeMap<ItemKey, BTreeMap<u64, Arc<Notification>>>,
    /// A lane that has nothing to remember is not stored.
    #[serde(rename = "lanes")]
    states: ChannelStates,
    /// Oldest first.
    pub log: VecDeque<Arc<Delivery>>,
}

/// What became of one message, which may have been about many checks.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delivery {
    pub at: Timestamp,
    pub alert: String,
    pub state: DeliveryState,
    pub what: String,
    pub detail: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DeliveryState {
    Pending,
    Sent,
    Failed,
}

/// As in `shop DOWN`, or `12 DOWN, 1 RECOVERED`.
pub fn summary(notifications: &[Arc<Notification>]) -> String {
    if let [only] = notifications {
        return format!(
            "{}{} {}",
            only.check.name,
            if only.cause == Cause::Reminder { " still" } else { "" },
            only.verb()
        );
    }
    let count = |verb| (notifications.iter().filter(|notification| notification.verb() == verb).count(), verb);
    let counts = ["DOWN", "DEGRADED", "RECOVERED", "CLOSED"].map(count).into_iter().filter(|(count, _)| *count > 0);
    crate::model::text::comma_list(counts.map(|(count, verb)| format!("{count} {verb}")))
}

impl Outbox {
    /// Queues what `alert` is owed about a check by now, and says when to look again.
    pub fn review(&mut self, key: ItemKey, alert: &Alert, standing: &CheckSnapshot<'_>) -> Option<LogicalTime> {
        let lane = self.states.get_or_create(standing.key, key);
        let (message, next) = lane.review(alert, standing);
        message.into_iter().for_each(|message| self.enqueue(key, message));
        self.prune(standing.key, key);
        next
    }

    /// Ends the incident for a channel that will hear no more of the check.
    pub fn close(&mut self, alert: ItemKey, key: ItemKey, check: &Check, cause: Cause, at: Timestamp) {
        let head = self.state_mut(key, alert).and_then(|lane| lane.queued.first().copied());
        if let Some(head) =
            head.filter(|_| cause == Cause::Removed && self.queue_length(alert) > MAX_QUEUE_FOR_REMOVED_CHECKS)
        {
            self.withdraw(alert, head);
        }
        if let Some(message) = self.state_mut(key, alert).and_then(|lane| lane.close(key, check, cause, at)) {
            self.enqueue(alert, message);
        }
        self.prune(key, alert);
    }

    fn state_mut(&mut self, check: ItemKey, alert: ItemKey) -> Option<&mut ChannelState> {
        self.states.get_mut(check, alert)
    }

    fn enqueue(&mut self, alert: ItemKey, message: Notification) {
        self.last_id += 1;
        let lane = self.states.get_or_create(message.check_key, alert);
        let queue = self.queues.entry(alert).or_default();
        queue.insert(self.last_id, Arc::new(Notification { id: self.last_id, ..message }));
        lane.queued.push(self.last_id);
        if lane.queued.len() > MAX_QUEUED_PER_CHECK {
            // What lies between two messages of one state, and the second, add nothing. The first may be on its way.
            let states: Vec<Health> = lane.queued.iter().map(|id| queue[id].to).collect();
            let pair = (1..states.len())
                .find_map(|later| Some((states[..later].iter().position(|it| *it == states[later])?, later)));
            for id in
                pair.into_iter().flat_map(|(earlier, later)| lane.queued.drain(earlier + 1..=later).collect::<Vec<_>>())
            {
                queue.remove(&id);
            }
        }
    }

    fn prune(&mut self, check: ItemKey, alert: ItemKey) {
        if self.states.get(check, alert).is_some_and(ChannelState::is_idle) {
            self.states.remove(check, alert);
        }
        if self.queue_length(alert) == 0 {
            self.queues.remove(&alert);
        }
    }

    /// The checks about which some channel has been told, or is yet to be.
    pub fn tracked_checks(&self) -> impl Iterator<Item = ItemKey> {
        self.states.checks()
    }

    pub fn alerts_of(&self, check: ItemKey) -> Vec<ItemKey> {
        self.states.alerts_of(check).collect()
    }

    /// By check and alert, the trouble that has been delivered and whose end has not.
    pub fn open_incidents(&self) -> impl Iterator<Item = (ItemKey, ItemKey, Health, &Incident)> {
        self.states.iter().filter_map(|(check, alert, lane)| {
            let (believed, incident) = match lane.queued.first().and_then(|id| self.queues.get(&alert)?.get(id)) {
                Some(next) => (next.last_notified, &next.incident),
                None => (lane.notified, lane.incident.as_ref()?),
            };
            (believed > Health::Up).then_some((check, alert, believed, incident))
        })
    }

    /// Changes when the open incidents began, from which their notifications give a duration.
    pub fn correct_incident_starts(&mut self, correct: impl Fn(Timestamp) -> Timestamp) {
        for incident in self.states.iter_mut().filter_map(|lane| lane.incident.as_mut()) {
            incident.started_at = correct(incident.started_at);
        }
    }

    /// Records what another cluster delivered.
    pub fn assume_notified(&mut self, check: ItemKey, alert: ItemKey, told: Health, incident: Incident) {
        let lane = self.states.get_or_create(check, alert);
        (lane.notified, lane.incident) = (told, Some(incident));
    }

    /// Takes a delivered message out. A receipt that comes twice does nothing.
    pub fn acknowledge(&mut self, alert: ItemKey, id: u64) -> Option<Arc<Notification>> {
        let message = self.queues.get_mut(&alert)?.remove(&id)?;
        self.state_mut(message.check_key, alert)
            .into_iter()
            .for_each(|lane| lane.queued.retain(|queued| *queued != id));
        self.prune(message.check_key, alert);
        Some(message)
    }

    /// Gives up a message that could not be delivered. If its lane is then reviewed, the present state is queued afresh.
    pub fn expire(&mut self, alert: ItemKey, id: u64) -> Option<Arc<Notification>> {
        match self.queues.get(&alert)?.get(&id)?.cause {
            Cause::Change | Cause::Reminder => self.withdraw(alert, id),
            _ => self.acknowledge(alert, id),
        }
    }

    /// Empties the lane from its first message `id` on, so that the channel counts as never told any of it.
    fn withdraw(&mut self, alert: ItemKey, id: u64) -> Option<Arc<Notification>> {
        let first = self.queues.get(&alert)?.get(&id)?.clone();
        let lane = self.states.get_mut(first.check_key, alert)?;
        let mut dropped = std::mem::take(&mut lane.queued);
        let last = self.queues.get_mut(&alert)?.get_mut(dropped.last()?)?;
        (lane.notified, lane.incident) = (first.last_notified, Some(first.incident.clone()));
        // No review would bring this one back, since its check has no verdict any more.
        if matches!(last.cause, Cause::Removed | Cause::Suspended) && first.last_notified > Health::Up {
            let closing = Arc::make_mut(last);
            (closing.last_notified, closing.incident) = (first.last_notified, first.incident.clone());
            (lane.notified, lane.queued) = (Health::Up, Vec::from_iter(dropped.pop()));
        }
        dropped.into_iter().for_each(|id| drop(self.acknowledge(alert, id)));
        Some(first)
    }

    pub fn withdraw_all(&mut self, alert: ItemKey) {
        let ids: Vec<u64> = self.queue(alert).map(|notification| notification.id).collect();
        ids.into_iter().for_each(|id| drop(self.withdraw(alert, id)));
    }

    pub fn remove_alert(&mut self, alert: ItemKey) {
        self.queues.remove(&alert);
        for check in Vec::from_iter(self.states.checks_of(alert)) {
            self.states.remove(check, alert);
        }
    }

    pub fn log_delivery(&mut self, delivery: Delivery) {
        if self.log.len() == MAX_LOG_ENTRIES {
            self.log.pop_front();
        }
        self.log.push_back(delivery.into());
    }

    /// The alerts that have something queued.
    pub fn alerts_with_pending(&self) -> impl Iterator<Item = ItemKey> {
        self.queues.keys().copied()
    }

    /// Oldest first.
    pub fn queue(&self, alert: ItemKey) -> impl Iterator<Item = &Arc<Notification>> {
        self.queues.get(&alert).into_iter().flat_map(BTreeMap::values)
    }

    pub fn queue_length(&self, alert: ItemKey) -> usize {
        self.queues.get(&alert).map_or(0, BTreeMap::len)
    }

    /// Whether a message was once queued and no longer is.
    pub fn is_settled(&self, alert: ItemKey, id: u64) -> bool {
        id <= self.last_id && !self.queues.get(&alert).is_some_and(|queue| queue.contains_key(&id))
    }
}

//! What becomes of a channel's open incidents and queue when its alert is deleted, or sends somewhere else.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use jiff::Timestamp;

use super::{Outbox, channel_state::ChannelState};
use crate::model::{Cause, Health, Incident, ItemKey, Notification};

/// How long an alert's new receivers wait for the old ones to be told, which may never answer.
const CLOSING_TIMEOUT: Duration = Duration::from_secs(3);

/// The leader's order of sends when an alert is pointed elsewhere: what is under way, the closings, and then the rest.
///
/// Two URLs may lead to one service, where the last notification decides whether an incident is open.
#[derive(Default)]
pub struct ClosingOrder {
    /// When each retired alert was first seen.
    since: BTreeMap<ItemKey, Instant>,
}

impl ClosingOrder {
    /// The queues that must wait. `retired` gives the key of each retired alert, and that of its origin.
    pub fn blocked_queues(
        &mut self,
        retired: impl Iterator<Item = (ItemKey, ItemKey)>,
        is_sending: impl Fn(ItemKey) -> bool,
        now: Instant,
    ) -> BTreeSet<ItemKey> {
        let known = std::mem::take(&mut self.since);
        let mut waiting = BTreeSet::new();
        for (key, origin) in retired {
            let since = known.get(&key).copied().unwrap_or(now);
            self.since.insert(key, since);
            if now - since < CLOSING_TIMEOUT {
                waiting.insert(origin);
            }
            if is_sending(origin) {
                waiting.insert(key);
            }
        }
        waiting
    }
}

/// An incident that a channel's receivers believe to be open, or may be hearing of at this moment.
pub struct OpenIncident {
    pub check: ItemKey,
    pub health: Health,
    pub incident: Incident,
    /// False if its first notification has no receipt yet.
    pub is_delivered: bool,
}

impl Outbox {
    pub fn incidents_of(&self, alert: ItemKey) -> Vec<OpenIncident> {
        let open = |(check, lane): (ItemKey, &ChannelState)| {
            let (health, incident, is_delivered) = match self.queued_in(alert, lane).next() {
                Some(next) if next.last_notified > Health::Up => (next.last_notified, &next.incident, true),
                Some(next) => (next.to, &next.incident, false),
                None => (lane.notified, lane.incident.as_ref()?, true),
            };
            (health > Health::Up).then(|| OpenIncident { check, health, incident: incident.clone(), is_delivered })
        };
        self.states_of(alert).filter_map(open).collect()
    }

    /// Queues the end of an incident for `receiver`, which has no lane yet.
    pub fn close_at(&mut self, receiver: ItemKey, open: OpenIncident, at: Timestamp) {
        let check = open.incident.opened_as.clone();
        self.assume_notified(open.check, receiver, open.health, open.incident);
        self.close(receiver, open.check, &check, Cause::Rerouted, at);
    }

    /// The checks about which the channel has been told something, or is yet to be.
    pub fn checks_of(&self, alert: ItemKey) -> Vec<ItemKey> {
        self.states.checks_of(alert).collect()
    }

    /// Makes the channel count as told nothing of `checks`, so that the next review sends what is open without a delay.
    ///
    /// Incidents that were never delivered stay queued. They get new ids, since a receipt from the old receivers may be
    /// on its way.
    pub fn reset_for_new_receivers(&mut self, alert: ItemKey, checks: Vec<ItemKey>) {
        for check in checks {
            let Some(lane) = self.states.get(check, alert) else { continue };
            let unheard = self.queued_in(alert, lane).skip_while(|queued| queued.last_notified > Health::Up);
            let unheard: Vec<Notification> = unheard.cloned().collect();
            self.drop_queued(check, alert);
            if unheard.is_empty() {
                self.state_mut(check, alert).into_iter().for_each(ChannelState::reset_for_new_receivers);
            }
            unheard.into_iter().for_each(|notification| self.enqueue(alert, notification));
        }
    }

    /// What is queued counts as told.
    pub fn is_notified_as_firing(&self, check: ItemKey, alert: ItemKey) -> bool {
        self.states.get(check, alert).is_some_and(|lane| lane.notified > Health::Up)
    }

    pub fn drop_queued(&mut self, check: ItemKey, alert: ItemKey) {
        for id in self.states.get(check, alert).map(|lane| lane.queued.clone()).unwrap_or_default() {
            self.acknowledge(alert, id);
        }
    }

    fn states_of(&self, alert: ItemKey) -> impl Iterator<Item = (ItemKey, &ChannelState)> {
        self.states.checks_of(alert).filter_map(move |check| Some((check, self.states.get(check, alert)?)))
    }

    fn queued_in<'a>(&'a self, alert: ItemKey, lane: &'a ChannelState) -> impl Iterator<Item = &'a Notification> {
        lane.queued.iter().filter_map(move |id| Some(&**self.queues.get(&alert)?.get(id)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn closings_follow_the_sends_under_way_and_briefly_hold_up_the_rest() {
        let (origin, retired) = (ItemKey(1), ItemKey(2));
        let mut order = ClosingOrder::default();
        let start = Instant::now();
        let mut waiting = |is_sending, now| {
            Vec::from_iter(order.blocked_queues([(retired, origin)].into_iter(), |_| is_sending, now))
        };
        assert_eq!(waiting(true, start), [origin, retired]);
        assert_eq!(waiting(false, start), [origin]);
        assert_eq!(waiting(false, start + CLOSING_TIMEOUT), []);
    }
}

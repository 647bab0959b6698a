//! What becomes of a channel's open incidents and queue when its alert is deleted, or sends somewhere else.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use jiff::Timestamp;

use super::{Outbox, channel_state::Lane};
use crate::model::{Cause, Health, Incident, Key, Notification};

/// How long an alert's new receivers wait for the old ones to be told, which may never answer.
const MAX_WAIT_FOR_CLOSING: Duration = Duration::from_secs(3);

/// The leader's order of sends when an alert is pointed elsewhere: what is under way, the closings, and then the rest.
///
/// Two URLs may lead to one service, where the last notification decides whether an incident is open.
#[derive(Default)]
pub struct ClosingOrder {
    /// When each retired alert was first seen.
    since: BTreeMap<Key, Instant>,
}

impl ClosingOrder {
    /// The queues that must wait. `retired` gives the key of each retired alert, and that of its origin.
    pub fn waiting(
        &mut self,
        retired: impl Iterator<Item = (Key, Key)>,
        is_sending: impl Fn(Key) -> bool,
        now: Instant,
    ) -> BTreeSet<Key> {
        let known = std::mem::take(&mut self.since);
        let mut waiting = BTreeSet::new();
        for (key, origin) in retired {
            let since = known.get(&key).copied().unwrap_or(now);
            self.since.insert(key, since);
            if now - since < MAX_WAIT_FOR_CLOSING {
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
    pub check: Key,
    pub health: Health,
    pub incident: Incident,
    /// False if its first notification has no receipt yet.
    pub is_delivered: bool,
}

impl Outbox {
    pub fn incidents_of(&self, alert: Key) -> Vec<OpenIncident> {
        let open = |(check, lane): (Key, &Lane)| {
            let (health, incident, is_delivered) = match self.queued_in(alert, lane).next() {
                Some(next) if next.believed > Health::Up => (next.believed, &next.incident, true),
                Some(next) => (next.to, &next.incident, false),
                None => (lane.told, lane.incident.as_ref()?, true),
            };
            (health > Health::Up).then(|| OpenIncident { check, health, incident: incident.clone(), is_delivered })
        };
        self.lanes_of(alert).filter_map(open).collect()
    }

    /// Queues the end of an incident for `receiver`, which has no lane yet.
    pub fn close_at(&mut self, receiver: Key, open: OpenIncident, at: Timestamp) {
        let check = open.incident.opened_as.clone();
        self.assume_told(open.check, receiver, open.health, open.incident);
        self.close(receiver, open.check, &check, Cause::Rerouted, at);
    }

    /// The checks about which the channel has been told something, or is yet to be.
    pub fn checks_of(&self, alert: Key) -> Vec<Key> {
        self.lanes.checks_of(alert).collect()
    }

    /// Makes the channel count as told nothing of `checks`, so that the next review sends what is open without a delay.
    ///
    /// Incidents that were never delivered stay queued. They get new ids, since a receipt from the old receivers may be
    /// on its way.
    pub fn start_over(&mut self, alert: Key, checks: Vec<Key>) {
        for check in checks {
            let Some(lane) = self.lanes.get(check, alert) else { continue };
            let unheard = self.queued_in(alert, lane).skip_while(|queued| queued.believed > Health::Up);
            let unheard: Vec<Notification> = unheard.cloned().collect();
            self.drop_queued(check, alert);
            if unheard.is_empty() {
                self.lane(check, alert).into_iter().for_each(Lane::forget_what_was_told);
            }
            unheard.into_iter().for_each(|notification| self.queue_up(alert, notification));
        }
    }

    /// What is queued counts as told.
    pub fn is_told_of_trouble(&self, check: Key, alert: Key) -> bool {
        self.lanes.get(check, alert).is_some_and(|lane| lane.told > Health::Up)
    }

    pub fn drop_queued(&mut self, check: Key, alert: Key) {
        for id in self.lanes.get(check, alert).map(|lane| lane.queued.clone()).unwrap_or_default() {
            self.receipt(alert, id);
        }
    }

    fn lanes_of(&self, alert: Key) -> impl Iterator<Item = (Key, &Lane)> {
        self.lanes.checks_of(alert).filter_map(move |check| Some((check, self.lanes.get(check, alert)?)))
    }

    fn queued_in<'a>(&'a self, alert: Key, lane: &'a Lane) -> impl Iterator<Item = &'a Notification> {
        lane.queued.iter().filter_map(move |id| Some(&**self.queues.get(&alert)?.get(id)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn closings_follow_the_sends_under_way_and_briefly_hold_up_the_rest() {
        let (origin, retired) = (Key(1), Key(2));
        let mut order = ClosingOrder::default();
        let start = Instant::now();
        let mut waiting =
            |is_sending, now| Vec::from_iter(order.waiting([(retired, origin)].into_iter(), |_| is_sending, now));
        assert_eq!(waiting(true, start), [origin, retired]);
        assert_eq!(waiting(false, start), [origin]);
        assert_eq!(waiting(false, start + MAX_WAIT_FOR_CLOSING), []);
    }
}

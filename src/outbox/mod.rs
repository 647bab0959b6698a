//! Which notifications are owed, and when to try them. See `DESIGN.md` beside this file.

mod dispatch;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

pub use self::dispatch::{Dispatch, FailureKind, SendFailure};
use crate::{
    model::{Check, Health, Key, VoteCount},
    verdict::Verdict,
};

/// A channel that cannot keep up with a flapping check holds this many messages about it at most.
const LONGEST_LANE: usize = 8;

/// One thing to tell one channel. It is complete in itself, so it can be sent after its check is gone.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Notification {
    pub id: u64,
    pub check_key: Key,
    pub check: Arc<Check>,
    pub from: Health,
    pub to: Health,
    pub count: VoteCount,
    pub at: Timestamp,
}

/// What one channel knows about one check. Its messages alternate between down and up.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Lane {
    /// Counts what is queued as told.
    told_down: bool,
    queued: Vec<u64>,
}

/// The replicated part: what each channel was last told, and what has no receipt yet.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outbox {
    last_id: u64,
    /// By alert, then by id.
    queues: BTreeMap<Key, BTreeMap<u64, Arc<Notification>>>,
    /// By check, then by alert. A lane that is up and empty is not stored.
    lanes: BTreeMap<Key, BTreeMap<Key, Lane>>,
}

impl Outbox {
    /// Queues a message for `alert` if the verdict differs from what it was last told.
    pub fn tell(&mut self, alert: Key, check_key: Key, check: &Arc<Check>, verdict: &Verdict) {
        let is_down = verdict.health == Health::Down;
        if verdict.health == Health::Unknown || is_down == self.told_down(check_key).any(|told| told == alert) {
            return;
        }
        self.last_id += 1;
        let notification = Notification {
            id: self.last_id,
            check_key,
            check: check.clone(),
            from: if is_down { verdict.previous } else { Health::Down },
            to: verdict.health,
            count: VoteCount::of(&verdict.votes),
            at: verdict.since,
        };
        let queue = self.queues.entry(alert).or_default();
        queue.insert(notification.id, Arc::new(notification));
        let lane = self.lanes.entry(check_key).or_default().entry(alert).or_default();
        lane.told_down = is_down;
        lane.queued.push(self.last_id);
        if lane.queued.len() > LONGEST_LANE {
            // The first may be on its way. Dropping the next two keeps the alternation and the latest state.
            lane.queued.drain(1..3).for_each(|id| drop(queue.remove(&id)));
        }
    }

    /// The alerts that believe a check to be down.
    pub fn told_down(&self, check: Key) -> impl Iterator<Item = Key> {
        self.lanes.get(&check).into_iter().flatten().filter(|(_, lane)| lane.told_down).map(|(alert, _)| *alert)
    }

    /// The checks and alerts where a DOWN has been delivered and its RECOVERED has not.
    pub fn open_incidents(&self) -> impl Iterator<Item = (Key, Key)> {
        self.lanes.iter().flat_map(|(check, lanes)| {
            let open = lanes.iter().filter(|(_, lane)| lane.told_down == lane.queued.len().is_multiple_of(2));
            open.map(|(alert, _)| (*check, *alert))
        })
    }

    /// Records a DOWN that another cluster delivered.
    pub fn assume_told_down(&mut self, check: Key, alert: Key) {
        self.lanes.entry(check).or_default().entry(alert).or_default().told_down = true;
    }

    /// Takes a delivered message out. A receipt that comes twice does nothing.
    pub fn receipt(&mut self, alert: Key, id: u64) {
        self.take(alert, id, |_| None);
    }

    /// Gives up a message that could not be delivered. A lost RECOVERED must not silence the next DOWN.
    pub fn expire(&mut self, alert: Key, id: u64) {
        match self.queues.get(&alert).and_then(|queue| queue.get(&id)).map(|notification| notification.to) {
            Some(Health::Down) => self.abandon(alert, id),
            _ => self.receipt(alert, id),
        }
    }

    /// Takes a message back, so that the channel counts as never told. Its follow-up would make no sense alone.
    fn abandon(&mut self, alert: Key, id: u64) {
        self.take(alert, id, |lane| {
            let follow_up = lane.queued.iter().copied().find(|queued| *queued > id);
            lane.told_down ^= follow_up.is_none();
            follow_up
        });
    }

    pub fn abandon_all(&mut self, alert: Key) {
        let ids: Vec<u64> = self.queue(alert).map(|notification| notification.id).collect();
        ids.into_iter().for_each(|id| self.abandon(alert, id));
    }

    pub fn forget_alert(&mut self, alert: Key) {
        self.queues.remove(&alert);
        self.lanes.retain(|_, lanes| {
            lanes.remove(&alert);
            !lanes.is_empty()
        });
    }

    /// What is queued about the check is still delivered.
    pub fn forget_check(&mut self, check: Key) {
        self.lanes.remove(&check);
    }

    /// The alerts that have something queued.
    pub fn channels(&self) -> impl Iterator<Item = Key> {
        self.queues.keys().copied()
    }

    /// Oldest first.
    pub fn queue(&self, alert: Key) -> impl Iterator<Item = &Arc<Notification>> {
        self.queues.get(&alert).into_iter().flat_map(BTreeMap::values)
    }

    pub fn queue_length(&self, alert: Key) -> usize {
        self.queues.get(&alert).map_or(0, BTreeMap::len)
    }

    /// Whether a message was once queued and no longer is.
    pub fn is_settled(&self, alert: Key, id: u64) -> bool {
        id <= self.last_id && !self.queues.get(&alert).is_some_and(|queue| queue.contains_key(&id))
    }

    /// Removes a message, and with it the one that `adjust` names.
    fn take(&mut self, alert: Key, id: u64, adjust: impl FnOnce(&mut Lane) -> Option<u64>) {
        let Some(queue) = self.queues.get_mut(&alert) else { return };
        let Some(notification) = queue.remove(&id) else { return };
        if let Some(lanes) = self.lanes.get_mut(&notification.check_key)
            && let Some(lane) = lanes.get_mut(&alert)
        {
            let companion = adjust(lane).inspect(|companion| drop(queue.remove(companion)));
            lane.queued.retain(|queued| *queued != id && Some(*queued) != companion);
            lanes.retain(|_, lane| *lane != Lane::default());
            if lanes.is_empty() {
                self.lanes.remove(&notification.check_key);
            }
        }
        if queue.is_empty() {
            self.queues.remove(&alert);
        }
    }
}

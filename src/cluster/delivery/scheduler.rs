//! Chooses what to send next, across all channels.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Instant,
};

use crate::{
    engine::{
        outbox::{Attempt, ClosingOrder, Dispatcher},
        state::State,
    },
    model::{Alert, ItemKey},
};

const MAX_CONCURRENT_SENDS: usize = 256;
/// Above this many sends in all, a channel gets only one at a time, which leaves the rest to idle channels.
const MAX_SENDS_WITH_CONCURRENCY: usize = MAX_CONCURRENT_SENDS / 2;

/// One attempt to send, with the alert as it was when the attempt began.
pub struct PendingSend {
    pub key: ItemKey,
    pub revision: u64,
    pub alert: Arc<Alert>,
    pub attempt: Arc<Attempt>,
}

/// The attempts that have not failed and whose success is not committed yet, by alert.
///
/// Unlike [`Channels`], they outlast a term and an edit of the alert.
#[derive(Default)]
pub struct InFlight {
    attempts: BTreeMap<ItemKey, Vec<Arc<Attempt>>>,
    closing_order: ClosingOrder,
}

impl InFlight {
    fn of(&self, key: ItemKey) -> &[Arc<Attempt>] {
        self.attempts.get(&key).map_or(&[], Vec::as_slice)
    }

    pub fn remove(&mut self, send: &PendingSend) {
        self.attempts.entry(send.key).or_default().retain(|attempt| !Arc::ptr_eq(attempt, &send.attempt));
        self.attempts.retain(|_, attempts| !attempts.is_empty());
    }

    /// The channels that may send. A channel waits while the one that it replaced still closes its incidents.
    pub fn unblocked_channels(&mut self, state: &State, now: Instant) -> Vec<ItemKey> {
        let retired = state.retired_alerts.iter().map(|(key, retired)| (*key, retired.origin));
        let blocked = self.closing_order.blocked_queues(retired, |key| self.attempts.contains_key(&key), now);
        state.outbox.alerts_with_pending().filter(|key| !blocked.contains(key)).collect()
    }
}

/// The retry state of every channel. It belongs to one term, so a new leader tries every channel at once.
#[derive(Default)]
pub struct Channels(BTreeMap<ItemKey, RetryState>);

/// The retry state of one revision of an alert. Editing the alert resets it.
#[derive(Default)]
struct RetryState {
    revision: u64,
    dispatcher: Dispatcher,
    last_send: Option<Instant>,
}

/// The sends to start now, and when to look again at the latest.
#[derive(Default)]
pub struct DueSends {
    pub sends: Vec<PendingSend>,
    pub next_due: Option<Instant>,
}

impl Channels {
    /// Forgets the channels whose alert has changed, and those that are idle.
    pub fn prune(&mut self, state: &State, now: Instant) {
        self.0.retain(|key, channel| {
            let is_current = state.alert_for_channel(*key).is_some_and(|alert| alert.revision == channel.revision);
            is_current && (state.outbox.queue_length(*key) > 0 || channel.dispatcher.reset_when_idle(now))
        });
    }

    /// Takes the due sends of the channels `keys`, round-robin, and adds them to `in_flight`.
    pub fn take_due(
        &mut self,
        mut keys: Vec<ItemKey>,
        state: &State,
        in_flight: &mut InFlight,
        now: Instant,
    ) -> DueSends {
        // The channel that has waited longest goes first, so that slow channels cannot use up the limit.
        keys.sort_by_key(|key| self.0.get(key).and_then(|channel| channel.last_send));
        let mut queue = VecDeque::from(keys);
        let already_in_flight: usize = in_flight.attempts.values().map(Vec::len).sum();
        let mut due = DueSends::default();
        while let Some(key) = queue.pop_front() {
            let limit = if in_flight.of(key).is_empty() { MAX_CONCURRENT_SENDS } else { MAX_SENDS_WITH_CONCURRENCY };
            let Some(alert) = state.alert_for_channel(key) else { continue };
            if alert.item.disabled || already_in_flight + due.sends.len() >= limit {
                continue;
            }
            let revision = alert.revision;
            let channel = self.0.entry(key).or_insert_with(|| RetryState { revision, ..RetryState::default() });
            match channel.dispatcher.next_attempt(&state.outbox, key, &alert.item, in_flight.of(key), now) {
                Ok(attempt) => {
                    let attempt = Arc::new(attempt);
                    channel.last_send = Some(now);
                    in_flight.attempts.entry(key).or_default().push(attempt.clone());
                    due.sends.push(PendingSend { key, revision, alert: alert.item.clone(), attempt });
                    queue.push_back(key);
                }
                Err(retry_at) => due.next_due = due.next_due.into_iter().chain(retry_at).min(),
            }
        }
        due
    }

    /// The dispatcher that `send` reports to. If the alert was edited since, the result says nothing about it.
    pub fn dispatcher_of(&mut self, send: &PendingSend) -> Option<&mut Dispatcher> {
        let channel = self.0.get_mut(&send.key)?;
        if channel.revision == send.revision { Some(&mut channel.dispatcher) } else { None }
    }

    /// The last error of each failing channel.
    pub fn failures(&self) -> Vec<(ItemKey, String)> {
        self.0.iter().filter_map(|(key, channel)| Some((*key, channel.dispatcher.last_failure()?.to_owned()))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::fixtures::{WALL_CLOCK, decide, state},
        engine::{
            outbox::{FailureKind, SendFailure},
            state::Mutation,
        },
        fixtures::{alert, check},
        model::Health,
    };

    fn outage() -> State {
        let alerts = ["chat", "pager"].map(|name| Mutation::AddAlert(alert(name).into()));
        let mut state = state(alerts.into_iter().chain([Mutation::AddCheck(check("shop").into())]));
        decide(&mut state, "shop", Health::Down);
        state
    }

    fn take_due(channels: &mut Channels, state: &State, in_flight: &mut InFlight, now: Instant) -> DueSends {
        let keys = in_flight.unblocked_channels(state, now);
        channels.take_due(keys, state, in_flight, now)
    }

    #[test]
    fn a_send_in_flight_is_not_repeated_in_a_new_term() {
        let state = outage();
        let now = Instant::now();
        let mut in_flight = InFlight::default();
        assert_eq!(take_due(&mut Channels::default(), &state, &mut in_flight, now).sends.len(), 2);
        assert!(take_due(&mut Channels::default(), &state, &mut in_flight, now).sends.is_empty());
    }

    #[test]
    fn a_failed_channel_backs_off_until_the_term_ends() {
        let state = outage();
        let now = Instant::now();
        let mut in_flight = InFlight::default();
        let mut channels = Channels::default();
        let failed = take_due(&mut channels, &state, &mut in_flight, now).sends.remove(0);
        let failure = SendFailure::new(FailureKind::Temporary, "HTTP 503");
        channels.dispatcher_of(&failed).unwrap().record_failure(&failed.attempt, &failure, now, WALL_CLOCK);
        in_flight.remove(&failed);

        let due = take_due(&mut channels, &state, &mut in_flight, now);
        assert!(due.sends.is_empty() && due.next_due > Some(now));
        assert_eq!(channels.failures(), [(failed.key, "HTTP 503".to_owned())]);
        assert_eq!(take_due(&mut Channels::default(), &state, &mut in_flight, now).sends.len(), 1);
    }
}

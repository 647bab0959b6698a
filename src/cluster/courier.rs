//! Delivers the outbox: one message at a time for each channel, and channels side by side.

use std::{
    collections::BTreeSet,
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{sync::OwnedRwLockReadGuard, task::JoinSet, time::sleep};
use tracing::{debug, error, info, warn};

use super::{Node, SLOW_TICK, TICK};
use crate::{
    clock,
    model::{Alert, Cause, Key, Notification, RaftId},
    notify::{compose, contain_panic},
    outbox::{DeliveryState, Dispatch, FailureKind, SendFailure, Sent, summary},
    protocol::peer::{Request, Response},
    state::Command,
};

const MOST_SENDS: usize = 256;
/// Longer than any channel takes to give up.
const RELAY_PATIENCE: Duration = Duration::from_secs(80);

/// The retries of one revision of an alert. Mending the alert starts them afresh.
#[derive(Default)]
pub struct Route {
    revision: u64,
    dispatch: Dispatch,
    last_send: Option<Instant>,
}

struct Parcel {
    key: Key,
    alert: Arc<Alert>,
    events: Vec<Arc<Notification>>,
    _holds_up_handover: OwnedRwLockReadGuard<()>,
}

impl Node {
    /// It outlives a term, so that a send that was under way at a handover still gets its receipt.
    pub(super) async fn deliver_outbox(self: Arc<Self>) -> Infallible {
        let (mut changes, mut sends, mut busy) = (self.replica.subscribe(), JoinSet::new(), BTreeSet::new());
        loop {
            let is_idle = self.replica.read().outbox.channels().next().is_none();
            let mut wake = clock::now() + self.until_tick(if is_idle { SLOW_TICK } else { TICK });
            for parcel in self.due_parcels(&busy, &mut wake) {
                busy.insert(parcel.key);
                sends.spawn(self.clone().deliver(parcel));
            }
            tokio::select! {
                biased;
                Some(done) = sends.join_next() => drop(busy.remove(&done.expect("a send does not panic"))),
                _ = changes.changed() => {}
                () = clock::sleep_until(wake) => {}
            }
        }
    }

    fn due_parcels(&self, busy: &BTreeSet<Key>, wake: &mut Instant) -> Vec<Parcel> {
        let is_master = self.master_term().is_some();
        let (state, mut routes, now) = (self.replica.read(), self.routes.lock(), clock::now());
        routes.retain(|key, route| {
            state.config.alerts.get(*key).is_some_and(|alert| alert.revision == route.revision)
                && (state.outbox.queue_length(*key) > 0 || route.dispatch.rest(now))
        });
        // The channel that has waited longest goes first, so that slow ones cannot keep every place.
        let mut idle: Vec<Key> = state.outbox.channels().filter(|key| is_master && !busy.contains(key)).collect();
        idle.sort_by_key(|key| routes.get(key).and_then(|route| route.last_send));
        let parcel = |key: Key| {
            let alert = state.config.alerts.get(key).filter(|alert| !alert.item.disabled)?;
            let route = routes.entry(key).or_insert_with(|| Route { revision: alert.revision, ..Route::default() });
            let next = route.dispatch.next(state.outbox.queue(key), alert.item.grouping(), now);
            let events = next.map_err(|due| *wake = due.into_iter().fold(*wake, Ord::min)).ok()?;
            let _holds_up_handover = self.sending.clone().try_read_owned().ok()?;
            route.last_send = Some(now);
            Some(Parcel { key, alert: alert.item.clone(), events, _holds_up_handover })
        };
        idle.into_iter().filter_map(parcel).take(MOST_SENDS.saturating_sub(busy.len())).collect()
    }

    async fn deliver(self: Arc<Self>, parcel: Parcel) -> Key {
        let Parcel { key, alert, events, .. } = &parcel;
        let about = format!("alert {}: {}", alert.name, summary(events));
        match self.send_somehow(*key, alert, events).await {
            Ok(detail) => {
                match detail.as_str() {
                    "" if events.iter().all(|event| event.cause == Cause::Reminder) => debug!("{about}: sent"),
                    "" => info!("{about}: sent"),
                    detail => warn!("{about}: sent; {detail}"),
                }
                self.routes.lock().entry(*key).and_modify(|route| route.dispatch.delivered(events, clock::now()));
                let ids: Vec<u64> = events.iter().map(|event| event.id).collect();
                let is_pending = || ids.iter().any(|id| !self.replica.read().outbox.is_settled(*key, *id));
                let receipt = Command::Receipt { alert: *key, ids: ids.clone(), state: DeliveryState::Sent, detail };
                while is_pending() && self.submit(receipt.clone()).await.is_err() {
                    sleep(TICK).await;
                }
            }
            Err(failure) => match self.note_failure(*key, events, &failure) {
                ids if ids.is_empty() => warn!("{about}: will be retried: {failure}"),
                ids => {
                    error!("{about}: given up after a day: {failure}");
                    let (alert, state, detail) = (*key, DeliveryState::Failed, failure.reason);
                    let _ = self.execute(&Command::Receipt { alert, ids, state, detail }).await;
                }
            },
        }
        *key
    }

    /// From this node, or else through each of the others in turn.
    pub(super) async fn send_somehow(&self, key: Key, alert: &Arc<Alert>, events: &[Arc<Notification>]) -> Sent {
        let mut result = self.send(alert, events).await;
        for helper in self.live_voters().into_iter().filter(|peer| peer.raft_id != self.me) {
            if !result.as_ref().is_err_and(|failure| failure.kind == FailureKind::Unreachable)
                || self.master_term().is_none()
            {
                break;
            }
            let through = |note: String| {
                format!("through {}, since the master could not connect. {note}", helper.node_id).trim_end().into()
            };
            result = self.relay_send(helper.raft_id, key, events).await.map_or(result, |sent| sent.map(through));
        }
        result
    }

    /// Returns the ids to give up.
    fn note_failure(&self, key: Key, events: &[Arc<Notification>], failure: &SendFailure) -> Vec<u64> {
        let (now, wall) = (clock::now(), self.world.wall_clock());
        self.routes
            .lock()
            .get_mut(&key)
            .map(|route| route.dispatch.failed(events, failure, now, wall))
            .unwrap_or_default()
    }

    pub(super) async fn send(&self, alert: &Arc<Alert>, events: &[Arc<Notification>]) -> Sent {
        let ids = || events.iter().map(|event| event.id);
        let id = match ids().min().zip(ids().max()) {
            Some((first, last)) if first < last => format!("{}-{first}-{last}-{}", self.cluster, events.len()),
            only => format!("{}-{}", self.cluster, only.unwrap_or_default().0),
        };
        self.send_as(id, alert, events.to_vec()).await
    }

    pub(super) async fn send_as(&self, id: String, alert: &Arc<Alert>, events: Vec<Arc<Notification>>) -> Sent {
        let (its, occasion) = (alert.clone(), self.profile.occasion.clone());
        // A batch may run a costly template 400 times, which the cluster's thread has no time for.
        let (letter, fault) = self.store.offload(move |_| compose(&its, id, events, &occasion)).await;
        let note = contain_panic(async { self.world.send(alert.clone(), letter).await }).await?;
        Ok(fault.map_or(note.clone(), |fault| format!("{fault}; the default was used. {note}").trim_end().into()))
    }

    /// `None` if the helper did not try.
    async fn relay_send(&self, helper: RaftId, alert: Key, events: &[Arc<Notification>]) -> Option<Sent> {
        let call = self.peers.call(helper, Request::Deliver { alert, events: events.to_vec() }, RELAY_PATIENCE);
        let death = async {
            while self.live().contains(&helper) {
                sleep(TICK).await;
            }
        };
        tokio::select! {
            biased;
            answer = call => if let Ok(Response::Delivered(result)) = answer { Some(result) } else { None },
            () = death => None,
        }
    }

    /// The helper's half. It sends only for the master that it follows, and nothing that has its receipt.
    pub(super) async fn deliver_for(&self, master: RaftId, key: Key, events: &[Arc<Notification>]) -> Option<Sent> {
        let _holds_up_a_stop = self.sending.try_read().ok()?;
        if self.master() != Some(master)
            || events.iter().any(|event| self.replica.read().outbox.is_settled(key, event.id))
        {
            return None;
        }
        let alert = self.replica.read().config.alerts.get(key)?.item.clone();
        Some(self.send(&alert, events).await)
    }

    pub(super) fn delivery_failures(&self) -> Vec<(Key, String)> {
        let failure = |(key, route): (&Key, &Route)| Some((*key, route.dispatch.last_failure()?.to_owned()));
        let mut failures: Vec<_> = self.routes.lock().iter().filter_map(failure).collect();
        failures.extend(self.deadman_failures.lock().clone());
        failures
    }
}

//! Delivers the outbox: one message at a time for each channel, and channels side by side.

use std::{
    collections::BTreeSet,
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{sync::OwnedRwLockReadGuard, task::JoinSet, time::sleep};
use tracing::{error, info, warn};

use super::Node;
use crate::{
    clock,
    model::{Alert, Key, RaftId},
    notify::{Occasion, compose},
    outbox::{Dispatch, FailureKind, Notification, SendFailure},
    protocol::peer::{Request, Response},
    state::Command,
};

const MOST_SENDS: usize = 256;
const REVIEW_EVERY: Duration = Duration::from_millis(200);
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
    notification: Arc<Notification>,
    _holds_up_handover: OwnedRwLockReadGuard<()>,
}

impl Node {
    /// It outlives a term, so that a send that was under way at a handover still gets its receipt.
    pub(super) async fn deliver_outbox(self: Arc<Self>) -> Infallible {
        let (mut changes, mut sends, mut busy) = (self.replica.subscribe(), JoinSet::new(), BTreeSet::new());
        loop {
            let mut wake = clock::now() + self.until_tick(REVIEW_EVERY);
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
            state.outbox.queue_length(*key) > 0
                && state.config.alerts.get(*key).is_some_and(|alert| alert.revision == route.revision)
        });
        // The channel that has waited longest goes first, so that slow ones cannot keep every place.
        let mut idle: Vec<Key> = state.outbox.channels().filter(|key| is_master && !busy.contains(key)).collect();
        idle.sort_by_key(|key| routes.get(key).and_then(|route| route.last_send));
        let parcel = |key: Key| {
            let alert = state.config.alerts.get(key)?;
            let route = routes.entry(key).or_insert_with(|| Route { revision: alert.revision, ..Route::default() });
            let next = route.dispatch.next(state.outbox.queue(key), now);
            let notification = next.map_err(|due| *wake = due.into_iter().fold(*wake, Ord::min)).ok()?.clone();
            let _holds_up_handover = self.sending.clone().try_read_owned().ok()?;
            route.last_send = Some(now);
            Some(Parcel { key, alert: alert.item.clone(), notification, _holds_up_handover })
        };
        idle.into_iter().filter_map(parcel).take(MOST_SENDS.saturating_sub(busy.len())).collect()
    }

    async fn deliver(self: Arc<Self>, parcel: Parcel) -> Key {
        let Parcel { key, alert, notification, .. } = &parcel;
        let about = format!("alert {}: check {} is {}", alert.name, notification.check.name, notification.to);
        let mut result = self.send(alert, notification).await;
        for helper in self.live_voters().into_iter().filter(|peer| peer.raft_id != self.me) {
            if !result.as_ref().is_err_and(|failure| failure.kind == FailureKind::Unreachable)
                || self.master_term().is_none()
            {
                break;
            }
            result = self.relay_send(helper.raft_id, *key, notification).await.unwrap_or(result);
        }
        match result {
            Ok(()) => {
                info!("{about}: sent");
                self.routes.lock().entry(*key).and_modify(|route| route.dispatch.delivered(notification));
                let is_pending = || !self.replica.read().outbox.is_settled(*key, notification.id);
                while is_pending() && self.submit(Command::Receipt { alert: *key, id: notification.id }).await.is_err()
                {
                    sleep(REVIEW_EVERY).await;
                }
            }
            Err(failure) if self.note_failure(*key, notification, &failure) => {
                error!("{about}: given up after a day: {failure}");
                let _ = self.execute(&Command::Abandon { alert: *key, id: notification.id }).await;
            }
            Err(failure) => warn!("{about}: will be retried: {failure}"),
        }
        *key
    }

    /// Says whether to give the message up.
    fn note_failure(&self, key: Key, notification: &Notification, failure: &SendFailure) -> bool {
        let (now, wall) = (clock::now(), self.world.wall_clock());
        self.routes.lock().get_mut(&key).is_some_and(|route| route.dispatch.failed(notification, failure, now, wall))
    }

    async fn send(&self, alert: &Arc<Alert>, notification: &Notification) -> Result<(), SendFailure> {
        let id = format!("{}-{}", self.cluster, notification.id);
        let (letter, fault) = compose(alert, &Occasion { id, notification, sender: &self.profile.node_id });
        fault.iter().for_each(|fault| warn!("alert {}: {fault}; the default is used", alert.name));
        self.world.send(alert.clone(), letter).await
    }

    /// `None` if the helper did not try.
    async fn relay_send(
        &self,
        helper: RaftId,
        alert: Key,
        notification: &Arc<Notification>,
    ) -> Option<Result<(), SendFailure>> {
        let call =
            self.peers.call(helper, Request::Deliver { alert, notification: notification.clone() }, RELAY_PATIENCE);
        let death = async {
            while self.live().contains(&helper) {
                sleep(REVIEW_EVERY).await;
            }
        };
        tokio::select! {
            biased;
            answer = call => if let Ok(Response::Delivered(result)) = answer { Some(result) } else { None },
            () = death => None,
        }
    }

    /// The helper's half. It sends only for the master that it follows, and nothing that has its receipt.
    pub(super) async fn deliver_for(
        &self,
        master: RaftId,
        key: Key,
        notification: &Notification,
    ) -> Option<Result<(), SendFailure>> {
        let _holds_up_a_stop = self.sending.try_read().ok()?;
        if self.master() != Some(master) || self.replica.read().outbox.is_settled(key, notification.id) {
            return None;
        }
        let alert = self.replica.read().config.alerts.get(key)?.item.clone();
        Some(self.send(&alert, notification).await)
    }

    pub(super) fn delivery_failures(&self) -> Vec<(Key, String)> {
        self.routes
            .lock()
            .iter()
            .filter_map(|(key, route)| Some((*key, route.dispatch.last_failure()?.to_owned())))
            .collect()
    }
}

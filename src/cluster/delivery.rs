//! Delivers the outbox: channels side by side, and for each what its [`Dispatcher`] chooses.

use std::{
    collections::{BTreeMap, VecDeque},
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{sync::OwnedRwLockReadGuard, task::JoinSet, time::sleep};
use tracing::{debug, error, info, warn};

use super::{Node, SLOW_TICK, TICK};
use crate::{
    engine::{
        outbox::{Attempt, ClosingOrder, DeliveryState, Dispatcher, FailureKind, SendFailure, SendResult, summary},
        state::Command,
    },
    model::{Alert, Cause, ItemKey, Notification, RaftId},
    notify::{compose, contain_panic},
    os::clock,
    protocol::peer::{Request, Response},
};

const MOST_SENDS: usize = 256;
/// Beyond this many sends in all, a channel gets one at a time, which leaves the other places to idle channels.
const MAX_SENDS_WITH_CONCURRENCY: usize = MOST_SENDS / 2;
/// Longer than any channel takes to give up.
const RELAY_PATIENCE: Duration = Duration::from_secs(80);

/// The retries of one revision of an alert. Mending the alert starts them afresh.
#[derive(Default)]
pub struct Route {
    revision: u64,
    dispatch: Dispatcher,
    last_send: Option<Instant>,
}

struct Parcel {
    key: ItemKey,
    revision: u64,
    alert: Arc<Alert>,
    attempt: Arc<Attempt>,
    _holds_up_handover: OwnedRwLockReadGuard<()>,
}

/// The attempts that have neither failed nor got their receipt, by alert. They outlast a term and an edit of the alert.
#[derive(Default)]
struct UnderWay(BTreeMap<ItemKey, Vec<Arc<Attempt>>>);

impl UnderWay {
    fn of(&self, key: ItemKey) -> &[Arc<Attempt>] {
        self.0.get(&key).map_or(&[], Vec::as_slice)
    }

    fn count(&self) -> usize {
        self.0.values().map(Vec::len).sum()
    }

    fn add(&mut self, parcel: &Parcel) {
        self.0.entry(parcel.key).or_default().push(parcel.attempt.clone());
    }

    fn remove(&mut self, key: ItemKey, attempt: &Arc<Attempt>) {
        self.0.entry(key).or_default().retain(|other| !Arc::ptr_eq(other, attempt));
        self.0.retain(|_, attempts| !attempts.is_empty());
    }
}

impl Node {
    /// It outlives a term, so that a send that was under way at a handover still gets its receipt.
    pub(super) async fn deliver_outbox(self: Arc<Self>) -> Infallible {
        let mut changes = self.replica.subscribe();
        let mut sends = JoinSet::new();
        let mut under_way = UnderWay::default();
        let mut closing_order = ClosingOrder::default();
        loop {
            let is_idle = self.replica.read().outbox.alerts_with_pending().next().is_none();
            let mut wake = clock::now() + self.until_tick(if is_idle { SLOW_TICK } else { TICK });
            for parcel in self.due_parcels(&mut under_way, &mut closing_order, &mut wake) {
                sends.spawn(self.clone().deliver(parcel));
            }
            tokio::select! {
                biased;
                Some(done) = sends.join_next() => {
                    let (key, attempt) = done.expect("a panic in rendering or sending is contained");
                    under_way.remove(key, &attempt);
                }
                _ = changes.changed() => {}
                () = clock::sleep_until(wake) => {}
            }
        }
    }

    /// Adds them to `under_way`, and brings `wake` forward to when the next is due.
    fn due_parcels(
        &self,
        under_way: &mut UnderWay,
        closing_order: &mut ClosingOrder,
        wake: &mut Instant,
    ) -> Vec<Parcel> {
        let is_master = self.leader_term().is_some();
        let (state, mut routes, now) = (self.replica.read(), self.routes.lock(), clock::now());
        routes.retain(|key, route| {
            state.alert_for_channel(*key).is_some_and(|alert| alert.revision == route.revision)
                && (state.outbox.queue_length(*key) > 0 || route.dispatch.reset_when_idle(now))
        });
        let retired = state.retired_alerts.iter().map(|(key, retired)| (*key, retired.origin));
        let waiting = closing_order.blocked_queues(retired, |key| !under_way.of(key).is_empty(), now);
        // The channel that has waited longest goes first, so that slow ones cannot keep every place.
        let mut turns: VecDeque<ItemKey> =
            state.outbox.alerts_with_pending().filter(|key| is_master && !waiting.contains(key)).collect();
        turns.make_contiguous().sort_by_key(|key| routes.get(key).and_then(|route| route.last_send));
        let mut next_parcel = |key: ItemKey, under_way: &[Arc<Attempt>]| {
            let alert = state.alert_for_channel(key).filter(|alert| !alert.item.disabled)?;
            let revision = alert.revision;
            let _holds_up_handover = self.sending.clone().try_read_owned().ok()?;
            let route = routes.entry(key).or_insert_with(|| Route { revision, ..Route::default() });
            let next = route.dispatch.next_attempt(&state.outbox, key, &alert.item, under_way, now);
            let attempt = next.map_err(|due| *wake = due.into_iter().fold(*wake, Ord::min)).ok()?;
            route.last_send = Some(now);
            Some(Parcel { key, revision, alert: alert.item.clone(), attempt: attempt.into(), _holds_up_handover })
        };
        let already = under_way.count();
        let mut parcels = Vec::new();
        while let Some(key) = turns.pop_front() {
            let limit = if under_way.of(key).is_empty() { MOST_SENDS } else { MAX_SENDS_WITH_CONCURRENCY };
            if already + parcels.len() < limit
                && let Some(parcel) = next_parcel(key, under_way.of(key))
            {
                under_way.add(&parcel);
                parcels.push(parcel);
                turns.push_back(key);
            }
        }
        parcels
    }

    async fn deliver(self: Arc<Self>, parcel: Parcel) -> (ItemKey, Arc<Attempt>) {
        let Parcel { key, alert, attempt, .. } = &parcel;
        let events = &attempt.notifications;
        let about = format!("alert {}: {}", alert.name, summary(events));
        match self.send_somehow(*key, alert, events).await {
            Ok(detail) => {
                match detail.as_str() {
                    "" if events.iter().all(|event| event.cause == Cause::Reminder) => debug!("{about}: sent"),
                    "" => info!("{about}: sent"),
                    detail => warn!("{about}: sent; {detail}"),
                }
                self.update_dispatch(&parcel, |dispatch| dispatch.record_success(attempt, clock::now()));
                let ids: Vec<u64> = events.iter().map(|event| event.id).collect();
                let is_pending = || ids.iter().any(|id| !self.replica.read().outbox.is_settled(*key, *id));
                let receipt =
                    Command::DeliveryResult { alert: *key, ids: ids.clone(), state: DeliveryState::Sent, detail };
                while is_pending() && self.submit(receipt.clone()).await.is_err() {
                    sleep(TICK).await;
                }
            }
            Err(failure) => match self.note_failure(&parcel, &failure) {
                ids if ids.is_empty() => warn!("{about}: will be retried: {failure}"),
                ids => {
                    error!("{about}: given up after a day: {failure}");
                    let (alert, state, detail) = (*key, DeliveryState::Failed, failure.reason);
                    let _ = self.execute(&Command::DeliveryResult { alert, ids, state, detail }).await;
                }
            },
        }
        (*key, attempt.clone())
    }

    /// From this node, or else through each of the others in turn.
    pub(super) async fn send_somehow(
        &self,
        key: ItemKey,
        alert: &Arc<Alert>,
        events: &[Arc<Notification>],
    ) -> SendResult {
        let mut result = self.send(alert, events).await;
        for helper in self.live_voters().into_iter().filter(|peer| peer.raft_id != self.raft_id) {
            if !result.as_ref().is_err_and(|failure| failure.kind == FailureKind::Unreachable)
                || self.leader_term().is_none()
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
    fn note_failure(&self, parcel: &Parcel, failure: &SendFailure) -> Vec<u64> {
        let (now, wall) = (clock::now(), self.cluster_time());
        self.update_dispatch(parcel, |dispatch| dispatch.record_failure(&parcel.attempt, failure, now, wall))
            .unwrap_or_default()
    }

    /// Does nothing if the alert was edited during the send, whose result then says nothing about the new settings.
    fn update_dispatch<T>(&self, parcel: &Parcel, update: impl FnOnce(&mut Dispatcher) -> T) -> Option<T> {
        let mut routes = self.routes.lock();
        let route = routes.get_mut(&parcel.key).filter(|route| route.revision == parcel.revision)?;
        Some(update(&mut route.dispatch))
    }

    pub(super) async fn send(&self, alert: &Arc<Alert>, events: &[Arc<Notification>]) -> SendResult {
        let ids = || events.iter().map(|event| event.id);
        let id = match ids().min().zip(ids().max()) {
            Some((first, last)) if first < last => format!("{}-{first}-{last}-{}", self.cluster_id, events.len()),
            only => format!("{}-{}", self.cluster_id, only.unwrap_or_default().0),
        };
        self.send_as(id, alert, events.to_vec()).await
    }

    pub(super) async fn send_as(&self, id: String, alert: &Arc<Alert>, events: Vec<Arc<Notification>>) -> SendResult {
        let (its, occasion) = (alert.clone(), self.config.template_context.clone());
        // A batch may run a costly template 400 times, which the cluster's thread has no time for.
        let (letter, fault) = self.store.offload(move |_| compose(&its, id, events, &occasion)).await;
        let note = contain_panic(async { self.env.send(alert.clone(), letter).await }).await?;
        Ok(fault.map_or(note.clone(), |fault| format!("{fault}; the default was used. {note}").trim_end().into()))
    }

    /// `None` if the helper did not try.
    async fn relay_send(&self, helper: RaftId, alert: ItemKey, events: &[Arc<Notification>]) -> Option<SendResult> {
        let call = self.peers.call(helper, Request::Deliver { alert, notifications: events.to_vec() }, RELAY_PATIENCE);
        let death = async {
            while self.live_members().contains(&helper) {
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
    pub(super) async fn deliver_for(
        &self,
        master: RaftId,
        key: ItemKey,
        events: &[Arc<Notification>],
    ) -> Option<SendResult> {
        let _holds_up_a_stop = self.sending.try_read().ok()?;
        if self.leader() != Some(master)
            || events.iter().any(|event| self.replica.read().outbox.is_settled(key, event.id))
        {
            return None;
        }
        let alert = self.replica.read().alert_for_channel(key)?.item.clone();
        Some(self.send(&alert, events).await)
    }

    pub(super) fn delivery_failures(&self) -> Vec<(ItemKey, String)> {
        let failure = |(key, route): (&ItemKey, &Route)| Some((*key, route.dispatch.last_failure()?.to_owned()));
        let mut failures: Vec<_> = self.routes.lock().iter().filter_map(failure).collect();
        failures.extend(self.deadman_failures.lock().clone());
        failures
    }
}

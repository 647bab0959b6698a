//! Delivers the outbox: the leader sends each pending notification, and then commits that it did.

mod direct;
mod scheduler;
mod sender;

use std::{convert::Infallible, sync::Arc, time::Instant};

use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};
use tracing::{debug, error, info, warn};

use self::scheduler::{DueSends, InFlight, PendingSend};
pub use self::{
    direct::{QuorumNotifier, StallNotifier},
    scheduler::Channels,
    sender::NotificationSender,
};
use super::{SLOW_TICK, TICK, context::Context, writes::Writer};
use crate::{
    engine::{
        outbox::{DeliveryState, Dispatcher, SendFailure, summary},
        state::Command,
    },
    model::Cause,
    os::clock,
};

/// The task that sends from the outbox.
///
/// It runs on every node and outlives a term, so that a send which overlaps a change of leader is still committed.
pub struct DeliveryTask {
    deliverer: Deliverer,
    in_flight: InFlight,
    sends: JoinSet<PendingSend>,
}

impl DeliveryTask {
    pub fn new(writer: Arc<Writer>, sender: NotificationSender) -> Self {
        let deliverer = Deliverer { context: writer.context.clone(), writer, sender };
        Self { deliverer, in_flight: InFlight::default(), sends: JoinSet::new() }
    }

    pub async fn run(mut self) -> Infallible {
        let context = self.deliverer.context.clone();
        let mut changes = context.replica.subscribe();
        loop {
            let is_idle = context.replica.read().outbox.alerts_with_pending().next().is_none();
            let next_tick = clock::now() + context.ticker.until_next(if is_idle { SLOW_TICK } else { TICK });
            let next_due = self.start_due_sends(&context).unwrap_or(next_tick);
            tokio::select! {
                biased;
                Some(send) = self.sends.join_next() => {
                    self.in_flight.remove(&send.expect("a panic in rendering or sending is contained"));
                }
                _ = changes.changed() => {}
                () = clock::sleep_until(next_tick.min(next_due)) => {}
            }
        }
    }

    /// Returns when the next retry is due.
    fn start_due_sends(&mut self, context: &Context) -> Option<Instant> {
        let now = clock::now();
        let leader = context.acting_leader();
        let state = context.replica.read();
        let keys = self.in_flight.unblocked_channels(&state, now);
        let leader = leader?;
        leader.channels.update(|channels| channels.prune(&state, now));
        let permit = Arc::new(self.deliverer.sender.try_permit()?);
        let DueSends { sends, next_due } =
            leader.channels.update(|channels| channels.take_due(keys, &state, &mut self.in_flight, now));
        for send in sends {
            let deliverer = self.deliverer.clone();
            let permit = permit.clone();
            self.sends.spawn(async move {
                deliverer.deliver(&send).await;
                drop(permit);
                send
            });
        }
        next_due
    }
}

/// Carries out one send, and records its result.
#[derive(Clone)]
struct Deliverer {
    context: Arc<Context>,
    writer: Arc<Writer>,
    sender: NotificationSender,
}

impl Deliverer {
    async fn deliver(&self, send: &PendingSend) {
        let result = self.sender.send_or_relay(send.key, &send.alert, &send.attempt.notifications).await;
        match result {
            Ok(detail) => self.record_success(send, detail).await,
            Err(failure) => self.record_failure(send, failure).await,
        }
    }

    async fn record_success(&self, send: &PendingSend, detail: String) {
        let alert = &send.alert.name;
        let notifications = &send.attempt.notifications;
        let what = summary(notifications);
        if !detail.is_empty() {
            warn!(%alert, %what, %detail, "notification sent");
        } else if notifications.iter().all(|notification| notification.cause == Cause::Reminder) {
            debug!(%alert, %what, "notification sent");
        } else {
            info!(%alert, %what, "notification sent");
        }
        self.update_dispatcher(send, |dispatcher| dispatcher.record_success(&send.attempt, clock::now()));

        let ids: Vec<u64> = notifications.iter().map(|notification| notification.id).collect();
        let result = Command::DeliveryResult { alert: send.key, ids: ids.clone(), state: DeliveryState::Sent, detail };
        let is_pending = || ids.iter().any(|id| !self.context.replica.read().outbox.is_settled(send.key, *id));
        while is_pending() && self.writer.submit(result.clone()).await.is_err() {
            sleep(TICK).await;
        }
    }

    async fn record_failure(&self, send: &PendingSend, failure: SendFailure) {
        let alert = &send.alert.name;
        let what = summary(&send.attempt.notifications);
        let time = self.context.cluster_time();
        let expired = self
            .update_dispatcher(send, |dispatcher| {
                dispatcher.record_failure(&send.attempt, &failure, clock::now(), time)
            })
            .unwrap_or_default();
        if expired.is_empty() {
            warn!(%alert, %what, error = %failure, "notification failed, and will be retried");
            self.commit_first_failure(send, failure.reason).await;
            return;
        }
        error!(%alert, %what, error = %failure, "notification given up after a day");
        let state = DeliveryState::Failed;
        let result = Command::DeliveryResult { alert: send.key, ids: expired, state, detail: failure.reason };
        let _ = self.writer.executor.execute(&result).await;
    }

    /// Puts a failure into the timelines of the incidents, unless it is a retry of what they say is failing.
    async fn commit_first_failure(&self, send: &PendingSend, error: String) {
        let ids: Vec<u64> = {
            let state = self.context.replica.read();
            let notifications = send.attempt.notifications.iter();
            notifications.filter(|it| state.outbox.is_first_failure(send.key, it)).map(|it| it.id).collect()
        };
        if !ids.is_empty() {
            // The retry waits for this, and matters more.
            let command = Command::DeliveryFailing { alert: send.key, ids, error };
            let _ = timeout(SLOW_TICK, self.writer.executor.execute(&command)).await;
        }
    }

    /// Does nothing if this node no longer leads, or the alert was edited during the send.
    fn update_dispatcher<T>(&self, send: &PendingSend, update: impl FnOnce(&mut Dispatcher) -> T) -> Option<T> {
        self.context.leadership.current()?.channels.update(|channels| channels.dispatcher_of(send).map(update))
    }
}

//! The notifications that bypass the outbox, because they say that nothing can be committed.

use std::{collections::BTreeSet, convert::Infallible, sync::Arc, time::Duration};

use futures_util::future::join_all;
use jiff::Timestamp;
use tokio::time::sleep;
use tracing::warn;

use super::{Node, SLOW_TICK};
use crate::{
    engine::{
        membership::commits::DueNotification,
        self_monitoring::{Problem, ProblemKind},
        state::State,
    },
    model::{Alert, Check, Health, Incident, Item, ItemKey, Notification, Source},
    os::clock,
};

const MAX_RETRY_INTERVAL: Duration = Duration::from_secs(60);

/// A problem of qu itself, or its end.
struct Notice {
    worry: Problem,
    is_down: bool,
    began: Timestamp,
}

impl Node {
    /// Each node says so for itself, since it cannot know what the others see.
    pub(super) async fn tell_of_lost_quorum(self: Arc<Self>) -> Infallible {
        let me = &self.config.node_id;
        let mut lost = None;
        let mut notified = BTreeSet::new();
        let mut next_try = clock::now();
        loop {
            sleep(self.until_tick(SLOW_TICK)).await;
            let now = clock::now();
            let is_down = self.leader().is_none() && !self.has_quorum();
            if is_down {
                lost.get_or_insert_with(|| (now, self.cluster_time()));
            }
            let Some((since, began)) = lost else { continue };
            notified.retain(|key| self.replica.read().config.alerts.get(*key).is_some_and(|it| !it.item.disabled));
            if !is_down && notified.is_empty() {
                lost = None;
            } else if now >= next_try && (!is_down || now - since >= self.config.problem_delay) {
                next_try = now + self.retry_interval();
                let worry = Problem {
                    kind: ProblemKind::NoQuorum(me.clone()),
                    title: format!("node {me} has no quorum"),
                    detail: "this is its own view: either it is cut off, or the cluster decides and sends nothing"
                        .into(),
                };
                for key in self.send_directly(&Notice { worry, is_down, began }, &notified, |_| {}).await {
                    if is_down {
                        notified.insert(key);
                    } else {
                        notified.remove(&key);
                    }
                }
            }
        }
    }

    /// The live nodes take turns, and each sends only what none before it has.
    pub(super) async fn notify_of_stalls(self: Arc<Self>) -> Infallible {
        let mut next_try = clock::now();
        loop {
            sleep(self.until_tick(SLOW_TICK)).await;
            let now = clock::now();
            let rank = self.rank_among_live();
            let due = self.commits.lock().due(self.config.problem_delay, rank, now);
            let (is_down, began, detail) = match due {
                Some(_) if now < next_try => continue,
                Some(DueNotification::Stall(stall)) => {
                    (true, stall.since, format!("no outage is reported: {}", stall.reason))
                }
                Some(DueNotification::Recovery(began)) => {
                    (false, began.unwrap_or_else(|| self.cluster_time()), String::new())
                }
                None => continue,
            };
            next_try = now + self.retry_interval();
            let worry = Problem { kind: ProblemKind::CannotCommit, title: "qu cannot commit".into(), detail };
            let notified = self.commits.lock().notified();
            // The next node must hear of each delivery at once, though another channel may take a minute to fail.
            let record = |key| self.commits.lock().record_delivery(key, is_down);
            self.send_directly(&Notice { worry, is_down, began }, &notified, record).await;
        }
    }

    fn retry_interval(&self) -> Duration {
        (self.config.problem_delay / 4).min(MAX_RETRY_INTERVAL)
    }

    fn rank_among_live(&self) -> u32 {
        let live = self.live_members();
        let roster = self.members();
        roster.peers.iter().filter(|peer| live.contains(&peer.raft_id) && peer.node_id < self.config.node_id).count()
            as u32
    }

    /// Sends a problem to the alerts that are not among `notified`, or its end to those that are. Returns the alerts
    /// that took it.
    async fn send_directly(
        &self,
        notice: &Notice,
        notified: &BTreeSet<ItemKey>,
        on_delivery: impl Fn(ItemKey),
    ) -> Vec<ItemKey> {
        let Notice { worry, is_down, began } = notice;
        let wall = self.cluster_time();
        let source = Source::from(worry.summary());
        let slug = worry.kind.slug();
        let recipients = recipients(&self.replica.read(), &source.to_check(), *is_down, notified, wall);

        let (from, to) = if *is_down { (Health::Up, Health::Down) } else { (Health::Down, Health::Up) };
        let key = format!("qu-{}-{slug}", self.replica.read().founder_id);
        let incident = Incident { key, started_at: *began, opened_as: source };
        let votes = if *is_down { worry.as_votes() } else { Vec::new() };
        let event = Arc::new(Notification::direct(incident, from, to, votes, wall));
        let kind = slug.split('/').next().unwrap_or_default();
        let id = format!("{:016x}-{kind}-{}-{}", self.boot_id, began.as_second(), event.verb());

        let send = async |(key, alert): (ItemKey, Arc<Alert>)| {
            let sent = self.send_as(format!("{id}-{}", key.0), &alert, vec![event.clone()]).await;
            sent.inspect_err(|error| warn!(alert = %alert.name, %error, "cannot send: {}", worry.title)).ok()?;
            on_delivery(key);
            Some(key)
        };
        join_all(recipients.into_iter().map(send)).await.into_iter().flatten().collect()
    }
}

/// Without `--cluster-alerts`, the default alerts stand in, since no outage will reach them. A tenant's do not.
fn recipients(
    state: &State,
    about: &Check,
    is_down: bool,
    notified: &BTreeSet<ItemKey>,
    wall: Timestamp,
) -> Vec<(ItemKey, Arc<Alert>)> {
    let has_watchers = state.cluster_alerts().next().is_some();
    let mut silences = state
        .silences_active_at(wall, &mut Default::default())
        .into_iter()
        .filter_map(|key| state.config.silences.get(key));
    let is_silenced = silences.any(|silence| silence.item.matches(about));
    let is_due = |key: &ItemKey, alert: &Alert| {
        if notified.contains(key) {
            return !is_down || alert.needs_refresh();
        }
        let is_fallback = !has_watchers && alert.default && alert.resource().is_none();
        is_down && !is_silenced && alert.kind().notifies() && (alert.cluster_alerts || is_fallback)
    };
    let due = state.config.alerts.iter().filter(|(key, alert)| !alert.disabled && is_due(key, alert));
    due.map(|(key, alert)| (key, alert.clone())).collect()
}

//! Notifications that bypass the outbox, because they report that nothing can be committed.

use std::{
    collections::BTreeSet,
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use jiff::Timestamp;
use tracing::warn;

use super::NotificationSender;
use crate::{
    cluster::{SLOW_TICK, context::Context, shared::Shared, view::ClusterView},
    engine::{
        membership::commits::{CommitMonitor, DueNotification},
        self_monitoring::{Problem, ProblemKind},
        state::State,
    },
    model::{Alert, Health, Incident, Item, ItemKey, Notification, Source},
    os::clock,
};

const MAX_RETRY_INTERVAL: Duration = Duration::from_secs(60);

/// A problem of qu itself, or its end.
struct Notice {
    problem: Problem,
    is_firing: bool,
    started_at: Timestamp,
}

fn retry_interval(problem_delay: Duration) -> Duration {
    (problem_delay / 4).min(MAX_RETRY_INTERVAL)
}

/// The task that reports a lost quorum. Each node reports for itself, since it cannot know what the others see.
pub struct QuorumNotifier {
    /// How long quorum must be lost before that is notified.
    delay: Duration,
    /// When quorum was lost, by the monotonic and the wall clock. It stays set until the recovery is notified.
    lost_at: Option<(Instant, Timestamp)>,
    /// The alerts that have been notified of the loss, and not yet of the recovery.
    notified: BTreeSet<ItemKey>,
    next_attempt: Instant,
}

impl QuorumNotifier {
    pub fn new(delay: Duration) -> Self {
        Self { delay, lost_at: None, notified: BTreeSet::new(), next_attempt: clock::now() }
    }

    pub async fn run(mut self, context: Arc<Context>, sender: NotificationSender) -> Infallible {
        loop {
            context.ticker.wait(SLOW_TICK).await;
            let Some(notice) = self.tick(&context.view(), &context.replica.read()) else { continue };
            for alert in send(&context, &sender, &notice, &self.notified, |_| {}).await {
                if notice.is_firing {
                    self.notified.insert(alert);
                } else {
                    self.notified.remove(&alert);
                }
            }
        }
    }

    /// The notice to send now, if any.
    fn tick(&mut self, view: &ClusterView, state: &State) -> Option<Notice> {
        let is_firing = view.leader.is_none() && !view.has_quorum();
        if is_firing && self.lost_at.is_none() {
            self.lost_at = Some((view.now, view.cluster_time()));
        }
        let (since, started_at) = self.lost_at?;
        self.notified.retain(|key| state.config.alerts.get(*key).is_some_and(|alert| !alert.item.disabled));
        if !is_firing && self.notified.is_empty() {
            self.lost_at = None;
            return None;
        }
        if view.now < self.next_attempt || (is_firing && view.now - since < self.delay) {
            return None;
        }
        self.next_attempt = view.now + retry_interval(self.delay);
        let problem = Problem::new(
            ProblemKind::NoQuorum(view.node_id.clone()),
            format!("node {} has no quorum", view.node_id),
            "either this node is cut off, or the cluster makes no decisions and sends no notifications",
        );
        Some(Notice { problem, is_firing, started_at })
    }
}

/// The task that reports a cluster which cannot commit. The live nodes take turns, and each skips the alerts that
/// another has notified.
pub struct StallNotifier {
    /// How long a stall must last before it is notified.
    delay: Duration,
    commits: Shared<CommitMonitor>,
    next_attempt: Instant,
}

impl StallNotifier {
    pub fn new(delay: Duration, commits: Shared<CommitMonitor>) -> Self {
        Self { delay, commits, next_attempt: clock::now() }
    }

    pub async fn run(mut self, context: Arc<Context>, sender: NotificationSender) -> Infallible {
        loop {
            context.ticker.wait(SLOW_TICK).await;
            let Some(notice) = self.tick(&context.view()) else { continue };
            let notified = self.commits.read(CommitMonitor::notified);
            // The next node must learn of each delivery at once, though another channel may take a minute to fail.
            let record = |alert| self.commits.update(|commits| commits.record_delivery(alert, notice.is_firing));
            send(&context, &sender, &notice, &notified, record).await;
        }
    }

    /// The notice to send now, if any.
    fn tick(&mut self, view: &ClusterView) -> Option<Notice> {
        if view.now < self.next_attempt {
            return None;
        }
        let ahead = view.members.peers.iter().filter(|peer| view.is_live(peer.raft_id) && peer.node_id < view.node_id);
        let rank = ahead.count() as u32;
        let due = self.commits.read(|commits| commits.due(self.delay, rank, view.now))?;
        self.next_attempt = view.now + retry_interval(self.delay);

        let problem = |detail| Problem::new(ProblemKind::CannotCommit, "qu cannot commit", detail);
        Some(match due {
            DueNotification::Stall(stall) => Notice {
                problem: problem(format!("no outage is reported: {}", stall.reason)),
                is_firing: true,
                started_at: stall.since,
            },
            DueNotification::Recovery(started_at) => Notice {
                problem: problem(String::new()),
                is_firing: false,
                started_at: started_at.unwrap_or_else(|| view.cluster_time()),
            },
        })
    }
}

/// Sends a notice to its [`recipients`]. Returns the alerts that accepted it, and calls `on_delivery` for each at once.
async fn send(
    context: &Context,
    sender: &NotificationSender,
    notice: &Notice,
    notified: &BTreeSet<ItemKey>,
    on_delivery: impl Fn(ItemKey),
) -> Vec<ItemKey> {
    let now = context.cluster_time();
    let recipients = recipients(&context.replica.read(), notice, notified, now);
    let notification = Arc::new(notification(&context.replica.read(), notice, now));

    let slug = notice.problem.kind.slug();
    let kind = slug.split('/').next().unwrap_or_default();
    let id = format!("{:016x}-{kind}-{}-{}", context.boot_id, notice.started_at.as_second(), notification.verb());
    let sends = recipients.into_iter().map(async |(key, alert)| {
        match sender.send_with_id(format!("{id}-{}", key.0), &alert, vec![notification.clone()]).await {
            Ok(_) => {
                on_delivery(key);
                Some(key)
            }
            Err(error) => {
                warn!(alert = %alert.name, what = %notice.problem.title, %error, "notification failed");
                None
            }
        }
    });
    join_all(sends).await.into_iter().flatten().collect()
}

fn notification(state: &State, notice: &Notice, now: Timestamp) -> Notification {
    let Notice { problem, is_firing, started_at } = notice;
    let (from, to) = if *is_firing { (Health::Up, Health::Down) } else { (Health::Down, Health::Up) };
    let incident = Incident {
        id: None,
        key: format!("qu-{}-{}", state.founder_id, problem.kind.slug()),
        started_at: *started_at,
        opened_as: Source::from(problem.summary()),
    };
    let votes = if *is_firing { problem.as_votes() } else { Vec::new() };
    Notification::direct(incident, from, to, votes, now)
}

/// The alerts to send a notice to: a problem goes to those not yet `notified`, and its end to those that are.
///
/// If no alert has `--cluster-alerts`, the default alerts get it, since no outage will reach them. A tenant's do not.
fn recipients(
    state: &State,
    notice: &Notice,
    notified: &BTreeSet<ItemKey>,
    now: Timestamp,
) -> Vec<(ItemKey, Arc<Alert>)> {
    let about = Source::from(notice.problem.summary()).to_check();
    let active_silences = state.silences_active_at(now, &mut Default::default());
    let mut silences = active_silences.into_iter().filter_map(|key| state.config.silences.get(key));
    let is_silenced = silences.any(|silence| silence.item.matches(&about));
    let has_cluster_alerts = state.cluster_alerts().next().is_some();

    let is_due = |key: &ItemKey, alert: &Alert| {
        if notified.contains(key) {
            return !notice.is_firing || alert.needs_refresh();
        }
        let is_fallback = !has_cluster_alerts && alert.default && alert.resource().is_none();
        notice.is_firing && !is_silenced && alert.kind().notifies() && (alert.cluster_alerts || is_fallback)
    };
    let due = state.config.alerts.iter().filter(|(key, alert)| !alert.disabled && is_due(key, alert));
    due.map(|(key, alert)| (key, alert.clone())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::fixtures::{B, C, WALL_CLOCK, alert_key, mutate, state, view},
        engine::{membership::commits::CommitObservation, state::Mutation},
        fixtures::alert,
    };

    const DELAY: Duration = Duration::from_secs(60);

    fn isolated() -> ClusterView {
        view().following(None).with_down(B).with_down(C)
    }

    #[test]
    fn lost_quorum_is_reported_after_the_delay_and_its_end_only_to_those_who_heard() {
        let mut state = state([Mutation::AddAlert(alert("chat").into())]);
        let mut notifier = QuorumNotifier::new(DELAY);
        assert!(notifier.tick(&isolated(), &state).is_none());
        let notice = notifier.tick(&isolated().after(DELAY), &state).unwrap();
        assert!(notice.is_firing && notice.started_at == WALL_CLOCK);

        let names = |state: &State, notice: &Notice, notified: &BTreeSet<ItemKey>| -> Vec<String> {
            recipients(state, notice, notified, WALL_CLOCK).iter().map(|(_, alert)| alert.name.clone()).collect()
        };
        assert_eq!(names(&state, &notice, &notifier.notified), ["chat"]);
        notifier.notified.insert(alert_key(&state, "chat"));
        mutate(&mut state, Mutation::AddAlert(Alert { cluster_alerts: true, ..alert("ops") }.into()));
        assert_eq!(names(&state, &notice, &notifier.notified), ["ops"]);

        let recovery = notifier.tick(&view().after(DELAY * 2), &state).unwrap();
        assert_eq!(names(&state, &recovery, &notifier.notified), ["chat"]);
    }

    #[test]
    fn a_short_loss_of_quorum_is_not_reported() {
        let state = state([]);
        let mut notifier = QuorumNotifier::new(DELAY);
        assert!(notifier.tick(&isolated(), &state).is_none());
        assert!(notifier.tick(&view().after(DELAY / 2), &state).is_none());
        assert!(notifier.tick(&isolated().after(DELAY), &state).is_none());
    }

    #[test]
    fn a_stall_is_not_retried_before_the_retry_interval() {
        let mut view = view();
        let commits = Shared::new(CommitMonitor::new(view.now));
        let mut notifier = StallNotifier::new(DELAY, commits.clone());
        let stuck = CommitObservation {
            has_leader: true,
            sees_leader_log: true,
            has_unapplied: true,
            voters: 3,
            ..CommitObservation::default()
        };
        let mut attempts = Vec::new();
        for second in 1..=150 {
            view = view.after(SLOW_TICK);
            commits.update(|commits| commits.observe(&stuck, view.now, view.own.clock));
            if notifier.tick(&view).is_some_and(|notice| notice.is_firing) {
                attempts.push(second);
            }
        }
        assert_eq!(attempts[1] - attempts[0], 15);
    }
}

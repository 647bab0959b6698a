//! Detects that the cluster cannot commit, and tracks which alerts have been notified of that.
//!
//! It looks for proof that commits work instead of for known faults, so it notices a stall whatever the cause. Its
//! notifications cannot go through the outbox, so the nodes take turns to send them, and share counts in heartbeats.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::{ItemKey, NodeId, TimestampSchema, majority_of, text::comma_list};

/// A disk that finishes no write for this long has stalled, and so has a cluster that can commit nothing.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(10);
/// The time between two nodes' turns to notify. It is enough to send, and for the next heartbeat to report that.
const NOTIFY_STAGGER: Duration = Duration::from_secs(5);
/// How long a node that was paused or cut off needs to receive its peers' reports.
const MIN_NOTIFICATION_DELAY: Duration = Duration::from_secs(3);

/// What a node reports about commits in each heartbeat.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CommitReport {
    /// The age of the latest proof that the cluster can commit.
    pub proof_age_ms: Option<u64>,
    /// How many notifications about stalls each alert has had. An odd count means that a recovery is pending.
    /// Every node keeps the highest count that it receives, so any of them can send what is pending.
    pub notifications: BTreeMap<ItemKey, u64>,
}

impl CommitReport {
    /// The time of the proof on this node's clock, for a report that arrived at `received_at`.
    pub fn proof(&self, received_at: Instant) -> Option<Instant> {
        received_at.checked_sub(Duration::from_millis(self.proof_age_ms?))
    }
}

/// An ongoing inability of the cluster to commit.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct Stall {
    #[schemars(with = "TimestampSchema")]
    pub since: Timestamp,
    pub reason: String,
}

/// What a node sees of the log and of its peers at one moment.
#[derive(Debug, Clone, Default)]
pub struct CommitObservation {
    /// Whether there is a leader, and this node's log reflects the leader's progress.
    pub sees_leader_log: bool,
    pub has_leader: bool,
    /// The index of the last applied log entry.
    pub applied: u64,
    /// Whether the log holds entries that are not yet applied.
    pub has_unapplied: bool,
    /// The number of voters, live or not.
    pub voters: usize,
    /// How long a write takes on each live voter.
    pub write_times: Vec<(NodeId, Duration)>,
    /// The latest proof of the leader that this node follows.
    pub leader_proof: Option<Instant>,
    /// The latest proof of any peer. It is not passed on, or two nodes would keep an old proof fresh forever.
    pub peer_proof: Option<Instant>,
}

impl CommitObservation {
    /// The time that a majority needs to finish a write, or `None` without quorum.
    fn quorum_write_time(&self) -> Option<Duration> {
        let mut times: Vec<Duration> = self.write_times.iter().map(|(_, time)| *time).collect();
        times.sort();
        times.get(majority_of(self.voters) - 1).copied()
    }

    /// The most likely cause of a stall.
    fn reason(&self) -> String {
        // A write that began just after the last proof has not yet lasted as long as the stall.
        let stalled = self.write_times.iter().filter(|(_, time)| *time >= STALL_TIMEOUT / 2).map(|(node, _)| node);
        match self.quorum_write_time() {
            None => "a majority of the voters is not live".into(),
            Some(time) if time >= STALL_TIMEOUT / 2 => {
                format!("writes to the disk of {} do not finish", comma_list(stalled))
            }
            Some(_) if self.has_leader => "the master's writes do not reach a majority".into(),
            Some(_) => "the voters are live, but elect no master".into(),
        }
    }
}

/// What a node would notify alerts of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Committing,
    Stalled,
    /// The node has only just started, or has no quorum, which it reports separately.
    Unknown,
}

/// The notification that this node should now send to the alerts that have not had it.
#[derive(Debug, PartialEq, Eq)]
pub enum DueNotification {
    Stall(Stall),
    /// The stall has ended. This holds its start, if this node saw it.
    Recovery(Option<Timestamp>),
}

/// One node's view of whether the cluster can commit.
pub struct CommitMonitor {
    started: Instant,
    applied: u64,
    /// The latest proof from this node's log or from its leader, which it reports to its peers.
    own_proof: Option<Instant>,
    /// The latest proof from any source.
    latest_proof: Option<Instant>,
    stall: Option<Stall>,
    last_stall_began: Option<Timestamp>,
    phase: Phase,
    phase_began: Instant,
    /// See [`CommitReport::notifications`].
    notifications: BTreeMap<ItemKey, u64>,
}

impl CommitMonitor {
    pub fn new(now: Instant) -> Self {
        Self {
            started: now,
            applied: 0,
            own_proof: None,
            latest_proof: None,
            stall: None,
            last_stall_began: None,
            phase: Phase::Unknown,
            phase_began: now,
            notifications: BTreeMap::new(),
        }
    }

    /// Updates the latest proof, and starts or ends a stall.
    pub fn observe(&mut self, observation: &CommitObservation, now: Instant, wall: Timestamp) {
        self.own_proof = self.own_proof.max(self.proof_in_log(observation, now)).max(observation.leader_proof);
        self.latest_proof = self.latest_proof.max(self.own_proof).max(observation.peer_proof);
        self.applied = observation.applied;

        let age = now.saturating_duration_since(self.latest_proof.unwrap_or(self.started));
        let earlier = self.stall.take();
        if age >= STALL_TIMEOUT {
            let since = earlier.map_or_else(|| wall.checked_sub(age).unwrap_or(wall), |stall| stall.since);
            self.stall = Some(Stall { since, reason: observation.reason() });
            self.last_stall_began = Some(since);
        }
        let phase = match self.stall {
            Some(_) if observation.has_leader || observation.quorum_write_time().is_some() => Phase::Stalled,
            None if self.latest_proof.is_some() => Phase::Committing,
            _ => Phase::Unknown,
        };
        if phase != self.phase {
            self.phase = phase;
            self.phase_began = now;
        }
    }

    /// The time of the proof in this observation. A commit is proof, and with nothing to commit, so is a majority whose
    /// disks finish writes.
    fn proof_in_log(&self, observation: &CommitObservation, now: Instant) -> Option<Instant> {
        if !observation.sees_leader_log {
            None
        } else if observation.applied > self.applied {
            Some(now)
        } else if observation.has_unapplied {
            None
        } else {
            now.checked_sub(observation.quorum_write_time()?)
        }
    }

    pub fn stall(&self) -> Option<&Stall> {
        self.stall.as_ref()
    }

    pub fn report(&self, now: Instant) -> CommitReport {
        let age = self.own_proof.map(|proof| now.saturating_duration_since(proof));
        CommitReport { proof_age_ms: age.map(|age| age.as_millis() as u64), notifications: self.notifications.clone() }
    }

    /// Merges the peers' notification counts, and forgets the alerts that no longer exist.
    pub fn merge<'a>(&mut self, reports: impl IntoIterator<Item = &'a CommitReport>, exists: impl Fn(ItemKey) -> bool) {
        for (alert, count) in reports.into_iter().flat_map(|report| &report.notifications) {
            let known = self.notifications.entry(*alert).or_default();
            *known = (*known).max(*count);
        }
        self.notifications.retain(|alert, _| exists(*alert));
    }

    /// The notification that is due, if any. `delay` is the configured delay of qu's own problems, and `rank` is how
    /// many live nodes have their turn before this one.
    pub fn due(&self, delay: Duration, rank: u32, now: Instant) -> Option<DueNotification> {
        let has_lasted =
            |wait: Duration| now - self.phase_began >= wait.max(MIN_NOTIFICATION_DELAY) + NOTIFY_STAGGER * rank;
        match self.phase {
            Phase::Stalled if has_lasted(delay.saturating_sub(STALL_TIMEOUT)) => {
                self.stall.clone().map(DueNotification::Stall)
            }
            Phase::Committing if has_lasted(delay / 3) && !self.notified().is_empty() => {
                Some(DueNotification::Recovery(self.last_stall_began))
            }
            _ => None,
        }
    }

    /// The alerts that have been notified of a stall, but not of its end.
    pub fn notified(&self) -> BTreeSet<ItemKey> {
        self.notifications.iter().filter(|(_, count)| awaits_recovery(**count)).map(|(alert, _)| *alert).collect()
    }

    /// Records that an alert was notified of a stall, or of its end. A repeat is not counted.
    pub fn record_delivery(&mut self, alert: ItemKey, is_stall: bool) {
        let count = self.notifications.entry(alert).or_default();
        if awaits_recovery(*count) != is_stall {
            *count = count.saturating_add(1);
        }
    }
}

/// Notifications of a stall and of its end alternate, so an odd count means that the last was of a stall.
fn awaits_recovery(notifications: u64) -> bool {
    notifications % 2 == 1
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::node;

    const DELAY: Duration = Duration::from_secs(60);

    fn healthy_leader() -> CommitObservation {
        let write_times = ["a", "b", "c"].map(|name| (node(name), Duration::ZERO)).into();
        CommitObservation {
            sees_leader_log: true,
            has_leader: true,
            voters: 3,
            write_times,
            ..CommitObservation::default()
        }
    }

    /// Changes a healthy leader's observation from second 1 on. Returns the first stall, and the first second in
    /// which a notification is due from the second node.
    fn run(change: impl Fn(&mut CommitObservation, u64)) -> (Option<(u64, String)>, Option<u64>) {
        let start = Instant::now();
        let mut monitor = CommitMonitor::new(start);
        let mut first_stall = None;
        for second in 0..200 {
            let now = start + Duration::from_secs(second);
            let mut observation = healthy_leader();
            if second > 0 {
                change(&mut observation, second);
            }
            monitor.observe(&observation, now, Timestamp::UNIX_EPOCH);
            first_stall = first_stall.or(monitor.stall().map(|stall| (second, stall.reason.clone())));
            if monitor.due(DELAY, 1, now).is_some() {
                return (first_stall, Some(second));
            }
        }
        (first_stall, None)
    }

    #[test]
    fn every_kind_of_stall_is_noticed_and_named() {
        let stall = |reason: &str| Some((10, reason.to_owned()));
        let hung_disks = |observation: &mut CommitObservation, second| {
            observation.write_times[1..].iter_mut().for_each(|(_, time)| *time = Duration::from_secs(second));
        };
        assert_eq!(run(hung_disks), (stall("writes to the disk of b, c do not finish"), Some(65)));
        assert_eq!(
            run(|observation, _| observation.has_unapplied = true),
            (stall("the master's writes do not reach a majority"), Some(65))
        );
        assert_eq!(
            run(|observation, _| (observation.sees_leader_log, observation.has_leader) = (false, false)),
            (stall("the voters are live, but elect no master"), Some(65))
        );
    }

    #[test]
    fn a_quiet_log_a_busy_log_and_one_hung_disk_are_no_stall() {
        assert_eq!(run(|_, _| {}), (None, None));
        assert_eq!(
            run(|observation, second| (observation.applied, observation.has_unapplied) = (second / 5, true)),
            (None, None)
        );
        assert_eq!(run(|observation, second| observation.write_times[0].1 = Duration::from_secs(second)), (None, None));
    }

    #[test]
    fn time_without_quorum_is_a_stall_but_does_not_count_towards_its_notification() {
        let (stall, due) = run(|observation, second| {
            (observation.sees_leader_log, observation.has_leader) = (false, false);
            observation.write_times.truncate(if second < 100 { 1 } else { 3 });
        });
        assert_eq!(stall, Some((10, "a majority of the voters is not live".into())));
        assert_eq!(due, Some(155));
    }

    #[test]
    fn a_node_that_restarted_sends_the_recovery_only_once_it_has_proof() {
        let start = Instant::now();
        let at = |second| start + Duration::from_secs(second);
        let mut sender = CommitMonitor::new(start);
        sender.record_delivery(ItemKey(1), true);
        sender.record_delivery(ItemKey(1), true);
        let mut restarted = CommitMonitor::new(start);
        restarted.merge([&sender.report(start)], |_| true);
        assert_eq!(restarted.due(DELAY, 0, at(30)), None);

        restarted.observe(&healthy_leader(), at(30), Timestamp::UNIX_EPOCH);
        assert_eq!(restarted.due(DELAY, 0, at(50)), Some(DueNotification::Recovery(None)));
        restarted.record_delivery(ItemKey(1), false);
        restarted.merge([&sender.report(start)], |_| true);
        assert_eq!(restarted.due(DELAY, 0, at(51)), None);
    }
}

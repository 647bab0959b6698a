//! Whether the cluster can commit, and which alerts have been notified that it cannot.
//!
//! The rule looks for proof that commits work, and not for known faults, so a stall is noticed whatever its cause.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::model::{ItemKey, NodeId, majority_of, text::comma_list};

/// A disk that finishes no write, or a cluster that commits nothing, for this long has stalled.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(10);
/// Enough for one node to send a notification and for its next heartbeat to say so, before the next node's turn.
const NOTIFY_STAGGER: Duration = Duration::from_secs(5);
/// A node that was paused or cut off needs this long to receive its peers' reports.
const MIN_NOTIFICATION_DELAY: Duration = Duration::from_secs(3);

/// What a node says about commits in each heartbeat.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CommitReport {
    /// The age of the latest proof that the cluster can commit.
    pub proof_age_ms: Option<u64>,
    /// How many notifications about stalls each alert has had. An odd count is a stall that awaits its recovery.
    /// Every node keeps the highest count that it hears, so any of them can send what is still owed.
    pub notifications: BTreeMap<ItemKey, u64>,
}

impl CommitReport {
    /// The time of the proof, for a report that arrived at `heard`.
    pub fn proof(&self, heard: Instant) -> Option<Instant> {
        heard.checked_sub(Duration::from_millis(self.proof_age_ms?))
    }
}

/// A time in which the cluster cannot commit.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stall {
    pub since: Timestamp,
    pub reason: String,
}

/// What a node sees at one moment.
#[derive(Debug, Clone, Default)]
pub struct CommitObservation {
    /// There is a master, and this node's log shows its progress.
    pub sees_leader_log: bool,
    pub has_leader: bool,
    pub applied: u64,
    pub has_unapplied: bool,
    pub voters: usize,
    /// How long a write takes on each live voter.
    pub write_times: Vec<(NodeId, Duration)>,
    /// The proof of the leader that this node follows.
    pub leader_proof: Option<Instant>,
    /// The latest proof of any peer. It is not passed on, or two nodes would keep refreshing an old proof between them.
    pub peer_proof: Option<Instant>,
}

impl CommitObservation {
    /// The time in which a majority finishes a write. `None` without quorum.
    fn quorum_write_time(&self) -> Option<Duration> {
        let mut times: Vec<Duration> = self.write_times.iter().map(|(_, time)| *time).collect();
        times.sort();
        times.get(majority_of(self.voters) - 1).copied()
    }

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

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Committing,
    Stalled,
    /// The node has only just started, or has no quorum, which it reports separately.
    Unknown,
}

/// The notification that is due from this node, for the alerts that have not had it.
#[derive(Debug, PartialEq, Eq)]
pub enum DueNotification {
    Stall(Stall),
    /// With the start of the stall, if this node saw it.
    Recovery(Option<Timestamp>),
}

/// One node's judgement of whether the cluster can commit.
pub struct CommitMonitor {
    started: Instant,
    applied: u64,
    own_proof: Option<Instant>,
    latest_proof: Option<Instant>,
    stall: Option<Stall>,
    last_stall_began: Option<Timestamp>,
    phase: Phase,
    phase_began: Instant,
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

    pub fn observe(&mut self, seen: &CommitObservation, now: Instant, wall: Timestamp) {
        self.own_proof = self.own_proof.max(self.proof_in_log(seen, now)).max(seen.leader_proof);
        self.latest_proof = self.latest_proof.max(self.own_proof).max(seen.peer_proof);
        self.applied = seen.applied;

        let age = now.saturating_duration_since(self.latest_proof.unwrap_or(self.started));
        let earlier = self.stall.take();
        if age >= STALL_TIMEOUT {
            let since = earlier.map_or_else(|| wall.checked_sub(age).unwrap_or(wall), |stall| stall.since);
            self.stall = Some(Stall { since, reason: seen.reason() });
            self.last_stall_began = Some(since);
        }
        let phase = match self.stall {
            Some(_) if seen.has_leader || seen.quorum_write_time().is_some() => Phase::Stalled,
            None if self.latest_proof.is_some() => Phase::Committing,
            _ => Phase::Unknown,
        };
        if phase != self.phase {
            self.phase = phase;
            self.phase_began = now;
        }
    }

    /// A commit is proof. With nothing to commit, so is a majority whose disks finish writes.
    fn proof_in_log(&self, seen: &CommitObservation, now: Instant) -> Option<Instant> {
        if !seen.sees_leader_log {
            None
        } else if seen.applied > self.applied {
            Some(now)
        } else if seen.has_unapplied {
            None
        } else {
            now.checked_sub(seen.quorum_write_time()?)
        }
    }

    pub fn stall(&self) -> Option<&Stall> {
        self.stall.as_ref()
    }

    pub fn report(&self, now: Instant) -> CommitReport {
        let age = self.own_proof.map(|proof| now.saturating_duration_since(proof));
        CommitReport { proof_age_ms: age.map(|age| age.as_millis() as u64), notifications: self.notifications.clone() }
    }

    /// Takes in what the peers have sent, and forgets the alerts that no longer exist.
    pub fn merge<'a>(&mut self, reports: impl IntoIterator<Item = &'a CommitReport>, exists: impl Fn(ItemKey) -> bool) {
        for (alert, count) in reports.into_iter().flat_map(|report| &report.notifications) {
            let known = self.notifications.entry(*alert).or_default();
            *known = (*known).max(*count);
        }
        self.notifications.retain(|alert, _| exists(*alert));
    }

    /// `rank` is how many live nodes have their turn before this one.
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

    /// The alerts that know of a stall, and not of its end.
    pub fn notified(&self) -> BTreeSet<ItemKey> {
        self.notifications.iter().filter(|(_, count)| *count % 2 == 1).map(|(alert, _)| *alert).collect()
    }

    pub fn record_delivery(&mut self, alert: ItemKey, is_stall: bool) {
        let count = self.notifications.entry(alert).or_default();
        if (*count % 2 == 1) != is_stall {
            *count = count.saturating_add(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::node;

    const DELAY: Duration = Duration::from_secs(60);

    fn healthy_master() -> CommitObservation {
        let write_times = ["a", "b", "c"].map(|name| (node(name), Duration::ZERO)).into();
        CommitObservation {
            sees_leader_log: true,
            has_leader: true,
            voters: 3,
            write_times,
            ..CommitObservation::default()
        }
    }

    /// Changes a healthy master's observation from second 1 on. Returns the first stall, and the first second in
    /// which a notification is due from the second node.
    fn run(change: impl Fn(&mut CommitObservation, u64)) -> (Option<(u64, String)>, Option<u64>) {
        let start = Instant::now();
        let mut monitor = CommitMonitor::new(start);
        let mut first_stall = None;
        for second in 0..200 {
            let now = start + Duration::from_secs(second);
            let mut seen = healthy_master();
            if second > 0 {
                change(&mut seen, second);
            }
            monitor.observe(&seen, now, Timestamp::UNIX_EPOCH);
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
        let hung_disks = |seen: &mut CommitObservation, second| {
            seen.write_times[1..].iter_mut().for_each(|(_, time)| *time = Duration::from_secs(second));
        };
        assert_eq!(run(hung_disks), (stall("writes to the disk of b, c do not finish"), Some(65)));
        assert_eq!(
            run(|seen, _| seen.has_unapplied = true),
            (stall("the master's writes do not reach a majority"), Some(65))
        );
        assert_eq!(
            run(|seen, _| (seen.sees_leader_log, seen.has_leader) = (false, false)),
            (stall("the voters are live, but elect no master"), Some(65))
        );
    }

    #[test]
    fn a_quiet_log_a_busy_log_and_one_hung_disk_are_no_stall() {
        assert_eq!(run(|_, _| {}), (None, None));
        assert_eq!(run(|seen, second| (seen.applied, seen.has_unapplied) = (second / 5, true)), (None, None));
        assert_eq!(run(|seen, second| seen.write_times[0].1 = Duration::from_secs(second)), (None, None));
    }

    #[test]
    fn time_without_quorum_is_a_stall_but_does_not_count_towards_its_notification() {
        let (stall, due) = run(|seen, second| {
            (seen.sees_leader_log, seen.has_leader) = (false, false);
            seen.write_times.truncate(if second < 100 { 1 } else { 3 });
        });
        assert_eq!(stall, Some((10, "a majority of the voters is not live".into())));
        assert_eq!(due, Some(155));
    }

    #[test]
    fn a_node_that_restarted_owes_the_recovery_only_once_it_has_proof() {
        let start = Instant::now();
        let at = |second| start + Duration::from_secs(second);
        let mut sender = CommitMonitor::new(start);
        sender.record_delivery(ItemKey(1), true);
        sender.record_delivery(ItemKey(1), true);
        let mut restarted = CommitMonitor::new(start);
        restarted.merge([&sender.report(start)], |_| true);
        assert_eq!(restarted.due(DELAY, 0, at(30)), None);

        restarted.observe(&healthy_master(), at(30), Timestamp::UNIX_EPOCH);
        assert_eq!(restarted.due(DELAY, 0, at(50)), Some(DueNotification::Recovery(None)));
        restarted.record_delivery(ItemKey(1), false);
        restarted.merge([&sender.report(start)], |_| true);
        assert_eq!(restarted.due(DELAY, 0, at(51)), None);
    }
}

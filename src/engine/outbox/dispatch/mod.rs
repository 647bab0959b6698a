//! Chooses what one channel sends next, and when: priorities, concurrency and digests.
//!
//! `backoff.rs` holds the other half of [`Dispatcher`], which records the result of each attempt.

mod backlog;
mod backoff;
mod failure;
#[cfg(test)]
mod tests;

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

pub use self::failure::{FailureKind, SendFailure, SendResult};
use self::{
    backlog::{Backlog, Candidate, Urgency},
    backoff::{Backoff, Retry},
};
use super::{Outbox, Queue};
use crate::model::{Alert, Grouping, ItemKey, Notification, Severity};

/// Checks that change within this time of each other count towards one storm.
const STORM_WINDOW: Duration = Duration::from_secs(30);
/// The minimum time between two digests of the same severity.
const DIGEST_INTERVAL: Duration = Duration::from_secs(10);
/// How long a [`DigestWait`] is reused, if nothing happens on the channel.
const DIGEST_RECHECK_INTERVAL: Duration = Duration::from_millis(250);
const MAX_DIGEST_SIZE: usize = 5000;
const MAX_BATCH_SIZE: usize = 200;
/// After this many consecutive sends have overtaken the oldest notification, it goes next, so that no severity starves.
const MAX_OVERTAKES: u32 = 4;
/// While the channel is failing, a notification that has failed this often goes last, because it may be the cause.
const SUSPECT_AFTER_FAILURES: u32 = 2;

/// The leader's sending and retry state for one channel. It is not replicated.
#[derive(Debug, Default)]
pub struct Dispatcher {
    backlog: Backlog,
    /// Set from a failure of the channel as a whole until its next success.
    backoff: Option<Backoff>,
    /// By check. A notification that fails blocks later ones about its check, but no others.
    retries: HashMap<ItemKey, Retry>,
    last_failure: Option<String>,
    /// The maximum size of a digest or a batch, after the service has rejected one, which may have been too large or
    /// held one bad notification. Each rejection halves it, and each success doubles it.
    group_limit: Option<usize>,
    /// The last group was cut to `group_limit`, so the rest need not wait for the next digest.
    has_remainder: bool,
    /// How many sends may be in flight: one after a failure, and one more with each success.
    concurrency_limit: Option<usize>,
    consecutive_rejections: u32,
    /// How many consecutive sends have left out the oldest notification.
    overtakes: u32,
    /// The last send about each check, for as long as it counts towards a storm.
    recent: HashMap<ItemKey, RecentSend>,
    digest_wait: Option<DigestWait>,
}

/// When a check was last in a message, and with which severity.
#[derive(Debug, Clone, Copy)]
struct RecentSend {
    at: Instant,
    severity: Severity,
}

/// A cached decision to wait for the next digest.
///
/// Deciding reads thousands of notifications, and the leader asks after every log entry.
#[derive(Debug, Clone, Copy)]
struct DigestWait {
    inputs: DigestInputs,
    decided_at: Instant,
    until: Instant,
}

/// What a [`DigestWait`] was decided from. Any change invalidates it.
#[derive(Debug, Clone, Copy, PartialEq)]
struct DigestInputs {
    last_id: Option<u64>,
    queue_length: usize,
    in_flight: usize,
}

/// One send: the notifications that share a message.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Attempt {
    pub notifications: Vec<Arc<Notification>>,
    urgency: Urgency,
    started: Instant,
}

impl Dispatcher {
    /// Chooses what to send now through `alert`, in addition to the attempts that are `in_flight`.
    ///
    /// If nothing may be sent, the error is the time at which to ask again. It is `None` if only a change to the queue
    /// or the end of an attempt can change the answer.
    pub fn next_attempt(
        &mut self,
        outbox: &Outbox,
        alert_key: ItemKey,
        alert: &Alert,
        in_flight: &[Arc<Attempt>],
        now: Instant,
    ) -> Result<Attempt, Option<Instant>> {
        if let Some(backoff) = self.backoff
            && backoff.until > now
        {
            return Err(Some(backoff.until));
        }

        // A channel with concurrent sends may use as many slots again for notifications that are more urgent.
        let concurrency = alert.max_concurrent_sends().min(self.concurrency_limit.unwrap_or(usize::MAX));
        let is_full = in_flight.len() >= concurrency;
        if is_full && (concurrency == 1 || in_flight.len() >= 2 * concurrency) {
            return Err(None);
        }

        let Some(queue) = outbox.queues.get(&alert_key) else { return Err(None) };
        let inputs = DigestInputs {
            last_id: queue.last_key_value().map(|(id, _)| *id),
            queue_length: queue.len(),
            in_flight: in_flight.len(),
        };
        if let Some(wait) = self.digest_wait
            && wait.inputs == inputs
            && now < wait.until.min(wait.decided_at + DIGEST_RECHECK_INTERVAL)
        {
            return Err(Some(wait.until));
        }
        self.digest_wait = None;

        let grouping = alert.grouping();
        self.catch_up(queue, grouping, now);
        let due = self.due(queue, in_flight, self.max_group_size(grouping), !is_full, now);
        let Some(first) = due.first() else { return Err(self.next_retry(now)) };
        // Slow sends must not keep a more urgent notification waiting, so they do not count against it.
        if is_full && in_flight.iter().filter(|attempt| attempt.urgency <= first.urgency).count() >= concurrency {
            return Err(self.next_retry(now));
        }

        let group = match self.group(due, grouping, now) {
            Ok(group) => group,
            Err(until) => {
                self.digest_wait = Some(DigestWait { inputs, decided_at: now, until });
                return Err(Some(until));
            }
        };
        self.count_overtake(&group, queue, in_flight, now);
        let Some(urgency) = group.iter().map(|candidate| candidate.urgency).min() else { return Err(None) };
        let notifications = group.into_iter().map(|candidate| candidate.notification).collect();
        Ok(Attempt { notifications, urgency, started: now })
    }

    /// Indexes new notifications, and forgets the retries and the sends that no longer matter.
    fn catch_up(&mut self, queue: &Queue, grouping: Grouping, now: Instant) {
        self.backlog.update(queue);
        self.retries.retain(|check, _| self.backlog.candidate(queue, *check).is_some());
        match grouping {
            Grouping::DigestAbove(_) => self.expire_recent(now),
            Grouping::Single | Grouping::Batch => self.recent.clear(),
        }
    }

    fn expire_recent(&mut self, now: Instant) {
        self.recent.retain(|_, send| now - send.at < STORM_WINDOW);
    }

    fn max_group_size(&self, grouping: Grouping) -> usize {
        let max = match grouping {
            Grouping::Single => 1,
            Grouping::Batch => MAX_BATCH_SIZE,
            Grouping::DigestAbove(_) => MAX_DIGEST_SIZE,
        };
        max.min(self.group_limit.unwrap_or(usize::MAX))
    }

    /// Up to `limit` notifications that may be sent now, in the order in which they should be.
    fn due(
        &self,
        queue: &Queue,
        in_flight: &[Arc<Attempt>],
        limit: usize,
        may_favour_oldest: bool,
        now: Instant,
    ) -> Vec<Candidate> {
        let mut due = self.backlog.most_urgent(queue, self.eligibility(in_flight, now), limit);
        if may_favour_oldest && self.overtakes >= MAX_OVERTAKES && due.len() == limit {
            due = self.backlog.oldest(queue, self.eligibility(in_flight, now), limit);
        }

        // Suspects fill the remaining room, the longest overdue first. They take turns, or one that always fails would
        // use up every attempt of the channel.
        let busy = checks_in(in_flight);
        let mut suspects: Vec<(Instant, ItemKey)> = self
            .retries
            .iter()
            .filter(|(check, retry)| self.is_suspect(retry) && retry.until <= now && !busy.contains(check))
            .map(|(check, retry)| (retry.until, *check))
            .collect();
        suspects.sort_unstable();
        let room = limit - due.len();
        due.extend(suspects.into_iter().filter_map(|(_, check)| self.backlog.candidate(queue, check)).take(room));
        due
    }

    /// Returns a test of whether a check's first notification may be sent in its normal turn.
    fn eligibility(&self, in_flight: &[Arc<Attempt>], now: Instant) -> impl Fn(ItemKey) -> bool {
        let busy = checks_in(in_flight);
        move |check| {
            !busy.contains(&check)
                && self.retries.get(&check).is_none_or(|retry| retry.until <= now && !self.is_suspect(retry))
        }
    }

    /// Whether a notification may be the reason why the channel is failing.
    fn is_suspect(&self, retry: &Retry) -> bool {
        self.backoff.is_some() && retry.failures >= SUSPECT_AFTER_FAILURES
    }

    fn next_retry(&self, now: Instant) -> Option<Instant> {
        self.retries.values().map(|retry| retry.until).filter(|until| *until > now).min()
    }

    /// Chooses those of `due` that share the next message. The error is the time of the next digest, if they wait for
    /// it.
    ///
    /// `due` must not be empty.
    fn group(&self, due: Vec<Candidate>, grouping: Grouping, now: Instant) -> Result<Vec<Candidate>, Instant> {
        let must_go_alone = |candidate: &Candidate| {
            self.retries.get(&candidate.notification.check_key).is_some_and(|retry| retry.must_go_alone)
        };
        if must_go_alone(&due[0]) {
            return Ok(vec![due[0].clone()]);
        }
        let (alone, group): (Vec<_>, Vec<_>) = due.into_iter().partition(must_go_alone);
        let Grouping::DigestAbove(threshold) = grouping else { return Ok(group) };

        // qu's own problems are rare, and must not be buried in a digest.
        if let Some(problem) = group.iter().find(|candidate| candidate.notification.source.is_problem()) {
            return Ok(vec![problem.clone()]);
        }
        let severity = group[0].urgency.severity;
        if self.storm_size(&group, severity) <= threshold && self.group_limit.is_none() {
            return Ok(vec![group[0].clone()]);
        }
        let last_send = self.recent.values().filter(|send| send.severity == severity).map(|send| send.at).max();
        match last_send.map(|at| at + DIGEST_INTERVAL) {
            // What cannot join the digest need not wait for it.
            Some(next_digest) if next_digest > now && !self.has_remainder => match alone.into_iter().next() {
                Some(candidate) => Ok(vec![candidate]),
                None => Err(next_digest),
            },
            _ => Ok(group),
        }
    }

    /// How many checks, recently sent or `waiting`, are at least as severe as `severity`.
    ///
    /// A storm of lower severity neither puts a notification into a digest nor delays it.
    fn storm_size(&self, waiting: &[Candidate], severity: Severity) -> usize {
        let sent = self.recent.iter().map(|(check, send)| (*check, send.severity));
        let waiting = waiting.iter().map(|candidate| (candidate.notification.check_key, candidate.urgency.severity));
        let checks: HashSet<ItemKey> =
            sent.chain(waiting).filter(|(_, other)| *other <= severity).map(|(check, _)| check).collect();
        checks.len()
    }

    /// Updates `overtakes` for a `group` that is about to be sent.
    fn count_overtake(&mut self, group: &[Candidate], queue: &Queue, in_flight: &[Arc<Attempt>], now: Instant) {
        let oldest = self.backlog.oldest(queue, self.eligibility(in_flight, now), 1).pop();
        let has_oldest =
            oldest.is_none_or(|oldest| group.iter().any(|chosen| chosen.notification.id == oldest.notification.id));
        self.overtakes = if has_oldest { 0 } else { self.overtakes.saturating_add(1) };
    }

    /// Forgets everything but recent sends, for when the queue is empty. Returns whether any of those remain.
    pub fn reset_when_idle(&mut self, now: Instant) -> bool {
        *self = Self { recent: std::mem::take(&mut self.recent), ..Self::default() };
        self.expire_recent(now);
        !self.recent.is_empty()
    }

    /// The reason for the latest failure, for as long as a notification is being retried.
    pub fn last_failure(&self) -> Option<&str> {
        self.last_failure.as_deref()
    }
}

fn checks_in(attempts: &[Arc<Attempt>]) -> HashSet<ItemKey> {
    attempts.iter().flat_map(|attempt| &attempt.notifications).map(|notification| notification.check_key).collect()
}

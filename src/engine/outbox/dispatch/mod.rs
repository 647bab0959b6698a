//! Decides what one channel is sent next, and when, from its queue and from the leader's memory of its failures.

mod backlog;
mod failure;
#[cfg(test)]
mod tests;

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use jiff::{SignedDuration, Timestamp};

use self::backlog::{Backlog, Candidate, Queue, Urgency};
pub use self::failure::{FailureKind, SendFailure, SendResult};
use super::Outbox;
use crate::model::{Alert, Grouping, ItemKey, Notification, Severity};

const INITIAL_BACKOFF: Duration = Duration::from_secs(1);
/// Longer, because a service that has called a message wrong is less likely to take it next time.
const INITIAL_BACKOFF_AFTER_REJECTION: Duration = Duration::from_secs(5);
const MAX_BACKOFF: Duration = Duration::from_secs(300);
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);
const BACKOFF_WHEN_GONE: Duration = Duration::from_secs(24 * 3600);
/// Checks that change within this time of each other count towards one storm.
const STORM_WINDOW: Duration = Duration::from_secs(30);
const DIGEST_INTERVAL: Duration = Duration::from_secs(10);
/// How long the decision to wait for the next digest stands, if nothing happens on the channel.
const DIGEST_RECHECK_INTERVAL: Duration = Duration::from_millis(250);
const MAX_DIGEST_SIZE: usize = 5000;
const MAX_BATCH_SIZE: usize = 200;
/// A service that rejects everything is then asked once a second, and not as fast as a storm has messages.
const MAX_REJECTIONS_WITHOUT_BACKOFF: u32 = 5;
/// A message is given up only after failing this long as well, so that a jump of the clock cannot lose it.
const MIN_RETRY_DURATION: Duration = Duration::from_secs(600);
/// After this many sends in a row have overtaken the oldest message, it goes next, so that no severity starves.
const MAX_OVERTAKES: u32 = 4;
/// While the channel is failing, a message that has failed this often goes last, since it may be the cause.
const SUSPECT_AFTER_FAILURES: u32 = 2;

/// The retry state of one channel. It is not replicated.
#[derive(Debug, Default)]
pub struct Dispatcher {
    backlog: Backlog,
    /// Set from a failure of the channel as a whole until its next success.
    backoff: Option<Backoff>,
    /// By check. A message that fails holds up later ones about its check, but no others.
    retries: HashMap<ItemKey, Retry>,
    last_failure: Option<String>,
    /// Halved when the service rejects a group, which may be too large or spoilt by one message. Success doubles it.
    group_limit: Option<usize>,
    /// The last group was cut to that limit, so the rest need not wait for the next digest.
    has_remainder: bool,
    /// How many sends may be under way: one after a failure, and one more with each success.
    concurrency_limit: Option<usize>,
    consecutive_rejections: u32,
    overtakes: u32,
    /// When each check was last in a message, for as long as that counts towards a storm.
    recent: HashMap<ItemKey, (Instant, Severity)>,
    digest_wait: Option<DigestWait>,
}

/// The decision to wait for the next digest. It reads thousands of messages, and is asked for after every record.
#[derive(Debug, Clone, Copy)]
struct DigestWait {
    /// The queue's last id and length, and the number of sends under way.
    inputs: (Option<u64>, usize, usize),
    decided_at: Instant,
    until: Instant,
}

/// One send: the notifications that share a message.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Attempt {
    pub notifications: Vec<Arc<Notification>>,
    urgency: Urgency,
    started: Instant,
}

/// The wait of a channel that is failing.
#[derive(Debug, Clone, Copy)]
struct Backoff {
    failures: u32,
    failed_at: Instant,
    until: Instant,
}

/// The state of a check's first message, once an attempt with it has failed.
#[derive(Debug, Clone, Copy)]
struct Retry {
    since: Instant,
    /// Only those that the message itself may have caused.
    failures: u32,
    until: Instant,
    /// It was rejected on its own, so it would spoil a group.
    must_go_alone: bool,
    was_expedited: bool,
}

fn exponential_backoff(first: Duration, failures: u32) -> Duration {
    (first * 2u32.pow(failures.min(16))).min(MAX_BACKOFF)
}

impl Dispatcher {
    /// What to send now through the alert `key`, beside the attempts that are `under_way`, or else when to ask again.
    pub fn next_attempt(
        &mut self,
        outbox: &Outbox,
        key: ItemKey,
        alert: &Alert,
        under_way: &[Arc<Attempt>],
        now: Instant,
    ) -> Result<Attempt, Option<Instant>> {
        if let Some(channel) = self.backoff.filter(|channel| channel.until > now) {
            return Err(Some(channel.until));
        }
        let concurrency = alert.max_concurrent_sends().min(self.concurrency_limit.unwrap_or(usize::MAX));
        let is_full = under_way.len() >= concurrency;
        if is_full && (concurrency == 1 || under_way.len() >= 2 * concurrency) {
            return Err(None);
        }
        let queue = outbox.queues.get(&key).ok_or(None)?;
        let inputs = (queue.last_key_value().map(|(id, _)| *id), queue.len(), under_way.len());
        if let Some(wait) = self.digest_wait
            && wait.inputs == inputs
            && now < wait.until.min(wait.decided_at + DIGEST_RECHECK_INTERVAL)
        {
            return Err(Some(wait.until));
        }
        self.digest_wait = None;
        self.backlog.update(queue);
        self.retries.retain(|check, _| self.backlog.candidate(queue, *check).is_some());
        match alert.grouping() {
            Grouping::DigestAbove(_) => self.recent.retain(|_, (sent, _)| now - *sent < STORM_WINDOW),
            _ => self.recent.clear(),
        }

        let limit = match alert.grouping() {
            Grouping::Single => 1,
            Grouping::Batch => MAX_BATCH_SIZE,
            Grouping::DigestAbove(_) => MAX_DIGEST_SIZE,
        };
        let limit = limit.min(self.group_limit.unwrap_or(usize::MAX));
        let mut due = self.due(queue, under_way, limit, !is_full, now);
        let Some(first) = due.first() else { return Err(self.next_retry(now)) };
        // Slow sends must not keep a more urgent message waiting, so they do not count against it.
        if is_full && under_way.iter().filter(|attempt| attempt.urgency <= first.urgency).count() >= concurrency {
            return Err(self.next_retry(now));
        }
        due = self.group(due, alert.grouping(), now).inspect_err(|until| {
            self.digest_wait = until.map(|until| DigestWait { inputs, decided_at: now, until });
        })?;

        let oldest = self.backlog.oldest(queue, self.eligibility(under_way, now), 1).pop();
        let has_oldest = oldest.is_none_or(|oldest| due.iter().any(|it| it.notification.id == oldest.notification.id));
        self.overtakes = if has_oldest { 0 } else { self.overtakes.saturating_add(1) };
        let urgency = due.iter().map(|candidate| candidate.urgency).min().ok_or(None)?;
        let notifications = due.into_iter().map(|candidate| candidate.notification).collect();
        Ok(Attempt { notifications, urgency, started: now })
    }

    /// Up to `limit` messages that may be sent now, in the order in which they should be.
    fn due(
        &self,
        queue: &Queue,
        under_way: &[Arc<Attempt>],
        limit: usize,
        may_favour_oldest: bool,
        now: Instant,
    ) -> Vec<Candidate> {
        let mut due = self.backlog.most_urgent(queue, self.eligibility(under_way, now), limit);
        if may_favour_oldest && self.overtakes >= MAX_OVERTAKES && due.len() == limit {
            due = self.backlog.oldest(queue, self.eligibility(under_way, now), limit);
        }

        // Suspects take turns, or one that always fails would use up every attempt of the channel.
        let busy = checks_in(under_way);
        let suspects = (self.retries.iter())
            .filter(|(check, retry)| self.is_suspect(retry) && retry.until <= now && !busy.contains(check));
        let mut suspects: Vec<(Instant, ItemKey)> = suspects.map(|(check, retry)| (retry.until, *check)).collect();
        suspects.sort_unstable();
        let room = limit - due.len();
        due.extend(suspects.into_iter().filter_map(|(_, check)| self.backlog.candidate(queue, check)).take(room));
        due
    }

    /// Tells whether a check's first message may be sent in its usual turn.
    fn eligibility(&self, under_way: &[Arc<Attempt>], now: Instant) -> impl Fn(ItemKey) -> bool {
        let busy = checks_in(under_way);
        move |check| {
            !busy.contains(&check)
                && self.retries.get(&check).is_none_or(|retry| retry.until <= now && !self.is_suspect(retry))
        }
    }

    fn is_suspect(&self, retry: &Retry) -> bool {
        self.backoff.is_some() && retry.failures >= SUSPECT_AFTER_FAILURES
    }

    fn next_retry(&self, now: Instant) -> Option<Instant> {
        self.retries.values().map(|retry| retry.until).filter(|until| *until > now).min()
    }

    /// Chooses those of `due`, which is not empty, that share the next message. An error says when that is due.
    fn group(&self, due: Vec<Candidate>, grouping: Grouping, now: Instant) -> Result<Vec<Candidate>, Option<Instant>> {
        let must_go_alone =
            |it: &Candidate| self.retries.get(&it.notification.check_key).is_some_and(|retry| retry.must_go_alone);
        if must_go_alone(&due[0]) {
            return Ok(vec![due[0].clone()]);
        }
        let (alone, group): (Vec<_>, Vec<_>) = due.into_iter().partition(must_go_alone);
        let Grouping::DigestAbove(calm) = grouping else { return Ok(group) };
        // What concerns qu itself is rare, and must not be lost among the rest.
        if let Some(own) = group.iter().find(|it| it.notification.check.is_about_qu()) {
            return Ok(vec![own.clone()]);
        }
        // A storm of lower severity neither puts a message into a digest nor makes it wait.
        let severity = group[0].urgency.severity;
        let told = self.recent.iter().map(|(check, (_, its))| (*check, *its));
        let waiting = group.iter().map(|it| (it.notification.check_key, it.urgency.severity));
        let storm: HashSet<ItemKey> = told.chain(waiting).filter(|(_, its)| *its <= severity).map(|it| it.0).collect();
        if storm.len() <= calm && self.group_limit.is_none() {
            return Ok(vec![group[0].clone()]);
        }
        let last_sent = self.recent.values().filter(|(_, its)| *its == severity).map(|(sent, _)| *sent).max();
        match last_sent.map(|sent| sent + DIGEST_INTERVAL) {
            Some(next_digest) if next_digest > now && !self.has_remainder => {
                alone.into_iter().next().map(|it| vec![it]).ok_or(Some(next_digest))
            }
            _ => Ok(group),
        }
    }

    pub fn record_success(&mut self, attempt: &Attempt, now: Instant) {
        self.digest_wait = None;
        for notification in &attempt.notifications {
            self.retries.remove(&notification.check_key);
            self.recent.insert(notification.check_key, (now, notification.severity()));
        }
        if self.retries.is_empty() {
            self.last_failure = None;
        }
        if self.predates_failure(attempt) {
            return;
        }
        if self.backoff.is_some() || self.consecutive_rejections > 0 {
            self.expedite_retries(now);
        }
        self.backoff = None;
        self.consecutive_rejections = 0;
        self.concurrency_limit = self.concurrency_limit.map(|limit| limit.saturating_add(1));
        let filled_limit = self.group_limit.filter(|limit| attempt.notifications.len() >= *limit);
        self.has_remainder = filled_limit.is_some();
        self.group_limit = filled_limit.map(|limit| limit * 2);
    }

    /// The channel works again, so it may have been at fault, and not the messages. Each is given that benefit once.
    fn expedite_retries(&mut self, now: Instant) {
        for retry in self.retries.values_mut().filter(|retry| retry.failures > 0 && !retry.was_expedited) {
            *retry = Retry { until: now, must_go_alone: false, was_expedited: true, ..*retry };
        }
    }

    /// Such an attempt says nothing new about the channel: its success ends no wait, and its failure doubles none.
    fn predates_failure(&self, attempt: &Attempt) -> bool {
        self.backoff.is_some_and(|channel| attempt.started <= channel.failed_at)
    }

    /// For when nothing is waiting any more. Says whether a storm is still worth remembering.
    pub fn reset_when_idle(&mut self, now: Instant) -> bool {
        *self = Self { recent: std::mem::take(&mut self.recent), ..Self::default() };
        self.recent.retain(|_, (sent, _)| now - *sent < STORM_WINDOW);
        !self.recent.is_empty()
    }

    /// Notes a failure, and returns the ids of the messages that it is time to give up.
    pub fn record_failure(
        &mut self,
        attempt: &Attempt,
        failure: &SendFailure,
        now: Instant,
        wall: Timestamp,
    ) -> Vec<u64> {
        self.digest_wait = None;
        self.last_failure = Some(failure.reason.clone());
        self.back_off(attempt, failure.kind, now);
        let is_alone = attempt.notifications.len() == 1;
        let first_wait = match failure.kind {
            FailureKind::Temporary if !failure.is_rate_limit => Some(INITIAL_BACKOFF),
            FailureKind::Rejected if is_alone => Some(INITIAL_BACKOFF_AFTER_REJECTION),
            // The channel's own wait covers these, after which the message keeps its place.
            _ => None,
        };
        let mut given_up = Vec::new();
        for notification in &attempt.notifications {
            let fresh = Retry { since: now, failures: 0, until: now, must_go_alone: false, was_expedited: false };
            let retry = self.retries.entry(notification.check_key).or_insert(fresh);
            if let Some(first_wait) = first_wait {
                retry.until = now + exponential_backoff(first_wait, retry.failures);
                retry.failures = retry.failures.saturating_add(1);
                retry.must_go_alone = failure.kind == FailureKind::Rejected;
            }
            let is_a_day_old = wall.duration_since(notification.queued_at) >= SignedDuration::from_hours(24);
            if is_a_day_old && now - retry.since >= MIN_RETRY_DURATION {
                self.retries.remove(&notification.check_key);
                given_up.push(notification.id);
            }
        }
        given_up
    }

    /// What a failure means for the channel as a whole.
    fn back_off(&mut self, attempt: &Attempt, kind: FailureKind, now: Instant) {
        let mut failures = self.backoff.map_or(0, |channel| channel.failures);
        if self.predates_failure(attempt) {
            failures = failures.saturating_sub(1);
        }
        let wait = match kind {
            FailureKind::Unreachable | FailureKind::Temporary => exponential_backoff(INITIAL_BACKOFF, failures),
            FailureKind::Throttled(wait) => wait.clamp(INITIAL_BACKOFF / 10, MAX_RETRY_AFTER),
            FailureKind::Gone => BACKOFF_WHEN_GONE,
            FailureKind::Rejected => {
                // If a message is rejected on its own, the size of the groups was not the cause.
                self.group_limit = Some(attempt.notifications.len() / 2).filter(|half| *half > 0);
                self.consecutive_rejections = self.consecutive_rejections.saturating_add(1);
                if self.group_limit.is_none() && self.consecutive_rejections <= MAX_REJECTIONS_WITHOUT_BACKOFF {
                    return;
                }
                failures = 0;
                INITIAL_BACKOFF
            }
        };
        let until = self.backoff.map_or(now, |channel| channel.until).max(now + wait);
        self.backoff = Some(Backoff { failures: failures.saturating_add(1), failed_at: now, until });
        self.concurrency_limit = Some(1);
    }

    /// Why messages are waiting.
    pub fn last_failure(&self) -> Option<&str> {
        self.last_failure.as_deref()
    }
}

fn checks_in(attempts: &[Arc<Attempt>]) -> HashSet<ItemKey> {
    attempts.iter().flat_map(|attempt| &attempt.notifications).map(|notification| notification.check_key).collect()
}

//! How the result of an attempt changes the backoff of its channel and of its notifications.

use std::time::{Duration, Instant};

use jiff::{SignedDuration, Timestamp};

use super::{Attempt, Dispatcher, FailureKind, RecentSend, SendFailure};

pub(super) const INITIAL_BACKOFF: Duration = Duration::from_secs(1);
/// Longer, because a service that has rejected a message is less likely to accept it next time.
const INITIAL_BACKOFF_AFTER_REJECTION: Duration = Duration::from_secs(5);
const MAX_BACKOFF: Duration = Duration::from_secs(300);
/// The bounds of a wait that the service asks for.
const MIN_RETRY_AFTER: Duration = Duration::from_millis(100);
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);
const BACKOFF_WHEN_GONE: Duration = Duration::from_secs(24 * 3600);
/// How many rejections a channel may have before it backs off. A service that rejects everything is then called once a
/// second, and not as fast as notifications are queued.
const MAX_REJECTIONS_WITHOUT_BACKOFF: u32 = 5;
/// A notification expires when it is this old, and this leader has retried it for [`MIN_RETRY_DURATION`].
const MAX_NOTIFICATION_AGE: SignedDuration = SignedDuration::from_hours(24);
/// Measured on the monotonic clock, so that a jump of the wall clock cannot expire a notification.
const MIN_RETRY_DURATION: Duration = Duration::from_secs(600);

/// The backoff of a channel that is failing.
#[derive(Debug, Clone, Copy)]
pub(super) struct Backoff {
    failures: u32,
    failed_at: Instant,
    pub until: Instant,
}

/// The retry state of a check's first notification, once an attempt with it has failed.
#[derive(Debug, Clone, Copy)]
pub(super) struct Retry {
    first_failed_at: Instant,
    /// Counts only the failures that the notification itself may have caused.
    pub failures: u32,
    pub until: Instant,
    /// It was rejected on its own, so it would get a whole group rejected.
    pub must_go_alone: bool,
    was_expedited: bool,
}

impl Retry {
    fn new(now: Instant) -> Self {
        Self { first_failed_at: now, failures: 0, until: now, must_go_alone: false, was_expedited: false }
    }
}

impl Dispatcher {
    /// Records that `attempt` was delivered, which ends the channel's backoff and raises its limits again.
    pub fn record_success(&mut self, attempt: &Attempt, now: Instant) {
        self.digest_wait = None;
        for notification in &attempt.notifications {
            self.retries.remove(&notification.check_key);
            self.recent.insert(notification.check_key, RecentSend { at: now, severity: notification.severity() });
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
        let reached_limit = self.group_limit.filter(|limit| attempt.notifications.len() >= *limit);
        self.has_remainder = reached_limit.is_some();
        self.group_limit = reached_limit.map(|limit| limit * 2);
    }

    /// Records that `attempt` failed. Returns the ids of the notifications that have now expired.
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
        let initial_backoff = match failure.kind {
            FailureKind::Temporary if !failure.is_rate_limit => Some(INITIAL_BACKOFF),
            FailureKind::Rejected if is_alone => Some(INITIAL_BACKOFF_AFTER_REJECTION),
            // For other failures only the channel backs off, so the notification keeps its place in the queue.
            _ => None,
        };
        let mut expired = Vec::new();
        for notification in &attempt.notifications {
            let retry = self.retries.entry(notification.check_key).or_insert(Retry::new(now));
            if let Some(initial) = initial_backoff {
                retry.until = now + exponential_backoff(initial, retry.failures);
                retry.failures = retry.failures.saturating_add(1);
                retry.must_go_alone = failure.kind == FailureKind::Rejected;
            }
            let age = wall.duration_since(notification.queued_at);
            if age >= MAX_NOTIFICATION_AGE && now - retry.first_failed_at >= MIN_RETRY_DURATION {
                self.retries.remove(&notification.check_key);
                expired.push(notification.id);
            }
        }
        expired
    }

    /// Applies a failure to the channel as a whole.
    fn back_off(&mut self, attempt: &Attempt, kind: FailureKind, now: Instant) {
        let mut failures = self.backoff.map_or(0, |backoff| backoff.failures);
        if self.predates_failure(attempt) {
            failures = failures.saturating_sub(1);
        }
        let wait = match kind {
            FailureKind::Unreachable | FailureKind::Temporary => exponential_backoff(INITIAL_BACKOFF, failures),
            FailureKind::Throttled(wait) => wait.clamp(MIN_RETRY_AFTER, MAX_RETRY_AFTER),
            FailureKind::Gone => BACKOFF_WHEN_GONE,
            FailureKind::Rejected => {
                // If a single notification is rejected, the size of the groups was not the cause.
                let size = attempt.notifications.len();
                self.group_limit = if size > 1 { Some(size / 2) } else { None };
                self.consecutive_rejections = self.consecutive_rejections.saturating_add(1);
                if self.group_limit.is_none() && self.consecutive_rejections <= MAX_REJECTIONS_WITHOUT_BACKOFF {
                    return;
                }
                failures = 0;
                INITIAL_BACKOFF
            }
        };
        let until = self.backoff.map_or(now, |backoff| backoff.until).max(now + wait);
        self.backoff = Some(Backoff { failures: failures.saturating_add(1), failed_at: now, until });
        self.concurrency_limit = Some(1);
    }

    /// Makes failed notifications due at once, because the channel works again and may have been the cause.
    ///
    /// Each notification is expedited only once.
    fn expedite_retries(&mut self, now: Instant) {
        for retry in self.retries.values_mut().filter(|retry| retry.failures > 0 && !retry.was_expedited) {
            *retry = Retry { until: now, must_go_alone: false, was_expedited: true, ..*retry };
        }
    }

    /// Whether `attempt` was already in flight when the channel last failed.
    ///
    /// Its result says nothing new about the channel: a success does not end the backoff, and a failure does not double
    /// it.
    fn predates_failure(&self, attempt: &Attempt) -> bool {
        self.backoff.is_some_and(|backoff| attempt.started <= backoff.failed_at)
    }
}

fn exponential_backoff(initial: Duration, failures: u32) -> Duration {
    (initial * 2u32.pow(failures.min(16))).min(MAX_BACKOFF)
}

//! The master's memory of one channel's failures, and so of what to try when.

use std::{
    collections::HashMap,
    fmt,
    sync::Arc,
    time::{Duration, Instant},
};

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::Notification;
use crate::model::{Key, text};

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(300);
const LONGEST_REQUESTED_WAIT: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(24 * 3600);
/// A message is given up only after failing this long as well, so that a jump of the clock cannot lose it.
const LEAST_EFFORT: Duration = Duration::from_secs(600);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{reason}")]
pub struct SendFailure {
    pub kind: FailureKind,
    pub reason: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FailureKind {
    /// No connection was made, so another node may try without the risk of a repeat.
    Unreachable,
    Temporary,
    /// The service said how long to wait.
    Throttled(Duration),
    /// The service refuses this message as it is.
    Rejected,
    /// The service says that the channel was deleted, and must not be asked again.
    Gone,
}

impl SendFailure {
    pub fn new(kind: FailureKind, reason: impl fmt::Display) -> Self {
        Self { kind, reason: text::shorten(&text::one_line(&reason.to_string()), 300) }
    }
}

#[derive(Debug, Default)]
pub struct Dispatch {
    channel: Option<Backoff>,
    /// By check. A message that fails holds up later ones about its check, but no others.
    lanes: HashMap<Key, Backoff>,
    last_failure: Option<String>,
}

#[derive(Debug, Clone, Copy)]
struct Backoff {
    since: Instant,
    failures: u32,
    until: Instant,
}

impl Backoff {
    fn after(earlier: Option<Self>, wait: Option<Duration>, now: Instant) -> Self {
        let (since, failures) = earlier.map_or((now, 0), |earlier| (earlier.since, earlier.failures));
        let doubled = (FIRST_RETRY * 2u32.pow(failures.min(16))).min(LONGEST_RETRY);
        Self { since, failures: failures.saturating_add(1), until: now + wait.unwrap_or(doubled) }
    }
}

impl Dispatch {
    /// The message to send now, or else the time to ask again.
    pub fn next<'a>(
        &self,
        queue: impl Iterator<Item = &'a Arc<Notification>>,
        now: Instant,
    ) -> Result<&'a Arc<Notification>, Option<Instant>> {
        if let Some(channel) = self.channel.filter(|channel| channel.until > now) {
            return Err(Some(channel.until));
        }
        let mut retry: Option<(Instant, &Arc<Notification>)> = None;
        for notification in queue {
            // Untried messages go first, or one that always fails would use up every turn of the channel.
            let Some(lane) = self.lanes.get(&notification.check_key) else { return Ok(notification) };
            if retry.is_none_or(|(earliest, _)| lane.until < earliest) {
                retry = Some((lane.until, notification));
            }
        }
        match retry {
            Some((due, notification)) if due <= now => Ok(notification),
            later => Err(later.map(|(due, _)| due)),
        }
    }

    pub fn delivered(&mut self, notification: &Notification) {
        self.channel = None;
        self.lanes.remove(&notification.check_key);
        if self.lanes.is_empty() {
            self.last_failure = None;
        }
    }

    /// Notes a failure, and says whether it is time to give the message up.
    pub fn failed(
        &mut self,
        notification: &Notification,
        failure: &SendFailure,
        now: Instant,
        wall: Timestamp,
    ) -> bool {
        let wait = match failure.kind {
            FailureKind::Unreachable | FailureKind::Temporary => None,
            FailureKind::Throttled(wait) => Some(wait.clamp(FIRST_RETRY / 10, LONGEST_REQUESTED_WAIT)),
            FailureKind::Rejected => Some(LONGEST_RETRY),
            FailureKind::Gone => Some(DAY),
        };
        if failure.kind != FailureKind::Rejected {
            self.channel = Some(Backoff::after(self.channel, wait, now));
        }
        self.last_failure = Some(failure.reason.clone());
        let lane = Backoff::after(self.lanes.remove(&notification.check_key), wait, now);
        let is_a_day_old = wall.duration_since(notification.at) >= SignedDuration::from_hours(24);
        let give_up = is_a_day_old && now - lane.since >= LEAST_EFFORT;
        if !give_up {
            self.lanes.insert(notification.check_key, lane);
        }
        give_up
    }

    /// Why messages are waiting.
    pub fn last_failure(&self) -> Option<&str> {
        self.last_failure.as_deref()
    }
}

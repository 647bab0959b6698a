//! The master's memory of one channel's failures, and so of what to try when.

use std::{
    collections::{HashMap, HashSet},
    fmt,
    sync::Arc,
    time::{Duration, Instant},
};

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use crate::model::{Grouping, Invalid, Key, Notification, text};

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(300);
const LONGEST_REQUESTED_WAIT: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(24 * 3600);
/// Checks that change within this time of each other count towards one storm.
const STORM_MEMORY: Duration = Duration::from_secs(30);
const DIGEST_EVERY: Duration = Duration::from_secs(10);
const LARGEST_DIGEST: usize = 5000;
const LARGEST_BATCH: usize = 200;
/// A service that rejects everything is then asked once a second, and not as fast as a storm has messages.
const FREE_REJECTIONS: u32 = 5;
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

/// On success, what a person should know all the same, if anything.
pub type Sent = Result<String, SendFailure>;

impl From<Invalid> for SendFailure {
    fn from(why: Invalid) -> Self {
        Self::new(FailureKind::Rejected, why)
    }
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
    /// Half of the last group that the service rejected. It may have been too large, or spoilt by one message.
    largest_group: Option<usize>,
    rejections_in_a_row: u32,
    /// When each check was last in a message, for as long as that counts towards a storm.
    recent: HashMap<Key, Instant>,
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
    /// What to send now, as one message, or else the time to ask again.
    pub fn next<'a>(
        &self,
        queue: impl Iterator<Item = &'a Arc<Notification>>,
        grouping: Grouping,
        now: Instant,
    ) -> Result<Vec<Arc<Notification>>, Option<Instant>> {
        if let Some(channel) = self.channel.filter(|channel| channel.until > now) {
            return Err(Some(channel.until));
        }
        let most = match grouping {
            Grouping::OneByOne => 1,
            Grouping::Batch => LARGEST_BATCH,
            Grouping::DigestAbove(_) => LARGEST_DIGEST,
        };
        let most = self.largest_group.unwrap_or(most);
        let (mut seen, mut due, mut retries) = (HashSet::new(), Vec::new(), Vec::new());
        for first in queue.filter(|notification| seen.insert(notification.check_key)) {
            match self.lanes.get(&first.check_key) {
                Some(lane) => retries.push((lane.until, first)),
                None => due.push(first.clone()),
            }
            if due.len() == most {
                break;
            }
        }
        // Untried messages go first, or one that always fails would use up every turn of the channel.
        retries.sort_by_key(|(until, _)| *until);
        due.extend(
            retries.iter().take_while(|(until, _)| *until <= now).take(most - due.len()).map(|(_, it)| (*it).clone()),
        );
        if due.is_empty() {
            return Err(retries.first().map(|(until, _)| *until));
        }
        let Grouping::DigestAbove(calm) = grouping else { return Ok(due) };
        let recent = || self.recent.iter().filter(|(_, sent)| now - **sent < STORM_MEMORY);
        let concerned: HashSet<Key> =
            recent().map(|(check, _)| *check).chain(due.iter().map(|it| it.check_key)).collect();
        // What concerns qu itself is rare, and must not be lost among the rest.
        match (due.iter().find(|it| it.check.is_about_qu()), recent().map(|(_, sent)| *sent + DIGEST_EVERY).max()) {
            (Some(own), _) => Ok(vec![own.clone()]),
            _ if concerned.len() <= calm => Ok(vec![due.swap_remove(0)]),
            (_, Some(next_digest)) if next_digest > now => Err(Some(next_digest)),
            _ => Ok(due),
        }
    }

    pub fn delivered(&mut self, notifications: &[Arc<Notification>], now: Instant) {
        (self.channel, self.rejections_in_a_row) = (None, 0);
        self.recent.retain(|_, sent| now - *sent < STORM_MEMORY);
        for notification in notifications {
            self.lanes.remove(&notification.check_key);
            self.recent.insert(notification.check_key, now);
        }
        if self.lanes.is_empty() {
            self.last_failure = None;
        }
    }

    /// For when nothing is waiting any more. Says whether a storm is still worth remembering.
    pub fn rest(&mut self, now: Instant) -> bool {
        *self = Self { recent: std::mem::take(&mut self.recent), ..Self::default() };
        self.recent.retain(|_, sent| now - *sent < STORM_MEMORY);
        !self.recent.is_empty()
    }

    /// Notes a failure, and returns the ids of the messages that it is time to give up.
    pub fn failed(
        &mut self,
        notifications: &[Arc<Notification>],
        failure: &SendFailure,
        now: Instant,
        wall: Timestamp,
    ) -> Vec<u64> {
        let wait = match failure.kind {
            FailureKind::Unreachable | FailureKind::Temporary => None,
            FailureKind::Throttled(wait) => Some(wait.clamp(FIRST_RETRY / 10, LONGEST_REQUESTED_WAIT)),
            FailureKind::Rejected if notifications.len() > 1 => {
                self.largest_group = Some(notifications.len() / 2);
                Some(FIRST_RETRY)
            }
            FailureKind::Rejected => Some(LONGEST_RETRY),
            FailureKind::Gone => Some(DAY),
        };
        if failure.kind != FailureKind::Rejected {
            self.channel = Some(Backoff::after(self.channel, wait, now));
        } else if self.rejections_in_a_row >= FREE_REJECTIONS {
            self.channel = Some(Backoff::after(None, None, now));
        } else {
            self.rejections_in_a_row += 1;
        }
        self.last_failure = Some(failure.reason.clone());
        let mut is_hopeless = |notification: &Notification| {
            let lane = Backoff::after(self.lanes.remove(&notification.check_key), wait, now);
            let is_a_day_old = wall.duration_since(notification.queued_at) >= SignedDuration::from_hours(24);
            let give_up = is_a_day_old && now - lane.since >= LEAST_EFFORT;
            self.lanes.extend((!give_up).then_some((notification.check_key, lane)));
            give_up
        };
        notifications
            .iter()
            .filter(|notification| is_hopeless(notification))
            .map(|notification| notification.id)
            .collect()
    }

    /// Why messages are waiting.
    pub fn last_failure(&self) -> Option<&str> {
        self.last_failure.as_deref()
    }
}

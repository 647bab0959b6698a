//! An index of one channel's queue by urgency, so that choosing a notification does not read the whole queue.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::Arc,
};

use crate::{
    engine::outbox::Queue,
    model::{Cause, ItemKey, Notification, Severity},
};

/// How many notifications may have left the queue before the index is swept. Until then, each lookup skips them.
const MAX_SETTLED: usize = 500;

/// How soon a notification should be sent. The smallest goes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Urgency {
    pub severity: Severity,
    /// A recovery, a reminder or a closing. It goes after a new failure of the same severity.
    is_follow_up: bool,
}

impl Urgency {
    pub fn of(notification: &Notification) -> Self {
        let is_new_failure = notification.cause == Cause::Change && notification.is_firing();
        Self { severity: notification.severity(), is_follow_up: !is_new_failure }
    }
}

/// The first queued notification about a check, which is the only one about it that may be sent.
#[derive(Debug, Clone)]
pub struct Candidate {
    pub notification: Arc<Notification>,
    /// The urgency of the check's most urgent notification, which may be waiting behind this one.
    pub urgency: Urgency,
}

/// The index of one queue. It may still hold notifications that have left the queue.
#[derive(Debug, Default)]
pub struct Backlog {
    /// The lowest id that is not indexed yet.
    next_id: u64,
    by_urgency: BTreeMap<(Urgency, u64), ItemKey>,
    by_check: BTreeSet<(ItemKey, u64)>,
}

impl Backlog {
    /// Adds what has been queued since the last call.
    pub fn update(&mut self, queue: &Queue) {
        for (id, notification) in queue.range(self.next_id..) {
            self.by_urgency.insert((Urgency::of(notification), *id), notification.check_key);
            self.by_check.insert((notification.check_key, *id));
            self.next_id = id + 1;
        }
        if self.by_urgency.len() > queue.len() + MAX_SETTLED {
            self.by_urgency.retain(|(_, id), _| queue.contains_key(id));
            self.by_check.retain(|(_, id)| queue.contains_key(id));
        }
    }

    /// The first queued notification about `check`, if there is one.
    pub fn candidate(&self, queue: &Queue, check: ItemKey) -> Option<Candidate> {
        let mut queued = self.by_check.range((check, 0)..=(check, u64::MAX)).filter_map(|(_, id)| queue.get(id));
        let urgency = queued.clone().map(|notification| Urgency::of(notification)).min()?;
        Some(Candidate { notification: queued.next()?.clone(), urgency })
    }

    /// The candidates of up to `limit` eligible checks, the most urgent first.
    pub fn most_urgent(&self, queue: &Queue, is_eligible: impl Fn(ItemKey) -> bool, limit: usize) -> Vec<Candidate> {
        let checks = self.by_urgency.iter().filter(|((_, id), _)| queue.contains_key(id)).map(|(_, check)| *check);
        self.candidates(queue, checks.filter(|check| is_eligible(*check)), limit)
    }

    /// The candidates of up to `limit` eligible checks, the oldest first.
    pub fn oldest(&self, queue: &Queue, is_eligible: impl Fn(ItemKey) -> bool, limit: usize) -> Vec<Candidate> {
        let checks = queue.values().map(|notification| notification.check_key);
        self.candidates(queue, checks.filter(|check| is_eligible(*check)), limit)
    }

    fn candidates(&self, queue: &Queue, checks: impl Iterator<Item = ItemKey>, limit: usize) -> Vec<Candidate> {
        let mut seen = HashSet::new();
        checks
            .filter(|check| seen.insert(*check))
            .filter_map(|check| self.candidate(queue, check))
            .take(limit)
            .collect()
    }
}

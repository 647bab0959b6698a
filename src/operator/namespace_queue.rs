//! A work queue in which the namespaces take turns, so that no tenant can crowd out another.

use std::{
    collections::{BTreeMap, HashSet, VecDeque},
    ops::Bound,
    time::Instant,
};

use super::key::ResourceKey;
use crate::engine::probe_budget::{RateLimit, TokenBucket};

/// How often work may start, and how much of it may run at once.
#[derive(Clone, Copy)]
pub struct WorkLimit {
    pub rate: RateLimit,
    pub max_running: usize,
}

/// Holds each resource at most once. Work beyond a limit waits, and is never dropped.
pub struct NamespaceQueue {
    for_each_namespace: WorkLimit,
    for_all: WorkLimit,
    namespaces: BTreeMap<String, NamespaceWork>,
    total: Usage,
    /// The resources that wait or run.
    keys: HashSet<ResourceKey>,
    /// The namespace whose turn it was last.
    last: String,
}

#[derive(Default)]
struct NamespaceWork {
    waiting: VecDeque<ResourceKey>,
    usage: Usage,
}

/// How much of a [`WorkLimit`] is used.
#[derive(Default)]
struct Usage {
    bucket: TokenBucket,
    running: usize,
}

impl Usage {
    fn has_room(&self, limit: WorkLimit, now: Instant) -> bool {
        self.running < limit.max_running && self.bucket.has_token(limit.rate, now)
    }

    fn start(&mut self, limit: WorkLimit, now: Instant) {
        self.bucket.take(limit.rate, now);
        self.running += 1;
    }
}

impl NamespaceQueue {
    pub fn new(for_each_namespace: WorkLimit, for_all: WorkLimit) -> Self {
        let last = String::new();
        Self {
            for_each_namespace,
            for_all,
            namespaces: BTreeMap::new(),
            total: Usage::default(),
            keys: HashSet::new(),
            last,
        }
    }

    /// Queues a resource, unless it waits or runs already.
    pub fn push(&mut self, key: &ResourceKey) {
        if self.keys.insert(key.clone()) {
            self.namespaces.entry(key.namespace.clone()).or_default().waiting.push_back(key.clone());
        }
    }

    /// The next resource whose work may start. The caller must pass it to [`Self::finish`] later.
    pub fn pop(&mut self, now: Instant) -> Option<ResourceKey> {
        if self.keys.len() == self.total.running {
            self.namespaces.retain(|_, work| work.usage.running > 0 || !work.usage.bucket.is_full(now));
            return None;
        }
        if !self.total.has_room(self.for_all, now) {
            return None;
        }
        let later = self.namespaces.range::<String, _>((Bound::Excluded(&self.last), Bound::Unbounded));
        let (namespace, _) = later
            .chain(&self.namespaces)
            .find(|(_, work)| !work.waiting.is_empty() && work.usage.has_room(self.for_each_namespace, now))?;
        self.last = namespace.clone();
        let work = self.namespaces.get_mut(&self.last)?;
        work.usage.start(self.for_each_namespace, now);
        self.total.start(self.for_all, now);
        work.waiting.pop_front()
    }

    pub fn finish(&mut self, key: &ResourceKey) {
        if self.keys.remove(key)
            && let Some(work) = self.namespaces.get_mut(&key.namespace)
        {
            work.usage.running -= 1;
            self.total.running -= 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::operator::key::Kind;

    #[test]
    fn a_busy_namespace_is_slowed_down_and_delays_no_other() {
        let limit = |burst| WorkLimit { rate: RateLimit { spacing: Duration::from_secs(1), burst }, max_running: 3 };
        let mut queue = NamespaceQueue::new(limit(2), limit(10));
        let key = |name| ResourceKey::of_item(Kind::Check, name).unwrap();
        for name in ["a/1", "a/2", "a/3", "a/1", "b/1"] {
            queue.push(&key(name));
        }
        let start = Instant::now();
        let started = |queue: &mut NamespaceQueue, second| {
            let now = start + Duration::from_secs(second);
            Vec::from_iter(std::iter::from_fn(|| queue.pop(now)).map(|key| key.item_name()))
        };
        assert_eq!(started(&mut queue, 0), ["a/1", "b/1", "a/2"]);
        queue.finish(&key("a/1"));
        assert_eq!(started(&mut queue, 0), [""; 0]);
        assert_eq!(started(&mut queue, 1), ["a/3"]);

        queue.push(&key("b/2"));
        assert_eq!(started(&mut queue, 9), [""; 0]);
        queue.finish(&key("b/1"));
        assert_eq!(started(&mut queue, 9), ["b/2"]);
    }
}

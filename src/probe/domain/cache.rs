//! Keeps answers, and decides when a server may be asked again, however often probes run.

use std::{
    collections::HashMap,
    fmt::Display,
    hash::Hash,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::os::{clock, random};

/// The wait after a failed query. It doubles with each further failure.
const FIRST_RETRY_DELAY: Duration = Duration::from_secs(15);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(3600);
/// The longest wait that a server can ask for.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(6 * 3600);
/// An entry that no probe has used for this long belongs to no check any more.
const MAX_IDLE_TIME: Duration = Duration::from_secs(3600);

/// Why a query gave no answer.
#[derive(Debug, PartialEq)]
pub struct QueryError {
    pub detail: String,
    /// How long the server asks to be left alone.
    pub retry_after: Duration,
}

impl QueryError {
    pub fn new(detail: impl Display) -> Self {
        Self { detail: detail.to_string(), retry_after: Duration::ZERO }
    }

    /// Puts the name of the server in front.
    pub fn context(self, server: &str) -> Self {
        Self { detail: format!("{server}: {}", self.detail), ..self }
    }
}

/// What a cache has for one key.
#[derive(Debug, PartialEq)]
pub enum Known<V> {
    Fresh {
        value: V,
        age: Duration,
    },
    /// The last query failed, and this is an earlier answer.
    Stale {
        value: V,
        age: Duration,
        error: String,
    },
    Nothing {
        error: String,
    },
}

/// The latest answer for each key.
pub struct Cache<K, V>(Mutex<Entries<K, V>>);

type SharedEntry<V> = Arc<tokio::sync::Mutex<Entry<V>>>;

struct Entries<K, V> {
    /// Each with the time of its last use. Its lock is held during a query, so that probes at the same time share one.
    by_key: HashMap<K, (Instant, SharedEntry<V>)>,
    swept_at: Instant,
}

struct Entry<V> {
    answer: Option<(V, Instant)>,
    failure: Option<Failure>,
    /// From 0.9 to 1. It shortens the entry's waits, so that the queries of checks that start together drift apart.
    jitter: f64,
}

/// The queries that have failed since the last answer.
struct Failure {
    error: String,
    delay: Duration,
    retry_at: Instant,
}

impl<K, V> Default for Cache<K, V> {
    fn default() -> Self {
        Self(Mutex::new(Entries { by_key: HashMap::new(), swept_at: clock::now() }))
    }
}

impl<K: Eq + Hash, V: Clone> Cache<K, V> {
    /// What is known for `key`. It first runs `query`, if the answer has reached its `max_age` and no retry is pending.
    ///
    /// `query` gets what was known before.
    pub async fn get<F: Future<Output = Result<V, QueryError>>>(
        &self,
        key: K,
        max_age: impl Fn(&V) -> Duration,
        query: impl FnOnce(Known<V>) -> F,
    ) -> Known<V> {
        let entry = self.0.lock().entry(key, clock::now());
        let mut entry = entry.lock().await;
        if entry.is_due(max_age, clock::now()) {
            let result = query(entry.known(clock::now())).await;
            entry.record(result, clock::now());
        }
        entry.known(clock::now())
    }
}

impl<K: Eq + Hash, V> Entries<K, V> {
    fn entry(&mut self, key: K, now: Instant) -> SharedEntry<V> {
        let new = || {
            let jitter = 1.0 - f64::from(random::bytes::<1>()[0]) / 2560.0;
            (now, Arc::new(Entry { answer: None, failure: None, jitter }.into()))
        };
        let (used_at, entry) = self.by_key.entry(key).or_insert_with(new);
        *used_at = now;
        let entry = entry.clone();
        if now - self.swept_at >= MAX_IDLE_TIME {
            self.by_key.retain(|_, (used_at, _)| now - *used_at < MAX_IDLE_TIME);
            self.swept_at = now;
        }
        entry
    }
}

impl<V: Clone> Entry<V> {
    fn is_due(&self, max_age: impl Fn(&V) -> Duration, now: Instant) -> bool {
        match (&self.failure, &self.answer) {
            (Some(failure), _) => now >= failure.retry_at,
            (None, Some((value, at))) => now - *at >= max_age(value).mul_f64(self.jitter),
            (None, None) => true,
        }
    }

    fn record(&mut self, result: Result<V, QueryError>, now: Instant) {
        let earlier = self.failure.take();
        match result {
            Ok(value) => self.answer = Some((value, now)),
            Err(QueryError { detail, retry_after }) => {
                let delay = earlier.map_or(FIRST_RETRY_DELAY, |earlier| (earlier.delay * 2).min(MAX_RETRY_DELAY));
                let wait = delay.mul_f64(self.jitter).max(retry_after.min(MAX_RETRY_AFTER));
                self.failure = Some(Failure { error: detail, delay, retry_at: now + wait });
            }
        }
    }

    fn known(&self, now: Instant) -> Known<V> {
        let error = self.failure.as_ref().map(|failure| failure.error.clone());
        match (self.answer.clone(), error) {
            (Some((value, at)), None) => Known::Fresh { value, age: now - at },
            (Some((value, at)), Some(error)) => Known::Stale { value, age: now - at, error },
            (None, error) => Known::Nothing { error: error.unwrap_or_default() },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: u64 = 3600;

    /// Probes every 5 s for `hours`. Returns the seconds at which it queried, and what it knew in the end.
    async fn simulate(hours: u64, respond: impl Fn(u64) -> Result<u64, QueryError>) -> (Vec<u64>, Known<u64>) {
        let cache = Cache::default();
        let mut queries = Vec::new();
        let mut known = Known::Nothing { error: String::new() };
        for second in (0..hours * HOUR).step_by(5) {
            let query = async {
                queries.push(second);
                respond(second)
            };
            known = cache.get((), |_| Duration::from_secs(24 * HOUR), |_| query).await;
            tokio::time::advance(Duration::from_secs(5)).await;
        }
        (queries, known)
    }

    fn gaps(queries: &[u64]) -> Vec<u64> {
        queries.windows(2).map(|pair| pair[1] - pair[0]).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_server_that_answers_is_asked_about_once_a_day() {
        let (queries, _) = simulate(50, Ok).await;
        assert_eq!(queries.len(), 3);
        assert!(gaps(&queries).iter().all(|gap| (21 * HOUR..=24 * HOUR).contains(gap)), "{queries:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_failed_query_is_repeated_soon_and_then_every_hour_until_it_succeeds() {
        let down_for_five_hours = |second| if second < 5 * HOUR { Err(QueryError::new("down")) } else { Ok(second) };
        let (queries, known) = simulate(8, down_for_five_hours).await;
        let gaps = gaps(&queries);
        assert!(
            gaps[0] == 15 && gaps.is_sorted() && gaps.len() < 15 && gaps.iter().all(|gap| *gap <= HOUR),
            "{gaps:?}"
        );
        assert!(matches!(known, Known::Fresh { value, .. } if value <= 6 * HOUR), "{known:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn the_last_answer_outlives_a_failure() {
        let (_, known) = simulate(25, |second| if second == 0 { Ok(7) } else { Err(QueryError::new("down")) }).await;
        assert!(matches!(&known, Known::Stale { value: 7, error, .. } if error == "down"), "{known:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_servers_own_delay_is_kept_up_to_six_hours() {
        for (asked, waited) in [(2 * HOUR, 2 * HOUR), (u64::MAX, 6 * HOUR)] {
            let limited = |_| Err(QueryError { detail: "429".into(), retry_after: Duration::from_secs(asked) });
            assert_eq!(simulate(7, limited).await.0[1], waited);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn an_entry_that_is_no_longer_used_is_dropped() {
        let cache = Cache::default();
        for key in ["removed", "kept", "kept"] {
            cache.get(key, |_| Duration::from_secs(HOUR), |_| async { Ok(()) }).await;
            tokio::time::advance(MAX_IDLE_TIME * 3 / 4).await;
        }
        assert_eq!(cache.0.lock().by_key.keys().collect::<Vec<_>>(), [&"kept"]);
    }
}

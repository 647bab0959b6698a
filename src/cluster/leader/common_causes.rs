//! Gathers the facts of every check on the leader, which alone has the latest results, and finds the common causes.

use std::{sync::Arc, time::Instant};

use tokio::sync::Mutex;

use super::Leader;
use crate::{
    cluster::{CHECKS_PER_READ, context::Context},
    engine::common_cause::{CheckFacts, Groups, MIN_GROUP_SIZE},
    model::{CommonCause, Health, ItemKey},
    os::clock,
};

/// Groups are reused for this many times as long as it took to find them. So they are fresh in a small cluster, and
/// take a bounded share of the leader's time in a large one.
const REUSE_FACTOR: u32 = 10;

/// The groups that were found last.
#[derive(Default)]
pub struct GroupCache(Mutex<Option<CachedGroups>>);

struct CachedGroups {
    groups: Arc<Groups>,
    reusable_until: Instant,
    /// The groups know only the alerts of this version, so the digest of a later alert would name no cause.
    config_version: u64,
}

impl Leader {
    /// The common causes among the checks that notify `alert`, or among all checks.
    pub(super) async fn common_causes(&self, context: &Context, alert: Option<ItemKey>) -> Vec<CommonCause> {
        let Some(groups) = self.groups(context).await else { return Vec::new() };
        context.store.offload(move |_| groups.causes(alert)).await
    }

    async fn groups(&self, context: &Context) -> Option<Arc<Groups>> {
        let mut cache = self.groups.0.lock().await;
        let started = clock::now();
        let config_version = context.replica.read().config.version;
        if let Some(cached) = cache.as_ref()
            && started < cached.reusable_until
            && !context.replica.read().config.alerts_changed_since(cached.config_version)
        {
            return Some(cached.groups.clone());
        }
        *cache = None;
        if !self.may_have_groups(context) {
            return None;
        }
        let facts = self.facts(context).await;
        let groups = Arc::new(context.store.offload(move |_| Groups::find(&facts)).await);
        let now = clock::now();
        let reusable_until = now + (now - started) * REUSE_FACTOR;
        *cache = Some(CachedGroups { groups: groups.clone(), reusable_until, config_version });
        Some(groups)
    }

    /// A new leader waits for the results of the healthy checks, without which any shared fact would look like a cause.
    fn may_have_groups(&self, context: &Context) -> bool {
        let has_results = self.evaluation(context).evaluator.is_confirmed(clock::now());
        let state = context.replica.read();
        let failing = state.verdicts.values().filter(|verdict| verdict.health > Health::Up);
        has_results && failing.take(MIN_GROUP_SIZE).count() == MIN_GROUP_SIZE
    }

    /// It yields between chunks, so that Raft is not delayed.
    async fn facts(&self, context: &Context) -> Vec<CheckFacts> {
        let keys: Vec<ItemKey> = context.replica.read().verdicts.keys().copied().collect();
        let mut facts = Vec::with_capacity(keys.len());
        for chunk in keys.chunks(CHECKS_PER_READ) {
            tokio::task::yield_now().await;
            let time = context.cluster_time();
            let evaluation = self.evaluation(context);
            let state = context.replica.read();
            let now = clock::now();
            for key in chunk {
                facts.extend(CheckFacts::of(&state, *key, &evaluation.evaluator.latest_results(*key, now), time));
            }
        }
        facts
    }
}

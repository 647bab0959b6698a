//! The master calls each dead man's URL, for as long as it could tell someone of an outage.

use std::{collections::BTreeMap, convert::Infallible, sync::Arc, time::Instant};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::sleep;

use crate::{
    cluster::{Node, SLOW_TICK},
    model::{Alert, AlertKind, ChannelSpec, Item, ItemKey},
    os::clock,
};

const MOST_CALLS: usize = 64;

impl Node {
    pub async fn call_dead_men(&self) -> Infallible {
        let (mut due, mut calls) = (BTreeMap::<ItemKey, (Instant, Arc<Alert>)>::new(), FuturesUnordered::new());
        self.deadman_failures.lock().clear();
        loop {
            tokio::select! {
                biased;
                Some(()) = calls.next() => continue,
                () = sleep(self.until_tick(SLOW_TICK)) => {}
            }
            let (dead_men, now) = (self.dead_men(), clock::now());
            // One that was edited is called at once.
            due.retain(|key, (_, called)| dead_men.get(key).is_some_and(|alert| Arc::ptr_eq(alert, called)));
            self.deadman_failures.lock().retain(|key, _| dead_men.contains_key(key));
            for (key, alert) in dead_men {
                if due.get(&key).is_some_and(|(due, _)| *due > now)
                    || calls.len() >= MOST_CALLS
                    || !self.can_vouch_to(&alert)
                {
                    continue;
                }
                let ChannelSpec::Deadman(spec) = &*alert.spec else { continue };
                due.insert(key, (now + spec.every.0 - SLOW_TICK / 2, alert.clone()));
                calls.push(async move {
                    match self.send_somehow(key, &alert, &[]).await {
                        Ok(_) => self.deadman_failures.lock().remove(&key),
                        Err(failure) => self.deadman_failures.lock().insert(key, failure.reason),
                    };
                });
            }
        }
    }

    fn dead_men(&self) -> BTreeMap<ItemKey, Arc<Alert>> {
        let alerts = &self.replica.read().config.alerts;
        alerts
            .iter()
            .filter(|(_, it)| it.kind() == AlertKind::Deadman && !it.disabled)
            .map(|(key, it)| (key, it.clone()))
            .collect()
    }

    fn can_vouch_to(&self, dead_man: &Alert) -> bool {
        let can_see = !self.live_probers().is_empty() && !self.blind_voters().1;
        let is_fit = self.leader_term().is_some() && can_see && self.stall().is_none();
        let failures = self.delivery_failures();
        let (state, own_namespace) = (self.replica.read(), dead_man.resource().map(|(namespace, _)| namespace));
        // One tenant's broken channel must not set off another's alarm.
        let matters = |alert: &Alert| {
            let is_shared_with_it = alert.namespaces.iter().any(|served| own_namespace.is_none_or(|own| own == served));
            let is_its_own = alert.resource().is_none_or(|(its, _)| Some(its) == own_namespace);
            alert.kind().notifies() && (alert.cluster_alerts || is_its_own || is_shared_with_it)
        };
        is_fit
            && !failures.iter().any(|(key, _)| state.config.alerts.get(*key).is_some_and(|alert| matters(&alert.item)))
    }
}

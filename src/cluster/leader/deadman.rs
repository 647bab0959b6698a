//! Calls each dead man's switch, for as long as qu could notify someone of an outage.

use std::{collections::BTreeMap, convert::Infallible, sync::Arc, time::Instant};

use futures_util::{StreamExt, stream::FuturesUnordered};

use super::Leader;
use crate::{
    cluster::{SLOW_TICK, context::Context, delivery::NotificationSender, view::ClusterView},
    engine::state::Config,
    model::{Alert, AlertKind, ChannelSpec, Item, ItemKey},
};

const MAX_CONCURRENT_CALLS: usize = 64;

/// The task that calls the switches.
#[derive(Default)]
pub struct DeadmanCaller {
    /// For each switch: when its next call is due, and the alert as it was at the last call.
    schedule: BTreeMap<ItemKey, (Instant, Arc<Alert>)>,
}

impl DeadmanCaller {
    pub async fn run(mut self, context: &Context, leader: &Leader, sender: &NotificationSender) -> Infallible {
        let mut calls = FuturesUnordered::new();
        loop {
            tokio::select! {
                biased;
                Some(()) = calls.next() => continue,
                () = context.ticker.wait(SLOW_TICK) => {}
            }
            let switches = switches(&context.replica.read().config);
            leader.deadman_failures.update(|failures| failures.retain(|key, _| switches.contains_key(key)));
            if switches.is_empty() {
                self.schedule.clear();
                continue;
            }
            let view = context.view();
            let failing: Vec<ItemKey> = leader.delivery_failures().into_iter().map(|(key, _)| key).collect();
            let can_monitor = context.leader_term().is_some() && can_detect_outages(&view);
            let may_call = |switch: &Alert| can_monitor && can_notify(&context.replica.read().config, &failing, switch);
            for (key, alert) in self.take_due(switches, view.now, MAX_CONCURRENT_CALLS - calls.len(), may_call) {
                calls.push(async move {
                    let result = sender.send_or_relay(key, &alert, &[]).await;
                    leader.deadman_failures.update(|failures| match result {
                        Ok(_) => failures.remove(&key),
                        Err(failure) => failures.insert(key, failure.reason),
                    });
                });
            }
        }
    }

    /// Up to `limit` of the switches that are due and may be called. One that was edited is due at once.
    fn take_due(
        &mut self,
        switches: BTreeMap<ItemKey, Arc<Alert>>,
        now: Instant,
        limit: usize,
        may_call: impl Fn(&Alert) -> bool,
    ) -> Vec<(ItemKey, Arc<Alert>)> {
        self.schedule.retain(|key, (_, called)| switches.get(key).is_some_and(|alert| Arc::ptr_eq(alert, called)));
        let mut due = Vec::new();
        for (key, alert) in switches {
            let ChannelSpec::Deadman(spec) = &*alert.spec else { continue };
            let is_due = self.schedule.get(&key).is_none_or(|(due_at, _)| *due_at <= now);
            if is_due && due.len() < limit && may_call(&alert) {
                self.schedule.insert(key, (now + spec.every.0 - SLOW_TICK / 2, alert.clone()));
                due.push((key, alert));
            }
        }
        due
    }
}

/// The enabled alerts that are dead man's switches.
fn switches(config: &Config) -> BTreeMap<ItemKey, Arc<Alert>> {
    let switches = config.alerts.iter().filter(|(_, alert)| alert.kind() == AlertKind::Deadman && !alert.disabled);
    switches.map(|(key, alert)| (key, alert.clone())).collect()
}

fn can_detect_outages(view: &ClusterView) -> bool {
    !view.live_probing_voters().is_empty() && !view.canary_failures().is_majority && view.stall.is_none()
}

/// Whether none of the `failing` alerts concerns the owner of `switch`. One tenant's broken channel must not trip
/// another tenant's switch.
fn can_notify(config: &Config, failing: &[ItemKey], switch: &Alert) -> bool {
    let namespace = switch.resource().map(|(namespace, _)| namespace);
    let concerns_owner = |alert: &Alert| {
        let is_shared = alert.namespaces.iter().any(|served| namespace.is_none_or(|own| own == served));
        let is_own = alert.resource().is_none_or(|(its, _)| Some(its) == namespace);
        alert.kind().notifies() && (alert.cluster_alerts || is_own || is_shared)
    };
    !failing.iter().filter_map(|key| config.alerts.get(*key)).any(|alert| concerns_owner(&alert.item))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::cluster::fixtures::{B, C, view};

    fn switch() -> BTreeMap<ItemKey, Arc<Alert>> {
        let alert = serde_json::json!({"id": "switch", "name": "switch", "type": "deadman", "deadman_every": "1m"});
        [(ItemKey(1), Arc::new(serde_json::from_value(alert).unwrap()))].into()
    }

    #[test]
    fn a_switch_is_called_once_an_interval_and_at_once_after_an_edit() {
        let mut caller = DeadmanCaller::default();
        let start = Instant::now();
        let mut calls_at = |second, switches, may_call: bool| {
            caller.take_due(switches, start + Duration::from_secs(second), 1, |_| may_call).len()
        };
        let switches = switch();
        assert_eq!(calls_at(0, switches.clone(), true), 1);
        assert_eq!(calls_at(59, switches.clone(), true), 0);
        assert_eq!(calls_at(60, switches.clone(), false), 0);
        assert_eq!(calls_at(61, switches, true), 1);
        assert_eq!(calls_at(62, switch(), true), 1);
    }

    #[test]
    fn outages_go_undetected_when_most_nodes_fail_every_canary() {
        let one = view().with_heartbeat(B, |heartbeat| heartbeat.fails_canaries = true);
        assert!(can_detect_outages(&one));
        assert!(!can_detect_outages(&one.with_heartbeat(C, |heartbeat| heartbeat.fails_canaries = true)));
    }
}

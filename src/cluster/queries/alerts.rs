//! Queries about alerts and their deliveries.

use std::collections::HashMap;

use super::Queries;
use crate::{
    engine::{
        outbox::{Delivery, DeliveryState, summary},
        state::{Refusal, State},
    },
    model::{AlertKind, ItemKey},
    protocol::{
        peer::{Request, Response},
        status::AlertStatus,
    },
};

impl Queries {
    pub async fn alert_statuses(&self) -> Vec<AlertStatus> {
        let mut failures = self.delivery_failures().await;
        let state = self.context.replica.read();
        let statuses = state.config.alerts.iter().map(|(key, alert)| AlertStatus {
            pending: state.outbox.queue_length(key),
            failure: failures.remove(&key),
            ..AlertStatus::from(&**alert)
        });
        statuses.collect()
    }

    /// The pending notifications, and then the finished ones, newest first. `alert` limits them to one alert.
    pub async fn deliveries(&self, alert: Option<String>) -> Result<Vec<Delivery>, Refusal> {
        let failures = self.delivery_failures().await;
        let state = self.context.replica.read();
        let mut deliveries = Vec::new();
        for (key, alert) in state.config.alerts.iter() {
            deliveries.extend(state.outbox.queue(key).map(|notification| Delivery {
                at: notification.at,
                alert: alert.name.clone(),
                state: DeliveryState::Pending,
                what: summary(std::slice::from_ref(notification)),
                detail: failures.get(&key).cloned().unwrap_or_default(),
            }));
        }
        deliveries.extend(state.outbox.log.iter().rev().map(|delivery| Delivery::clone(delivery)));
        if let Some(reference) = alert {
            let (_, alert) = state.config.alerts.require(&reference)?;
            deliveries.retain(|delivery| delivery.alert == alert.name);
        }
        Ok(deliveries)
    }

    /// The last error of each failing alert. Only the leader knows them, and it is asked only if there can be any.
    async fn delivery_failures(&self) -> HashMap<ItemKey, String> {
        if !can_fail(&self.context.replica.read()) {
            return HashMap::new();
        }
        match self.ask_leader(Request::DeliveryFailures).await {
            Some(Response::DeliveryFailures(failures)) => failures.into_iter().collect(),
            _ => HashMap::new(),
        }
    }
}

/// Whether anything is being sent: a pending notification, or the calls of a dead man's switch.
fn can_fail(state: &State) -> bool {
    state.outbox.alerts_with_pending().next().is_some()
        || state.config.alerts.iter().any(|(_, alert)| alert.kind() == AlertKind::Deadman)
}

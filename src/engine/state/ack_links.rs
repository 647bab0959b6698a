//! Signs the links with which the recipients of notifications acknowledge incidents.

use std::{collections::BTreeMap, sync::Arc};

use super::State;
use crate::model::{AckLink, Alert, Notification};

impl State {
    /// The signed link of each notification that is about an open incident which nobody has acknowledged, by its id.
    pub fn ack_links(&self, alert: &Alert, notifications: &[Arc<Notification>]) -> BTreeMap<u64, String> {
        let key = &self.access.link_key;
        let Some(alert) = self.config.alerts.key_by_id(&alert.id).filter(|_| !key.is_empty()) else {
            return BTreeMap::new();
        };
        let link = |notification: &Arc<Notification>| {
            let incident = self.incidents.open_for(notification.check_key)?;
            if incident.acknowledged.is_some() || self.incident_of(notification) != Some(incident.id) {
                return None;
            }
            // The lifetime counts from a stored time, so that a retry has the same link.
            let expires_at = notification.queued_at.checked_add(AckLink::LIFETIME).ok()?;
            Some((notification.id, AckLink { incident: incident.id, alert, expires_at }.sign(key)))
        };
        notifications.iter().filter(|notification| notification.is_firing()).filter_map(link).collect()
    }
}

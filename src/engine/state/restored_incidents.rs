//! Takes over the incidents that a backup says are open at the alerts' receivers, so that each is resolved.
//!
//! The cluster may have had the same checks and alerts before the restore, and may have notified of the same outage
//! under an incident key of its own. The backup's incident is then a duplicate. A retired alert holds it, and closes it
//! when the cluster's own incident ends.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};

use super::{Backup, State, config::Undo, retired::RetiredAlert};
use crate::model::{AlertKind, Cause, Health, Incident, ItemKey};

/// If a backup is older than this, an outage that the cluster sees itself is taken to be a new one, and is notified.
const MAX_AGE_OF_SAME_OUTAGE: SignedDuration = SignedDuration::from_hours(1);

impl State {
    /// Runs after the restore has changed the configuration, as `undo` records, and before the checks are routed.
    pub(super) fn take_over_open_incidents(&mut self, backup: &Backup, undo: &Undo, at: Timestamp) {
        let restored_until = self.incidents_restored_until;
        let was_taken_over = restored_until.is_some_and(|until| backup.taken_at <= until);
        let own_prefix = format!("qu-{}-", self.founder_id);
        let is_recent = at.duration_since(backup.taken_at) <= MAX_AGE_OF_SAME_OUTAGE;
        // For each alert, the retired alert that holds its duplicates.
        let mut holders = BTreeMap::new();

        for (check_id, alert_id, notified, incident) in &backup.open_incidents {
            let Some((check, item)) = self.config.checks.find(check_id) else { continue };
            let item = item.clone();
            let Some(alert) = self.config.alerts.key_by_id(alert_id) else { continue };

            // This cluster knows best what became of an incident that it opened, or has taken over before.
            let is_own = incident.key.starts_with(&own_prefix);
            let is_new_check = matches!(undo.checks.get(&check), Some(None)) && !self.history.contains(check);
            let current = self.outbox.open_incident(check, alert);
            let is_current = current.as_ref().is_some_and(|current| current.incident.key == incident.key);
            if is_current || ((is_own || was_taken_over) && !is_new_check) {
                continue;
            }
            if !is_own {
                self.incidents_restored_until = restored_until.max(Some(backup.taken_at));
            }

            let may_be_another_outage = !is_recent && self.health(check) > Health::Up;
            if current.is_some() || may_be_another_outage {
                self.hold_duplicate(check, alert, *notified, incident, &mut holders);
            } else {
                self.outbox.assume_notified(check, alert, *notified, incident.clone());
                if !is_recent {
                    self.outbox.remind_at_once(check, alert);
                }
            }
            if item.disabled {
                self.close_incidents(check, &item, Cause::Suspended, at);
            }
        }
    }

    fn hold_duplicate(
        &mut self,
        check: ItemKey,
        alert: ItemKey,
        notified: Health,
        incident: &Incident,
        holders: &mut BTreeMap<ItemKey, ItemKey>,
    ) {
        let Some(entry) = self.config.alerts.get(alert).cloned() else { return };
        // Only these receivers tell incidents apart by their key. For people, one RECOVERED ends both. Alertmanager
        // has merged the two if their labels are the same, and otherwise lets the old one expire.
        if !matches!(entry.item.kind(), AlertKind::PagerDuty | AlertKind::Webhook) {
            return;
        }
        let holder = match holders.get(&alert) {
            Some(&holder) if !self.outbox.is_notified_as_firing(check, holder) => holder,
            _ => self.add_retired(RetiredAlert { entry, origin: alert, holds_duplicates: true }),
        };
        holders.insert(alert, holder);
        self.outbox.assume_notified(check, holder, notified, incident.clone());
    }

    /// Closes the duplicates of a check's incident at each alert for which the outage is over.
    pub(super) fn close_duplicate_incidents(&mut self, check: ItemKey, at: Timestamp) {
        if self.retired_alerts.is_empty() {
            return;
        }
        let tracked = self.outbox.alerts_of(check);
        for &key in &tracked {
            let Some(holder) = self.retired_alerts.get(&key).filter(|retired| retired.holds_duplicates) else {
                continue;
            };
            let health = self.health(check);
            let is_waiting_to_notify = health > Health::Up
                && tracked.contains(&holder.origin)
                && self.outbox.open_incident(check, holder.origin).is_none();
            let goes_on = health == Health::Unknown
                || is_waiting_to_notify
                || self.outbox.is_notified_as_firing(check, holder.origin);
            if !goes_on
                && self.outbox.is_notified_as_firing(check, key)
                && let Some(open) = self.outbox.open_incident(check, key)
            {
                self.outbox.close_at(key, open, at);
            }
        }
    }
}

//! Updates verdicts, history and the outbox after the configuration has changed.

use jiff::Timestamp;

use super::{Backup, Entry, State, config::Undo};
use crate::model::{Alert, Cause, Check, CheckKind, FeatureLevel, Health, ItemKey};

impl State {
    /// Handles every item that a mutation added, edited or removed. `undo` holds their previous entries.
    ///
    /// If the mutation restored a backup, its open incidents are taken over before anything is notified.
    pub(super) fn handle_config_change(
        &mut self,
        undo: &Undo,
        restored: Option<&Backup>,
        at: Timestamp,
        touched: &mut Vec<ItemKey>,
    ) {
        let has_taken_over_history = self.level >= FeatureLevel::V2 && self.pass_on_history(undo, at);
        if !undo.pages.is_empty() {
            self.handle_page_changes(undo);
        }
        for &key in undo.silences.keys() {
            self.handle_silence_change(key, at);
        }
        for (&key, before) in &undo.alerts {
            self.handle_alert_change(key, before.as_ref(), at);
        }
        // The checks that a changed check may have been inhibiting.
        let mut dependents = Vec::new();
        for (&key, before) in &undo.checks {
            let before = before.as_ref().map(|entry| &*entry.item);
            self.handle_check_change(key, before, at, &mut dependents);
        }
        // A new check that takes over a removed one's history also inherits whether that was silenced, which may be
        // wrong.
        if self.changes_silenced_checks(undo) || (has_taken_over_history && !self.active_silences.is_empty()) {
            self.record_maintenance(at);
        }
        for (&key, before) in &undo.checks {
            if before.as_ref().is_some_and(|before| self.edit_affects_dependents(key, &before.item)) {
                dependents.extend(self.config.checks.all_dependents(key));
            }
        }
        touched.extend(&dependents);
        if let Some(backup) = restored {
            self.take_over_open_incidents(backup, undo, at);
        }
        if undo.alerts.is_empty() && undo.silences.is_empty() && restored.is_none() {
            self.route_all(undo.checks.keys().copied().chain(dependents), at);
        } else {
            self.route_unhealthy(at);
        }
    }

    /// Keeps the history of the checks that were removed, and gives each new check the history that is kept for its
    /// name.
    ///
    /// Returns whether any new check got one.
    fn pass_on_history(&mut self, undo: &Undo, at: Timestamp) -> bool {
        let mut removed = Vec::new();
        let mut added = Vec::new();
        for (&key, before) in &undo.checks {
            match (before, self.config.checks.get(key)) {
                (Some(before), None) => removed.push((key, before.item.name.as_str())),
                (None, Some(new)) => added.push((key, new.item.name.as_str())),
                _ => {}
            }
        }
        self.history.keep_removed(&removed, at);
        let mut has_taken_over = false;
        for (key, name) in added {
            has_taken_over |= self.history.take_over(key, name, at);
        }
        has_taken_over
    }

    fn handle_alert_change(&mut self, key: ItemKey, before: Option<&Entry<Alert>>, at: Timestamp) {
        if self.level >= FeatureLevel::V2
            && let Some(before) = before
        {
            self.handle_receiver_change(key, before, at);
        }
        match self.config.alerts.get(key) {
            None => {
                self.outbox.remove_alert(key);
                self.deliveries.remove(&key);
            }
            Some(alert) if alert.item.disabled => self.outbox.withdraw_all(key),
            Some(_) => {}
        }
    }

    /// If the check is now disabled or removed, this adds the checks that depend on it to `dependents`.
    fn handle_check_change(
        &mut self,
        key: ItemKey,
        before: Option<&Check>,
        at: Timestamp,
        dependents: &mut Vec<ItemKey>,
    ) {
        let cause = match self.config.checks.get(key).map(|entry| entry.item.clone()) {
            Some(check) if !check.disabled => {
                self.handle_enabled_check(key, &check, before, at);
                return;
            }
            Some(_) => {
                if self.level >= FeatureLevel::V2 {
                    self.history.record_stop(key, at);
                } else if self.verdicts.contains_key(&key) {
                    self.history.record_change(key, Health::Unknown, "", at);
                }
                Cause::Suspended
            }
            None => {
                if self.level < FeatureLevel::V2 {
                    self.history.delete(key);
                }
                Cause::Removed
            }
        };
        self.verdicts.remove(&key);
        self.grace_starts.remove(&key);
        self.forget_pushes(key);

        let Some(before) = before else { return };
        for dependent in self.config.checks.direct_dependents(before) {
            dependents.push(dependent);
            dependents.extend(self.config.checks.all_dependents(dependent));
        }
        self.close_incidents(key, before, cause, at);
    }

    /// Starts the grace period and the push deadline of a check that was added or enabled.
    fn handle_enabled_check(&mut self, key: ItemKey, check: &Check, before: Option<&Check>, at: Timestamp) {
        let was_enabled = before.is_some_and(|before| !before.disabled);
        if !was_enabled && !check.grace_period.0.is_zero() {
            self.grace_starts.insert(key, at);
        }
        if check.kind() == CheckKind::Push {
            self.start_push_deadline(key, check, before, at);
        } else {
            self.forget_pushes(key);
        }
    }

    /// Whether the set of silenced checks may have changed.
    fn changes_silenced_checks(&self, undo: &Undo) -> bool {
        if !undo.silences.is_empty() {
            return true;
        }
        let is_silenced = |entry: Option<&Entry<Check>>| entry.is_some_and(|entry| self.is_silenced(&entry.item));
        undo.checks
            .iter()
            .any(|(key, before)| is_silenced(before.as_ref()) != is_silenced(self.config.checks.get(*key)))
    }

    /// Whether an edit of a check may end the inhibition of its dependents.
    ///
    /// The edit may have cut their link to a down dependency further up, or left a down check without alerts.
    fn edit_affects_dependents(&self, key: ItemKey, before: &Check) -> bool {
        !before.depends_on.is_empty() || (self.level >= FeatureLevel::V2 && self.health(key) == Health::Down)
    }
}

//! Records the notifications that the channels received, and checks them against the guarantees.

use std::collections::{BTreeMap, BTreeSet};

use super::incidents::{self, ReceivedIncidents};
use crate::{
    engine::state::State,
    model::{Cause, Health},
    notify::Message,
};

/// A subject template that gives the check and the verb, such as `shop DOWN`.
pub const SUBJECT: &str = "{{.Check.Name}} {{.Verb}}";

/// A notification about qu itself.
#[derive(Debug)]
pub struct SelfReport {
    pub alert: String,
    /// The title, and `DOWN` or `RECOVERED`.
    pub subject: String,
}

/// Everything that was delivered, and the violations found so far.
#[derive(Default)]
pub struct NotificationLog {
    /// The notifications about qu itself, in order and with any repeats.
    pub self_reports: Vec<SelfReport>,
    /// How often a dead man's switch was called.
    pub deadman_calls: usize,
    /// The verbs that each alert received for each check, without repeats.
    notified: BTreeMap<(String, String), Vec<String>>,
    /// The alert and subject of each id that was delivered.
    delivered: BTreeMap<u64, (String, String)>,
    /// The ids whose delivery has been committed.
    committed: BTreeSet<u64>,
    pub repeats: usize,
    pub wall: jiff::Timestamp,
    pub has_true_clocks: bool,
    incidents: ReceivedIncidents,
    violations: Vec<String>,
    /// The state when it was last observed.
    before: Option<State>,
}

impl NotificationLog {
    pub fn record_delivery(&mut self, alert: &str, message: &Message, is_from_leader: bool) {
        let Some(event) = message.notifications.first() else {
            self.deadman_calls += 1;
            return;
        };
        if event.source.is_problem() {
            let subject = format!("{} {}", event.source.name(), event.verb());
            self.self_reports.push(SelfReport { alert: alert.into(), subject });
            return;
        }
        let id = message.id.rsplit('-').next().unwrap().parse().unwrap();
        let delivery = (alert.to_owned(), message.subject.clone());
        let Some(first) = self.delivered.insert(id, delivery.clone()) else {
            self.violations.extend(self.incidents.record(alert, event));
            if matches!(event.cause, Cause::Acknowledged | Cause::Reminder) {
                return;
            }
            let (check, verb) = message.subject.split_once(' ').unwrap();
            return self.notified.entry((alert.into(), check.into())).or_default().push(verb.into());
        };
        self.repeats += 1;
        if first != delivery {
            self.violations.push(format!("id {id} was used for {first:?} and for {delivery:?}"));
        }
        // A peer that sends for the leader may have been asked before the commit, and be late.
        if is_from_leader && self.committed.contains(&id) {
            self.violations.push(format!("{delivery:?} was repeated after its delivery was committed"));
        }
    }

    /// Checks that nothing was queued while it was suppressed. A suppression that was in force at both the last step
    /// and this one is assumed to have lasted in between.
    fn check_suppression(&mut self, state: &State) {
        let Some(before) = self.before.as_ref().filter(|before| before.config.version == state.config.version) else {
            return;
        };
        for (alert, event) in state
            .outbox
            .alerts_with_pending()
            .flat_map(|alert| state.outbox.queue(alert).map(move |event| (alert, event)))
        {
            if before.outbox.is_settled(alert, event.id) || before.outbox.queue(alert).any(|old| old.id == event.id) {
                continue;
            }
            // An acknowledgement is announced whatever suppresses other notifications.
            if event.cause == Cause::Acknowledged {
                continue;
            }
            // Between two steps, a leader whose clock is ahead may end a silence, and its successor reactivate it.
            let is_silenced = |state: &State| {
                state.active_silences_for(&event.source.to_check()).any(|it| it.is_active(event.queued_at))
            };
            let down_since =
                |state: &State| state.down_dependency(event.check_key).map(|parent| state.verdicts[&parent].since);
            let alert = &state.config.alerts.get(alert).unwrap().item;
            // The delay of an incident's first notification runs on when the check goes from down to degraded.
            let is_first = event.last_notified == Health::Up;
            let waited = self.wall.duration_since(if is_first { event.incident.started_at } else { event.at });
            let is_early = self.has_true_clocks && waited < alert.delay_for(event.is_firing()).try_into().unwrap();
            for (has_leaked, despite) in [
                (is_silenced(before) && is_silenced(state), "a silence"),
                (
                    event.is_firing() && down_since(before).is_some() && down_since(before) == down_since(state),
                    "a dependency that is down",
                ),
                (is_early && event.cause != Cause::Reminder, "a delay"),
            ] {
                if has_leaked {
                    self.violations.push(format!(
                        "{} {} was queued despite {despite}",
                        event.source.name(),
                        event.verb()
                    ));
                }
            }
        }
    }

    pub fn observe(&mut self, state: &State) {
        if self
            .before
            .as_ref()
            .is_some_and(|before| before.timers.now == state.timers.now && before.outbox == state.outbox)
        {
            return;
        }
        self.check_suppression(state);
        self.violations.extend(self.before.iter().flat_map(|before| incidents::violations(before, state)));
        self.before = Some(state.clone());
        let is_settled = |id: u64, alert: &str| {
            state.config.alerts.key_by_name(alert).is_some_and(|key| state.outbox.is_settled(key, id))
        };
        self.committed
            .extend(self.delivered.iter().filter(|(id, (alert, _))| is_settled(**id, alert)).map(|(id, _)| *id));
    }

    pub fn notified(&self, alert: &str, check: &str) -> Vec<String> {
        self.notified.get(&(alert.into(), check.into())).cloned().unwrap_or_default()
    }

    pub fn assert_no_violations(&self) {
        assert_eq!(self.violations, [""; 0]);
        for (channel, verbs) in &self.notified {
            // Within an incident, each worse state is notified once, and then the recovery.
            let is_in_order = verbs.split_inclusive(|verb| verb == "RECOVERED").all(|incident| {
                let states = incident.join(" ");
                ["DEGRADED", "DOWN", "DEGRADED DOWN"].contains(&states.trim_end_matches(" RECOVERED"))
            });
            assert!(is_in_order, "{channel:?} received {verbs:?}");
        }
    }
}

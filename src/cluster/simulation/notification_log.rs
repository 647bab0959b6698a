//! What the channels were told, and whether that was right.

use std::collections::{BTreeMap, BTreeSet};

use crate::{engine::state::State, notify::Message};

/// Makes every subject `check verb`.
pub const SUBJECT: &str = "{{.Check.Name}} {{.Verb}}";

/// A notification about qu itself.
#[derive(Debug)]
pub struct SelfReport {
    pub alert: String,
    /// The title, and `DOWN` or `RECOVERED`.
    pub subject: String,
}

#[derive(Default)]
pub struct NotificationLog {
    /// In order, with any repeats. They are not among what was told of checks.
    pub self_reports: Vec<SelfReport>,
    /// How often a dead man's switch was called.
    pub deadman_calls: usize,
    /// By alert and check, without repeats.
    notified: BTreeMap<(String, String), Vec<String>>,
    /// The alert and subject of each id that was delivered.
    delivered: BTreeMap<u64, (String, String)>,
    receipted: BTreeSet<u64>,
    pub repeats: usize,
    pub wall: jiff::Timestamp,
    pub has_true_clocks: bool,
    violations: Vec<String>,
    /// The state when it was last observed.
    before: Option<State>,
}

impl NotificationLog {
    pub fn record_delivery(&mut self, alert: &str, letter: &Message, is_from_master: bool) {
        let Some(event) = letter.notifications.first() else {
            self.deadman_calls += 1;
            return;
        };
        if event.source.is_problem() {
            let subject = format!("{} {}", event.source.name(), event.verb());
            self.self_reports.push(SelfReport { alert: alert.into(), subject });
            return;
        }
        let id = letter.id.rsplit('-').next().unwrap().parse().unwrap();
        let message = (alert.to_owned(), letter.subject.clone());
        let Some(first) = self.delivered.insert(id, message.clone()) else {
            let (check, verb) = letter.subject.split_once(' ').unwrap();
            return self.notified.entry((alert.into(), check.into())).or_default().push(verb.into());
        };
        self.repeats += 1;
        if first != message {
            self.violations.push(format!("id {id} was used for {first:?} and for {message:?}"));
        }
        // A helper may have been asked before the receipt, and be late.
        if is_from_master && self.receipted.contains(&id) {
            self.violations.push(format!("{message:?} was repeated after its receipt was committed"));
        }
    }

    /// Whatever held a check's news back at the last look, and does so still, has held it in between.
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
            // Between two looks, a master whose clock is ahead may end a silence, and the next bring it back.
            let is_silenced = |state: &State| {
                state.active_silences_for(&event.source.to_check()).any(|it| it.is_active(event.queued_at))
            };
            let fall =
                |state: &State| state.down_dependency(event.check_key).map(|parent| state.verdicts[&parent].since);
            let (alert, waited) = (&state.config.alerts.get(alert).unwrap().item, self.wall.duration_since(event.at));
            let is_early = self.has_true_clocks && waited < alert.delay_for(event.is_firing()).try_into().unwrap();
            for (has_leaked, despite) in [
                (is_silenced(before) && is_silenced(state), "a silence"),
                (event.is_firing() && fall(before).is_some() && fall(before) == fall(state), "a fallen parent"),
                (is_early, "a delay"),
            ] {
                self.violations.extend(
                    has_leaked
                        .then(|| format!("{} {} was queued despite {despite}", event.source.name(), event.verb())),
                );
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
        self.before = Some(state.clone());
        let is_settled = |id: u64, alert: &str| {
            state.config.alerts.key_by_name(alert).is_some_and(|key| state.outbox.is_settled(key, id))
        };
        self.receipted
            .extend(self.delivered.iter().filter(|(id, (alert, _))| is_settled(**id, alert)).map(|(id, _)| *id));
    }

    pub fn notified(&self, alert: &str, check: &str) -> Vec<String> {
        self.notified.get(&(alert.into(), check.into())).cloned().unwrap_or_default()
    }

    pub fn assert_no_violations(&self) {
        assert_eq!(self.violations, [""; 0]);
        for (lane, verbs) in &self.notified {
            let alternates =
                verbs.iter().zip(["DOWN", "RECOVERED"].iter().cycle()).all(|(verb, expected)| verb == expected);
            assert!(alternates, "{lane:?} was told {verbs:?}");
        }
    }
}

//! Acknowledges incidents at random, and checks the rules for incidents and acknowledgements.

use std::collections::BTreeMap;

use super::Sim;
use crate::{
    engine::{
        incidents::{Event, IncidentAction, IncidentRecord},
        state::State,
    },
    fixtures::actor,
    model::{Cause, FeatureLevel, Health, IncidentId, Notification, Period, Scope},
    protocol::incidents::IncidentTarget,
};

impl Sim {
    /// Asks `host` to acknowledge one of the incidents that it knows for a few seconds or, less often, to take that
    /// back.
    pub(super) fn acknowledge_at_random(&mut self, host: usize) -> String {
        let open: Vec<IncidentId> = self.node(host).replica.read().incidents.open().map(|record| record.id).collect();
        let Some(id) = open.get(self.rng.below(open.len() as u64) as usize) else {
            return "there is no incident to acknowledge".into();
        };
        let action = match self.rng.below(8) {
            0 => IncidentAction::Unacknowledge,
            seconds => IncidentAction::Acknowledge { duration: Some(Period::seconds(seconds)), note: String::new() },
        };
        let event = format!("incident {id}: {action:?}");
        let target = IncidentTarget::One(id.to_string());
        self.spawn(host, async move |node| node.act_on_incidents(&target, action, actor("alice"), &Scope::All).await);
        event
    }
}

/// What each alert has received about the incidents of each check.
#[derive(Default)]
pub struct ReceivedIncidents {
    /// The latest notification that opened or ended an incident, by alert and check.
    latest: BTreeMap<(String, String), Notification>,
}

impl ReceivedIncidents {
    /// Takes in a notification that is not a repeat, and returns the rule that it breaks, if any.
    pub fn record(&mut self, alert: &str, notification: &Notification) -> Option<String> {
        let key = (alert.to_owned(), notification.source.name().to_owned());
        let latest = self.latest.get(&key);
        let is_open = latest.is_some_and(Notification::is_firing);
        // There is no id at feature level 1.
        let has_same_id = latest.and_then(|latest| latest.incident.id).map(|id| Some(id) == notification.incident.id);
        let is_follow_up = matches!(notification.cause, Cause::Acknowledged | Cause::Reminder);
        let fault = if is_follow_up && !is_open {
            Some("without an open incident")
        } else if is_open && has_same_id == Some(false) {
            Some("with another id than that of the open incident")
        } else if !is_open && has_same_id == Some(true) {
            Some("with the id of the previous outage")
        } else {
            None
        };
        let violation = fault.map(|fault| format!("{key:?} received {} {fault}", notification.event()));
        if !is_follow_up {
            self.latest.insert(key, notification.clone());
        }
        violation
    }
}

/// The rules that the leader's `state` breaks. `before` is the state of the same or an earlier leader.
pub fn violations(before: &State, state: &State) -> Vec<String> {
    let mut violations = Vec::new();
    for (key, check) in state.config.checks.iter() {
        let name = &check.name;
        let open = state.incidents.open_for(key);
        let agrees = match open {
            Some(open) => open.condition.state == state.health(key) && state.level >= FeatureLevel::V2,
            None => state.health(key) <= Health::Up || state.level < FeatureLevel::V2,
        };
        if !agrees {
            violations.push(format!("{name} is {}, and its open incident is {open:?}", state.health(key)));
        }

        let Some(earlier) = before.incidents.open_for(key) else { continue };
        let Some(record) = state.incidents.get(earlier.id) else {
            violations.push(format!("incident {} of {name} was lost", earlier.id));
            continue;
        };
        if earlier.acknowledged.is_some() && record.acknowledged.is_none() && !explains_lost_acknowledgement(record) {
            violations.push(format!("the acknowledgement of {name} was lost"));
        }
        if record.acknowledged.is_some() && record.acknowledged == earlier.acknowledged {
            let escalations = newly_queued(before, state).filter(|it| it.check_key == key && is_escalation(it));
            violations.extend(escalations.map(|it| format!("{name} {} was queued though acknowledged", it.event())));
        }
    }
    violations
}

fn is_escalation(notification: &Notification) -> bool {
    notification.cause == Cause::Reminder || (notification.is_firing() && notification.last_notified == Health::Up)
}

/// Whether the timeline says what ended its latest acknowledgement.
fn explains_lost_acknowledgement(record: &IncidentRecord) -> bool {
    let events = record.timeline.iter().rev().map(|entry| &entry.event);
    let mut since = events.take_while(|event| !matches!(event, Event::Acknowledged { .. }));
    since.any(|event| {
        matches!(event, Event::Unacknowledged { .. } | Event::AcknowledgementEnded { .. } | Event::Closed { .. })
    })
}

fn newly_queued<'a>(before: &'a State, state: &'a State) -> impl Iterator<Item = &'a Notification> {
    state.outbox.alerts_with_pending().flat_map(move |alert| {
        let is_known =
            move |id| before.outbox.is_settled(alert, id) || before.outbox.queue(alert).any(|it| it.id == id);
        state.outbox.queue(alert).filter(move |notification| !is_known(notification.id)).map(|it| &**it)
    })
}

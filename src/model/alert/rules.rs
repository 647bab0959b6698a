//! Which checks and states an alert is notified of, when, and how its notifications are grouped.

use std::time::Duration;

use super::{
    Alert, AlertKind, ChannelSpec,
    destination::{Intake, Policy},
};
use crate::model::{Check, Health, Item, item::share_namespace, namespace_of};

/// How notifications that are due at the same time are sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Grouping {
    /// Each in a message of its own.
    Single,
    /// In one request, each as an event of its own.
    Batch,
    /// In one digest, once they concern more than this many checks.
    DigestAbove(usize),
}

impl AlertKind {
    /// Whether alerts of this kind get notifications. A dead man's switch gets none.
    pub fn notifies(self) -> bool {
        self.intake() != Intake::Nothing
    }

    pub(super) fn has_digests(self) -> bool {
        self.intake() == Intake::Digests
    }

    fn intake(self) -> Intake {
        ChannelSpec::new(self).destination().policy().intake
    }
}

impl Alert {
    fn policy(&self) -> Policy {
        self.spec.destination().policy()
    }

    /// Whether `check` may notify this alert. Kubernetes namespaces are isolated, unless the alert is shared with one.
    pub fn serves(&self, check: &Check) -> bool {
        if self.policy().intake == Intake::Nothing || (self.namespace_only && !share_namespace(self, check)) {
            return false;
        }
        match (self.resource(), check.resource()) {
            (Some((own_namespace, _)), Some((namespace, _))) => {
                own_namespace == namespace || self.namespaces.iter().any(|served| served == namespace)
            }
            _ => true,
        }
    }

    /// The namespace that it belongs to, if it is a resource or is limited to its namespace.
    pub fn tenant(&self) -> Option<&str> {
        if self.managed_by.is_some() || self.namespace_only { namespace_of(&self.name) } else { None }
    }

    /// Whether it is attached to `check` without being named there.
    ///
    /// An alert from Kubernetes never attaches itself to a check that is not from Kubernetes.
    pub fn is_default_for(&self, check: &Check) -> bool {
        (self.default || self.selector.matches(&check.labels))
            && (self.resource().is_none() || check.resource().is_some())
    }

    /// Whether it is notified of `health`, which is down or degraded.
    pub fn notifies_of(&self, health: Health) -> bool {
        if self.states.is_empty() {
            health == Health::Down || self.policy().notifies_of_degraded
        } else {
            self.states.contains(&health)
        }
    }

    /// How long a change for the worse, or else for the better, must last before it is notified.
    pub fn delay_for(&self, is_worse: bool) -> Duration {
        let delay = if is_worse { self.delay } else { self.recovery_delay };
        delay.map_or(self.policy().default_delay, |delay| delay.0)
    }

    /// Whether the service ends an incident that is not sent again regularly.
    pub fn needs_refresh(&self) -> bool {
        self.policy().refresh_interval.is_some()
    }

    /// How often an open incident is sent again, as a reminder or as a refresh.
    pub fn reminder_interval(&self) -> Option<Duration> {
        let reminder = self.remind_every.0;
        let refresh = self.policy().refresh_interval;
        if reminder.is_zero() { refresh } else { Some(refresh.map_or(reminder, |refresh| refresh.min(reminder))) }
    }

    /// Whether its templates say anything about acknowledgements.
    ///
    /// One that does not may take every verb but `DOWN` for a recovery, so it must not render `ACKNOWLEDGED`.
    pub fn has_template_for_acknowledgements(&self) -> bool {
        let mentions = |template: &str| template.contains(".Acknowledged") || template.contains("\"ACKNOWLEDGED\"");
        mentions(&self.subject_template) || mentions(&self.body_template)
    }

    /// Whether it is notified of acknowledgements. A webhook with a body template is not, unless its templates handle
    /// them, because its receiver may not understand the default body.
    pub fn announces_acknowledgements(&self) -> bool {
        self.kind() != AlertKind::Webhook || self.body_template.is_empty() || self.has_template_for_acknowledgements()
    }

    /// Whether its messages have the diagnosis of an incident.
    pub fn shows_diagnoses(&self) -> bool {
        self.body_template.is_empty() || self.body_template.contains(".Diagnosis")
    }

    pub fn grouping(&self) -> Grouping {
        match self.policy().intake {
            Intake::Digests if self.digest_above > 0 => Grouping::DigestAbove(self.digest_above.into()),
            Intake::Batches => Grouping::Batch,
            Intake::Digests | Intake::Single | Intake::Nothing => Grouping::Single,
        }
    }

    /// How many messages about different checks may be in flight at once.
    pub fn max_concurrent_sends(&self) -> usize {
        self.policy().max_concurrent_sends
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Period;

    fn alert(kind: AlertKind) -> Alert {
        Alert::new(String::new(), String::new(), kind)
    }

    #[test]
    fn every_channel_but_the_dead_mans_switch_gets_notifications() {
        for kind in AlertKind::VALUES.iter().copied() {
            assert_eq!(kind.notifies(), kind != AlertKind::Deadman, "{kind}");
        }
    }

    #[test]
    fn a_pager_ignores_degraded_and_short_outages_by_default() {
        let pager = alert(AlertKind::PagerDuty);
        assert!(pager.notifies_of(Health::Down) && !pager.notifies_of(Health::Degraded));
        assert_eq!(pager.delay_for(true), Duration::from_secs(60));

        let eager = Alert { states: vec![Health::Degraded], delay: Some(Period::seconds(0)), ..pager };
        assert!(eager.notifies_of(Health::Degraded) && !eager.notifies_of(Health::Down));
        assert_eq!([true, false].map(|is_worse| eager.delay_for(is_worse).as_secs()), [0, 60]);
    }

    #[test]
    fn an_open_incident_is_repeated_at_the_shorter_of_reminder_and_refresh() {
        let seconds = |kind, every| {
            let alert = Alert { remind_every: Period::seconds(every), ..alert(kind) };
            alert.reminder_interval().map(|interval| interval.as_secs())
        };
        assert_eq!([0, 90].map(|every| seconds(AlertKind::Slack, every)), [None, Some(90)]);
        assert_eq!([0, 30, 90].map(|every| seconds(AlertKind::Alertmanager, every)), [Some(60), Some(30), Some(60)]);
    }
}

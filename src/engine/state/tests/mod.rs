//! Tests of [`State::apply`], and the [`Cluster`] harness that they share.

use jiff::SignedDuration;
use proptest::prelude::*;

use super::*;
use crate::{
    engine::{outbox::DeliveryState, verdict::Decision},
    fixtures::{alert, check, node, peer, seeded, shared},
    model::{
        Alert, Cause, Check,
        Health::{self, Down, Up},
        Manager, Notification,
    },
};

mod clocks;
mod history;
mod incidents;
mod index;
mod jobs;
mod mutations;
mod push;
mod replaced_alerts;
mod restores;
mod routing;
mod status_pages;

/// A state with a simulated clock. Its methods propose what a leader would.
struct Cluster {
    state: State,
    last_request_id: u64,
    now: Timestamp,
}

impl Cluster {
    /// A cluster at the latest feature level, with these HTTP checks and default alerts.
    fn with(checks: &[&str], alerts: &[&str]) -> Self {
        Self::at_level(FeatureLevel::LATEST, checks, alerts)
    }

    fn at_level(level: FeatureLevel, checks: &[&str], alerts: &[&str]) -> Self {
        let now = Timestamp::UNIX_EPOCH;
        let mut cluster = Self { state: State::bootstrap(peer("a", 1), "secret".into(), now), last_request_id: 0, now };
        cluster.state.raise_level(level, now);
        for name in alerts {
            cluster.put_alert(alert(name));
        }
        for name in checks {
            cluster.put_check(check(name));
        }
        cluster
    }

    fn apply(&mut self, command: Command) -> ApplyResult {
        self.state.apply(&Proposal { at: self.now, command }, &mut Vec::new())
    }

    fn mutate_as(&mut self, manager: Option<Manager>, mutation: Mutation) -> ApplyResult {
        self.last_request_id += 1;
        let request = MutationRequest { id: self.last_request_id, by: node("a"), manager, actor: None, mutation };
        self.apply(Command::Mutate(Box::new(request)))
    }

    fn mutate(&mut self, mutation: Mutation) -> ApplyResult {
        self.mutate_as(None, mutation)
    }

    fn put_check(&mut self, check: Check) {
        self.mutate_as(check.managed_by, Mutation::AddCheck(Arc::new(check))).unwrap();
    }

    fn put_alert(&mut self, alert: Alert) {
        self.mutate_as(alert.managed_by, Mutation::AddAlert(Arc::new(alert))).unwrap();
    }

    /// Submits an edit of `base_version` that leaves it with exactly these checks.
    fn replace(&mut self, base_version: u64, checks: Vec<Arc<Check>>) -> ApplyResult {
        let base = self.state.config.at_version(base_version).unwrap().checks.items();
        let diff = Diff { checks: Change::between(&base, &checks), ..Diff::default() };
        self.mutate(Mutation::ReplaceConfig { base_version, diff })
    }

    fn depend(&mut self, dependent: &str, dependency: &str) -> ApplyResult {
        self.mutate(Mutation::AddCheck(Check { depends_on: vec![dependency.into()], ..check(dependent) }.into()))
    }

    fn silence(&mut self, checks: &[&str], seconds: i64) {
        let silence = Silence {
            id: "s".into(),
            name: "s".into(),
            checks: checks.iter().map(|name| name.to_string()).collect(),
            ends: Some(self.now + SignedDuration::from_secs(seconds)),
            ..Silence::default()
        };
        self.mutate(Mutation::AddSilence(silence.into())).unwrap();
    }

    fn decide(&mut self, name: &str, health: Health) {
        let check = self.state.config.checks.key_by_name(name).unwrap();
        let revision = self.state.config.checks.get(check).unwrap().revision;
        self.apply(Command::Decide(vec![Decision { check, revision, health, votes: Vec::new(), failure: None }]))
            .unwrap();
    }

    /// Commits a verdict, and delivers what is then queued.
    fn set_health(&mut self, name: &str, health: Health) -> Vec<String> {
        self.decide(name, health);
        self.deliver()
    }

    /// Advances the clock, does what the leader's timers would, and delivers what is then queued.
    fn wait(&mut self, seconds: i64) -> Vec<String> {
        self.now += SignedDuration::from_secs(seconds);
        let active = self.state.silences_active_at(self.now, &mut Default::default());
        if active != self.state.active_silences {
            self.apply(Command::SetActiveSilences(active)).unwrap();
        }
        if self.state.timers.needs_review(self.now) {
            self.apply(Command::FireTimers).unwrap();
        }
        self.deliver()
    }

    /// Delivers all queued notifications, and returns each as `alert: check health`.
    fn deliver(&mut self) -> Vec<String> {
        let outbox = self.state.outbox.clone();
        let mut delivered = Vec::new();
        for alert in outbox.alerts_with_pending() {
            for notification in outbox.queue(alert) {
                let name = &self.state.alert_for_channel(alert).unwrap().item.name;
                delivered.push(format!("{name}: {} {}", notification.source.name(), health_or_cause(notification)));
                let ids = vec![notification.id];
                let sent = Command::DeliveryResult { alert, ids, state: DeliveryState::Sent, detail: String::new() };
                self.apply(sent).unwrap();
            }
        }
        delivered
    }

    fn check_names(&self) -> Vec<String> {
        self.state.config.checks.iter().map(|(_, check)| check.name.clone()).collect()
    }
}

fn health_or_cause(notification: &Notification) -> String {
    match notification.cause {
        Cause::Change => notification.to.to_string(),
        cause => format!("{cause:?}").to_lowercase(),
    }
}

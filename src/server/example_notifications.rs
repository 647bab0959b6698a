//! `qu alert test` and `qu check test`: example notifications, which this node sends directly instead of through the
//! outbox.

use std::sync::Arc;

use futures_util::future::join_all;
use jiff::Timestamp;

use crate::{
    engine::state::{Config, Refusal},
    model::{Alert, AlertKind, Check, Health, Notification, SenderInfo, text::format_timestamp},
    notify::{Message, Notifier, compose, contain_panic},
    os::random,
    protocol::control::Transition,
};

/// The number of nodes that vote in the example of `qu alert test`.
const EXAMPLE_NODES: usize = 3;

/// An example message, and the alert to send it through.
pub struct TestNotification {
    alert: Arc<Alert>,
    message: Message,
}

impl TestNotification {
    /// The test of one alert: its templates filled in for an example check, or a short notice if it has none.
    pub fn for_alert(alert: &Arc<Alert>, sender: &SenderInfo) -> Result<Self, Refusal> {
        let mut test = Self::compose(alert, &Check::example(), Transition::Down, EXAMPLE_NODES, sender)?;
        if alert.subject_template.is_empty() && alert.body_template.is_empty() {
            let now = format_timestamp(Timestamp::now());
            test.message.subject = "[quptime] test alert".into();
            test.message.body =
                format!("This is a test of the alert \"{}\".\nNode {} sent it at {now}.\n", alert.name, sender.node);
        }
        Ok(test)
    }

    /// The test of one check: a notification of `transition` for each of its alerts.
    pub fn for_check(
        config: &Config,
        reference: &str,
        transition: Transition,
        sender: &SenderInfo,
    ) -> Result<Vec<Self>, Refusal> {
        let (_, check) = config.checks.require(reference)?;
        let tests = config
            .alerts_of(check)
            .map(|(_, alert)| Self::compose(alert, check, transition, config.members.peers.len(), sender))
            .collect::<Result<Vec<_>, _>>()?;
        if tests.is_empty() {
            return Err(Refusal::invalid(format!(
                "check {reference} has no alert; attach one with `qu check edit --alerts`"
            )));
        }
        Ok(tests)
    }

    /// Sends all `tests` at once. The error lists each that failed or was only partly delivered.
    pub async fn send_all(tests: Vec<Self>, notifier: &Notifier) -> Result<(), Refusal> {
        let results = join_all(tests.into_iter().map(|test| test.send(notifier))).await;
        let failures: Vec<String> = results.into_iter().filter_map(Result::err).collect();
        if failures.is_empty() { Ok(()) } else { Err(Refusal::unavailable(failures.join("; "))) }
    }

    /// Fails on a template error, where a real notification would fall back to the default text.
    fn compose(
        alert: &Arc<Alert>,
        check: &Check,
        transition: Transition,
        nodes: usize,
        sender: &SenderInfo,
    ) -> Result<Self, Refusal> {
        let (from, to) = transition.states();
        let notification = Notification::example(check, from, to, nodes, Timestamp::now());
        match compose(alert, format!("test-{}", random::uuid()), vec![notification.into()], sender) {
            (message, None) => Ok(Self { alert: alert.clone(), message }),
            (_, Some(error)) => Err(Refusal::invalid(format!("alert {}: {error}", alert.name))),
        }
    }

    /// For PagerDuty, where the test opens a real incident, the message that resolves that.
    fn recovery(&self) -> Option<Message> {
        let outage = self.message.notifications.first().filter(|notification| notification.is_firing())?;
        let recovery = Notification { from: outage.to, to: Health::Up, ..Notification::clone(outage) };
        (self.alert.kind() == AlertKind::PagerDuty)
            .then(|| Message { notifications: vec![recovery.into()], ..self.message.clone() })
    }

    async fn send(self, notifier: &Notifier) -> Result<(), String> {
        let name = &self.alert.name;
        let send = |message| contain_panic(Box::pin(notifier.clone().send(self.alert.clone(), message)));
        let recovery = self.recovery();
        match send(self.message).await {
            Ok(caveat) if caveat.is_empty() => match recovery {
                Some(recovery) => (send(recovery).await.map(drop))
                    .map_err(|failure| format!("alert {name} was sent, but its incident is still open: {failure}")),
                None => Ok(()),
            },
            Ok(caveat) => Err(format!("alert {name} was sent, but {caveat}")),
            Err(failure) => Err(format!("alert {name} was not sent: {failure}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::server::{
        fixtures::{FakeMember, settings},
        local_member::LocalMember,
    };

    #[test]
    fn an_alert_without_templates_gets_a_short_notice() {
        let test =
            TestNotification::for_alert(&crate::fixtures::alert("chat").into(), &settings().sender_info()).unwrap();
        assert_eq!(test.message.subject, "[quptime] test alert");
        assert!(test.message.body.starts_with("This is a test of the alert \"chat\".\nNode a sent it at "));
    }

    #[test]
    fn a_check_is_tested_through_each_of_its_alerts_and_needs_one() {
        let member = FakeMember::new();
        member.add_check("shop");
        let sender = settings().sender_info();
        let compose = || TestNotification::for_check(&member.state().config, "shop", Transition::Recovered, &sender);
        assert!(compose().err().unwrap().message.contains("has no alert"));

        member.add_alert("chat");
        member.add_alert("pager");
        let tests = compose().unwrap();
        assert_eq!(tests.len(), 2);
        assert!(tests.iter().all(|test| test.message.subject.contains("RECOVERED")));
    }
}
